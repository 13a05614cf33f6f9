"""From spike times to counts."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .inference.runtime import NeuropyroWarning, require_memory
from .models.fields import check_number, first_position, real_array
from .spike_times import is_group, plain_times, unobserved


def bin_spikes(times: Any, *, dt: float, start: float, stop: float) -> np.ndarray:
    """Count spikes in the half-open bins [start + k dt, start + (k + 1) dt), which lie in the first axis.

    A time that equals an edge but for rounding, as 0.3 does with `dt` = 0.1, goes in the later bin. Spikes outside the
    bins, times out of order, repeated times and a last bin too short to count draw a warning. None is merged.

    Args:
        times: Seconds. One array gives counts (T), and a list of M arrays gives (T, M). A table from `io.read_spikes`
            gives (T, units), or (T, trials, units) if it has trials, each in the sorted order of their labels.
            A pynapple `Ts` or `Tsd` is one array. A `TsGroup` or a SpikeInterface sorting is a list, in the order of
            its units. A dict with a `TsGroup` of trials for each unit, from `compute_perievent`, is like a table.
        dt, start, stop: In seconds.

    >>> bin_spikes([0.05, 0.3, 0.31], dt=0.1, start=0.0, stop=0.4)
    array([1, 0, 0, 2])
    """
    dt, start = check_number("dt", dt, 0), check_number("start", start, -np.inf)
    n_bins, on_edge = _bins(np.array(check_number("stop", stop, start)), dt, start)
    if n_bins < 1:
        raise ValueError(f"dt is {dt:g} s, which is longer than the {stop - start:g} s from start to stop.")
    trains, shape, doubts = _trains(plain_times(times))
    require_memory(8.0 * n_bins * len(trains), f"{n_bins:,.0f} bins", "Is dt in seconds?")
    counts, found = np.zeros((int(n_bins), len(trains)), int), np.zeros(4, int)
    for column, train in enumerate(trains):
        bins = _bins(train, dt, start)[0]
        counts[:, column] = np.bincount(bins[(bins >= 0) & (bins < n_bins)].astype(int), minlength=len(counts))
        found += [
            np.sum(each) for each in (bins < 0, bins >= n_bins, np.diff(train) < 0, np.diff(np.sort(train)) < 1e-9)
        ]
    early, late, unordered, repeats = found.tolist()
    end, spikes = start + n_bins * dt, np.concatenate([[], *trains])
    if not on_edge:
        doubts.append(f"stop is not a whole number of bins from start, so the last {stop - end:g} s are left out.")
    if early or late:
        hint = " They are all whole numbers: are they samples or milliseconds?" * (late > 0 and not np.any(spikes % 1))
        doubts.append(
            f"{early + late} of {len(spikes)} spikes are left out: {early} before {start:g} s, "
            f"and {late} from {end:g} s on.{hint}"
        )
    if gaps := unobserved(times, start, end):
        doubts.append(f"{gaps:g} s lie between the epochs of the time support, and are counted as having no spike.")
    if unordered:
        doubts.append(
            f"The times are unsorted, and run backwards in {unordered} places. Was a clock reset, or are trials mixed?"
        )
    if repeats:
        doubts.append(f"{repeats} times are repeated, to within a nanosecond. Each duplicate is counted as a spike.")
    for doubt in doubts:
        warnings.warn(doubt, NeuropyroWarning, stacklevel=2)
    return counts.reshape(len(counts), *shape)


def _bins(times: np.ndarray, dt: float, start: float) -> tuple[Any, Any]:
    """The bin of each time, and whether it lies on an edge to within the rounding of the three numbers."""
    place = (times.astype(float) - start) / dt
    rounding = (np.finfo(times.dtype).eps / 2 + 1.5 * np.finfo(float).eps) * (np.abs(times) + abs(start)) / dt
    on_edge = np.abs(place - np.round(place)) <= rounding
    return np.where(on_edge, np.round(place), np.floor(place)), on_edge


def _trains(times: Any) -> tuple[list[np.ndarray], tuple[int, ...], list[str]]:
    if isinstance(times, pd.DataFrame):
        if "time" not in times:
            raise ValueError(f"A table of spikes needs a column 'time', but has {list(times.columns)}.")
        labels = [np.unique(times[name].to_numpy(), return_inverse=True) for name in ("trial", "unit") if name in times]
        shape = tuple(len(names) for names, _ in labels)
        group = (
            np.ravel_multi_index([index for _, index in labels], shape)
            if labels and len(times)
            else np.zeros(len(times), int)
        )
        ends = np.cumsum(np.bincount(group, minlength=int(np.prod(shape))))
        trains = np.split(_checked(times["time"])[np.argsort(group, kind="stable")], ends)[:-1]
        trials = labels[0][0] if "trial" in times else np.zeros(0)
        skips = trials.dtype.kind in "iu" and len(trials) and np.ptp(trials) >= len(trials)
        return (
            trains,
            shape,
            ["The trials skip some numbers. A trial with no spike has no row, and so gets no column."] * bool(skips),
        )
    if isinstance(times, Mapping) and times and all(map(is_group, times.values())):
        by_unit = [plain_times(times[unit]) for unit in sorted(times)]
        if len({len(trials) for trials in by_unit}) > 1:
            raise ValueError("times must have the same number of trials for each unit.")
        trains = [_checked(train) for trial in zip(*by_unit, strict=True) for train in trial]
        return trains, (len(by_unit[0]), len(by_unit)), []
    if isinstance(times, list | tuple) and any(np.ndim(train) for train in times):
        return [_checked(train) for train in times], (len(times),), []
    return [_checked(times)], (), []


def _checked(times: Any) -> np.ndarray:
    array = real_array("times", times)
    if sum(size > 1 for size in array.shape) > 1:
        raise ValueError(f"times must be one array of spike times or a list of them, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"times must be finite, but is not at {first_position(~np.isfinite(array))}.")
    return array.ravel().astype(np.float32 if getattr(times, "dtype", None) == np.float32 else float)
