"""The laws of a switching GLM: of its path of states, of the responses given that, and of the path given them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ....inference.forward_backward.chain import Chain
from ....inference.numerics.logspace import invert, log
from ....inference.numerics.runtime import Values, static
from ....inference.program.kernel import Pytree
from ...glm.observations.base import Family
from .likelihood import Likelihood


class MarkovPath(dist.Distribution):
    """The states (T) of a Markov chain that starts afresh with each trial.

    Args:
        initial: (K), the law of a trial's first state.
        transition: (K, K), whose row i is the law of the state after i.
        is_first: (T), whether each bin begins a trial.
        is_real: (T), or True for all: the bins that count in the density, since they are not padding.
    """

    has_enumerate_support = True
    pytree_data_fields = ("moves", "is_first", "is_real")

    def __init__(self, initial: Array, transition: Array, is_first: Array, is_real: Any = True) -> None:
        self.moves, self.is_first, self.is_real = jnp.vstack([transition, initial]), is_first, is_real
        super().__init__((), jnp.shape(is_first), validate_args=False)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.integer_interval(0, self.moves.shape[1] - 1), 1)

    def enumerate_support(self, expand: bool = True) -> Array:
        """The values of one bin, as NumPyro's Gibbs sampler asks."""
        return jnp.arange(self.moves.shape[1])[:, None]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        logs, uniforms = log(self.moves), jax.random.uniform(key, (*self.event_shape, math.prod(sample_shape)))

        def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            state = invert(now[1], logs[jnp.where(now[0], -1, before)].T).astype(int)
            return state, state

        paths = jax.lax.scan(step, jnp.zeros(uniforms.shape[1], int), (self.is_first, uniforms))[1]
        return paths.T.reshape(self.shape(sample_shape))

    def log_prob(self, value: Any) -> Array:
        return jnp.sum(jnp.where(self.is_real, log(self.moves)[self._before(value), value], 0.0), axis=-1)

    def counts(self, path: Array) -> Values:
        """How often a path uses each entry of `transition` and `initial`, by those names."""
        counts = jnp.zeros(self.moves.shape).at[self._before(path), path].add(self.is_real)
        return {"transition": counts[:-1], "initial": counts[-1]}

    def _before(self, path: Array) -> Array:
        return jnp.where(self.is_first, len(self.moves) - 1, jnp.roll(path, 1, axis=-1))


class FamilyByState(Pytree):
    """A `Family` whose dispersion is that of each bin's `state` (T). `families` has a first axis of states."""

    families: Family
    state: Array

    @property
    def support(self) -> constraints.Constraint:
        """As `Family.support`."""
        return self.families.support

    def log_density(self, y: Array, predictor: Array) -> Array:
        """As `Family.log_density`."""
        return self._picked(lambda family: family.log_density(y, predictor))

    def mean(self, predictor: Array) -> Array:
        """As `Family.mean`."""
        return self._picked(lambda family: family.mean(predictor))

    def rate(self, predictor: Array) -> Array:
        """As `Family.rate`."""
        return self._picked(lambda family: family.rate(predictor))

    def sample(self, key: Array, predictor: Array) -> Array:
        """As `Family.sample`."""
        return self._picked(lambda family: family.sample(key, predictor))

    def noise(self, key: Array, shape: tuple[int, ...]) -> Any:
        """As `Family.noise`, with the state of each row."""
        return self.state, jax.vmap(lambda family: family.noise(key, shape), out_axes=1)(self.families)

    def from_noise(self, noise: Any, predictor: Array) -> Array:
        """As `Family.from_noise`, for one row."""
        family, own = jax.tree.map(lambda rows: rows[noise[0]], (self.families, noise[1]))
        return family.from_noise(own, predictor)

    def held(self, predictor: Array) -> Array:
        """As `Family.held`."""
        return jax.tree.map(lambda rows: rows[0], self.families).held(predictor)

    def _picked(self, function: Callable[[Family], Array]) -> Array:
        each = jax.vmap(function, out_axes=-1)(self.families)
        state = self.state.reshape(-1, *[1] * self.families.dispersion.ndim)
        return jnp.sum(each, axis=-1, where=state == jnp.arange(each.shape[-1]))


class InferredStates(Pytree):
    """The posterior of the states at one `point`, given responses of a `shape`. It is a `HiddenPath`."""

    likelihood: Likelihood
    point: Values
    shape: tuple[int, ...] = static()

    def draw(self, key: Array) -> Array:
        """One path (T)."""
        return self.likelihood.chain(self.point).filter().draw(key)

    def probabilities(self) -> Array:
        """Of each state in each bin, (T, K)."""
        return self.likelihood.expect(self.point)[0].states

    def rate(self) -> Array:
        """The family's `rate`, averaged over the states."""
        rates = self.likelihood.by_state(lambda family, predictor: family.rate(predictor), self.point)
        return jnp.einsum("tk,ktm->tm", self.probabilities(), rates).reshape(self.shape)

    def log_terms(self, key: Array | None = None) -> Array:
        """log p(response[t] | the responses before it), (T). It is exact."""
        table, trial = self.likelihood.table(self.point), self.likelihood.trial
        initial, moves = (jax.nn.log_softmax(self.point[name]) for name in ("initial", "transition"))
        longer = jnp.pad(table, ((0, 1), (0, 0))), None, None if trial is None else jnp.append(trial, 0)
        before = jax.nn.log_softmax(Chain.hidden_markov(initial, moves, *longer).filter().messages)
        return jax.nn.logsumexp(before + table, axis=1)
