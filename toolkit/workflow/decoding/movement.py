"""How a covariate moves, learnt from its track in the data that were fitted."""

import numpy as np

from ...inference.forward_backward.grid_walk import GridWalk, along_axes
from ...inference.numerics.kmeans import kmeans
from .grid import Grid, Steps, mixture_weights

FOLDS = 5

_MODES = {1: 5, 2: 9}  # by the number of axes
_STEP = 1.0  # cells that the covariate moves in a step, as a root mean square
_FEWEST_STEPS = 200


def stride_for(places: np.ndarray, runs: np.ndarray, grid: Grid) -> int:
    """How many bins make a step: so many that the covariate moves by about a cell. `places` (T, D) may hold NaN."""
    known = ~np.isnan(places[:, 0])
    most, stride = min(known.sum() / _FEWEST_STEPS, np.median(np.bincount(runs)[runs]) / 4), 1
    while (longer := int(np.ceil(1.2 * stride))) <= most:
        pairs = np.flatnonzero(known[stride:] & known[:-stride] & (runs[stride:] == runs[:-stride]))
        squares = np.sum(grid.shortest(places[pairs + stride] - places[pairs]) ** 2, axis=1)
        if len(pairs) and np.mean(np.minimum(squares, 16.0)) >= _STEP**2:  # a glitch of tracking counts as 4 cells
            break
        stride = longer
    return stride


class Track:
    """The covariate at each of S steps, with the mode of its movement, in `FOLDS` unbroken parts.

    A mode is a cluster of velocities, such as still or running left. Modes persist, which gives the walk momentum,
    and each has its own map of where it is found.

    Attributes:
        places: (S, D), NaN where it is not known.
        known, cells, folds: (S).
    """

    def __init__(self, places: np.ndarray, steps: Steps, grid: Grid) -> None:
        bins = np.flatnonzero(~np.isnan(places[:, 0]))
        own, firsts, counts = np.unique(steps.of_bin[bins], return_index=True, return_counts=True)
        self.grid, self.places = grid, np.full((len(steps.starts), places.shape[1]), np.nan)
        self.places[own] = places[bins[firsts + counts // 2]]
        self.known, self.cells = ~np.isnan(self.places[:, 0]), grid.cells(self.places)
        self.folds = np.maximum(np.cumsum(self.known) - 1, 0) * FOLDS // len(own)

        moves = grid.shortest(np.diff(self.places, axis=0, prepend=np.nan))
        self._has_move = ~np.isnan(moves[:, 0]) & ~steps.starts
        self._moves = np.where(self._has_move[:, None], moves, 0.0)
        padded = np.pad(self._moves, ((1, 1), (0, 0)))
        velocities = (padded[:-2] + padded[1:-1] + padded[2:])[self.known]
        # By the root of the speed, since the rare fast moves would otherwise take most of the modes.
        velocities /= np.sqrt(np.linalg.norm(velocities, axis=1, keepdims=True) + 1e-12)
        self._count, self._modes = _MODES[places.shape[1]], np.zeros(len(moves), int)
        self._modes[self.known] = kmeans(velocities, self._count, np.random.default_rng(0), restarts=5)[1]

        chances = []
        for fold in range(FOLDS):
            held, (cells, modes) = self.known & (self.folds == fold), self._maps(self.folds != fold)
            chances.append([cells[:, self.cells[held]], modes[:, self._modes[held], self.cells[held]]])
        self._blurs = [mixture_weights(each.T) for each in np.concatenate(chances, axis=2)]

    def walk(self, without: int | None = None) -> GridWalk:
        """From all the steps, or all but one fold."""
        used = self.folds != without
        cells, modes = (np.tensordot(*pair, 1) for pair in zip(self._blurs, self._maps(used), strict=True))
        moved = used & self._has_move
        switches, pairs = np.full((self._count,) * 2, 0.5), moved[:-1] & moved[1:]
        np.add.at(switches, (self._modes[:-1][pairs], self._modes[1:][pairs]), 1)
        shifts = np.stack([self._shifts(self._moves[moved & (self._modes == mode)]) for mode in range(self._count)], 1)
        jumps = np.sum(np.abs(self._moves[moved]).max(axis=1, initial=0) > self.grid.points / 3)
        return GridWalk.balanced(
            cells * modes,
            switches / switches.sum(axis=1, keepdims=True),
            tuple(shifts),
            (jumps + 0.1) / (moved.sum() + 1),
        )

    def _maps(self, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Under each of W blurs, the share of time (W, K) in each cell, and that of each mode there (W, V, K)."""
        counts, used = np.zeros((self._count, len(self.grid.indices))), used & self.known
        np.add.at(counts, (self._modes[used], self.cells[used]), 1)
        blurs = (blur / blur.sum(axis=2, keepdims=True) for blur in map(self.grid.gaussian, self.grid.widths))
        smooth = np.stack([along_axes(counts, blur) for blur in blurs])
        smooth += 1e-9 * (counts.sum(axis=1, keepdims=True) + 1)
        totals = smooth.sum(axis=1)
        return totals / totals.sum(axis=1, keepdims=True), smooth / totals[:, None]

    def _shifts(self, moves: np.ndarray) -> np.ndarray:
        """(D, G, G) from the histogram of some moves (N, D) along each axis, in which two cells share a fraction."""
        points, found = self.grid.points, []
        tails = 1e-4 / (1 + np.arange(-points, points + 1) ** 2) ** 2
        for own, offsets in zip(np.clip(moves, 1 - points, points - 1).T + points, self.grid.offsets(), strict=True):
            below, share = own.astype(int), own % 1
            counts = np.bincount(below, 1 - share, len(tails)) + np.bincount(below + 1, share, len(tails))
            chances = counts / max(len(own), 1) + tails
            found.append((chances / chances.sum())[offsets.astype(int) + points])
        return np.stack(found)
