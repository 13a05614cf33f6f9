"""Snippets with known units. `own` (events, units) says which fired in each, since two can fire at once."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, optimize, signal

import neuropyro
from neuropyro.sorting.conditioning import robust_sd

SHAPES = ("normal", "skewed", "bursting", "heavy-tailed", "mixed")
_RATE = 15_000  # of the locust recording
_LAGS = np.arange(-20, 41)  # samples of a waveform


class Snippets(NamedTuple):
    """Waveforms (events, samples, 4), which units fired in each, and their times in seconds, if any."""

    waveforms: np.ndarray
    own: np.ndarray
    times: np.ndarray | None = None


def accuracies(own: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each true unit's hits / (hits + misses + false), with units matched one to one. A label of −1 is no unit."""
    members = labels[:, None] == np.unique(labels[labels >= 0])
    hits = own.T.astype(float) @ members
    scores = np.pad(hits / (own.sum(axis=0)[:, None] + members.sum(axis=0) - hits), ((0, 0), (0, len(hits))))
    return scores[optimize.linear_sum_assignment(scores, maximize=True)]


def drawn(kind: str, seed: int, n_units: int = 6) -> Snippets:
    """Single spikes in correlated noise, from units that have 100 to 1000 of them."""
    rng, waveforms, labels = np.random.default_rng(seed), [], []
    for unit in range(n_units):
        count, own = int(10 ** rng.uniform(2, 3)), SHAPES[unit % 4] if kind == "mixed" else kind
        sizes, widths = rng.normal(1, 0.05, count), np.full(count, rng.uniform(1.5, 3))
        if own == "skewed":
            sizes = 0.8 + rng.gamma(1.5, 0.15, count)
        elif own == "bursting":
            tiredness = (1 - 0.6 ** (rng.geometric(0.45, count) - 1)) * rng.uniform(0.7, 1, count)
            sizes, widths = sizes * (1 - 0.5 * tiredness), widths * (1 + 0.2 * tiredness)
        lags = (np.arange(32) - 10 - rng.uniform(-0.5, 0.5, (count, 1))) / widths[:, None]
        shapes = rng.uniform(0.2, 0.45) * np.exp(-0.5 * ((lags - 4) / 2) ** 2) - np.exp(-0.5 * lags**2)
        gains = rng.uniform(0.15, 1, 4)
        white = rng.normal(size=(count, 52, 5))
        noise = signal.lfilter([1.0], [1.0, -0.4], white[..., 1:] + 0.5 * white[..., :1], axis=1)[:, 20:]
        noise *= (
            np.sqrt(5 / rng.chisquare(5, (count, 1, 1))) / noise.std() if own == "heavy-tailed" else 1 / noise.std()
        )
        waveforms.append(rng.uniform(6, 16) * (sizes[:, None] * shapes)[..., None] * gains / gains.max() + noise)
        labels.append(np.full(count, unit))
    order = rng.permutation(sum(map(len, labels)))
    return Snippets(np.concatenate(waveforms)[order], np.eye(n_units, dtype=bool)[np.concatenate(labels)[order]])


