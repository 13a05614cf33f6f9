"""The template model's EM on matched spikes, which gives every probability that `sort` reports.

Matching has found each spike's time and subtracted its neighbours. What is left of it, in the span of the templates, is
its features. Given them it is a spike of one of the neurons, a spike of an unknown neuron, or noise.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from .densities import log_density
from .drift import nearest, wander
from .truncation import DETECTED, seen_share, true_sizes

MIN_SPIKES = 10
BURST = 15e-3
"""Seconds after a spike in which a neuron's rate and waveform may differ from those at rest."""

_MIN_SPREAD, _WIDE = 0.02, 0.3  # sd of the amplitude. Stray spikes have the second.
_STRAY_SIZE, _STRAY_SHARE = 5.0, 0.15  # of what is added to a stray spike: in noise sd, and as a share of its size
_PRIOR_SPIKES = 5.0  # by which a burst is taken to be like rest
_SIZE_STEP = 1.3  # between the sizes that an unknown neuron may have
_JITTER = 0.5  # samples, the sd of the error in a spike's time
_REFRACTORY = (7e-4, 2e-3)  # seconds, over which a neuron recovers
_OVERLAP = 1e-3  # seconds
_STRAYS = np.array([0.02, 0.1])  # the prior share of stray spikes, among those alone and those overlapped
_SETTLED = 0.004  # the share of a neuron's spikes that may move without its being fitted again


@dataclasses.dataclass(frozen=True, eq=False)
class Spikes:
    """N matched events in time order.

    Attributes:
        features: (N, D), in which noise is Normal(0, I).
        times: (N) seconds.
        shape_mean, shape_variance: (D), of the features of any neuron's spike of size 1.
        slope: (D, D), which takes features to their change over a sample.
        rate: Samples a second.
        knots: (knots) seconds, at which rates and templates are estimated.
        exposure: (knots), the seconds that were sorted around each.
        drift: Whether templates may change.
        colour: (D, D), which takes features to those that matching saw, whose noise was not quite white.
    """

    features: np.ndarray
    times: np.ndarray
    shape_mean: np.ndarray
    shape_variance: np.ndarray
    slope: np.ndarray
    rate: float
    knots: np.ndarray
    exposure: np.ndarray
    drift: bool
    colour: np.ndarray

    @functools.cached_property
    def knot(self) -> np.ndarray:
        """(N), the nearest to each."""
        return nearest(self.knots, self.times)

    @functools.cached_property
    def energy(self) -> np.ndarray:
        """(N), of the features."""
        return np.einsum("nd,nd->n", self.features, self.features)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Those that an unknown neuron's spike may have."""
        largest = max(np.sqrt(self.energy.max(initial=0)), 30.0)
        return DETECTED * _SIZE_STEP ** np.arange(np.log(largest / DETECTED) / np.log(_SIZE_STEP) + 1)

    @functools.cached_property
    def unknown(self) -> np.ndarray:
        """(sizes, N), each event's log density as the spike of a neuron whose template is not known."""
        features, mean, variance = self.features, self.shape_mean, self.shape_variance
        return np.array(
            [log_density(features - s * mean, 1 + s**2 * variance, 0.13 * s * mean) for s in self.sizes.astype("f4")]
        )

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """(N), each event's log intensity as a peak of the noise, by Rice's formula.

        That needs the curvature of a matched filter's peak. Only faint events can be noise, so it is measured on them.
        """
        size, rough = self.features.shape[1], np.sum(self.slope**2)  # what noise adds to an energy, and to a curvature
        faint = self.features[self.energy < size + (1.5 * DETECTED) ** 2]
        total = np.sum((faint @ self.slope) ** 2) + rough * (MIN_SPIKES * DETECTED**2 / size - len(faint))
        curvature = max(total / (len(faint) + MIN_SPIKES), 0)
        return np.log(self.rate * np.sqrt(curvature / (2 * np.pi)) + 1e-9) - self.energy / 2

    @functools.cached_property
    def overlapped(self) -> np.ndarray:
        """(N), 1 where another event is so near that an error in its subtraction may show, and else 0."""
        gaps = np.diff(self.times, prepend=-np.inf, append=np.inf)
        return (np.minimum(gaps[:-1], gaps[1:]) < _OVERLAP).astype(np.int8)

    def at(self, path: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, D), a template (knots or 1, D) at the times of some events."""
        if len(path) == 1:
            return np.broadcast_to(path, (len(rows), path.shape[1]))
        place = np.interp(self.times[rows], self.knots, np.arange(len(path)))
        knot = np.minimum(place.astype(int), len(path) - 2)
        return path[knot] + (place - knot).astype(path.dtype)[:, None] * np.diff(path, axis=0)[knot]


class Share(NamedTuple):
    """Some events (n), the probability of each that it is a neuron's spike, and that it is a usual one."""

    rows: np.ndarray
    own: np.ndarray
    usual: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Share":
        """These events, for sure."""
        return cls(rows, np.ones(len(rows)), np.ones(len(rows)))

    @property
    def sure(self) -> np.ndarray:
        """The events that are probably the neuron's."""
        return self.rows[self.own > 0.5]


