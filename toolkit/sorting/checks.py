"""Checks of raw input, made before any work is done."""

from typing import Any

import numpy as np

from ..inference.runtime import require_memory
from ..models.fields import check_number

MAX_CHANNELS = 64
MAX_SNIPPET_VALUES = 8192
MIN_RATE, MAX_RATE = 2e3, 5e5
_ROWS = 1 << 20  # checked at a time, so that a mapped file is not copied


def check_rate(rate: Any) -> float:
    """A sampling rate in hertz at which spikes can be seen."""
    if rate is None:
        raise ValueError("rate is missing. Give the sampling rate in hertz, such as rate=30000.")
    rate = check_number("rate", rate, 0)
    if not MIN_RATE <= rate <= MAX_RATE:
        raise ValueError(f"rate is {rate:g} Hz, but must be from {MIN_RATE:g} to {MAX_RATE:g}. Is it in hertz?")
    return rate


def check_band(band: Any, rate: float) -> tuple[float, float]:
    """The edges of the pass band. The upper one is lowered to 45% of the rate if need be."""
    if np.shape(band) != (2,):
        raise ValueError(f"band must be a pair of frequencies in hertz, but is {band!r}.")
    low = check_number("band[0]", band[0], 0, 0.45 * rate)
    return low, min(check_number("band[1]", band[1], low), 0.45 * rate)


def check_recording(recording: Any, rate: float) -> np.ndarray:
    """A finite (samples, channels) array, in its own type. A vector is one channel."""
    array = _numbers("recording", recording)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        hint = " For snippets, use sort_waveforms." if array.ndim == 3 else ""
        raise ValueError(f"recording must have shape (samples, channels), but has {array.shape}.{hint}")
    n_samples, n_channels = array.shape
    if array.size == 0:
        raise ValueError(f"recording is empty: its shape is {array.shape}.")
    if n_channels > n_samples:
        raise ValueError(
            f"recording has shape {array.shape}, with more channels than samples. It must be (samples, "
            "channels): if it is transposed, pass recording.T."
        )
    if n_channels > MAX_CHANNELS:
        raise ValueError(
            f"recording has {n_channels} channels, above the limit of {MAX_CHANNELS}. Sort them in groups."
        )
    if n_samples < 0.05 * rate:
        raise ValueError(f"recording is too short: {n_samples} samples, where the noise estimate needs 50 ms.")
    require_memory(n_samples * (8 * n_channels + 40), f"Sorting {n_samples:,} samples", "Sort it in parts.")
    for start in range(0, n_samples if array.dtype.kind == "f" else 0, _ROWS):
        _require_finite("recording", array[start : start + _ROWS], ("sample", "channel"), start)
    return array


def check_waveforms(waveforms: Any, times: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Finite float64 snippets (events, samples, channels), and their times if given."""
    array = _numbers("waveforms", waveforms)
    array = array[:, :, None] if array.ndim == 2 else array
    if array.ndim != 3:
        raise ValueError(f"waveforms must have shape (events, samples, channels), but has {array.shape}.")
    n_events, n_samples, n_channels = array.shape
    if n_samples < 8 or not 0 < n_channels <= min(MAX_CHANNELS, n_samples):
        raise ValueError(
            f"waveforms has shape {array.shape}, but needs at least 8 samples, and no more channels than samples "
            f"or {MAX_CHANNELS}. It must be (events, samples, channels): is it transposed?"
        )
    if n_samples * n_channels > MAX_SNIPPET_VALUES:
        raise ValueError(
            f"waveforms has {n_samples} samples on {n_channels} channels, above the limit of {MAX_SNIPPET_VALUES} "
            "values an event. It must be (events, samples, channels): is it transposed?"
        )
    require_memory(40 * array.size, f"Sorting {n_events:,} snippets", "Sort them in parts.")
    _require_finite("waveforms", array, ("event", "sample", "channel"))
    if times is not None:
        times = _numbers("times", times).astype(np.float64)
        if times.shape != (n_events,):
            raise ValueError(f"times has shape {times.shape}, but there are {n_events} waveforms.")
        _require_finite("times", times, ("event",))
    return array.astype(np.float64), times


def _numbers(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        hint = " To read a file, use neuropyro.io.read_recording." if array.dtype.kind in "UO" else ""
        raise TypeError(f"{name} must be an array of real numbers, but has type {array.dtype}.{hint}")
    return array


def _require_finite(name: str, array: np.ndarray, axes: tuple[str, ...], offset: int = 0) -> None:
    if (bad := ~(np.abs(array) <= min(float(np.finfo(np.result_type(array, np.float32)).max), 1e150))).any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        place = ", ".join(
            f"{axis} {i + offset * (k == 0)}" for k, (axis, i) in enumerate(zip(axes, index, strict=True))
        )
        raise ValueError(
            f"{name} holds {array[index]} at {place}. NaN, infinite and absurd values cannot be sorted: cut out "
            "or fill in that stretch, or check the type that the file was read with."
        )