def hippocampal(seed: int, jumps: bool = False, duration: float = 120.0, n_units: int = 5) -> Snippets:
    """What a threshold cuts from a tetrode like those of Harris et al. (2000), at 10 or 15 kHz by turns.

    The noise and the waveforms are `locust-demo`'s. The scored cells peak at 7 to 18 noise sd, and fire bursts in which
    spikes shrink by up to 45% and widen by up to 25%. Another 60 are small. All fire ten times as often during
    ripples, so many spikes overlap. With `jumps`, every other cell grows by 30% at some moment.
    """
    rng, (quiet, shapes) = np.random.default_rng(seed), _locust()
    starts = rng.integers(len(quiet) - _RATE, size=(2, round(duration), 1))
    voltage = quiet[starts + np.arange(_RATE)].sum(axis=0).reshape(-1, 4) / np.sqrt(2)
    ripples = rng.uniform(0, duration, round(0.7 * duration))
    peaks, trains = np.r_[rng.uniform(7, 18, n_units), np.minimum(1.5 * (rng.pareto(2.0, 60) + 1), 6)], []
    for unit, peak in enumerate(peaks):
        shape = shapes[rng.integers(len(shapes))][:, rng.permutation(4)]
        shape = 0.3 * shape + 0.7 * np.outer(shape[:, shape.min(axis=0).argmin()], rng.uniform(0.25, 1, 4))
        count = round(rng.uniform(0.7, 3.5) * duration)
        times, tiredness = _bursts(rng, count, ripples, duration)
        sizes = (1 - 0.45 * tiredness) * rng.normal(1, 0.06, len(times)) * peak / -shape.min()
        sizes *= 1 + 0.3 * (times > rng.uniform(0.3, 0.7) * duration) * (jumps and unit % 2 == 0)
        samples = np.round(times * _RATE).astype(int)[:, None] + _LAGS
        lags = (samples - times[:, None] * _RATE) / (1 + 0.25 * tiredness + rng.normal(0, 0.03, len(times)))[:, None]
        spikes = interpolate.CubicSpline(_LAGS, shape)(np.clip(lags, _LAGS[0], _LAGS[-1]))
        np.add.at(voltage, samples, spikes * sizes[:, None, None] * rng.normal(1, 0.03, (len(times), 1, 4)))
        trains.append(times)
    rate = (_RATE, 10_000)[seed % 2]
    voltage = voltage if rate == _RATE else signal.resample_poly(voltage, 2, 3)
    events = signal.find_peaks(-voltage[40:-40].min(axis=1), 5.0, distance=1e-3 * rate)[0] + 40
    own = np.stack([np.abs(events[:, None] / rate - train).min(axis=1) < 4e-4 for train in trains[:n_units]], axis=1)
    return Snippets(voltage[events[:, None] + np.arange(-12, 20)], own, events / rate)


def _bursts(rng: np.random.Generator, count: int, ripples: np.ndarray, duration: float) -> tuple[np.ndarray, ...]:
    """A cell's spike times, and how tired it is at each, from 0 to 1."""
    during = rng.choice(ripples, count) + rng.uniform(0, 0.06, count)
    starts = np.sort(np.where(rng.random(count) < 0.3, during, rng.uniform(0, duration, count)))
    place = np.arange(5) + np.zeros((count, 1))
    times = starts[:, None] + np.cumsum(rng.uniform(3e-3, 5e-3 + 1e-3 * place), axis=1)
    times = np.sort(times[(place < rng.geometric(0.6, (count, 1))) & (times < duration - 0.01)])
    times = times[np.diff(times, prepend=0) > 3e-3]
    tiredness = np.zeros(len(times))
    for spike, gap in enumerate(np.diff(times), 1):
        tiredness[spike] = (0.55 + 0.45 * tiredness[spike - 1]) * np.exp(-gap / 0.03)
    return times, tiredness * rng.uniform(0.5, 1.3)


@functools.cache
def _locust() -> tuple[np.ndarray, np.ndarray]:
    """The recording between its spikes, and some means (n, samples, 4) of like ones, turned over and in noise sd."""
    voltage = -np.asarray(neuropyro.datasets.load("locust-demo").recording, float)
    voltage -= np.median(voltage, axis=0)
    quiet = voltage[ndimage.maximum_filter1d(np.abs(voltage / robust_sd(voltage)).max(axis=1), 45) < 4.5]
    voltage, quiet = voltage / quiet.std(axis=0), quiet / quiet.std(axis=0)
    peaks = signal.find_peaks(-voltage[50:-50].min(axis=1), 7.0, distance=15)[0] + 50
    spikes = voltage[peaks[:, None] + _LAGS]
    flat = spikes[:, 12:32].reshape(len(spikes), -1)
    alike = [np.argsort(np.linalg.norm(flat - spike, axis=1))[:30] for spike in flat[:: len(flat) // 100]]
    taper = np.minimum(1, np.minimum(_LAGS + 20, 40 - _LAGS) / 8)[:, None]
    return quiet, spikes[np.array(alike)].mean(axis=1) * taper
