"""The likelihood of a switching GLM on arrays: with its states summed out, or with a weight for each bin and state.

A `point` holds the `coefficients` (K, M, D), and the logarithms of `transition` (K, K) and `initial` (K), each row
up to a constant, and of any `dispersion` (K, M).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from ....inference.em.steps import UNRELAXED, Relaxation
from ....inference.forward_backward.chain import Chain
from ....inference.gibbs.stand_in import Normal
from ....inference.numerics.laplace import root_of
from ....inference.numerics.runtime import Values
from ....inference.program.kernel import Pytree
from ...glm.kernels.evidence import Problem
from ...glm.kernels.newton import Responses
from ...glm.kernels.predictor import Columns, Part, Predictor
from ...glm.observations.base import Family
from ...glm.terms.designs import Dense, Design

_MAX_RETREATS = 30


class InEachState(Design):
    """The design of a term that each of M neurons has to itself, for rows that run over (state, neuron)."""

    design: Design
    n_neurons: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.design.shape

    @property
    def is_own(self) -> bool:
        return True

    def times(self, weights: Array, neurons: Array) -> Array:
        return self.design.times(weights, neurons % self.n_neurons)

    def rows(self, bins: Array, neuron: Any) -> Array:
        return self.design.rows(bins, neuron % self.n_neurons)


class Counts(NamedTuple):
    """How much a path, or the posterior over paths, uses each state and each move."""

    states: Array  # (T, K)
    transition: Array  # (K, K)
    initial: Array  # (K)


class Regression(NamedTuple):
    """One state's GLM, in which each bin counts by its weight. Coefficients are (M, D)."""

    predictor: Predictor
    responses: Responses

    def predict(self, coefficients: Array) -> Array:
        """η (T, M)."""
        return self.predictor.times(coefficients, jnp.arange(len(coefficients)))

    def log(self, coefficients: Array) -> Array:
        """The log likelihood (M), up to a constant."""
        return self.responses.log(self.predict(coefficients))

    def expanded(self, coefficients: Array) -> tuple[Array, Array]:
        """Its slope (M, D) and its curvature (M, D, D)."""
        value, neurons = self.predict(coefficients), jnp.arange(len(coefficients))
        slope, weights = self.responses.slopes(value)
        curvature = self.responses.curvature(self.predictor, value, weights, neurons)
        return self.predictor.transposed(slope, neurons), curvature

    def improved(self, coefficients: Array, prior: Normal, slope: Array, curvature: Array) -> Array:
        """After a Newton step that does not lower the posterior, from where the likelihood was `expanded`.

        The curvature changes at most e-fold when η moves by 1, so only a longer step needs a search along its line.
        """
        sd, unit = prior.root, units_of(coefficients, prior)
        step = cho_solve((precision_root(curvature, sd), True), (sd * slope - unit)[..., None])[..., 0]
        change = self.predict(sd * step)

        def retreat(trial: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            length, value = jnp.where(trial[1], trial[0], trial[0] / 4), self.predict(coefficients)
            gain = self.responses.log(value + length * change) - self.responses.log(value)
            gain -= length * jnp.vecdot(step, unit + length[:, None] * step / 2)
            return length, trial[1] | (gain >= 0), trial[2] + 1

        def searched(trial: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            return jax.lax.while_loop(lambda t: ~t[1].all() & (t[2] < _MAX_RETREATS), retreat, trial)

        is_short = jnp.abs(change).max(axis=0) <= 1
        first = jnp.where(is_short, 1.0, 4.0), is_short, 0
        # Without the branch, XLA would do the loop's constant work even where it makes no turn.
        length, rises, _ = jax.lax.cond(is_short.all(), lambda trial: trial, searched, first)
        return coefficients + jnp.where(rises[:, None], length[:, None] * sd * step, 0.0)


class Regressions(NamedTuple):
    """Those of all the states. They share a `response` (T, M), or else each has its own, (K, 1, M)."""

    predictor: Predictor
    family: Family
    response: Array
    weights: Array  # (K, T, 1) or (K, 1, M)
    dispersion: Array | None

    def map(self, function: Callable[..., Any], *rows: Any, alive: Array | None = None) -> Any:
        """`function(regression, *row)` for one state after another. One that is not `alive` gives zeros."""

        def one(state: Array, *row: Any) -> Any:
            family = self.family.of(self.family.dt, None if self.dispersion is None else self.dispersion[state])
            response = self.response[state] if self.response.ndim == 3 else self.response
            return function(Regression(self.predictor, Responses(response, family, self.weights[state])), *row)

        return _by_state(one, alive, jnp.arange(len(self.weights)), *rows)


class Likelihood(Pytree):
    """p(response | point). A pass costs O(T K (M D + K)).

    Attributes:
        base: (T) the part of each bin's log likelihood that no parameter changes.
        totals: With no terms, (T, 2M): the responses with 0 for NaN, beside 1 for each that is observed. What depends
            on η is linear in these, so that one product of matrices stands for a pass.
        trial: The labels (T), or None.
        length: How many rows are not padding, or None for all.
    """

    problem: Problem
    base: Array
    totals: Array | None
    trial: Array | None
    length: Any

    @classmethod
    def of(cls, problem: Problem, trial: Array | None, length: Any) -> Likelihood:
        """Of a model's `problem`."""
        response, family = problem.likelihood.response, problem.likelihood.family
        base = jnp.zeros(len(response)) if family.has_dispersion else family.log_base(response).sum(axis=1)
        totals = jnp.hstack([jnp.nan_to_num(response), ~jnp.isnan(response)])
        return cls(problem, base, totals if len(problem.predictor.parts) == 1 else None, trial, length)

    @property
    def response(self) -> Array:
        """(T, M)."""
        return self.problem.likelihood.response

    @property
    def neurons(self) -> tuple[int, ...]:
        """() or (M,), as the sites have them."""
        return self.problem.predictor.parts[0].prior.neurons[1:]

    def regressions(self, point: Values, weights: Array, by_bin: bool = False) -> Regressions:
        """Under `weights` (T, K). With no terms each has one row, of mean responses, unless it is wanted `by_bin`."""
        predictor, family, dispersion = self.problem.predictor, self.problem.likelihood.family, _dispersion(point)
        if self.totals is None or by_bin:
            return Regressions(predictor, family, self.response, weights.T[..., None], dispersion)
        sums, seen = jnp.split((weights.T @ self.totals)[:, None], 2, axis=2)
        one_row = Predictor((Part(Columns(Dense(jnp.ones(1)), {}), predictor.parts[0].prior),))
        return Regressions(one_row, family, sums / jnp.where(seen > 0, seen, 1.0), seen, dispersion)

    def by_state(self, function: Callable[..., Any], point: Values, *rows: Any, alive: Array | None = None) -> Any:
        """`function(family, η, *row)` for one state after another, where η is (T, M)."""
        predictor, family = self.problem.predictor, self.problem.likelihood.family

        def one(coefficients: Array, dispersion: Array | None, *row: Any) -> Any:
            value = predictor.times(coefficients, jnp.arange(len(coefficients)))
            return function(family.of(family.dt, dispersion), value, *row)

        return _by_state(one, alive, point["coefficients"], _dispersion(point), *rows)

    def table(self, point: Values, alive: Array | None = None) -> Array:
        """log p(response[t] | state k), (T, K). It is −∞ for a state that is not `alive`."""
        family, table = self.problem.likelihood.family, self.base[:, None]
        totals = self.totals if family.support.is_discrete else None  # a normal density would lose digits

        def summed(family: Family, predictor: Array) -> Array:
            terms = family.log_kernel(self.response, predictor) if totals is None else 0.0
            return jnp.sum(terms + (family.log_base(self.response) if family.has_dispersion else 0.0), axis=1)

        def line(intercept: Array, dispersion: Array | None) -> Array:
            own = family.of(family.dt, dispersion)
            at_zero, at_one = (own.log_kernel(jnp.full_like(intercept, y), intercept) for y in (0.0, 1.0))
            return jnp.concatenate([at_one - at_zero, at_zero])

        if totals is not None:
            table += totals @ jax.vmap(line)(point["coefficients"][..., 0], _dispersion(point)).T
        if family.has_dispersion or totals is None:
            table += self.by_state(summed, point, alive=alive).T
        return table if alive is None else jnp.where(alive, table, -jnp.inf)

    def log_densities(self, point: Values, weights: Array, alive: Array | None = None) -> Array:
        """(K, M) each neuron's log likelihood under `weights` (T, K), with all that depends on its dispersion."""
        return self.by_state(lambda f, at, own: own @ f.log_density(self.response, at), point, weights.T, alive=alive)

    def chain(self, point: Values, relaxation: Relaxation = UNRELAXED, alive: Array | None = None) -> Chain:
        """The paths, each weighted by its prior and its likelihood to the powers of the `relaxation`."""
        initial, moves = (relaxation.prior * jax.nn.log_softmax(point[name]) for name in ("initial", "transition"))
        table = relaxation.likelihood * self.table(point, alive)
        return dataclasses.replace(Chain.hidden_markov(initial, moves, table, self.length, self.trial), repeated=True)

    def expect(self, point: Values, relaxation: Relaxation = UNRELAXED, alive: Array | None = None) -> Any:
        """The expected `Counts` under that chain, and the log of its total weight."""
        found, size = self.chain(point, relaxation, alive).smooth(), len(point["initial"])
        states, moves = jnp.concatenate([found.steps, found.last[None]]), found.transition.moves
        return Counts(states, moves[:size], states[0] + moves[size:].sum(axis=0)), found.log_evidence

    def expected_log(self, point: Values, counts: Counts) -> Array:
        """The log density of the path and the responses, under `counts`."""
        chain = (jnp.sum(own * jax.nn.log_softmax(point[name])) for name, own in chain_counts(counts).items())
        return jnp.sum(counts.states * self.table(point)) + sum(chain)


def chain_counts(counts: Counts) -> Values:
    """Those of the Markov chain's two sites, by name."""
    return {"transition": counts.transition, "initial": counts.initial}


def units_of(coefficients: Array, prior: Normal) -> Array:
    """(coefficients − mean) / sd, and 0 for one that is fixed."""
    return (coefficients - prior.mean) / jnp.where(prior.root > 0, prior.root, jnp.inf)


def precision_root(curvature: Array, sd: Array) -> Array:
    """The Cholesky factor (M, D, D) of the posterior precision of those units."""
    return jax.vmap(root_of)(jnp.eye(sd.shape[1]) + sd[:, :, None] * curvature * sd[:, None])


def _dispersion(point: Values) -> Array | None:
    return jnp.exp(point["dispersion"]) if "dispersion" in point else None


def _by_state(function: Callable[..., Any], alive: Array | None, *rows: Any) -> Any:
    """A loop keeps the largest array at (T, M), and lets spare states cost nothing."""
    if alive is None:
        return jax.lax.map(lambda row: function(*row), rows)
    shapes = jax.eval_shape(function, *jax.tree.map(lambda own: own[0], rows))

    def zeros(*_: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, shapes)

    return jax.lax.map(lambda row: jax.lax.cond(row[0], function, zeros, *row[1:]), (alive, *rows))
