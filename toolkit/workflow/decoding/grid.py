"""The cells into which a covariate's range is cut, and the steps into which time is."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

_EM_ROUNDS = 200
_LEAST_SHARE = 1e-4  # of the observations that each part of a mixture is granted, so that none is ruled out


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """Even cells along D axes. A *place* is a value in cells from the first centre.

    Attributes:
        centres: (D, G) Those of the cells along each axis.
        wraps: (D) Whether an axis is a circle.
    """

    centres: np.ndarray
    wraps: np.ndarray

    @property
    def points(self) -> int:
        """G."""
        return self.centres.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        """G for each axis."""
        return (self.points,) * len(self.centres)

    @property
    def spacing(self) -> np.ndarray:
        """(D) The size of a cell."""
        return self.centres[:, 1] - self.centres[:, 0]

    @property
    def indices(self) -> np.ndarray:
        """(K, D) The place of each cell."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    @property
    def widths(self) -> np.ndarray:
        """Those of the blurs that are tried, in cells: from half a cell, in doublings, and last an even spread."""
        return np.append(2.0 ** np.arange(-1, np.log2(self.points) - 1.5), np.inf)

    def places(self, values: np.ndarray) -> np.ndarray:
        """Of values (..., D)."""
        return (values - self.centres[:, 0]) / self.spacing

    def values(self, places: np.ndarray) -> np.ndarray:
        """The inverse, within one period."""
        return self.centres[:, 0] + np.where(self.wraps, places % self.points, places) * self.spacing

    def cells(self, places: np.ndarray) -> np.ndarray:
        """The number of the cell nearest to each of some places (..., D), and 0 for NaN."""
        whole = np.round(np.nan_to_num(places))
        whole = np.where(self.wraps, whole % self.points, np.clip(whole, 0, self.points - 1)).astype(int)
        return np.ravel_multi_index(tuple(np.moveaxis(whole, -1, 0)), self.shape)

    def densities(self, probabilities: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(N) That of each law (N, K) at its place (N, D), for each cell of volume.

        It is level within a cell. But the outer half of an end cell is spread beyond the grid, falling as a cube.
        """
        beyond = np.maximum(np.maximum(-places, places - (self.points - 1)), 0.0) * ~self.wraps
        return probabilities[np.arange(len(places)), self.cells(places)] * np.prod((1 + beyond) ** -3.0, axis=1)

    def levels(self, probabilities: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(N) The probability of the smallest region of highest density that holds each place, or NaN.

        A cell joins a region from its centre outwards, so that a region can have any probability exactly.
        """
        own = self.densities(probabilities, places)
        inner = (2 * np.abs(places - np.round(places)).max(axis=1)) ** len(self.shape)
        return np.minimum(np.einsum("nk,nk->n", probabilities, probabilities > own[:, None]) + inner * own, 1.0)

    def shortest(self, moves: np.ndarray) -> np.ndarray:
        """Differences of places (..., D), taken the short way round a circle."""
        return np.where(self.wraps, (moves + self.points / 2) % self.points - self.points / 2, moves)

    def offsets(self) -> np.ndarray:
        """(D, G, G) The move along each axis from one cell to another."""
        moves = np.arange(self.points) - np.arange(self.points)[:, None]
        return np.moveaxis(self.shortest(moves[..., None]), -1, 0)

    def gaussian(self, width: Any) -> np.ndarray:
        """(D, G, G) A blur along each axis, with an sd of `width`, () or (D), in cells and a peak of 1."""
        return np.exp(-np.minimum((self.offsets() / (np.reshape(width, (-1, 1, 1)) + 1e-9)) ** 2 / 2, 200.0))

    def moments(self, probabilities: np.ndarray) -> np.ndarray:
        """(..., D) The mean place, or on a circle the mean unit vector, as complex numbers."""
        angles = 2 * np.pi * self.indices / self.points
        along, across = np.where(self.wraps, np.cos(angles), self.indices), np.sin(angles)
        return probabilities @ along + 1j * (probabilities @ across)

    def mean_places(self, moments: np.ndarray) -> np.ndarray:
        """From `moments`."""
        return np.where(self.wraps, np.angle(moments) * self.points / (2 * np.pi), moments.real)


class Steps(NamedTuple):
    """T bins, pooled into the S steps of a walk. No step reaches across two trials.

    Attributes:
        of_bin: (T) The step of each bin.
        between: (T) The middle of each bin, in steps: 2.25 is a quarter of the way from step 2 to step 3.
        starts: (S) Whether a step is the first of its trial.
    """

    of_bin: np.ndarray
    between: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, runs: np.ndarray, stride: float) -> "Steps":
        """Of `stride` bins each, given the `runs` (T), which number the trials from 0. Below 1, some are empty."""
        lengths = np.bincount(runs)
        ages = (np.arange(len(runs)) - (np.cumsum(lengths) - lengths)[runs] + 0.5) / stride
        counts = ((lengths - 0.5) / stride).astype(int) + 1
        firsts = np.cumsum(counts) - counts
        between = firsts[runs] + np.clip(ages - 0.5, 0, counts[runs] - 1)
        return cls(firsts[runs] + ages.astype(int), between, np.isin(np.arange(counts.sum()), firsts))


def runs_of(trial: np.ndarray | None, length: int) -> np.ndarray:
    """(T) The number of each bin's trial, which ends wherever the label changes."""
    return np.zeros(length, int) if trial is None else np.append(0, np.cumsum(trial[1:] != trial[:-1]))


def mixture_weights(chances: np.ndarray) -> np.ndarray:
    """The likeliest weights (W) of some laws, from the chance (N, W) that each gives to each observation, by EM."""
    weights = np.full(chances.shape[1], 1 / chances.shape[1])
    for _ in range(_EM_ROUNDS):
        weights = weights * (1 / (chances @ weights) @ chances) / len(chances) + _LEAST_SHARE
        weights /= weights.sum()
    return weights
