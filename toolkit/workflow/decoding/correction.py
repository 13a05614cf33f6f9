"""What turns the posterior of independent neurons into one that covers the truth as often as it says."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ...inference.forward_backward.grid_walk import GridWalk, along_axes
from .grid import Grid, mixture_weights

LEVEL = 0.9

_LEVELS = np.array([LEVEL - 0.05, LEVEL, LEVEL + 0.05])
_LEAST_POWER = 2.0**-10
_SHARPNESS = 1 / 3, 3 / 2
_MOST_MARGIN = 0.015  # of coverage
_MOST_DRIFT = 0.6  # sd of the misses
_BALANCING_ROUNDS = 30
_CHUNK = 2**17  # numbers


class Blurs:
    """W ways to move a point by chance, from not at all to anywhere. Each keeps the occupancy, and so the maze."""

    def __init__(self, grid: Grid, walk: GridWalk) -> None:
        self.grid, occupancy = grid, walk.occupancy.sum(axis=0)
        self.kernels = np.stack([grid.gaussian(width) for width in (0.0, *grid.widths[1:])], axis=1)
        self.enter = np.tile(np.sqrt(occupancy), (self.kernels.shape[1], 1))
        for _ in range(_BALANCING_ROUNDS):
            self.enter = np.sqrt(self.enter * occupancy / along_axes(self.enter, self.kernels))
        self.leave = 1 / along_axes(self.enter, self.kernels)

    def chances(self, probabilities: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(S, W) The probability of one of the `cells` (S) at each step, after each blur of some laws (S, K)."""
        found = self.enter[:, cells].T
        for blur, leave in enumerate(self.leave):
            rest = probabilities * leave
            for kernel, index in zip(self.kernels[:, blur], self.grid.indices[cells].T, strict=True):
                rest = kernel[index, None] @ rest.reshape(len(cells), self.grid.points, -1)
            found[:, blur] *= rest.ravel()
        return found

    def mixed(self, probabilities: np.ndarray, weights: np.ndarray) -> Any:
        """Laws (S, K) after a mixture of the blurs."""
        parts = zip(weights[:, None] * self.enter, self.leave, self.kernels.swapaxes(0, 1), strict=True)
        return sum(enter * along_axes(probabilities * leave, kernel) for enter, leave, kernel in parts)


class Fold(NamedTuple):
    """Some steps of the fitted data, with what was learnt from all the others."""

    walk: GridWalk
    log_likelihood: np.ndarray  # (S, K)
    starts: np.ndarray  # (S)
    places: np.ndarray  # (S, D): the truth, or NaN


