"""Doubt about the units themselves: whether one is a single neuron, and whether two are the same.

Both questions weigh the same evidence. One neuron's waveform varies by about a tenth of its size, and two neurons'
differ by more. One neuron is refractory, and its bursts take no notice of a border between clusters.
Features (N, D) have white noise of variance 1, and times are seconds in order, or None.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from ..inference.numerics.valley import valley
from . import correlograms, modes
from .conditioning import thinned

_FEWEST = 10  # spikes, under which there is no evidence
_MOST = 3000  # waveforms that are looked at

# The priors on the distance between two waveforms' shapes, over their size.
_DISTANCES = np.geomspace(0.005, 2.0, 61)
_WITHIN = special.softmax(-0.5 * (np.log(_DISTANCES / 0.08) / 0.55) ** 2)
_WITHIN = 0.7 * _WITHIN + 0.3 * (_DISTANCES < 0.1) / np.sum(_DISTANCES < 0.1)
_BETWEEN = special.softmax(-0.5 * (np.log(_DISTANCES / 0.4) / 0.6) ** 2)
_BETWEEN = 0.98 * _BETWEEN + 0.02 / len(_DISTANCES)
_UNLIKE = 0.8  # beyond which two need no test

_SECOND_SHARES = np.linspace(0.05, 0.5, 10)  # of a unit's spikes, that a second neuron may have
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_APART = 5.0  # the variance beyond which the halves of a unit can be judged as a pair
_VALLEY, _HANDOVER = 8.0, 3.0  # nats for two neurons, and for one
_TIRED = -2.0  # the log odds of one neuron where the smaller spikes end bursts, in which a shape may change a lot


class Train(NamedTuple):
    """Some spikes: features (N, D), and times (N) or None."""

    features: np.ndarray
    times: Any

    def take(self, rows: np.ndarray) -> "Train":
        """Some of them."""
        return Train(self.features[rows], None if self.times is None else self.times[rows])


class Purity(NamedTuple):
    """Of one unit.

    Attributes:
        single: The probability that it is a single neuron.
        second_share: The expected share of its spikes that a second neuron has.
        side: (N), which half each spike would fall in, if waveforms can part them.
    """

    single: float
    second_share: float
    side: np.ndarray | None


class Doubts(NamedTuple):
    """Of K units: the fields of their `Purity` (K), and the probability (K, K) that two are the same neuron."""

    single: np.ndarray
    second_share: np.ndarray
    same: np.ndarray


def doubts_of(labels: np.ndarray, probabilities: np.ndarray, features: np.ndarray, times: Any) -> Doubts:
    """From a sorting of events in any order, whose probabilities (N, K + 1) take each unit to be one neuron."""
    n_units, order = probabilities.shape[1] - 1, np.arange(len(labels)) if times is None else np.argsort(times)
    members = [order[labels[order] == unit] for unit in range(n_units)]
    trains, energy = [Train(features, times).take(rows) for rows in members], np.einsum("nd,nd->n", features, features)
    blind = 0.0 if times is None else correlograms.blind_time(times[order])
    strays = [np.sum(1 - probabilities[rows, unit]) / max(len(rows), 1) for unit, rows in enumerate(members)]
    crowds = [crowding(energy, rows, labels < 0) for rows in members]
    purities = [purity(*each, blind) for each in zip(trains, crowds, strays, strict=True)]
    same = np.eye(n_units)
    for i, j in itertools.combinations(range(n_units), 2):
        same[i, j] = same[j, i] = special.expit(log_odds_of_same(trains[i], trains[j], blind))
    return Doubts(np.array([p.single for p in purities]), np.array([p.second_share for p in purities]), same)


def without_jitter(features: np.ndarray, waveforms: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The features of snippets (N, samples, channels), without what their rough alignment and rough whitening add."""
    features, seconds = features.copy(), [1.0]
    for unit in np.flatnonzero(np.bincount(labels + 1)[1:] >= 2 * _FEWEST):
        rows = labels == unit
        lags = np.tensordot(waveforms[rows], np.gradient(waveforms[rows].mean(axis=0), axis=0), 2)
        lags -= lags.mean()
        features[rows] -= np.outer(lags, lags @ features[rows] / (lags @ lags + 1e-18))
        if features.shape[1] > 2:
            seconds.append(np.linalg.eigvalsh(np.cov(_typical(_shape_residuals(Train(features[rows], None))).T))[-2])
    return features / np.sqrt(max(np.median(seconds), 1.0))


