"""What spike times say about whether two sets of spikes are one neuron's. Trains are seconds, in order."""

from typing import Any

import numpy as np
from scipy import ndimage, special, stats

from ..models.sorting.templates.em import BURST

# Seconds.
_BLIND = 8e-4  # within which two like spikes are hard to resolve, so that their absence shows nothing
_SILENT = 2e-3  # within which a neuron hardly ever fires again
_SHOULDER = (25e-3, 0.15)  # lags that show how often spikes coincide by chance, whatever the slow changes in rate
_LOCKED = 5e-4

# The prior on a neuron's shortest interval.
_PERIODS, _PERIOD_CHANCES = np.array([_SILENT, 3e-3, 5e-3]), np.array([0.6, 0.3, 0.1])
# That on how often one neuron's train has too short an interval, as a share of chance.
_LEAKS, _LEAK_CHANCES = np.array([0.003, 0.02, 0.08]), np.array([0.8, 0.15, 0.05])


def count_following(first: np.ndarray, second: np.ndarray, low: float, high: float) -> int:
    """The pairs in which a spike of `second` follows one of `first` by `low` to `high`."""
    return int(np.sum(np.searchsorted(second, first + high) - np.searchsorted(second, first + low)))


def count_pairs(first: np.ndarray, second: np.ndarray, low: float, high: float) -> int:
    """The same, in either order."""
    return count_following(first, second, low, high) + count_following(second, first, low, high)


def blind_time(times: np.ndarray) -> float:
    """The seconds within which detection finds no two events, judged from the times of all."""
    return float(np.quantile(np.diff(times), 0.002)) if len(times) > 1 else 0.0


def log_chance_of_violations(train: np.ndarray, levels: np.ndarray, blind: float) -> np.ndarray:
    """Of the train's count of too short intervals, if other neurons' spikes bring it to these shares of chance."""
    low = min(max(blind, _BLIND), _SILENT)
    chance = count_following(train, train, *_SHOULDER) * (_SILENT - low) / np.ptp(_SHOULDER)
    terms = _log_count(count_following(train, train, low, _SILENT), chance * (levels[:, None] + _LEAKS), 8)
    return special.logsumexp(terms, axis=1, b=_LEAK_CHANCES)


def refractory_evidence(first: np.ndarray, second: np.ndarray, blind: float = 0.0) -> float:
    """Nats for one neuron against two, from a gap of any likely width at the centre of the cross-correlogram."""
    low = min(max(blind, _BLIND), _SILENT)
    close = np.array([count_pairs(first, second, low, high) for high in _PERIODS])
    chance = _by_chance(first, second, 1.0) * (_PERIODS - low)
    ratios = _log_count(close[:, None], chance[:, None] * _LEAKS, 8) - _log_count(close, chance, 8)[:, None]
    return float(special.logsumexp(ratios, b=np.outer(_PERIOD_CHANCES, _LEAK_CHANCES)))


def burst_evidence(first: np.ndarray, second: np.ndarray, distance: float) -> float:
    """Nats for one neuron against two, from whether bursts pass from one train to the other.

    One neuron's next spike falls in either train, whichever the last was in. Two neurons each keep their own bursts,
    but for the spikes that noise carries across a border between waveforms `distance` sd apart.
    """
    trains, lags = (first, second), ((_SILENT, BURST), _SHOULDER)
    tables = np.array([[[count_following(a, b, *lag) for b in trains] for a in trains] for lag in lags], float)
    crossing = tables[:, 0, 1] + tables[:, 1, 0]
    rows, columns = tables.sum(axis=2), tables.sum(axis=1)
    unheeding = (rows[:, 0] * columns[:, 1] + rows[:, 1] * columns[:, 0]) / (rows.sum(axis=1) + 1e-9)
    expected = unheeding[0] * min((crossing[1] + 1) / (unheeding[1] + 1), 1)  # slow changes keep spikes on one side too
    chance, mistaken = _by_chance(first, second, BURST - _SILENT), special.ndtr(-distance / 2) + 0.01
    chance += max(expected - chance, 0) * min(4 * mistaken * (1 - mistaken), 1)
    one = np.logaddexp(
        np.log(0.97) + _log_count(crossing[0], expected, 100), np.log(0.03) + _log_count(crossing[0], expected, 2)
    )
    two = np.logaddexp(
        np.log(0.97) + _log_count(crossing[0], chance, 12), np.log(0.03) + _log_count(crossing[0], chance, 1)
    )
    return float(one - two)


def continues_bursts(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether most spikes of `second` closely follow a spike of either train."""
    both = np.sort(np.r_[-np.inf, first, second])
    return bool(np.mean(second - both[np.searchsorted(both, second) - 1] < BURST) > 0.65)


def hand_over(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one train starts as the other stops, a few times at most, as the stages of a moving neuron do."""
    times = np.concatenate([first, second])
    order = np.argsort(times, kind="stable")
    times, owner = times[order], order < len(first)
    stage = ndimage.median_filter(owner.astype(np.uint8), 15, mode="reflect")
    changes = np.flatnonzero(np.diff(stage))
    if not 0 < len(changes) <= 6 or np.sum(stage != owner) > 0.15 * min(len(first), len(second)):
        return False
    around = np.diff(times)[np.clip(changes[:, None] + np.arange(-10, 11), 0, len(times) - 2)]
    return bool(np.any(around.max(axis=1) < 30 * np.quantile(np.diff(times), 0.8)))


def violations_lie_between(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether intervals too short for one neuron join the two trains more often than chance would have it."""
    lags = 5e-4, 2.5e-3
    between = count_pairs(first, second, *lags)
    within = sum(count_following(train, train, *lags) for train in (first, second))
    chance = 2 * len(first) * len(second) / max(len(first) + len(second), 1) ** 2
    return bool(between > 2 * within and stats.binom.sf(between - 1, between + within, chance) < 2e-3)


def commonest_lag(follower: np.ndarray, leader: np.ndarray, reach: float) -> tuple[float, float]:
    """The lag within `reach` at which most of `follower`'s spikes lie from one of `leader`'s, and their share."""
    padded = np.r_[-np.inf, leader, np.inf]
    lags = follower[:, None] - padded[np.searchsorted(padded, follower)[:, None] - [0, 1]]
    lags = np.sort(lags[np.abs(lags) < reach])
    counts = np.searchsorted(lags, lags + _LOCKED) - np.arange(len(lags))
    return (float(lags[counts.argmax()]), counts.max() / len(follower)) if len(lags) else (0.0, 0.0)


def take_turns(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one train fires while the other is silent, as the stages of a drifting neuron do."""
    owner = np.argsort(np.concatenate([first, second])) < len(first)
    return bool(np.sum(owner[1:] != owner[:-1]) < 0.25 * 2 * len(first) * len(second) / len(owner))


def _by_chance(first: np.ndarray, second: np.ndarray, width: float) -> float:
    """The pairs that two neurons would have in so wide a range of lags."""
    return float(count_pairs(first, second, *_SHOULDER) * width / np.ptp(_SHOULDER))


def _log_count(count: Any, mean: Any, shape: float) -> Any:
    """The negative binomial law: a Poisson count whose mean is known to within 1 / √shape."""
    mean = mean + 1e-2
    ways = special.gammaln(count + shape) - special.gammaln(shape) - special.gammaln(count + 1)
    return ways + count * np.log(mean / (mean + shape)) + shape * np.log(shape / (mean + shape))
