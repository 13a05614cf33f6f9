"""The mode of each neuron's coefficients under independent normal priors, for a batch of N neurons at a time.

Newton's equations are never solved afresh at each step. Conjugate gradients climb the true density, at two passes over
the design a step, and a curvature only preconditions them. So the curvature may be old, or shared between neurons.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ....inference.numerics.runtime import compiled
from ....inference.program.kernel import Pytree
from ..observations.base import Family
from .predictor import Predictor

_MAX_RETREATS = 40


class Responses(Pytree):
    """Responses (T, M), NaN where missing, as a likelihood of the predictor.

    A subclass may tie neighbouring bins together, and then has its own `bend` and `curvature`.

    Attributes:
        weights: (T, M) or (T, 1) by which each bin's log likelihood counts, or None.
        offset: What is added to the predictor, of those shapes, or None.
    """

    response: Array
    family: Family
    weights: Array | None = None
    offset: Array | None = None

    is_by_bin: ClassVar[bool] = True
    """Whether the curvature is a weighted Gram matrix of the design, which neurons can then share."""

    def of(self, neurons: Array, dispersion: Array | None) -> Self:
        """For some neurons (N), at their dispersions (N)."""
        arrays = {"response": self.response, "weights": self.weights, "offset": self.offset}
        columns = {name: a[:, neurons] for name, a in arrays.items() if a is not None and a.shape[1] > 1}
        return dataclasses.replace(self, family=self.family.of(self.family.dt, dispersion), **columns)

    def at(self, bins: Array, weights: Array) -> Self:
        """In some bins (K), each of which counts so many times."""
        weights = weights[:, None] * (1.0 if self.weights is None else self.weights[bins])
        offset = None if self.offset is None else self.offset[bins]
        return dataclasses.replace(self, response=self.response[bins], weights=weights, offset=offset)

    def log(self, predictor: Array) -> Array:
        """(N), without the `constant`, for a predictor (T, N)."""
        return self._weighted(self.family.log_kernel(self.response, self._shifted(predictor))).sum(axis=0)

    def constant(self) -> Array:
        """The rest of each neuron's log likelihood."""
        return self._weighted(self.family.log_base(self.response)).sum(axis=0)

    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        """The slope in each bin's predictor, and the curvature there, which is zero or more."""
        slope, curvature = self.family.slopes(self.response, self._shifted(predictor))
        return self._weighted(slope), self._weighted(curvature)

    def bend(self, predictor: Array, weights: Array, change: Array) -> Array:
        """The curvature (N) along a change of the predictor, given the `weights` from `slopes`."""
        return jnp.sum(weights * change**2, axis=0)

    def curvature(self, design: Predictor, predictor: Array, weights: Array, neurons: Array) -> Array:
        """That in the coefficients, (N, D, D)."""
        return for_each(design.gram, weights.T, neurons)

    def _shifted(self, predictor: Array) -> Array:
        return predictor if self.offset is None else predictor + self.offset

    def _weighted(self, terms: Array) -> Array:
        return terms if self.weights is None else terms * self.weights


class Expansion(NamedTuple):
    """The log likelihood of a batch, to second order."""

    predictor: Array  # (T, N)
    slope: Array  # (N, D)
    curvature: Array  # (N, D, D)


class Peak(NamedTuple):
    """Where a batch's climb ended. `slope` is the log likelihood's at `before`, one step short of the end."""

    coefficients: Array
    predictor: Any
    log_likelihood: Array
    promise: Array  # the gain that was expected of the last step
    before: Array
    slope: Array


class _Climbing(NamedTuple):
    peak: Peak
    unit: Array
    direction: Array
    residual: Array
    steps: Array


