"""Cover whitened features with small Student clusters, several to a unit if it is skewed or bent.

This is the EM of `MixtureSorter` in NumPy, since every trial has another size, and compiling would outlast it.
"""

import numpy as np
from scipy import special

from ..models.sorting.modality import Fitted
from . import modes
from .conditioning import thinned

_DF = 6.0
_OUTLIERS = 1e-4  # their share. Were it learnt, they would take the far tail of every unit.
_SPREAD = 0.1  # the sd of a spike's size, in the prior on a tile's covariance
_FEWEST = 25  # events in a tile that a split makes
_MOST_TILES = 48
_MOST_EVENTS = 12_000  # to which tiles are fitted


def fitted(points: np.ndarray, shares: np.ndarray, iterations: int, held: bool = False) -> tuple[Fitted, np.ndarray]:
    """EM from each tile's `shares` (K, N) of points (N, D). Return the tiles and their `log_joint` (K + 1, N).

    If the shares are `held`, only the Student scales are iterated. The cost is O(N K D²) an iteration.
    """
    size, scales = points.shape[1], np.ones(shares.shape)
    for _ in range(iterations):
        counts, weights = shares.sum(axis=1), shares * scales + 1e-100
        center = weights @ points / weights.sum(axis=1, keepdims=True)
        scatter = np.array([((points - c).T * w) @ (points - c) for c, w in zip(center, weights, strict=True)])
        prior = np.eye(size) + _SPREAD**2 * center[:, :, None] * center[:, None, :]
        cov = (scatter + 2 * size * prior) / (counts + 2 * size)[:, None, None]
        tiles = Fitted(counts / len(points), center, cov, _DF)
        squares = tiles.squares(points)
        joint = _with_outliers(tiles, points, squares)
        shares, scales = shares if held else special.softmax(joint, axis=0)[:-1], (_DF + size) / (_DF + squares)
    return tiles, joint


def log_joint(tiles: Fitted, points: np.ndarray, strange: np.ndarray) -> np.ndarray:
    """(K + 1, N), the log of each tile's weight times its density. The last is for outliers, uniform around the points.

    Those that are `strange` (N) in some other way are a hundred times likelier to be one.
    """
    joint = _with_outliers(tiles, points, tiles.squares(points))
    joint[-1, strange] += np.log(100)
    return joint


def refitted(points: np.ndarray, strange: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The `log_joint` of tiles that are fitted to these `shares` (K, N), which more than the points has informed."""
    return log_joint(fitted(points, shares, 3, held=True)[0], points, strange)


def covering(points: np.ndarray, parts: list[np.ndarray]) -> tuple[Fitted, np.ndarray]:
    """Tiles for some clusters of points (N, D), each halved for as long as the likelihood pays for it.

    Return the cluster that each tile came from too.
    """
    share = min(_MOST_EVENTS / len(points), 1)
    waiting = [(part, thinned(rows, max(int(share * len(rows)), 200))) for part, rows in enumerate(parts)]
    found: list[tuple[int, np.ndarray]] = []
    while waiting:
        part, rows = waiting.pop(0)
        side = _halves(points[rows]) if len(waiting) + len(found) + 1 < _MOST_TILES else None
        if side is None:
            found.append((part, rows))
        else:
            waiting += [(part, rows[side]), (part, rows[~side])]
    sources, members = zip(*found, strict=True)
    shares = np.repeat(np.eye(len(found)), list(map(len, members)), axis=1)
    return fitted(points[np.concatenate(members)], shares, 12)[0], np.array(sources)


def _with_outliers(tiles: Fitted, points: np.ndarray, squares: np.ndarray) -> np.ndarray:
    level = np.log(_OUTLIERS) - np.log(np.ptp(points, axis=0) + 6).sum()
    return np.vstack([tiles.log_joint(squares), np.full(len(points), level)])


def _halves(points: np.ndarray) -> np.ndarray | None:
    """The better of a cut across the longest axis and one across the widest that is not size, if it gains enough."""
    if len(points) < 2 * _FEWEST:
        return None
    whole, joint = fitted(points, np.ones((1, len(points))), 3)
    size, center = points.shape[1], whole.center[0]
    across = np.eye(size) - np.outer(center, center) / (center @ center + 1e-9)
    best, least = None, np.logaddexp.reduce(joint).sum() + max((size + 1) * (size + 2) / 2, 12)
    for view in (np.eye(size), across):
        side = modes.halves((points - center) @ np.linalg.eigh(view @ whole.cov[0] @ view)[1][:, -1:])
        joint = fitted(points, np.array([side, ~side], float), 10)[1]
        side, height = joint[0] > joint[1], np.logaddexp.reduce(joint).sum()
        if height > least and min(side.sum(), (~side).sum()) >= _FEWEST:
            best, least = side, height
    return best
