"""Recordings with behaviour, binned as a `GLM` takes them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.binning import bin_spikes
from ..inference.numerics.runtime import Values
from ..io import read_spikes

_HEAD_BIN, _HEAD_FRAME = 0.01, 0.0256  # seconds. Each bin is stamped with the tracker's nearest frame.
_RUN = 4430.0, 5370.0  # seconds between which the rat is on the track


def _head_direction(dataset: Any, dt: float) -> Values:
    """A trial ends wherever the tracker lost the head. Bins at its end that do not fill a wider one are dropped."""
    width, file = round(dt / _HEAD_BIN), dataset["dataHD"]
    if width < 1 or abs(width * _HEAD_BIN - dt) > 1e-9:
        raise ValueError(f"head-direction comes in bins of {_HEAD_BIN} s, so dt must be a multiple, but is {dt:g}.")
    stamps, angles = file["angRun"].T
    trial = np.append(0, np.cumsum(np.diff(stamps) > 1.5 * _HEAD_FRAME))
    rows = np.arange(len(trial))
    lasts = rows[(rows - np.searchsorted(trial, trial)) % width == width - 1]
    counts = file["Qrun"][lasts[:, None] - np.arange(width)].sum(axis=1, dtype=int)
    return {"heading": angles[lasts - width // 2], "response": counts, "trial": trial[lasts]}


def _linear_track(dataset: Any, dt: float) -> Values:
    spikes, frames = read_spikes(dataset.files["spikes.mat"]), dataset["trajectory"]
    start, stop = _RUN[0], _RUN[0] + dt * int((_RUN[1] - _RUN[0]) / dt + 1e-6)
    running = spikes[spikes["time"].between(start, stop, "left")]
    counts = bin_spikes(running, dt=dt, start=start, stop=stop, units=np.unique(spikes["unit"]))
    position = [np.interp(np.asarray(counts.times), frames["time"], frames[axis]) for axis in "xy"]
    return {"position": np.column_stack(position), "response": counts}


BINNERS: dict[str, Callable[[Any, float], Values]] = {"head-direction": _head_direction, "linear-track": _linear_track}
