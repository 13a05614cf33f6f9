"""Find the stretches of a recording that must not be sorted."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

# Seconds.
_STUCK = 1e-3  # at a channel's extreme. A spike whose tip is clipped stays there for less, and is kept.
_RINGING = 8e-3  # masked on either side, in which the filter forgets a step
_UNEXPLAINED = 0.01  # over which the power that no spike explains is averaged

_COMMON_SIZE = 50.0  # noise sd
_LOUD = 9.0  # times the power of the noise


class Stretch(NamedTuple):
    """Samples from `start` up to `stop`, and why they are masked."""

    start: int
    stop: int
    reason: str


def is_saturated(voltage: np.ndarray, rate: float) -> np.ndarray:
    """Whether each raw value (samples, channels) is one of a run at its channel's highest or lowest.

    The rails are taken from the data, since an amplifier often saturates within the range of the file's type.
    """
    saturated, length = np.zeros(voltage.shape, bool, order="F"), max(round(_STUCK * rate), 5)
    for channel, values in enumerate(voltage.T):
        low, high = values.min(), values.max()
        extreme = (values == low) | (values == high)
        if extreme.sum() >= length and np.any(~extreme):
            saturated[:, channel] = ndimage.binary_opening(extreme, np.ones(length, bool))
    return saturated


def is_common(scaled: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether each filtered sample is huge and, to 2%, the same voltage on three or more channels, as no spike is."""
    common = np.abs(scaled[:, 0]) > (_COMMON_SIZE if len(noise) >= 3 else np.inf)
    voltage = scaled[common] * noise
    common[common] = np.ptp(voltage, axis=1) < 0.02 * np.abs(voltage).max(axis=1) + 2 * noise.mean()
    return common


def is_unexplained(trace: np.ndarray, residual: np.ndarray, rate: float) -> np.ndarray:
    """Whether a whitened trace stays loud, and keeps much of its power, once its spikes are subtracted."""
    before, after = (
        ndimage.uniform_filter1d(np.einsum("tc,tc->t", x, x, dtype=float), max(round(_UNEXPLAINED * rate), 1))
        for x in (trace, residual)
    )
    return (after > _LOUD * trace.shape[1]) & (after > 0.25 * before)


def widened(mask: np.ndarray, rate: float) -> np.ndarray:
    """A mask (samples) that also covers the filter's ringing."""
    return ndimage.maximum_filter1d(mask, 2 * round(_RINGING * rate) + 1) if mask.any() else mask


def runs(mask: np.ndarray) -> np.ndarray:
    """The start and stop (runs, 2) of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def joined(stretches: list[Stretch]) -> list[Stretch]:
    """In order, with those that touch and have one reason made one."""
    result: list[Stretch] = []
    for stretch in sorted(stretches):
        if result and result[-1].stop >= stretch.start and result[-1].reason == stretch.reason:
            result[-1] = result[-1]._replace(stop=stretch.stop)
        else:
            result.append(stretch)
    return result
