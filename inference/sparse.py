"""Forward-backward for a sparse HMM, which is silent at most steps (Sahani 1999, §4.3)."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .chain import Chain
from .powers import levels_for, log_digits, log_product
from .steps import static
from .transitions import Product


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Whole(Product):
    """Each step's table is its whole matrix, in one row."""

    def log_matrix(self, table: Array) -> Array:
        return table.reshape(2 * [round(len(table) ** 0.5)])

    def push(self, message: Array, table: Array) -> Array:
        return jnp.sum(message[:, None] * self.log_matrix(table), axis=0)

    def pull(self, message: Array, table: Array) -> Array:
        return jnp.sum(self.log_matrix(table) * message, axis=1)


class SparseSmoothing(NamedTuple):
    """All that an M-step needs."""

    log_evidence: Array
    marginals: Array  # (N, K), the probability of each state at each event
    moves: Array  # (K, K), the expected number of each move over all T steps


def _tabulate(digits: Array, inputs: tuple[Array, Array]) -> Array:
    index, likelihood = inputs
    return (digits[index.astype(int)] + likelihood[:, None, :]).reshape(len(index), digits[0].size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SparseChain:
    """An HMM over K states and T steps, of which N hold an event. Every weight is a logarithm.

    A silence of g steps is the g-th power of one matrix, taken from a table of its digits. That is exact for any
    g, where Sahani's leading eigenvector is the limit of a long one. The cost is O((N + K) K² log g), whatever T.

    >>> moves, silent = np.log([[0.99, 0.01], [0.5, 0.5]]), np.array([0.0, -np.inf])
    >>> chain = SparseChain.hidden_markov([0.0, -np.inf], moves, silent, [400], [[-np.inf, 0.0]], 1000)
    >>> round(float(chain.log_evidence()), 2)  # 997 stays, one way out and one way back
    -15.32
    """

    initial: Array
    moves: Array
    silent: Array
    likelihood: Array  # (N, K)
    anchors: Array  # the steps of the events, and the first and last of all
    rows: Array  # of the events among them
    base: int = static()
    levels: int = static()

    @classmethod
    def hidden_markov(
        cls, initial: Any, moves: Any, silent: Any, steps: Any, likelihood: Any, n_steps: int
    ) -> SparseChain:
        """As `Chain.hidden_markov` with the likelihood `silent` (K) at all but the increasing `steps` (N).

        Those must be known, and not traced. To ask for the state at a silent step, list it with `silent` as its row.
        """
        steps = np.asarray(steps)
        if steps.ndim != 1 or np.any(steps % 1) or np.any(np.diff(np.r_[-1, steps, n_steps]) <= 0):
            raise ValueError(f"steps must be whole numbers that increase strictly, from 0 up to {n_steps - 1}.")
        initial, moves, silent, likelihood = (jnp.asarray(a, float) for a in (initial, moves, silent, likelihood))
        size = len(initial)
        if (moves.shape, silent.shape, likelihood.size) != ((size, size), (size,), len(steps) * size):
            raise ValueError(
                f"For {size} states and {len(steps)} events, moves must be {(size, size)}, silent ({size},) and "
                f"likelihood {(len(steps), size)}, but they are {moves.shape}, {silent.shape} and {likelihood.shape}."
            )
        anchors = np.union1d(steps, [0, n_steps - 1]).astype(int)
        longest = int(np.diff(anchors).max(initial=1)) - 1
        base = min((2**bits for bits in range(1, 13)), key=lambda b: levels_for(longest, b) * (len(anchors) + b * size))
        arrays = likelihood.reshape(-1, size), jnp.asarray(anchors), jnp.asarray(np.searchsorted(anchors, steps))
        return cls(initial, moves, silent, *arrays, base, levels_for(longest, base))

    @jax.jit
    def log_evidence(self) -> Array:
        """The log of the total weight, which can be differentiated."""
        return self._chain().log_evidence()

    @jax.jit
    def smooth(self) -> SparseSmoothing:
        """Run both passes. Each expectation is a gradient of the log evidence."""

        def log_evidence(likelihood: Array, moves: Array) -> Array:
            return dataclasses.replace(self, likelihood=likelihood, moves=moves).log_evidence()

        value, gradients = jax.value_and_grad(log_evidence, (0, 1))(self.likelihood, self.moves)
        return SparseSmoothing(value, *gradients)

    @jax.jit
    def draw(self, key: Array) -> Array:
        """The states (N) at the events, from the posterior."""
        return self._chain().filter().draw(key)[self.levels * self.rows]

    def _chain(self) -> Chain:
        """A step for each digit of each silence. That of the lowest digit then moves on to the next anchor."""
        size, level = len(self.initial), np.arange(self.levels)[::-1]
        digits = log_digits(self.moves + self.silent, self.base, self.levels)
        digits = digits.at[0].set(log_product(digits[0], self.moves)).reshape(-1, size, size)
        likelihood = jnp.tile(self.silent, (len(self.anchors), 1)).at[self.rows].set(self.likelihood)
        index = self.base * level + (jnp.diff(self.anchors)[:, None] - 1) // self.base**level % self.base
        arriving = jnp.where((level == 0)[:, None], likelihood[1:, None], 0.0).reshape(-1, size)
        inputs = index.ravel().astype(float), arriving
        return Chain(self.initial + likelihood[0], jnp.zeros(size), _Whole(), inputs, Partial(_tabulate, digits))