@dataclasses.dataclass(frozen=True, eq=False)
class Neuron:
    """A template and how its spikes vary. Each pair is at rest and in a burst.

    Attributes:
        share: The spikes that it was fitted to.
        path: (knots, D), or (1, D) if it does not drift: the mean of the spikes that were matched.
        gain: (knots, 1) or (1, 1), which makes that the mean of all. It is under 1 where the smaller were missed.
        amplitude, spread: (2), the mean and sd of a spike's multiple of the template.
        burst_shape: (D), what a burst adds beside that.
        axes, variances: (D, D) and (D), of the noise and its own variation in shape.
        rates: (knots) in hertz, at rest.
        burst_rate: In hertz.
        stray: (2), the share of its spikes that are far from the rest, among those alone and those overlapped.
        missed: The expected number of its spikes that were too small to be matched.
    """

    share: Share
    path: np.ndarray
    gain: np.ndarray
    amplitude: np.ndarray
    spread: np.ndarray
    burst_shape: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    rates: np.ndarray
    burst_rate: float
    stray: np.ndarray
    missed: float
    template: np.ndarray

    @property
    def count(self) -> float:
        """The expected number of its spikes."""
        return float(self.share.own.sum())

    @property
    def size(self) -> float:
        """The length of its template, which is its matched filter's ratio of signal to noise."""
        return float(np.linalg.norm(self.template))

    def without_drift(self, spikes: Spikes, rows: np.ndarray, template: np.ndarray | None = None) -> np.ndarray:
        """The features of some of its spikes, as they would be if it had stayed at a template."""
        return spikes.features[rows] - spikes.at(self.path, rows) + (self.template if template is None else template)