class Correction(NamedTuple):
    """Five remedies, in the order in which they are applied.

    Attributes:
        power: Of the likelihood, at most 1. Spikes that come in bursts, or together, say less than their number.
        weights: (W) Of the `Blurs`, for errors that last too long to be averaged away.
        tails: Of the blurred posterior's `_powers`, whose mixture can have both a narrow peak and long tails.
        sharpness: The power of that mixture at which its regions of `LEVEL` cover as often as they say.
        drift: (D) The sd in cells by which the code for an angle may turn as a whole after the fit. Spikes cannot tell.
    """

    power: float
    weights: np.ndarray
    tails: np.ndarray
    sharpness: float
    drift: np.ndarray

    def posterior(self, blurs: Blurs, marginals: np.ndarray) -> np.ndarray:
        """Overwrite the `marginals` (S, K) of a walk under the `power` with the corrected ones."""
        size, turns = max(_CHUNK // marginals.shape[1], 1), blurs.grid.gaussian(self.drift)
        for rows in np.split(marginals, range(size, len(marginals), size)):
            mixed = np.tensordot(self.tails, _powers(blurs.mixed(rows, self.weights)), 1)
            rows[:] = _normalised(along_axes(mixed**self.sharpness, turns))
        return marginals


def learnt_correction(grid: Grid, folds: list[Fold]) -> tuple[Correction, dict[str, float]]:
    """The power and blur under which the held-out truth is likeliest, and then the rest. Add how it does there."""
    blurs, known = [Blurs(grid, fold.walk) for fold in folds], [~np.isnan(fold.places[:, 0]) for fold in folds]
    places = [fold.places[rows] for fold, rows in zip(folds, known, strict=True)]

    @functools.lru_cache(2)
    def tried(power: float) -> tuple[float, np.ndarray, list[np.ndarray]]:
        found = [f.walk.marginals(f.log_likelihood, f.starts, power)[own] for f, own in zip(folds, known, strict=True)]
        chances = np.concatenate([*map(Blurs.chances, blurs, found, map(grid.cells, places))])
        weights = mixture_weights(chances)
        return float(np.mean(np.log(chances @ weights))), weights, found

    power = _best_power(lambda power: tried(power)[0])
    _, weights, marginals = tried(power)
    blurred = [blur.mixed(own, weights) for blur, own in zip(blurs, marginals, strict=True)]
    chances = [[grid.densities(law, own) for law in _powers(laws)] for laws, own in zip(blurred, places, strict=True)]
    tails = mixture_weights(np.hstack(chances).T)
    blurred = [np.tensordot(tails, _powers(laws), 1) for laws in blurred]
    counts = [len(own) for own in places]

    def coverage(sharpness: float) -> float:
        """Less its standard error, since to cover too seldom is the worse mistake."""
        levels = map(grid.levels, (_normalised(own**sharpness) for own in blurred), places)
        each = [np.mean(own[:, None] < _LEVELS) for own in levels]
        return float(np.average(each, weights=counts) - min(np.std(each) / np.sqrt(len(each) - 1), _MOST_MARGIN))

    def misses(laws: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return grid.shortest(grid.mean_places(grid.moments(laws)) - truth)

    def error(laws: np.ndarray) -> float:
        return float(np.linalg.norm(misses(laws, truth) * grid.spacing, axis=1).mean())

    sharpness = _falling_root(lambda sharpness: coverage(sharpness) - LEVEL, *_SHARPNESS)
    drift = grid.wraps * _drift([*map(misses, blurred, places)])
    found = _normalised(along_axes(np.concatenate(blurred) ** sharpness, grid.gaussian(drift)))
    truth = np.concatenate(places)
    scores = {
        "error": error(found),
        "error_without_spikes": error(np.bincount(grid.cells(truth), minlength=found.shape[1]) / len(found)),
        "coverage": float(np.mean(grid.levels(found, truth) < LEVEL)),
        "log_density": float(np.mean(np.log(grid.densities(found, truth) / grid.spacing.prod()))),
        "power": power,
    }
    return Correction(power, weights, tails, sharpness, drift), scores


def _drift(misses: list[np.ndarray]) -> np.ndarray:
    """(D) The sd of the bias that is still to come, from the misses (S, D) in each fold.

    Let the bias be a random walk, of variance v over the length of the fit. It has about v / 4 in a held-out fifth, and
    5 v / 6 over as long again after the fit. Landmarks hold it back, so it is capped by the size of the usual miss.
    Only what stands clear of chance counts, as the quarters of each fold measure it.
    """
    quarters = np.array([[np.median(part, axis=0) for part in np.array_split(own, 4)] for own in misses])
    between, chance = quarters.mean(axis=1).var(axis=0, ddof=1), quarters.var(axis=1, ddof=1).mean(axis=0) / 4
    excess = np.where(between > 3 * chance, between - chance, 0.0)  # an F test at 5%
    variance = excess * (len(misses) - 1) / (len(misses) - 3)  # a posterior mean
    usual = 1.4826 * np.median(np.abs(np.concatenate(misses)), axis=0)
    return np.minimum(np.sqrt((4 * 5 / 6 - 1) * variance), _MOST_DRIFT * usual)


def _powers(laws: np.ndarray) -> np.ndarray:
    """(4, S, K) Laws (S, K) to the powers ½, 1, 2 and 4, which keep the order of the cells."""
    return _normalised(np.stack([np.sqrt(laws), laws, squares := laws * laws, squares * squares]))


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / rows.sum(axis=-1, keepdims=True)


def _best_power(score: Callable[[float], float]) -> float:
    """By halving from 1 until the score falls, and then the peak of a parabola in the logarithm."""
    powers, scores = [1.0, 0.5], [score(1.0), score(0.5)]
    while scores[-1] > scores[-2] and powers[-1] > _LEAST_POWER:
        powers.append(powers[-1] / 2)
        scores.append(score(powers[-1]))
    if len(powers) < 3 or scores[-1] > scores[-2]:
        return powers[int(np.argmax(scores))]
    above, best, below = scores[-3:]
    return float(powers[-2] * 2 ** ((above - below) / (2 * (2 * best - above - below))))


def _falling_root(function: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function is zero, or else the nearer end."""
    function = functools.cache(function)
    if function(low) * function(high) > 0:
        return high if function(high) > 0 else low
    return float(optimize.brentq(function, low, high, xtol=0.01))
