"""Stationary chains x → z → x′ in which z given x is conjugate to x (Smith 2013, §2.4.1)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ....inference.forward_backward.chain import Chain, Filtered
from ....inference.forward_backward.hankel_moments import cell_moments
from ....inference.forward_backward.passes import Expected
from ....inference.forward_backward.transitions import Hankel
from ....inference.numerics.logspace import log, log_add, log_sum
from .base import LowRankPrior, Moments


class ConjugatePath(LowRankPrior):
    """p(z | x) = right[z] · exp(z · s(x)) · u(x), and p(x′ | z) = left[z] · exp(z · s(x′)) · v(x′).

    Given the states i and j on its two sides, x has a conjugate law that depends on i + j alone. Its
    normaliser is the Hankel table. A state before the first step and one after the last, at their
    stationary law, make every step alike.
    """

    pytree_data_fields: tuple[str, ...] = ("jump",)
    pytree_aux_fields = ("rank",)
    jump: Any = None

    def log_sides(self) -> tuple[Array, Array, Array]:
        """By state: log left, log right, and the log of the stationary law of z."""
        raise NotImplementedError

    def log_kernels(self, value: Array) -> tuple[Array, Array]:
        """log p(z | x) and log p(x | z), each (..., T, K)."""
        raise NotImplementedError

    def log_table(self, natural: Array) -> Array:
        """(steps, cells): log ∫ exp((i + j + η) · s(x)) u(x) v(x) dx."""
        raise NotImplementedError

    def draw_given(self, key: Array, natural: Array, cells: Array) -> Array:
        """x, given the cell of the table at each step."""
        raise NotImplementedError

    def mixture_moments(self, natural: Array, weights: Array) -> tuple[Array, Array]:
        """The mean and sd of x, given the probabilities (steps, cells) of the cells."""
        raise NotImplementedError

    def operator(self, right: Array, left: Array) -> Hankel:
        """The transition between states."""
        return Hankel(right, left)

    def log_prob(self, value: Array) -> Array:
        """The log density, with the auxiliary states summed out, in O(T K)."""
        stationary, (up, down) = self.log_sides()[2], self.log_kernels(value)
        moves = log_sum(up[..., :-1, :] + down[..., 1:, :], -1)
        if self.jump is not None:
            moves = log_add(log(1 - self.jump) + moves, log(self.jump) + log_sum(stationary + down[..., 1:, :], -1))
        up, down = self.log_kernels(jnp.take(value, jnp.array([0, self.n_steps - 1], int), axis=-self.event_dim))
        return log_sum(stationary + down[..., 0, :], -1) + self.over_links(moves) + log_sum(up[..., 1, :], -1)

    def graph(self, natural: Array) -> Chain:
        left, right, stationary = self.log_sides()
        # To draw x′ afresh is to draw z afresh, so a jump needs no state of its own.
        entries = [left] if self.jump is None else [log(1 - self.jump) + left, log(self.jump) + stationary + left]
        transition = self.operator(right, jnp.stack(entries))
        return Chain(stationary - right, right, transition, natural, Partial(type(self).log_table, self), self.length)

    def draw(self, key: Array, natural: Array, filtered: Filtered) -> Array:
        path_key, cell_key, value_key = jax.random.split(key, 3)
        path, chain = filtered.draw(path_key), filtered.chain
        uniform = jax.random.uniform(cell_key, (len(natural),))
        cells = jax.vmap(chain.transition.draw_cell)(uniform, chain.inputs, path[:-1], path[1:])  # type: ignore[attr-defined]
        return self.draw_given(value_key, natural, cells)

    def moments(self, natural: Array) -> Moments:
        smoothing = self.graph(natural).smooth(Partial(_moments, self))
        return Moments(smoothing.log_evidence, *smoothing.steps)


class LadderPath(ConjugatePath):
    """A path whose x has a mean that is linear in its cell, so that the cell's own two moments give those of x."""

    def moments_given(self, natural: Array, middle: Array, spread: Array) -> tuple[Array, Array]:
        """The mean and sd of x, from the mean and variance (steps) of its cell."""
        raise NotImplementedError

    def mixture_moments(self, natural: Array, weights: Array) -> tuple[Array, Array]:
        return self.moments_given(natural, *rung_moments(weights))

    def moments_by_lookup(self, distinct: Array, which: Array) -> tuple[Moments, Array]:
        """`moments(distinct[which])`, several times faster, and whether it is exact. Else it must not be used."""
        cells = cell_moments(self.graph(distinct), which)
        return Moments(
            cells.log_evidence, *self.moments_given(distinct[which], cells.mean, cells.variance)
        ), cells.exact


def rung_moments(weights: Array) -> tuple[Array, Array]:
    """The mean and variance of k, given its probabilities along the last axis."""
    k = jnp.arange(weights.shape[-1], dtype=weights.dtype)
    middle = weights @ k / weights.sum(axis=-1)
    return middle, jnp.sum(weights * (k - middle[..., None]) ** 2, axis=-1)


def _moments(path: ConjugatePath, natural: Array, expected: Expected) -> tuple[Array, Array]:
    return path.mixture_moments(natural, expected.tables)


def cell_weights(natural: Array, expected: Expected) -> Array:
    """The summary that keeps the probability of every cell."""
    return expected.tables
