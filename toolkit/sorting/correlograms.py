"""What spike times say about whether two sets of spikes are one neuron's."""

import numpy as np
from scipy import stats

# Seconds.
_BLIND = 5e-4  # within which two like spikes are hard to resolve, so that their absence shows nothing
_SILENT = 2.5e-3  # within which a neuron hardly ever fires again
_UNHINDERED = (2e-3, 3.5e-3)
_SHOULDER = 20e-3


def count_pairs(first: np.ndarray, second: np.ndarray, low: float, high: float) -> int:
    """The pairs of one spike from each train whose distance lies from `low` to `high`. `second` is in order."""
    ends = [np.searchsorted(second, first + lag).sum() for lag in (-high, -low, low, high)]
    return int(ends[1] - ends[0] + ends[3] - ends[2])


def share_a_refractory_period(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the cross-correlogram has a gap at its centre, both deep and beyond chance."""
    close = count_pairs(first, second, _BLIND, _SILENT)
    expected = count_pairs(first, second, _SILENT, _SHOULDER) * (_SILENT - _BLIND) / (_SHOULDER - _SILENT)
    return bool(close < 0.25 * expected and stats.poisson.cdf(close, expected) < 1e-3)


def is_refractory(train: np.ndarray) -> bool:
    """Whether the autocorrelogram is clearly low at intervals that matching itself does nothing to prevent."""
    low, high = _UNHINDERED
    close = count_pairs(train, train, low, high) // 2
    expected = count_pairs(train, train, high, _SHOULDER) / 2 * (high - low) / (_SHOULDER - high)
    return bool(close < 0.6 * expected and stats.poisson.cdf(close, expected) < 0.01)


def violations_lie_between(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether intervals too short for one neuron join the two trains more often than chance would have it."""
    between = count_pairs(first, second, _BLIND, _SILENT)
    within = sum(count_pairs(train, train, _BLIND, _SILENT) // 2 for train in (first, second))
    chance = 2 * len(first) * len(second) / max(len(first) + len(second), 1) ** 2
    return bool(between > 2 * within and stats.binom.sf(between - 1, between + within, chance) < 2e-3)


def commonest_lag(follower: np.ndarray, leader: np.ndarray, reach: float) -> tuple[float, float]:
    """The lag within `reach` at which most of `follower`'s spikes lie from one of `leader`'s, and their share."""
    padded = np.r_[-np.inf, leader, np.inf]
    lags = follower[:, None] - padded[np.searchsorted(padded, follower)[:, None] - [0, 1]]
    lags = np.sort(lags[np.abs(lags) < reach])
    counts = np.searchsorted(lags, lags + _BLIND) - np.arange(len(lags))
    return (float(lags[counts.argmax()]), counts.max() / len(follower)) if len(lags) else (0.0, 0.0)


def take_turns(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one train fires while the other is silent, as the stages of a drifting neuron do."""
    owner = np.argsort(np.concatenate([first, second])) < len(first)
    return bool(np.sum(owner[1:] != owner[:-1]) < 0.25 * 2 * len(first) * len(second) / len(owner))