def fitted(spikes: Spikes, share: Share) -> Neuron:
    """The M-step of one neuron. Cost: O(n D²)."""
    rows, own, usual = (field[share.own > 1e-3] for field in share)
    features, times, knot = spikes.features[rows], spikes.times[rows], spikes.knot[rows]
    bursting, usual = _since(times, times[own > 0.5]) < BURST, usual + 0.02 * own
    states = np.stack([usual * ~bursting, usual * bursting])
    counts, overall = states.sum(axis=1), usual @ features / usual.sum()
    rest, burst = (states @ features + _PRIOR_SPIKES * overall) / (counts + _PRIOR_SPIKES)[:, None]
    ratio = float(np.clip(burst @ rest / (rest @ rest + 1e-9), 0.3, 1.5))
    change = burst - ratio * rest
    change *= max(1 - len(rest) / (counts[1] * (change @ change) + 1e-9), 0)  # James and Stein's shrinkage

    scale, path = np.where(bursting, ratio, 1.0), rest[None].astype(np.float32)
    features = (features - bursting[:, None] * change).astype(np.float32)
    if spikes.drift:
        walk = wander((features / scale[:, None] - rest).astype(np.float32), usual * scale**2, times, spikes.knots)
        path = path + walk if walk.any() else path
    means = spikes.at(path, rows)
    energy = np.einsum("nd,nd->n", means, means) + 1e-9
    amplitudes = np.einsum("nd,nd->n", features, means) / energy
    squares = states @ (energy * (amplitudes - scale) ** 2 - 1)
    pooled = squares.sum() / (usual @ energy)
    weight, size = _PRIOR_SPIKES * energy.mean(), float(np.sqrt(energy.mean()))
    # A faint neuron's spread is hidden by the noise. Left free, it would take in its neighbours or lose its own spikes.
    narrowest, widest = (np.interp(size, [8, 20], ends) for ends in ([0.06, _MIN_SPREAD], [0.1, _WIDE]))
    spread = np.sqrt(np.clip((squares + weight * pooled) / (states @ energy + weight), narrowest**2, widest**2))

    residuals = features - amplitudes[:, None].astype(np.float32) * means
    variances, axes = np.linalg.eigh((residuals.T * usual) @ residuals / usual.sum())
    # What noise alone would reach is taken off (Paul 2007).
    fill = len(rest) / usual.sum()
    gap = np.maximum(variances - 1 - fill, 2 * np.sqrt(fill))
    variances = 1 + np.where(variances > 1.05 * (1 + np.sqrt(fill)) ** 2, np.sqrt(np.maximum(gap**2 - 4 * fill, 0)), 0)
    variances = np.minimum(variances, 1 + (widest * size) ** 2 / 2)

    firm = np.r_[times[own > 0.5], np.inf]
    total = spikes.exposure.sum()
    in_bursts = min(np.minimum(np.diff(firm), BURST).sum(), 0.9 * total)
    at_rest, resting = np.bincount(knot, own * ~bursting, len(spikes.knots)), spikes.exposure * (1 - in_bursts / total)
    lengths = np.linalg.norm(path, axis=1) + 1e-9
    bar = DETECTED * float(np.linalg.norm(rest) / (np.linalg.norm(rest @ spikes.colour) + 1e-9))
    sizes = true_sizes(lengths, spread[0], bar, at_rest, resting)
    seen = seen_share(sizes, spread[0], bar)
    rates = _rates(at_rest, resting * seen)
    fired = own[bursting] / np.maximum(
        seen_share(ratio * np.resize(sizes, len(rates))[knot[bursting]], spread[1], bar), 0.3
    )
    burst_rate = (fired.sum() + 1) / (in_bursts + 1 / (own @ rates[knot] / own.sum()))
    strays, every = (np.bincount(spikes.overlapped[share.rows], n, 2) for n in (share.own - share.usual, share.own))
    stray = np.clip((strays + 20 * _STRAYS) / (every + 20), _STRAYS / 10, [0.15, 0.3])
    return Neuron(
        share,
        path,
        (sizes / lengths).astype(np.float32)[:, None],
        np.array([1, ratio]),
        spread,
        change.astype(np.float32),
        axes.astype(np.float32),
        variances.astype(np.float32),
        rates,
        burst_rate,
        stray,
        float(rates @ (resting * (1 - seen)) + np.sum(fired - own[bursting])),
        (usual @ means / usual.sum()).astype(np.float32),
    )


class _Claim(NamedTuple):
    """The events (n) that a neuron could have fired, and the log intensity (2, n) of each as usual and as stray."""

    rows: np.ndarray
    log_intensity: np.ndarray


def _claim(spikes: Spikes, neuron: Neuron) -> _Claim:
    """The E-step of one neuron. A spike is judged by a template that was fitted without it."""
    share, size, rows = neuron.share, neuron.size, _within_reach(spikes, neuron)
    features, times, means = spikes.features[rows], spikes.times[rows], spikes.at(neuron.gain * neuron.path, rows)
    since = _since(times, spikes.times[share.sure])
    state = (since < BURST) * 1
    offsets = features - neuron.amplitude[state, None].astype(np.float32) * means
    offsets -= state[:, None].astype(np.float32) * neuron.burst_shape
    steepness = neuron.template @ spikes.slope * _JITTER
    steep = steepness @ steepness + 1e-9
    offsets -= np.outer(offsets @ steepness, steepness * np.float32((1 - (1 + steep) ** -0.5) / steep))
    pull = np.interp(rows, share.rows, share.usual, 0, 0) * np.isin(rows, share.rows, kind="table")
    offsets *= (1 / (1 - pull / (neuron.count + 2))).astype(np.float32)[:, None]
    doubt = np.float32(1 + 1 / neuron.count)

    stretch = neuron.spread[state, None].astype(np.float32) * (means @ neuron.axes)
    usual = log_density(offsets @ neuron.axes, doubt * neuron.variances, stretch)
    added = _STRAY_SIZE**2 + (_STRAY_SHARE * size) ** 2 + 4 * np.sum(neuron.variances - 1)
    stray = log_density(offsets, (doubt + added * spikes.shape_variance).astype(np.float32), np.float32(_WIDE) * means)
    rate = np.where(state, neuron.burst_rate, neuron.rates[spikes.knot[rows]])
    rate *= np.interp(since, _REFRACTORY, [1e-3, 1]) ** 2
    odd = neuron.stray[spikes.overlapped[rows]]
    return _Claim(rows, np.log(rate) + np.stack([usual + np.log1p(-odd), stray + np.log(odd)]))


