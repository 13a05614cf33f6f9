"""Learning the priors of a fit from its cavities, by expectation propagation (Minka 2001).

The cavities stand for the likelihood as one factor for each coefficient. The evidence under them costs O(D), and has
the slope of the true one. So a prior's scales can climb it far, between two factorisations of O(D³). A prior that is
not normal is replaced by the normal one that gives each coefficient the same posterior mean and variance.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from ....inference.numerics.runtime import Values, compiled, to_numpy
from ...priors.base import normal_evidence
from ...priors.population import TermPrior
from .cavities import decorrelated

SETTLED = 1e-3
"""The gain of log evidence below which scales stay: they are then within a twentieth of their standard error."""

_NUDGE = 0.01  # of an unconstrained scale, for finite differences
_REACH = 1.5  # the longest move of one in a round, as far as a quadratic likelihood is trusted
_LENGTHS = np.array([0.0, 1.0, 0.4, 0.1, 2.0])  # of a Newton step, among which the best is taken
_GRID = np.linspace(-3.0, 3.0, 25)  # about an unconstrained scale, to sum it out
_STARTS = 200  # tried at random, where there are enough scales for local optima
_WIDENING = 0.05  # the least share of its precision that a stand-in keeps in a round, as rivals widen at once
_WEAKEST = 0.02  # the least precision of a stand-in for a prior, as a share of the cavity's


class Cavity(NamedTuple):
    """The factor exp(shift · c − precision · c² / 2) of each coefficient (M, D), and how it overlaps with others."""

    precision: np.ndarray
    shift: np.ndarray
    overlap: np.ndarray

    def at(self, place: Any) -> Cavity:
        """Of some coefficients."""
        return Cavity(*(array[:, place] for array in self))


class Learner:
    """The scales of one term's prior during a fit, and the normal law, `mean` and `sd` (M, d), that stands for it."""

    def __init__(self, prior: TermPrior, use_prior: bool, cavity: Cavity) -> None:
        """Start from the peak of the evidence under a rough `cavity`, which should overstate the data."""
        self.prior, self.use_prior = prior, use_prior
        rows, count = len(cavity.shift), sum(math.prod(law.shape()) for law in prior.scales.values())
        self.point = np.zeros((rows if prior.own else 1, count))
        self.share, self.last = np.ones(len(self.point)), np.zeros_like(self.point)
        self.damping, self.distance = np.full(rows, 0.8), np.full(rows, np.inf)
        if count:
            ones = np.ones_like(cavity.shift)
            self.point = _ascend(self._heights(ones, ones, 0 * ones, True), self.point, 10, 8.0)[0]
            heights = self._heights(cavity.precision, cavity.shift, ones, use_prior)
            if count > 3:
                self.point = _best_of(heights, self.point)
            self.point = _ascend(heights, self.point, 2 if prior.is_mixture else 20, _REACH)[0]
        self._read(cavity)
        self.mean, self.sd = self.moments.mean, self.moments.sd
        if prior.is_mixture:  # as in EM, since moments under cavities that ignore each other could be far out
            self.mean, self.sd = np.zeros_like(self.mean), np.hypot(self.mean, self.sd)

    def update(self, cavity: Cavity, moving: np.ndarray) -> np.ndarray:
        """Take a step for the neurons that are `moving` (M). Return those that have changed."""
        changed = np.zeros_like(moving)
        if self.point.size:
            heights = self._heights(*self._decorrelated(cavity), self.use_prior)
            best, gain = _ascend(heights, self.point, 1 if self.prior.is_mixture else 4, _REACH)
            step = (best - self.point) * np.minimum(1, _REACH / (np.abs(best - self.point).max(axis=1) + 1e-300))[
                :, None
            ]
            overshot = np.sum(step * self.last, axis=1) < -0.25 * np.sum(self.last**2, axis=1)
            self.share = np.where(overshot, self.share / 2, np.minimum(1.2 * self.share, 1.0))
            least = SETTLED * (5 if self.prior.is_mixture else 1 if step.shape[1] > 1 else 0.03)  # one settles at once
            moves = (self.share**2 * gain > least) & (moving if self.prior.own else moving.any())
            self.last = step * (self.share * moves)[:, None]
            self.point, changed = self.point + self.last, changed | moves
        if self.prior.is_mixture or changed.any():
            self._read(cavity)
        if self.prior.is_mixture:
            return changed | self._match(cavity, moving, changed)
        self.sd = self.moments.sd
        return changed

    def errors(self, cavity: Cavity) -> Values:
        """The standard errors of the scales, by the curvature of their evidence."""
        if not self.point.size:
            return {}
        _, values, vectors = _expansion(self._heights(*self._decorrelated(cavity), self.use_prior), self.point)
        sd = np.sqrt(np.sum(vectors**2 / np.abs(values - 1e-100)[:, None], axis=2))
        nudged = to_numpy(_moments(self.prior, self.point + 1e-6 * sd, cavity.precision, cavity.shift).scales)
        return {name: np.abs(nudged[name] - value) / 1e-6 for name, value in self.moments.scales.items()}

    def log_correction(self, cavity: Cavity) -> float:
        """What turns the log evidence under the stand-in into that under the prior itself."""
        if not self.prior.is_mixture:
            return 0.0
        precision, shift, sd, mean = *cavity[:2], self.sd, self.mean
        square = (shift * sd) ** 2 + mean * (2 * shift - precision * mean)
        stand_in = square / (2 + 2 * precision * sd**2) - np.log1p(precision * sd**2) / 2
        return float(self.moments.log_evidence.sum() - stand_in.sum())

    def _read(self, cavity: Cavity) -> None:
        self.moments = to_numpy(_moments(self.prior, self.point, cavity.precision, cavity.shift))

    def _match(self, cavity: Cavity, moving: np.ndarray, forced: np.ndarray) -> np.ndarray:
        """Move the stand-in part of the way to the one that gives the posterior moments under the prior itself.

        For a mixture of normal laws it stays centred on zero, and matches the mean alone. Shifting the stand-ins
        of many correlated coefficients at once would overshoot, and can diverge.
        """
        precision, shift, old = cavity.precision, cavity.shift, self.sd**-2.0
        wanted = self.matching_sd(cavity) ** -2.0
        if self.prior.is_normal:
            has_mean = np.abs(shift) * self.moments.sd > 1e-6
            ratio = np.where(has_mean, shift, 1.0) / np.where(has_mean, self.moments.mean, 1.0)
            wanted = np.where(has_mean, np.maximum(ratio - precision, 1e-9 * precision), wanted)
        mean = (shift + old * self.mean) / (precision + old)
        gap = (self.moments.mean - mean) ** 2 * (precision + np.minimum(old, wanted))
        distance = np.sum(
            gap + np.log((precision + wanted) / (precision + old)) ** 2 * precision / (precision + old), 1
        )
        grows = moving & (distance > self.distance)
        self.damping = np.where(grows, 0.7 * self.damping, np.minimum(1.05 * self.damping, 0.8))
        self.distance, share = np.where(moving, distance, self.distance), self.damping[:, None]
        moves = forced | (moving & (self.damping**2 * distance > 0.003 + 2e-4 * old.shape[1]))
        new, mean = old * np.maximum(wanted / old, _WIDENING) ** share, mean + share * (self.moments.mean - mean)
        self.sd = np.where(moves[:, None], new**-0.5, self.sd)
        if not self.prior.is_normal:
            self.mean = np.where(moves[:, None], mean + (mean * precision - shift) / new, self.mean)
        return moves

    def matching_sd(self, cavity: Cavity) -> np.ndarray:
        """That of the stand-in under which each coefficient has the posterior variance that a mixture gives it."""
        return np.maximum(self.moments.sd**-2.0 - cavity.precision, _WEAKEST * cavity.precision) ** -0.5

    def _decorrelated(self, cavity: Cavity) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.prior.is_mixture:
            return cavity.precision, cavity.shift, np.ones_like(cavity.shift)
        return decorrelated(*cavity, self.sd)

    def _heights(self, precision: Any, shift: Any, weights: Any, use_prior: bool) -> Callable[[Any], np.ndarray]:
        factors, size = jax.device_put((precision, shift, weights)), _most_points(self.point.shape[1])

        def heights(points: np.ndarray) -> np.ndarray:
            padded = np.resize(points, (size, *points.shape[1:]))  # so that one program serves every call
            found = np.asarray(_log_posterior(self.prior, padded, len(points), float(use_prior), *factors))
            return np.where(np.isfinite(found), found, -1e300)[: len(points)]

        return heights


