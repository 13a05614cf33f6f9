"""One step of a chain as an operator, so that its structure pays."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.logspace import invert, log_add, log_sum
from ..numerics.runtime import pytree

_FEW_STATES = 16


class Transition(abc.ABC):
    """A matrix M of non-negative weights, made of the parts that all steps share and one step's `table`.

    A subclass is a pytree of the shared parts, and need only define `log_matrix`.
    """

    @abc.abstractmethod
    def log_matrix(self, table: Any) -> Array:
        """log M (K, K), from the row's state to the column's."""

    @property
    def is_small(self) -> bool:
        """Whether a step is a few elementwise operations, so that a loop of them can be `one_kernel`."""
        return False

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


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Dense(Product):
    """M[i, j] = table[i] · moves[i, j]: a state's likelihood, then its move."""

    moves: Array

    def log_matrix(self, table: Array) -> Array:
        return table[:, None] + self.moves

    @property
    def is_small(self) -> bool:
        return self.moves.shape[1] <= _FEW_STATES

    def push(self, message: Array, table: Array) -> Array:
        return self._times(message * table, self.moves)

    def pull(self, message: Array, table: Array) -> Array:
        return table * self._times(message, self.moves.T)

    def gradients(self, before: Array, tables: Array, after: Array) -> tuple[Any, Array]:
        return Dense((before * tables).T @ after), before * (after @ self.moves.T)

    def _times(self, vector: Array, matrix: Array) -> Array:
        """For few states, a sum of rows, which costs less than calling a product of matrices."""
        if not self.is_small:
            return vector @ matrix
        return sum_of(list(map(jnp.multiply, jnp.unstack(vector), jnp.unstack(matrix))))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Restarting(Dense):
    """Trials end to end. `moves` (K + 1, K) has the law of a trial's first state as its last row.

    A table (2K) has the likelihoods in its first half if the trial goes on, and else in its second. The rest is zero.
    """

    def log_matrix(self, table: Array) -> Array:
        goes_on, ends = jnp.split(table[:, None], 2)
        return jnp.where(jnp.isneginf(ends), goes_on + self.moves[:-1], ends + self.moves[-1])

    def push(self, message: Array, table: Array) -> Array:
        goes_on, ends = jnp.split(table, 2)
        restarts = sum_of(jnp.unstack(message * ends))
        return self._times(message * goes_on, self.moves[:-1]) + restarts * self.moves[-1]

    def pull(self, message: Array, table: Array) -> Array:
        (goes_on, ends), ahead = jnp.split(table, 2), self._times(message, self.moves.T)
        return goes_on * ahead[:-1] + ends * ahead[-1]

    def gradients(self, before: Array, tables: Array, after: Array) -> tuple[Any, Array]:
        (goes_on, ends), ahead = jnp.split(tables, 2, axis=1), after @ self.moves.T
        leaving = jnp.column_stack([before * goes_on, jnp.sum(before * ends, axis=1)])
        return Restarting(leaving.T @ after), jnp.hstack([before * ahead[:, :-1], before * ahead[:, -1:]])


@pytree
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
        return self.multiply(self.entering(message), table)

    def pull(self, message: Array, table: Array) -> Array:
        return self.leaving(self.multiply(message, table))  # the matrix is symmetric

    def gradients(self, before: Array, tables: Array, after: Array) -> tuple[Any, Array]:
        entering, to_shared = jax.vjp(lambda step: jax.vmap(step.entering)(before), self)
        products = jax.lax.map(lambda step: self.multiply(*step), (after, tables))
        return to_shared(products)[0], jax.vmap(self.gather_pairs)(entering, after)

    def multiply(self, vector: Array, table: Array) -> Array:
        """Σᵢ vector[i] · table[cell(i, j)].

        It is a sum of shifted slices, which XLA fuses and vectorises. A gathered matrix is several times
        slower, and an FFT would lose the small entries.
        """
        size, blocks = len(vector), _in_blocks(vector, 26)
        width, table = blocks.shape[1], jnp.pad(table, (0, blocks.size - size))
        windows = jnp.stack([table[start : start + size + width - 1] for start in range(0, blocks.size, width)])
        terms = (blocks[:, i, None] * windows[:, i : i + size] for i in range(width))
        return jnp.ones(len(blocks), table.dtype) @ functools.reduce(jnp.add, terms)

    def gather_pairs(self, rows: Array, columns: Array) -> Array:
        """For each entry of a table, Σ rows[i] · columns[j] over the pairs of states that share it."""
        size, blocks = len(rows), _in_blocks(rows, math.isqrt(len(rows)))
        width = blocks.shape[1]
        parts = blocks @ jnp.stack([jnp.pad(columns, (i, width - 1 - i)) for i in range(width)])
        shifted = (jnp.pad(part, (n * width, (len(parts) - 1 - n) * width)) for n, part in enumerate(parts))
        return functools.reduce(jnp.add, shifted)[: 2 * size - 1]

    def leaving(self, product: Array) -> Array:
        """The transpose of `entering`."""
        return jax.linear_transpose(self.entering, product)(product)[0]

    def entering(self, message: Array) -> Array:
        """What a message is when it meets the table."""
        message = message * self.right
        return message * self.left[0] + message.sum() * self.left[1] if len(self.left) > 1 else message * self.left[0]

    def _log_entries(self, cells: Array) -> Array:
        entries = self.left[0][:, None] + cells
        if len(self.left) > 1:
            entries = log_add(entries, log_sum(self.left[1][:, None] + cells))
        return self.right[:, None] + entries


def sum_of(terms: Sequence[Array]) -> Array:
    """In pairs, so that a step waits for log K additions in a row and not for K."""
    half = len(terms) // 2
    return sum_of(terms[:half]) + sum_of(terms[half:]) if half else terms[0]


def _in_blocks(vector: Array, width: int) -> Array:
    """(blocks, at most `width`), padded with zeros."""
    n_blocks = -(-len(vector) // width)
    width = -(-len(vector) // n_blocks)
    return jnp.pad(vector, (0, n_blocks * width - len(vector))).reshape(n_blocks, width)