@compiled()
def climb(
    predictor: Predictor,
    likelihood: Responses,
    neurons: Any,
    dispersion: Array | None,
    start: tuple[Array, Array],
    prior: tuple[Array, Array],
    roots: Any,
    tol: float,
    max_steps: int,
) -> Peak:
    """Nonlinear conjugate gradients (Polak and Ribière) in u, where the coefficients are mean + sd · u.

    Args:
        start: The coefficients (N, D), and their predictor.
        prior: Their mean and sd.
        roots: (N, D, D), each W such that WᵀW is near the posterior covariance of u.
        tol: The last step is the first to promise less than this share of every neuron's log likelihood.
    """
    own, (mean, sd) = likelihood.of(neurons, dispersion), prior

    def step(state: _Climbing) -> _Climbing:
        peak, unit = state.peak, state.unit
        slopes, weights = own.slopes(peak.predictor)
        slope = predictor.transposed(slopes, neurons)
        residual = sd * slope - unit
        newton = jnp.sum(roots * jnp.sum(roots * residual[:, None], axis=2, keepdims=True), axis=1)
        promise = _dot(residual, newton) / 2
        memory = jnp.maximum(promise - _dot(state.residual, newton) / 2, 0.0) / (peak.promise + 1e-300)
        direction = newton + memory[:, None] * state.direction
        direction = jnp.where((_dot(residual, direction) > 0)[:, None], direction, newton)
        change, rise = predictor.times(sd * direction, neurons), _dot(residual, direction)
        slack = 1e-13 * (1 + jnp.abs(peak.log_likelihood) + _dot(unit, unit))

        def retreat(trial: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            length = jnp.where(trial[2], trial[0], trial[0] / 4)
            height = own.log(peak.predictor + length * change)
            gain = height - peak.log_likelihood - length * _dot(direction, unit + length[:, None] * direction / 2)
            return length, height, gain + slack >= 0.1 * length * rise, trial[3] + 1

        best = rise / (own.bend(peak.predictor, weights, change) + _dot(direction, direction) + 1e-300)
        first = 4 * best, peak.log_likelihood, jnp.zeros(len(neurons), bool), jnp.zeros((), int)
        length, height, risen, _ = jax.lax.while_loop(lambda t: ~t[2].all() & (t[3] < _MAX_RETREATS), retreat, first)
        risen &= (moves := is_moving(peak))  # one that has arrived stays, so that it ends the same in any batch
        length, height = jnp.where(risen, length, 0.0), jnp.where(risen, height, peak.log_likelihood)
        moved, promise = peak.coefficients + sd * length[:, None] * direction, jnp.where(moves, promise, peak.promise)
        before, slope = (
            jnp.where(moves[:, None], *two) for two in ((peak.coefficients, peak.before), (slope, peak.slope))
        )
        peak = Peak(moved, peak.predictor + length * change, height, promise, before, slope)
        return _Climbing(peak, unit + length[:, None] * direction, direction, residual, state.steps + 1)

    def is_moving(peak: Peak) -> Array:
        return peak.promise > tol * (1 + jnp.abs(peak.log_likelihood))

    def goes_on(state: _Climbing) -> Array:
        return (state.steps < max_steps) & is_moving(state.peak).any()

    zeros = jnp.zeros_like(mean)
    peak = Peak(*start, own.log(start[1]), jnp.full(len(neurons), jnp.inf), start[0], zeros)
    first = _Climbing(peak, (start[0] - mean) / jnp.where(sd > 0, sd, 1.0), zeros, zeros, jnp.zeros((), int))
    peak = jax.lax.while_loop(goes_on, step, first).peak
    converged = peak.promise <= tol * (1 + jnp.abs(peak.log_likelihood))
    promise = jnp.where(converged, 0.0, peak.promise)
    return peak._replace(log_likelihood=peak.log_likelihood + own.constant(), promise=promise)


def for_each(function: Any, *rows: Array) -> Array:
    """`function` of each neuron's rows in turn."""
    if len(rows[0]) == 1:
        return function(*(row[0] for row in rows))[None]
    return jax.lax.map(lambda own: function(*own), rows)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=1)