def _within_reach(spikes: Spikes, neuron: Neuron) -> np.ndarray:
    """The events whose angle and size do not rule the neuron out."""
    energy = np.einsum("kd,kd->k", neuron.path, neuron.path) + 1e-9
    knot = spikes.knot if len(energy) > 1 else np.zeros(1, int)
    if len(energy) > 1:
        products = np.einsum("nd,nd->n", spikes.features, neuron.path[knot])
    else:
        products = spikes.features @ neuron.path[0]
    amplitudes = np.clip(products / energy[knot], 0.25, 2.2)
    left = spikes.energy - amplitudes * (2 * products - amplitudes * energy[knot])
    reach = 3 * spikes.features.shape[1] + 60 + 0.3 * amplitudes**2 * energy[knot] + 20 * np.sum(neuron.variances - 1)
    return np.flatnonzero((left < reach) & (products > 0))


class Assignment(NamedTuple):
    """Neurons, their shares of the events, the share (N) of unknown neurons, and those neurons' rates by size."""

    neurons: list[Neuron]
    shares: list[Share]
    unknown: np.ndarray
    unknown_rates: np.ndarray


def assigned(spikes: Spikes, neurons: list[Neuron], iterations: int, unknown_rates: Any = None) -> Assignment:
    """EM from these neurons. Only those whose spikes have moved are fitted again, and one left with too few goes."""
    total, claims = spikes.exposure.sum(), {neuron: _claim(spikes, neuron) for neuron in neurons}
    floor = 0.2 / total
    rates = floor + (spikes.sizes[0] / spikes.sizes) ** 4 if unknown_rates is None else unknown_rates
    seen = special.ndtr(spikes.sizes * np.linalg.norm(spikes.shape_mean) - DETECTED).clip(0.1)
    top = spikes.unknown.max(axis=0, initial=-1e30)
    by_size = np.exp(spikes.unknown - top)
    for iteration in range(iterations + 1):
        unknown = rates.astype(by_size.dtype) @ by_size
        every = np.logaddexp(top + np.log(unknown), spikes.noise).astype(float)
        for rows, log_intensity in claims.values():
            every[rows] = np.logaddexp(every[rows], np.logaddexp(*log_intensity))
        shares = []
        for rows, log_intensity in claims.values():
            usual, stray = np.exp(log_intensity - every[rows])
            shares.append(Share(*(field[usual + stray > 1e-6] for field in (rows, usual + stray, usual))))
        weights = np.exp(top - every)
        found = Assignment(list(claims), shares, weights * unknown, rates)
        moved = [_has_moved(neuron.share, share) for neuron, share in zip(claims, shares, strict=True)]
        if iteration == iterations or (iteration and not any(moved)):
            break
        rates = floor + rates * (by_size @ weights) / total / seen
        kept = {}
        for neuron, share, again in zip(claims, shares, moved, strict=True):
            if not again:
                kept[neuron] = claims[neuron]
            elif len(share.sure) >= MIN_SPIKES // 2:
                refitted = fitted(spikes, share)
                kept[refitted] = _claim(spikes, refitted)
        claims = kept
    return found


def _has_moved(before: Share, after: Share) -> bool:
    changes = np.bincount(np.r_[before.rows, after.rows], np.r_[-before.usual, after.usual])
    return bool(np.abs(changes).sum() > _SETTLED * before.own.sum())


def _since(times: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Seconds from the train's last spike before each time."""
    train = np.r_[-np.inf, train]
    return times - train[np.searchsorted(train, times) - 1]


def _rates(counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Hertz at each knot, drawn towards the mean by as much as the counts are like a steady neuron's."""
    mean = (counts.sum() + 1) / exposure.sum()
    counts, exposure = (ndimage.convolve1d(x, [0.5, 1, 0.5], mode="constant") for x in (counts, exposure))
    expected = mean * exposure
    excess = np.sum((counts - expected) ** 2 - 1.5 * expected) / np.sum(expected**2)
    shape = 1 / np.clip(excess, 1e-3, 10)
    return (counts + shape) / (exposure + shape / mean)
