"""A template, and what its spikes say about how it varies."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..models.sorting.templates.drift import nearest, wander
from .amplitudes import AmplitudeLaw, fit_law
from .modes import shape_variance

BEFORE, AFTER = 0.8e-3, 1.6e-3
"""Seconds around the peak that tell one neuron from another."""

_LEAD, _TAIL = 3.4e-3, 4.4e-3  # seconds of a template, since a large spike rings for long after filtering
_COURSES = 4  # in which a template may drift


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """What a recording's templates share: the rate they are sampled at, and the times they are estimated at.

    Attributes:
        knots: (knots) seconds. With one, templates do not drift.
        exposure: The seconds of recording that they are learnt from.
    """

    rate: float
    knots: np.ndarray
    exposure: float

    def samples(self, seconds: float) -> int:
        """That long in whole samples, and at least 1."""
        return max(round(seconds * self.rate), 1)

    @property
    def lead(self) -> int:
        """The sample of a template that lies at the spike's time."""
        return self.samples(_LEAD)

    @property
    def offsets(self) -> np.ndarray:
        """A template's samples, counted from the spike's time."""
        return np.arange(-self.lead, self.samples(_TAIL) + 1)

    @property
    def core(self) -> slice:
        """The samples from `BEFORE` to `AFTER`."""
        return slice(self.lead - self.samples(BEFORE), self.lead + self.samples(AFTER) + 1)


class Members(NamedTuple):
    """A template's spikes in time order: whitened waveforms (N, samples, channels), seconds, and probabilities."""

    waveforms: np.ndarray
    times: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray) -> "Members":
        """Some of them."""
        return Members(*(field[rows] for field in self))

    def joined(self, *others: "Members") -> "Members":
        """These and others, in time order."""
        every = Members(*map(np.concatenate, zip(self, *others, strict=True)))
        return every if np.all(np.diff(every.times) >= 0) else every.take(np.argsort(every.times, kind="stable"))


