"""Checks of the decoder's data. They use NumPy alone, so that nothing has compiled when one fails."""

from typing import Any

import numpy as np

from ...inference.runtime import Values
from ..chains.checks import check_counts, check_series
from ..fields import first_position, real_array
from .corruption import listed, spaced_out
from .neurons import SHORTEST_INTERVAL

MOST_NEURONS = 3  # on one electrode, whose chain has 3^K states
_FARTHEST = 30.0  # sd of jitter, beyond which a shift's probability is about to underflow


def check_arrays(data: Values) -> Values:
    """`spikes` (T, E), `polarity` (E) or (E, K), and any `features` (S, E, D)."""
    spikes = check_counts("spikes", check_series("spikes", data["spikes"], ("steps", "neurons")))
    polarity = real_array("polarity", data["polarity"])
    if polarity.ndim not in (1, 2) or len(polarity) != spikes.shape[1] or not polarity.size:
        raise ValueError(
            f"polarity must have an entry for each of the {spikes.shape[1]} columns of spikes, or a row if neurons "
            f"share an electrode, but has shape {polarity.shape}. spikes has shape {spikes.shape}, with time first."
        )
    if (wrong := np.abs(polarity) != 1).any():
        raise ValueError(
            f"polarity must be 1 for an ON neuron or −1 for an OFF one, but polarity{first_position(wrong)} is "
            f"{polarity[wrong][0]:g}."
        )
    if polarity[0].size > MOST_NEURONS:
        raise ValueError(
            f"polarity puts {polarity.shape[1]} neurons on each electrode, but at most {MOST_NEURONS} may share one. "
            "Give neurons that can be told apart a column of spikes each."
        )
    checked = {"spikes": spikes, "polarity": polarity}
    return checked if data.get("features") is None else checked | {"features": _features(data["features"], spikes)}


def check_possible(spikes: np.ndarray, n_neurons: int, dt: float, jitter: float, exempt: Any) -> None:
    """Refuse spikes that refractory neurons cannot have fired, with `jitter` in steps, unless `exempt` (E)."""
    counts, n_steps = np.where(exempt, 0, np.nan_to_num(spikes)), len(spikes)
    rule = f"A neuron's spikes are at least {SHORTEST_INTERVAL} steps apart"

    def refusal(step: int, column: int, why: str, remedy: str) -> ValueError:
        who = f"Neuron {column}" if n_neurons == 1 else f"The {n_neurons} neurons of electrode {column}"
        return ValueError(
            f"{who} cannot have fired the spike at step {step} (time {step * dt:g} s, spikes[{step}, {column}]): "
            f"{why}. {rule}. Use a smaller dt, or allow for {remedy} spikes."
        )

    if not jitter:
        totals = np.pad(counts.cumsum(axis=0), ((SHORTEST_INTERVAL, 0), (0, 0)))
        if len(crowded := np.argwhere((recent := totals[SHORTEST_INTERVAL:] - totals[:n_steps]) > n_neurons)):
            step, column = crowded[0]
            first = step - np.flatnonzero(counts[step::-1, column][:SHORTEST_INTERVAL])[-1]
            where = "that step" if first == step else f"steps {first} to {step}"
            raise refusal(step, column, f"there are {recent[step, column]:g} in {where}", "jitter or spurious")
        return
    most = most_spikes(n_steps, n_neurons)
    if len(crowded := np.argwhere(counts.cumsum(axis=0) > most)):
        raise refusal(*crowded[0], f"{n_steps} steps have room for {most}, and it is one more", "spurious")
    step, used = listed(counts, most)
    shifts = np.where(used, np.abs(spaced_out(step, used, n_steps, n_neurons) - step), 0)
    if shifts.max() - 0.5 > _FARTHEST * jitter:
        row, column = np.unravel_index(shifts.argmax(), shifts.shape)
        why = f"it would have moved by {shifts.max()} steps, and the jitter's sd is {jitter:g} steps"
        raise refusal(step[row, column], int(column), why, "more jitter or spurious")


def most_spikes(n_steps: int, n_neurons: int) -> int:
    """How many the neurons of one electrode can fire."""
    return n_neurons * -(-n_steps // SHORTEST_INTERVAL)


def _features(value: Any, spikes: np.ndarray) -> np.ndarray:
    features = check_series("features", value, ("spikes", "electrodes", "features"))
    if features.shape[1] != spikes.shape[1]:
        raise ValueError(
            f"features must have shape (spikes, {spikes.shape[1]} electrodes, features), but has {features.shape}."
        )
    totals = np.nansum(spikes, axis=0)
    stray = ~np.isnan(features).all(axis=2) & (np.arange(len(features))[:, None] >= totals)
    if stray.any():
        row, column = np.argwhere(stray)[0]
        raise ValueError(
            f"features[{row}, {column}] is given, but electrode {column} has only {totals[column]:g} spikes. Row s "
            "holds each electrode's s-th spike in time, and NaN after its last."
        )
    if len(features) < totals.max() and not np.isnan(features).all():
        raise ValueError(
            f"features has {len(features)} rows, but electrode {totals.argmax()} has {totals.max():g} spikes. Give a "
            "row for each, NaN if it is missing."
        )
    return features
