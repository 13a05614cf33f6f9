"""Simulated cells that burst, by a rule that is not the burst sorter's own."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment


class Bursts(NamedTuple):
    """Events in order, with each one's cell and its place in its burst."""

    times: np.ndarray
    features: np.ndarray
    labels: np.ndarray
    places: np.ndarray


PEAKS = np.array([[16.0, 9.0, 4.0, 3.0], [9.0, 7.0, 5.0, 1.0], [3.0, 6.0, 14.0, 8.0]])
"""In noise sd. The late spikes of the first cell lie close to the first spikes of the second."""


def simulate(seed: int, duration: float = 60.0, peaks: np.ndarray = PEAKS, longest: tuple[int, ...] = (5,)) -> Bursts:
    """Bursts of 1 to `longest` spikes about 6 ms apart, three a second. Each spike is 0.8 of the one before."""
    rng, rows = np.random.default_rng(seed), []
    for cell, most in enumerate(np.resize(longest, len(peaks))):
        time = 0.0
        while (time := time + 0.03 + rng.exponential(0.3 if most > 1 else 0.1)) < duration:
            for place in range(rng.integers(1, most + 1)):
                time += rng.lognormal(np.log(0.006), 0.3)
                rows.append((time, cell, place))
    times, labels, places = np.array(sorted(rows)).T
    labels, places = labels.astype(int), places.astype(int)
    features = peaks[labels] * 0.8 ** places[:, None] + rng.normal(size=(len(times), peaks.shape[1]))
    return Bursts(times, features, labels, places)


def label_errors(found: np.ndarray, truth: np.ndarray, one_to_one: bool = True) -> float:
    """The share of wrong labels, where −1 is always wrong. Unless `one_to_one`, a cell may take several units."""
    table = np.zeros((found.max() + 2, truth.max() + 1))
    np.add.at(table, (found, truth), 1)
    right = table[:-1][linear_sum_assignment(table[:-1], maximize=True)] if one_to_one else table[:-1].max(axis=1)
    return float(1 - right.sum() / len(truth))
