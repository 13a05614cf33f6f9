"""EM for a switching GLM on arrays, under a normal prior on the coefficients that is held fixed."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from ....inference.em.climb import Climb, climb
from ....inference.em.steps import UNRELAXED, Relaxation, Steps
from ....inference.gibbs.slice_sampling import log_prior_within
from ....inference.gibbs.stand_in import Normal
from ....inference.numerics.runtime import Values, pytree
from .likelihood import Counts, Likelihood, Regression, chain_counts, units_of

CHAIN = ("transition", "initial")

_SPARE = -400.0  # the log chance of entering a spare state. It is not −∞, which only the slow pass in logarithms takes.
_LEAST_COUNT = 1e-12  # where a Dirichlet law's mode lies on its edge
_NUDGE, _LONGEST = 1e-3, 0.5  # of a log dispersion: for finite differences, and in one step


class Prior(NamedTuple):
    """That of a point. Whatever it does not name is held where it is, as is a coefficient whose sd is 0.

    Attributes:
        coefficients: Their mean and sd (K, M, D).
        concentrations: Those of the Dirichlet laws of `transition` and `initial`, by name.
        dispersion: Its law, which broadcasts against that site.
    """

    coefficients: Normal
    concentrations: Values
    dispersion: dist.Distribution | None

    def log_dispersion(self, logs: Array, neurons: tuple[int, ...]) -> Array:
        """The log density (K, M) of the dispersions, from their logarithms."""
        return log_prior_within(self.dispersion, jnp.exp(logs).reshape(-1, *neurons)).reshape(logs.shape)


def concentrations(size: int) -> Values:
    """Those of the default priors. All are over 1, so that no estimate rules out a move that was not seen."""
    return {"transition": 1.1 + (size - 1) * np.eye(size), "initial": np.full(size, 2.0)}


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class PointSteps(Steps):
    """Forward-backward, and then one Newton step for each state and neuron. It has no program: its params are a point.

    States that are not `alive` are spare, and let one compiled loop serve several sizes.
    """

    likelihood: Likelihood
    prior: Prior
    alive: Array

    @property
    def sites(self) -> tuple[str, ...]:
        return ()

    def expect(self, params: Values, relaxation: Relaxation) -> tuple[Any, Array]:
        counts, log_likelihood = self.likelihood.expect(params, relaxation, self.alive)
        powers = Counts(relaxation.likelihood, relaxation.prior, relaxation.prior)
        return jax.tree.map(jnp.multiply, counts, powers), log_likelihood

    def expected_log_likelihood(self, params: Values, stats: Any) -> Array:
        return self.likelihood.expected_log(params, stats)

    def latents(self, params: Values) -> Values:
        return {"state": self.expect(params, UNRELAXED)[0].states}

    def maximize(self, params: Values, stats: Any) -> Values:
        def improved(regression: Regression, coefficients: Array, prior: Normal) -> Array:
            return regression.improved(coefficients, prior, *regression.expanded(coefficients))

        rows = params["coefficients"], self.prior.coefficients
        moved = {
            "coefficients": self.likelihood.regressions(params, stats.states).map(improved, *rows, alive=self.alive)
        }
        for name, concentration in self.prior.concentrations.items():
            weights = jnp.maximum(chain_counts(stats)[name] + concentration - 1, _LEAST_COUNT)
            moved[name] = jnp.where(self.alive, jax.nn.log_softmax(jnp.log(weights)), _SPARE)
        if self.prior.dispersion is not None:
            moved["dispersion"] = self._dispersion(params | moved, stats.states)
        return moved

    def log_prior(self, params: Values) -> Array:
        if not self.use_prior:
            return jnp.zeros(())
        law, alive = self.prior.coefficients, self.alive[:, None]
        squares = units_of(params["coefficients"], law) ** 2 / 2
        total = -jnp.sum(squares + jnp.log(np.sqrt(2 * np.pi) * law.root), where=alive[..., None] & (law.root > 0))
        for name, own in self.prior.concentrations.items():
            terms = jnp.sum((own - 1) * jax.nn.log_softmax(params[name]) - gammaln(own), axis=-1)
            terms += gammaln(jnp.sum(own * self.alive, axis=-1))
            total += jnp.sum(terms * (self.alive if own.ndim == 2 else 1))
        return total + (0.0 if self.prior.dispersion is None else jnp.sum(self._log_dispersion(params), where=alive))

    def _log_dispersion(self, params: Values) -> Array:
        terms = self.prior.log_dispersion(params["dispersion"], self.likelihood.neurons)
        return terms if self.use_prior else jnp.zeros_like(terms)

    def _dispersion(self, params: Values, weights: Array) -> Array:
        """The logarithms after a Newton step, wherever that is no worse."""
        logs = params["dispersion"]

        def height(step: Array) -> Array:
            moved = params | {"dispersion": logs + step}
            return self.likelihood.log_densities(moved, weights, self.alive) + self._log_dispersion(moved)

        down, here, up = jax.lax.map(height, _NUDGE * jnp.arange(-1.0, 2.0))
        slope, bend = (up - down) / (2 * _NUDGE), (2 * here - up - down) / _NUDGE**2
        step = jnp.nan_to_num(slope / jnp.maximum(bend, jnp.abs(slope) / _LONGEST))
        return jnp.where(self.alive[:, None] & (height(step) >= here), logs + step, logs)


def climbed(steps: PointSteps, point: Values, relaxation: Relaxation = UNRELAXED, **options: Any) -> Climb:
    """`climb` from a NumPy point with no spare states, to another. The `stats` keep their spare states."""
    size = len(point["initial"])
    end = climb(steps, with_spares(point, len(steps.alive)), relaxation, **options)
    return end._replace(params=selected(end.params, np.arange(size)))


def steps_with_spares(likelihood: Likelihood, prior: Prior, capacity: int, use_prior: bool = True) -> PointSteps:
    """For a NumPy `prior` on up to `capacity` states."""
    spares = capacity - len(prior.coefficients.mean)
    coefficients = jax.tree.map(lambda each: np.pad(each, ((0, spares), (0, 0), (0, 0))), prior.coefficients)
    ones = {name: np.pad(own, (0, spares), constant_values=1.0) for name, own in prior.concentrations.items()}
    longer, alive = Prior(coefficients, ones, prior.dispersion), np.arange(capacity) < capacity - spares
    return PointSteps(None, use_prior, likelihood, longer, alive)  # type: ignore[arg-type]


def selected(point: Values, states: Any) -> Values:
    """A NumPy point with some of its states, which may repeat."""
    chosen = {name: rows[states] for name, rows in point.items()}
    return chosen | {"transition": chosen["transition"][:, states]}


def with_spares(point: Values, capacity: int) -> Values:
    """A NumPy point with spare states up to `capacity`."""
    size, states = len(point["initial"]), np.arange(capacity)
    longer = selected(point, np.minimum(states, size - 1))
    return longer | {name: np.where(states < size, longer[name], _SPARE) for name in CHAIN}