class _Moments(NamedTuple):
    """Of a normal prior; or for a mixture, of each coefficient's posterior under its cavity."""

    mean: Any
    sd: Any
    scales: Values
    log_prior: Any
    log_evidence: Any
    inclusions: Values


@compiled()
def _moments(prior: TermPrior, point: Any, precision: Any, shift: Any) -> _Moments:
    scales, log_prior = _placed(prior, point)
    if not prior.is_mixture:
        mean = prior.rows(0.0) if prior.pooled else prior.mean(scales)
        return _Moments(mean, prior.sd(scales), scales, log_prior[0].sum(), None, {})
    log_evidence, back = jax.vjp(lambda *factor: prior.log_evidence(scales, *factor), precision, shift)
    square, mean = back(jnp.ones_like(log_evidence))
    sd = jnp.sqrt(jnp.maximum(-2 * square - mean**2, 1e-10 * mean**2 + 1e-8 / (precision + 1e8 * (precision == 0))))
    return _Moments(mean, sd, scales, log_prior[0].sum(), log_evidence, prior.inclusions(scales, precision, shift))


@compiled()
def _log_posterior(prior: TermPrior, points: Any, count: int, use_prior: float, *factors: Array) -> Array:
    """(S, R) of the first `count` unconstrained scales (S, R, K), which R neurons have of their own."""
    precision, shift, weights = factors

    def fill(index: Array, heights: Array) -> Array:
        scales, log_prior = _placed(prior, points[index])
        if prior.is_mixture:  # which is costly, and needless for the scales' prior alone
            zeros = jnp.zeros(len(shift))
            each = jax.lax.cond(weights.any(), lambda: prior.log_evidence(scales, precision, shift), lambda: zeros)
        else:
            each = jnp.sum(weights * normal_evidence(prior.sd(scales), precision, shift), axis=1)
        return heights.at[index].set((each if prior.own else each.sum()) + use_prior * log_prior.sum(axis=0))

    return jax.lax.fori_loop(0, count, fill, jnp.zeros(points.shape[:2]))