@dataclasses.dataclass(frozen=True, eq=False)
class Template:
    """A spike is `amplitude · path[knot]`, plus noise of variance 1 and its own variation in shape.

    Attributes:
        path: (knots, samples, channels), whitened.
        law: Of its rate and amplitude.
        own: (N), the probability of each member that it is its own spike, and neither noise nor the crowd's.
        variability: The variance of the shape, beyond the noise, along its widest axis.
        misfit: The median energy that a fit leaves in the core.
    """

    members: Members
    frame: Frame
    path: np.ndarray
    law: AmplitudeLaw
    own: np.ndarray
    variability: float
    misfit: float

    @functools.cached_property
    def shape(self) -> np.ndarray:
        """(samples, channels), averaged over its spikes."""
        return np.tensordot(self.activity / self.activity.sum(), self.path, 1).astype(np.float32)

    @functools.cached_property
    def activity(self) -> np.ndarray:
        """(knots), the number of its spikes at each."""
        return np.bincount(nearest(self.frame.knots, self.members.times), minlength=len(self.path))

    @functools.cached_property
    def smoothed_activity(self) -> np.ndarray:
        """(knots), the share of its spikes at each, smoothed so that it fades but is nowhere 0."""
        knots = np.arange(len(self.path))
        return np.exp(-np.abs(knots[:, None] - knots)) @ self.activity / self.activity.sum()

    @property
    def count(self) -> float:
        """The expected number of its own spikes."""
        return float(self.own.sum())

    @property
    def train(self) -> np.ndarray:
        """The times of the members that are probably its own."""
        return self.members.times[self.own > 0.5]

    @property
    def size(self) -> float:
        """The length of `shape`, which is its matched filter's ratio of signal to noise."""
        return float(np.linalg.norm(self.shape))

    @property
    def width(self) -> float:
        """A bound on the sd of its spikes along any axis."""
        return float(np.sqrt(1 + self.variability + (self.law.spread * self.size) ** 2))

    def at(self, time: float) -> np.ndarray:
        """(samples, channels) at a time in seconds."""
        place = float(np.interp(time, self.frame.knots, np.arange(len(self.path))))
        knot, share = int(place), place % 1
        return (1 - share) * self.path[knot] + share * self.path[min(knot + 1, len(self.path) - 1)]

    def without_drift(self, shape: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Its spikes' waveforms as they would be if it had stayed at `shape`."""
        return self.members.waveforms[rows] - (self.path - shape)[nearest(self.frame.knots, self.members.times[rows])]


def estimate(members: Members, frame: Frame) -> Template:
    """Fit a template to its spikes. Those far from the rest, such as unresolved overlaps, count for little."""
    waveforms, core = members.waveforms, frame.core
    flat, knot = waveforms.reshape(len(waveforms), -1), nearest(frame.knots, members.times)
    path = np.median(flat[:: -(-len(flat) // 101)], axis=0)[None].repeat(len(frame.knots), axis=0)
    cores, own = waveforms[:, core].reshape(len(flat), -1), members.weights
    for _ in range(2):
        distances = _energy(flat - path[knot]) + 1e-9
        weights = own * np.minimum(1.5 * np.median(distances) / distances, 1) ** 2 + 1e-9
        mean = (weights / weights.sum()).astype(np.float32) @ flat
        path = mean + _drift(members, mean.reshape(waveforms.shape[1:]), weights, frame).reshape(len(path), -1)
        path *= _support(path.reshape(-1, *waveforms.shape[1:]), weights.sum(), frame).ravel()
        energy = _energy(path)[knot] + 1e-9
        amplitudes = np.einsum("nd,nd->n", flat, path[knot]) / energy
        size = float(np.sqrt(np.median(energy)))
        law, scale, own = fit_law(amplitudes.astype(float), members.times, members.weights, size, frame.exposure)
        if own.sum() > 0.95 * members.weights.sum() and weights.sum() > 0.95 * own.sum():
            break  # nothing was set aside, so another turn would change little
    path = path.reshape(-1, *waveforms.shape[1:])
    typical = own >= min(np.median(own), 0.5)
    residuals = cores[typical] - amplitudes[typical, None] * path[knot[typical], core].reshape(typical.sum(), -1)
    return Template(members, frame, path * scale, law, own, shape_variance(residuals), np.median(_energy(residuals)))


def delayed(waveforms: np.ndarray, lag: float) -> np.ndarray:
    """Band-limited waveforms (..., samples, channels), later by `lag` samples. What leaves one end is lost."""
    length = waveforms.shape[-2]
    return (np.sinc(np.arange(length)[:, None] - np.arange(length) - lag).astype(np.float32)) @ waveforms


def best_lag(first: np.ndarray, second: np.ndarray, reach: int) -> tuple[float, float]:
    """The delay of `second` (samples, channels), within `reach`, that makes it most like `first`; and their cosine."""
    lags, kernel = _fine_lags(reach)
    padded = np.zeros((len(second) + 2 * (reach + 8), second.shape[1]), second.dtype)
    padded[reach + 8 : reach + 8 + len(second)] = second
    products = kernel @ np.correlate(padded.ravel(), first.ravel())[:: second.shape[1]][::-1]
    norms = np.sqrt(np.vdot(first, first) * np.vdot(second, second))
    return lags[products.argmax()], float(products.max() / (norms + 1e-9))


@functools.cache
def _fine_lags(reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Sixteenths of a sample, and the matrix that interpolates to them from whole lags that reach 8 further."""
    lags = np.arange(-16 * reach, 16 * reach + 1) / 16
    distance = lags[:, None] - np.arange(-reach - 8, reach + 9)
    return lags, np.sinc(distance) * np.sinc(distance / 8) * (np.abs(distance) < 8)


def _drift(members: Members, mean: np.ndarray, weights: np.ndarray, frame: Frame) -> np.ndarray:
    """(knots, samples, channels). It is sought in the template's own time courses, which hold little of the noise."""
    courses = np.linalg.svd(np.hstack([mean, 0.3 * np.gradient(mean, axis=0)]), full_matrices=False)[0][:, :_COURSES]
    offsets = courses.T @ members.waveforms - courses.T @ mean
    walk = wander(offsets.reshape(len(offsets), -1), weights, members.times, frame.knots)
    return courses @ walk.reshape(len(walk), *offsets.shape[1:])


def _energy(rows: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", rows, rows)


def _support(path: np.ndarray, count: float, frame: Frame) -> np.ndarray:
    """A gain (samples, channels) that fades the ends, and the places where a mean of `count` spikes is only noise."""
    power = ndimage.uniform_filter1d(np.mean(path**2, axis=0), 2 * frame.samples(4e-4) + 1, axis=0)
    gain = np.clip(1 - 1.2 / (count * power + 1e-9), 1e-3, 1)
    return (gain * signal.windows.tukey(len(power), 0.1)[:, None]).astype(np.float32)
