"""One step of a chain as an operator, so that its structure pays."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .logspace import invert, log_add, log_sum

_UNROLLED = 104  # terms of one fused sum; more would only add to the compile time


class Transition(abc.ABC):
    """A matrix M of non-negative weights, made of the parts that all steps share and one step's `table`.

    A subclass is a pytree of the shared parts, and need only define `log_matrix`.
    """

    @abc.abstractmethod
    def log_matrix(self, table: Any) -> Array:
        """log M (K, K), from the row's state to the column's."""

    def log_push(self, log_message: Array, table: Any) -> Array:
        """log(message · M), exact at any magnitude."""
        return log_sum(log_message[:, None] + self.log_matrix(table))

    def draw_back(self, uniform: Array, log_message: Array, table: Any, following: Array) -> Array:
        """Draw the state i before `following` in proportion to message[i] · M[i, following]."""
        return invert(uniform, log_message + self.log_matrix(table)[:, following])


class Product(Transition):
    """A transition that is linear in each of its arrays and in its table, all given as logarithms.

    The kernel can then exponentiate each once, and call `push` and `pull` on the results.
    """

    @abc.abstractmethod
    def push(self, message: Array, table: Array) -> Array:
        """message · M, where the arrays hold weights and not their logarithms."""

    @abc.abstractmethod
    def pull(self, message: Array, table: Array) -> Array:
        """M · message, likewise."""

    def gradients(self, before: Array, tables: Array, after: Array) -> tuple[Any, Array]:
        """The gradient of Σₜ before[t] · M[t] · after[t] in the shared arrays, and in the tables."""
        return jax.vjp(lambda step, tables: jax.vmap(step.push)(before, tables), self, tables)[1](after)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Product):
    """M[i, j] = table[i] · moves[i, j]: a state's likelihood, then its move."""

    moves: Array

    def log_matrix(self, table: Array) -> Array:
        return table[:, None] + self.moves

    def push(self, message: Array, table: Array) -> Array:
        return (message * table) @ self.moves

    def pull(self, message: Array, table: Array) -> Array:
        return table * (self.moves @ message)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Hankel(Product):
    """M[i, j] = right[i] · left[0, i] · table[i + j], so a step's table has 2K − 1 entries.

    `right` is the diagonal that follows the Hankel matrix of the step before. If `left` has a second row,
    a state may also be swapped for any other, i′, which adds right[i] · Σ left[1, i′] · table[i′ + j].
    """

    right: Array
    left: Array

    def cell(self, row: Any, column: Any) -> Array:
        """Where the table holds the entry of two states."""
        return row + column

    def log_matrix(self, table: Array) -> Array:
        states = jnp.arange(len(self.right))
        return self._log_entries(table[self.cell(states[:, None], states)])

    def draw_back(self, uniform: Array, log_message: Array, table: Array, following: Array) -> Array:
        column = table[self.cell(jnp.arange(len(self.right)), following)]
        return invert(uniform, log_message + self._log_entries(column[:, None])[:, 0])

    def draw_cell(self, uniform: Array, table: Array, state: Array, following: Array) -> Array:
        """Draw the entry of the table that a path used between two states."""
        if len(self.left) == 1:
            return self.cell(state, following)
        states = jnp.arange(len(self.right))
        entering = log_add(jnp.where(states == state, self.left[0], -jnp.inf), self.left[1])
        return self.cell(invert(uniform, entering + table[self.cell(states, following)]), following)

    def push(self, message: Array, table: Array) -> Array:
        return self.multiply(self._entering(message), table)

    def pull(self, message: Array, table: Array) -> Array:
        product = self.multiply(message, table)  # the matrix is symmetric
        return jax.linear_transpose(self._entering, product)(product)[0]

    def gradients(self, before: Array, tables: Array, after: Array) -> tuple[Any, Array]:
        entering, to_shared = jax.vjp(lambda step: jax.vmap(step._entering)(before), self)
        return to_shared(jax.vmap(self.multiply)(after, tables))[0], jax.vmap(self.gather_pairs)(entering, after)

    def multiply(self, vector: Array, table: Array) -> Array:
        """Σᵢ vector[i] · table[cell(i, j)]."""
        return _correlate(vector, table)

    def gather_pairs(self, rows: Array, columns: Array) -> Array:
        """For each entry of a table, Σ rows[i] · columns[j] over the pairs of states that share it."""
        return _correlate(rows[::-1], jnp.pad(columns, len(rows) - 1))

    def _entering(self, message: Array) -> Array:
        message = message * self.right
        return message * self.left[0] + message.sum() * self.left[1] if len(self.left) > 1 else message * self.left[0]

    def _log_entries(self, cells: Array) -> Array:
        entries = self.left[0][:, None] + cells
        if len(self.left) > 1:
            entries = log_add(entries, log_sum(self.left[1][:, None] + cells))
        return self.right[:, None] + entries


def _correlate(vector: Array, table: Array) -> Array:
    """Σᵢ vector[i] · table[i + j], as a sum of shifted slices, which XLA fuses and vectorises.

    An FFT would lose the small entries, and a gathered matrix is several times slower.
    """
    size, n_blocks = len(table) - len(vector) + 1, -(-len(vector) // _UNROLLED)
    width = -(-len(vector) // n_blocks)
    vector, table = (jnp.pad(array, (0, n_blocks * width - len(vector))) for array in (vector, table))

    def add_block(block: Any, total: Any) -> Array:
        weights = jax.lax.dynamic_slice_in_dim(vector, block * width, width)
        window = jax.lax.dynamic_slice_in_dim(table, block * width, size + width - 1)
        weights, window = jax.lax.optimization_barrier((weights, window))  # or each slice computes them again
        return sum((weights[i] * window[i : i + size] for i in range(width)), total)

    zeros = jnp.zeros(size, table.dtype)
    return add_block(0, zeros) if n_blocks == 1 else jax.lax.fori_loop(0, n_blocks, add_block, zeros)
