"""Which components of a fitted mixture are parts of one unit.

No real cluster is exactly Student, so among enough events the likelihood favours tiling it with several components.
Those make one mode between them, where two units would make two. Among few events, two like clusters count as two
even with no valley between them, if neither could be the other's tail.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ...inference.numerics.valley import LEVEL, dip, lower_peaks

_SHOULDER = 1.9  # sd of the wider, beyond which a unit stands apart even on the flank of a larger. A tail is nearer.
_FEW = 1000  # events, among which a shallow valley cannot be ruled out
_ALIKE = 6.0  # the most that units which share their noise differ in variance, along any axis
_CLEAR = 5.0  # sd, beyond which no two neighbouring tiles lie
_FILLED = 2.5  # standard errors, by which the events between two tiles outnumber those that the fit expects
_RIDGE = special.expit(np.linspace(-8, 8, 65))[:, None, None]


class Fitted(NamedTuple):
    """K components: their weights (K), centers (K, D), scale matrices (K, D, D), and degrees of freedom or None."""

    proportion: np.ndarray
    center: np.ndarray
    cov: np.ndarray
    df: float | None

    def squares(self, points: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distances (K, n) of points (n, D)."""
        whiteners = np.linalg.inv(np.linalg.cholesky(self.cov))
        whitened = (whitener @ (points - center).T for whitener, center in zip(whiteners, self.center, strict=True))
        return np.array([np.einsum("dn,dn->n", offsets, offsets) for offsets in whitened])

    def log_joint(self, squares: np.ndarray) -> np.ndarray:
        """The log of each component's weight times its density (K, n), at those distances."""
        size, df = self.center.shape[1], self.df
        heights = np.log(self.proportion + 1e-300) - np.linalg.slogdet(2 * np.pi * self.cov)[1] / 2
        if df is not None:
            squares = (df + size) * np.log1p(squares / df)
            heights += special.gammaln((df + size) / 2) - special.gammaln(df / 2) - size / 2 * np.log(df / 2)
        return heights[:, None] - squares / 2


def one_mode(fitted: Fitted, events: np.ndarray, responsibility: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of components that are one unit, the nearest first. `responsibility` (N, K) is for `events` (N, D)."""
    pairs = []
    for first, second in itertools.combinations(range(len(fitted.center)), 2):
        both, gap = [first, second], fitted.center[second] - fitted.center[first]
        axis = np.linalg.solve(fitted.cov[both].sum(axis=0), gap)  # Fisher's discriminant
        distance, widths = axis @ gap, np.sqrt(fitted.cov[both] @ axis @ axis)
        apart = distance / (widths.max() + 1e-300)
        if apart > _CLEAR:
            continue
        ratios = linalg.eigvalsh(*fitted.cov[both])
        alike = ratios[0] > 1 / _ALIKE and ratios[-1] < _ALIKE
        shoulder = alike and apart > _SHOULDER and len(events) * fitted.proportion[both].sum() < _FEW
        if shoulder or ridge_floor(fitted, both) < LEVEL:
            places = (events - fitted.center[first]) @ axis / (distance + 1e-300)
            if apart < 1 or not _is_filled(fitted, both, places, widths / distance, responsibility[:, both]):
                continue
        pairs.append((apart, first, second))
    return [(first, second) for _, first, second in sorted(pairs)]


def ridge_floor(fitted: Fitted, both: list[int]) -> float:
    """The least fitted density over the lower peak, on the curve that holds a pair's modes (Ray and Lindsay 2005)."""
    (near, far), origin = np.linalg.inv(fitted.cov[both]), fitted.center[both[0]]
    pull = far @ (fitted.center[both[1]] - origin)
    ridge = origin + np.linalg.solve((1 - _RIDGE) * near + _RIDGE * far, _RIDGE * pull[:, None])[..., 0]
    heights = np.logaddexp.reduce(fitted.log_joint(fitted.squares(ridge)))
    return float(np.exp(np.min(heights - lower_peaks(heights))))


def _is_filled(fitted: Fitted, both: list[int], places: np.ndarray, widths: np.ndarray, shares: np.ndarray) -> bool:
    """Whether the events fill the valley that the fit has, as when tiles leave ripples on a drifting unit.

    The two centers lie at `places` 0 and 1, and `shares` (N, 2) are their responsibilities.
    """
    edges = np.array([-0.25, 0.25, 0.75, 1.25])
    standard = (edges - np.arange(2)[:, None]) / widths[:, None]
    below = special.ndtr(standard) if fitted.df is None else special.stdtr(fitted.df, standard)
    expected = np.diff(fitted.proportion[both] @ below)
    counts, chance = np.histogram(places, edges, weights=shares.sum(axis=1))[0], expected[1] / (expected.sum() + 1e-300)
    if counts[1] - chance * counts.sum() <= _FILLED * np.sqrt(counts.sum() * chance * (1 - chance)):
        return False
    own = shares.sum(axis=1) > 0.5
    sides = [places[own & (shares.argmax(axis=1) == side)] / widths.max() for side in range(2)]
    return min(map(len, sides)) == 0 or dip(*sides).floor > LEVEL