def scale_grid(prior: TermPrior, values: Values, neuron: Any) -> tuple[Array, Array] | None:
    """A neuron's prior sd (J, d) on a wide grid of its scales about `values`, and their log prior (J).

    None unless the prior is normal about zero, with one or two scales of that neuron's own.
    """
    count = sum(math.prod(law.shape()) for law in prior.scales.values())
    if not 0 < count <= 2 or prior.is_mixture or not (prior.own or math.prod(prior.neurons) == 1):
        return None
    rows = math.prod(prior.neurons)
    centre = jnp.hstack([biject_to(law.support).inv(values[n]).reshape(rows, -1) for n, law in prior.scales.items()])

    def at(offset: Array) -> tuple[Array, Array]:
        scales, logs = _placed(prior, centre + offset)
        return prior.sd(scales)[neuron], logs.sum(axis=0)[neuron]

    return jax.lax.map(at, np.array(list(itertools.product(_GRID, repeat=count))))


def _placed(prior: TermPrior, point: Array) -> tuple[Values, Array]:
    """The scales' sites at an unconstrained point (R, K), and their log prior and log Jacobian, (2, R)."""
    sites, logs, edge = {}, jnp.zeros((2, len(point))), 0
    for name, law in prior.scales.items():
        free, to_support = point[:, edge : (edge := edge + math.prod(law.shape()))], biject_to(law.support)
        value = to_support(free := free.reshape(-1, *law.shape()))
        both = law.log_prob(value), to_support.log_abs_det_jacobian(free, value)
        logs += jnp.stack([each.reshape(len(point), -1).sum(axis=1) for each in both])
        sites[name] = value if prior.own else value[0]
    return sites, logs


def _most_points(count: int) -> int:
    """At which the evidence is wanted at once, for so many scales."""
    return max(len(_stencil(count)), len(_LENGTHS))


@functools.cache
def _stencil(count: int) -> np.ndarray:
    axes = np.eye(count)
    return _NUDGE * np.vstack([np.zeros(count), axes, -axes, *(a + b for a, b in itertools.combinations(axes, 2))])


def _expansion(heights: Callable[[Any], np.ndarray], point: np.ndarray) -> Sequence[np.ndarray]:
    """By finite differences, the slope along each eigenvector of the Hessian, its eigenvalues, and those vectors."""
    count = point.shape[1]
    found = heights(point + _stencil(count)[:, None]).T
    found = np.clip(found - found[:, :1], -1e100, 1e100)
    up, down, (first, second) = (
        found[:, 1 : count + 1],
        found[:, count + 1 : 2 * count + 1],
        np.triu_indices(count, 1),
    )
    bend = np.eye(count) * (up + down)[:, None]
    bend[:, second, first] = found[:, 2 * count + 1 :] - up[:, first] - up[:, second]
    values, vectors = np.linalg.eigh(bend / _NUDGE**2)
    return np.einsum("rk,rkj->rj", (up - down) / (2 * _NUDGE), vectors), values, vectors


def _ascend(heights: Callable[[Any], np.ndarray], point: np.ndarray, steps: int, reach: float) -> Sequence[np.ndarray]:
    """Newton's method on each row of `point` (R, K), by finite differences. Return its end, and what that gained."""
    rows, total, moving = len(point), np.zeros(len(point)), np.ones(len(point), bool)
    for _ in range(steps):
        slope, values, vectors = _expansion(heights, point)
        step = np.einsum("rkj,rj->rk", vectors, slope / np.maximum(np.abs(values), np.abs(slope) / reach + 1e-6))
        found = heights(point + _LENGTHS[:, None, None] * step)
        best = found.argmax(axis=0) * moving
        gain = found[best, np.arange(rows)] - found[0]
        point, total = point + _LENGTHS[best, None] * step, total + gain
        if not (moving := moving & (gain >= SETTLED / 10 + total / 100)).any():
            break
    return point, total


def _best_of(heights: Callable[[Any], np.ndarray], point: np.ndarray) -> np.ndarray:
    """For each row, the best of many points about it."""
    offsets = (
        np.random.default_rng(0).normal(size=(_STARTS, 1, point.shape[1]))
        * np.linspace(0, 1.5, _STARTS)[:, None, None] ** 0.25
    )
    edges = range(0, _STARTS, size := _most_points(point.shape[1]))
    found = np.vstack([heights(point + offsets[first : first + size]) for first in edges])
    return point + offsets[found.argmax(axis=0), 0]
