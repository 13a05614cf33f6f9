"""What matching missed. It keeps only the spikes that noise leaves above a bar, so a faint neuron's look too large.

Sizes are lengths in white noise of variance 1, and `spread` is the sd of a spike's amplitude.
"""

import numpy as np
from scipy import special

DETECTED = 3.7
"""The size that a spike's matched filter must reach."""

_GRID = np.linspace(0.5, 10, 96)  # of true sizes. Beyond it nothing is missed.
_BLUR = 0.12  # the error in a mean size that more spikes do not remove, since the bar is not sharp
_STEADINESS = 8.0  # the shape of the gamma law of a neuron's rate about its mean


def seen_share(sizes: np.ndarray, spread: float, bar: float) -> np.ndarray:
    """The share of a neuron's spikes that are matched."""
    return special.ndtr((sizes - bar) / np.hypot(1, spread * sizes))


def true_sizes(lengths: np.ndarray, spread: float, bar: float, counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The posterior mean size of all a neuron's spikes, if those matched have mean `lengths` (knots or 1).

    `counts` (knots) were matched in `exposure` seconds. Far under the bar the mean hardly depends on the size, and it
    is the fall in the count that tells. The neuron's mean rate is summed out. Cost: O(knots), on grids.
    """
    if lengths.min() > 0.8 * _GRID[-1]:
        return lengths
    if len(lengths) == 1:
        counts, exposure = counts.sum(keepdims=True), exposure.sum(keepdims=True)
    seen, widths = seen_share(_GRID, spread, bar), np.hypot(1, spread * _GRID)
    means = _GRID + widths * np.exp(-0.5 * ((_GRID - bar) / widths) ** 2) / np.sqrt(2 * np.pi) / seen
    means += 0.5 / np.maximum(means, bar)  # a spike is timed where noise adds most to it
    near, errors = np.minimum(lengths, 0.8 * _GRID[-1]), np.sqrt(_BLUR**2 + 0.5 / (counts + 2))
    expected = np.geomspace(1, 10, 25)[:, None, None] * (counts.sum() + 1) / exposure.sum() * np.outer(exposure, seen)
    terms = counts[:, None] * np.log(expected) - (counts[:, None] + _STEADINESS) * np.log(expected + _STEADINESS)
    terms -= 0.5 * ((near[:, None] - means) / errors[:, None]) ** 2
    by_rate = special.softmax(special.logsumexp(terms, axis=2).sum(axis=1))
    return lengths - near + np.minimum(by_rate @ (special.softmax(terms, axis=2) @ _GRID), near)