def crowding(energy: np.ndarray, rows: np.ndarray, unresolved: np.ndarray) -> float:
    """The `unresolved` (N) events of about a unit's size, for each of its own. `energy` (N) is that of the features.

    A clear neighbour does not count: however often it fires, it is one neuron, and has a cluster of its own.
    """
    like = np.abs(np.log((energy + 1e-9) / np.median(energy[rows] + 1e-9))) < 0.5 if len(rows) else energy < 0
    like = like * unresolved
    return float((like.sum() - like[rows].sum()) / max(len(rows), 1))


def purity(train: Train, crowded: float, strays: float = 0.0, blind: float = 0.0) -> Purity:
    """Weigh one neuron against two, of any shares and any distance apart.

    `crowded` is its `crowding`. `strays` is the share of the spikes that are already expected to be others', and no
    two events are found within `blind` seconds of each other.
    """
    count = len(train.features)
    size = float(np.linalg.norm(train.features.sum(axis=0))) / max(count, 1) + 1e-9
    prior = np.log(_odds_of_two(size, crowded))
    if count < 2 * _FEWEST or train.features.shape[1] < 2:
        return Purity(special.expit(-prior), special.expit(prior) * _SECOND_SHARES.mean(), None)
    residuals = _shape_residuals(train)
    typical = _typical(residuals)
    variances, axes = np.linalg.eigh(np.cov(typical.T))
    shares = np.r_[0.5, _SECOND_SHARES][:, None]  # one neuron is cut in halves
    shapes = _log_chance_of_width(variances[-1], typical.shape, shares * (1 - shares) * (size * _DISTANCES) ** 2)
    one, two = special.logsumexp(shapes[0], b=_WITHIN), special.logsumexp(shapes[1:], axis=1, b=_BETWEEN)

    side = None
    if _is_wide(variances[-1], typical.shape):
        side = modes.halves(np.clip(residuals @ axes[:, -1:], *np.quantile(typical @ axes[:, -1], [0, 1])))
        if variances[-1] > _APART:
            single = special.expit(log_odds_of_same(train.take(side), train.take(~side), blind))
            return Purity(float(single), float((1 - single) * min(side.mean(), 1 - side.mean(), 0.45)), side)
        two += _evidence_of_skew(residuals @ axes[:, -1], variances[-1])
    if train.times is not None:
        foreign = np.minimum(strays + np.r_[0, _SECOND_SHARES], 0.5)
        violations = correlograms.log_chance_of_violations(train.times, 2 * foreign * (1 - foreign), blind)
        one, two = one + violations[0], two + violations[1:]
        if side is not None:
            one += correlograms.burst_evidence(
                train.times[side], train.times[~side], 2 * np.sqrt(max(variances[-1] - 1, 0))
            )
    chances = special.softmax(np.r_[one, prior + two - np.log(len(two))])
    return Purity(float(chances[0]), float(chances[1:] @ _SECOND_SHARES), side)


