"""Spike times out of pynapple's and SpikeInterface's objects, neither of which is imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def is_group(times: Any) -> bool:
    """Whether it is a pynapple `TsGroup`."""
    return isinstance(times, Mapping) and hasattr(times, "time_support")


def plain_times(times: Any) -> Any:
    """Seconds: an array from a `Ts` or `Tsd`, and a list of them from a `TsGroup` or a SpikeInterface sorting.

    The members of a list are converted too. Anything else comes back as it is.
    """
    if is_group(times):
        return [plain_times(times[key]) for key in times]
    if hasattr(times, "time_support"):
        return np.asarray(times.t, float)  # as an array, a Tsd would give its values
    if hasattr(times, "get_unit_spike_train"):
        if times.get_num_segments() != 1:
            raise ValueError("times is a sorting of several segments. Choose one with select_segment_sorting.")
        return [times.get_unit_spike_train(unit, segment_index=0, return_times=True) for unit in times.get_unit_ids()]
    if isinstance(times, list | tuple) and any(hasattr(train, "time_support") for train in times):
        return [one_train(train) for train in times]
    return times


def one_train(times: Any) -> Any:
    """As `plain_times`, where the order of the spikes matters and so several trains cannot be taken."""
    if not is_group(times) and not hasattr(times, "get_unit_spike_train"):
        return plain_times(times)
    if len(trains := plain_times(times)) != 1:
        raise ValueError(
            f"times holds {len(trains)} spike trains, where one is needed. Choose one, or merge a TsGroup by to_tsd()."
        )
    return trains[0]


def plain(name: str, value: Any) -> Any:
    """An entry of a model's data. A `Ts`, or any entry called `times`, gives times. Another series gives values."""
    if name == "times" or (hasattr(value, "time_support") and not hasattr(value, "d")):
        return one_train(value)
    return np.asarray(value.d) if hasattr(value, "time_support") else value


def unobserved(times: Any, start: float, stop: float) -> float:
    """The seconds from `start` to `stop` that lie between the epochs of a pynapple object."""
    epochs = np.asarray(times.time_support.values if hasattr(times, "time_support") else np.zeros((0, 2)))
    return float(np.sum(np.clip(epochs[1:, 0], start, stop) - np.clip(epochs[:-1, 1], start, stop)))
