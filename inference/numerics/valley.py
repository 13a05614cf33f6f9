"""The valley between two clusters on a line: how far the density falls below the lower of the peaks on each side.

Both clusters are given as numbers in units of their sd, and `second` lies above `first`.
"""

from typing import NamedTuple

import numpy as np

LEVEL = 0.85
"""The floor above which a density counts as having no valley at all."""

_SIGNIFICANT = 3.4  # standard errors, by which a valley must lie under the lower peak
_SHALLOW = 0.75  # of the lower peak. Among many events, even a ripple would be significant.
_WIDTHS = np.array([0.125, 0.25, 0.5, 0.8])[:, None]  # of the windows that count events, over the clusters' distance
_PLACES = np.linspace(-0.5, 1.5, 41)  # of those windows, where the clusters lie at 0 and 1
_BETWEEN = np.abs(_PLACES - 0.5) < 0.5


class Dip(NamedTuple):
    """The least density between two clusters.

    Attributes:
        floor: That density over the lower peak: 1 with no valley, and 0 across a gap.
        border: Where to part them, or None unless the valley is deep and beyond chance.
    """

    floor: float
    border: float | None


def dip(first: np.ndarray, second: np.ndarray) -> Dip:
    """Count the events in sliding windows of several widths, in O(N log N) (after Magland and Barnett 2015)."""
    low, high = np.median(first), np.median(second)
    if high - low < 1.5:
        return Dip(1.0, None)
    values = np.sort(np.concatenate([first, second]) - low) / (high - low)
    counts = np.searchsorted(values, _PLACES + _WIDTHS / 2) - np.searchsorted(values, _PLACES - _WIDTHS / 2)
    peaks = lower_peaks(counts)
    floor = float(np.min(counts[2] / np.maximum(peaks[2], 1), where=_BETWEEN, initial=1.0))
    depth = np.sqrt(2 * peaks + 0.75) - np.sqrt(2 * counts + 0.75)  # each has variance 1/2 (Anscombe 1948)
    depth *= (counts < _SHALLOW * peaks) & _BETWEEN
    if depth.max() < _SIGNIFICANT:
        return Dip(floor, None)
    return Dip(floor, float(low + (high - low) * _PLACES[np.argmax(np.maximum(depth, 0).sum(axis=0))]))


def valley(first: np.ndarray, second: np.ndarray) -> float | None:
    """The `border` of their `dip`."""
    return dip(first, second).border


def lower_peaks(density: np.ndarray) -> np.ndarray:
    """At each place, the lesser of the greatest density to its left and that to its right."""
    from_right = np.maximum.accumulate(density[..., ::-1], axis=-1)[..., ::-1]
    return np.minimum(np.maximum.accumulate(density, axis=-1), from_right)