def log_odds_of_same(first: Train, second: Train, blind: float = 0.0) -> float:
    """That two units are one neuron, against two."""
    if min(len(first.features), len(second.features)) < 3:
        return -np.inf
    centers = [train.features.mean(axis=0) for train in (first, second)]
    sizes = np.linalg.norm(centers, axis=1) + 1e-9
    gap = centers[1] / sizes[1] - centers[0] / sizes[0]
    if np.linalg.norm(gap) > _UNLIKE:
        return -np.inf
    size, length = float(np.sqrt(2 / np.sum(sizes**-2.0))), len(gap)
    error = sum(1 / len(train.features) for train in (first, second))  # the variance of the centers' difference
    distance = np.sqrt(max(size**2 * (gap @ gap) - length * error, 0))
    # Cutting a cluster of noise in two leaves its halves 1.6 sd apart.
    widths = np.sqrt(error + 0.1 + 0.5 * (distance < 2.5) + (0.05 * distance) ** 2)
    shapes = -0.5 * ((np.sqrt((size * _DISTANCES) ** 2 + 1.6**2 * (distance < 2.5)) - distance) / widths) ** 2
    log_odds = (
        special.logsumexp(shapes, b=_WITHIN) - special.logsumexp(shapes, b=_BETWEEN) - np.log(_odds_of_two(size, 2.0))
    )

    if first.times is not None:
        if correlograms.hand_over(first.times, second.times):
            return float(log_odds + _HANDOVER)
        timing = correlograms.refractory_evidence(first.times, second.times, blind)
        timing += correlograms.burst_evidence(first.times, second.times, float(np.linalg.norm(centers[1] - centers[0])))
        if correlograms.continues_bursts(
            *(train.times for train in (first, second)[:: 1 if sizes[0] > sizes[1] else -1])
        ):
            return float(timing + max(log_odds, _TIRED))
        log_odds += timing
    step = max(min(len(first.features), len(second.features)) // 1000, 1)
    ones, others = first.features[::step], second.features[::step]
    direction = modes.discriminant(ones, others)
    return float(log_odds - _valley_evidence(ones @ direction, others @ direction))


def _odds_of_two(size: float, crowded: float) -> float:
    """The prior odds of a second neuron in a cluster. Faint ones are many, and noise hides how they differ."""
    return 0.05 + min(0.5 * crowded, 1.5) * min((6.5 / size) ** 4, 3.0)


def _shape_residuals(train: Train) -> np.ndarray:
    """The features, without their size and the mean change within a burst."""
    features = train.features
    center = features.mean(axis=0)
    residuals = features - np.outer(features @ center, center / (center @ center + 1e-18))
    if train.times is not None:
        bursting = np.diff(train.times, prepend=-np.inf) < correlograms.BURST
        for state in (bursting, ~bursting):
            residuals[state] -= residuals[state].sum(axis=0) / (state.sum() + 1)
    return residuals


def _typical(residuals: np.ndarray) -> np.ndarray:
    """Without the few that an unresolved overlap has thrown far out."""
    residuals = thinned(residuals, _MOST)
    energy = np.einsum("nd,nd->n", residuals, residuals)
    return residuals[energy <= np.quantile(energy, 0.96)]


def _widest(excess: Any, shape: tuple[int, ...]) -> Any:
    """The expected largest variance of (N, D) points whose widest axis exceeds the noise by this (Paul 2007)."""
    ratio = shape[1] / shape[0]
    excess = np.maximum(excess, np.sqrt(ratio))
    return (1 + excess) * (1 + ratio / excess)


def _error(shape: tuple[int, ...]) -> float:
    """The sd of the logarithm of that variance. Real noise is never quite white."""
    return float(np.sqrt(2 / shape[0] + 0.07**2))


def _log_chance_of_width(variance: float, shape: tuple[int, ...], excess: np.ndarray) -> np.ndarray:
    noise = _widest(0.0, shape)
    return stats.t.logpdf(np.log(max(variance, noise) / _widest(excess, shape)) / _error(shape), 8)


def _is_wide(variance: float, shape: tuple[int, ...]) -> bool:
    return bool(np.log(max(variance, 1e-9) / _widest(0.0, shape)) > 1.5 * _error(shape))


def _evidence_of_skew(places: np.ndarray, variance: float) -> np.ndarray:
    """Nats for each share of a second neuron. Two would make the places along the widest axis skewed or flat-topped."""
    quantiles = np.quantile(places, _LEVELS)
    between = _SECOND_SHARES * (1 - _SECOND_SHARES)
    grid = np.linspace(-4, 16, 200)
    gaps = np.sqrt(max(variance - 1, 0) / between)[:, None]
    laws = (1 - _SECOND_SHARES[:, None]) * special.ndtr(grid) + _SECOND_SHARES[:, None] * special.ndtr(grid - gaps)
    expected = np.array([np.interp(_LEVELS, law, grid) for law in (special.ndtr(grid), *laws)])

    def skew_and_waist(q: np.ndarray) -> np.ndarray:
        width = q[..., 4] - q[..., 0] + 1e-9
        return np.stack([np.abs(q[..., 4] + q[..., 0] - 2 * q[..., 2]) / width, (q[..., 3] - q[..., 1]) / width], -1)

    errors = np.hypot(np.array([0.8, 0.45]) / np.sqrt(len(places)), [0.03, 0.015])
    terms = stats.t.logpdf((skew_and_waist(quantiles) - skew_and_waist(expected)) / errors, 4).sum(axis=1)
    return terms[1:] - np.logaddexp(terms[0] + np.log(0.8), terms.max() + np.log(0.02))


def _valley_evidence(first: np.ndarray, second: np.ndarray) -> float:
    """Nats for two neurons, from their places on a line. Two that are far apart would leave a valley."""
    first, second = sorted((first, second), key=np.median)
    if valley(first, second) is not None:
        return _VALLEY
    return -2.0 * (np.median(second) - np.median(first) > 5 and min(len(first), len(second)) > 100)
