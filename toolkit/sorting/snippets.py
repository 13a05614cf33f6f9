"""Cut waveforms out of a trace, at whole or fractional samples."""

import numpy as np

_LOBES = 4  # of the Lanczos kernel


def cut(trace: np.ndarray, samples: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """trace[sample + offset], (events, offsets, channels). Beyond either end the trace repeats its end."""
    places = np.clip(samples[:, None] + offsets, 0, len(trace) - 1)
    return trace.take(places, axis=0) if trace.flags.c_contiguous else trace[places]


def interpolate(trace: np.ndarray, times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """As `cut` for consecutive offsets, at fractional `times`, by windowed sinc interpolation."""
    whole = np.floor(times).astype(int)
    taps = np.arange(1 - _LOBES, _LOBES + 1)
    distance = taps - (times - whole)[:, None]
    weights = np.sinc(distance) * np.sinc(distance / _LOBES)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(trace.dtype)
    wide = cut(trace, whole, np.arange(offsets[0] + taps[0], offsets[-1] + taps[-1] + 1))
    shape = len(times), len(offsets), trace.shape[1]
    flat = wide.reshape(len(times), wide.shape[1] * shape[2])
    windows = np.lib.stride_tricks.sliding_window_view(flat, shape[1] * shape[2], axis=1)[:, :: shape[2]]
    return np.einsum("ntd,nt->nd", windows, weights).reshape(shape)
