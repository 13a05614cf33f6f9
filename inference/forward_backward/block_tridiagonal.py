"""A Gaussian path of D numbers a step, each tied only to its own neighbours in time: its smoother and its draws.

The precision has a full block for each step, and −diag(coupling[t]) between steps t − 1 and t. A zero coupling cuts
the path, as at the start of a trial. This is the Kalman smoother in information form, so a step may have no reading.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ..numerics.fused_loops import one_kernel, take

_MOST_SWEPT = 12  # numbers a step, above which LAPACK's speed repays the cost of calling it
_MOST_FUSED = 48  # and above which XLA hands a matrix times a vector to a library, which a fused loop cannot call


class Factor(NamedTuple):
    """Of such a precision. Given the next step, step t has the covariance S[t] = root[t]ᵀ root[t].

    Attributes:
        coupling: (T, D).
        conditional: S (T, D, D).
        root: (T, D, D), lower triangular.
    """

    coupling: Array
    conditional: Array
    root: Array

    @classmethod
    def of(cls, blocks: Array, coupling: Array) -> Factor:
        """From the diagonal `blocks` (T, D, D), in O(T D³)."""
        return cls(coupling, *(one_kernel(_eliminate) if _is_small(coupling) else _eliminate)(blocks, coupling))

    def log_volumes(self) -> Array:
        """(T), whose sum is half the log determinant of the covariance."""
        return jnp.log(jnp.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)

    def solve(self, right: Array) -> Array:
        """The covariance times `right` (T, D), in O(T D²)."""
        return self._pass(_backward, self._pass(_forward, right))

    def colour(self, normals: Array) -> Array:
        """Turn standard normals (T, D) into a draw about zero, in O(T D²)."""
        return self._pass(_backward, jnp.sum(self.root * normals[:, :, None], axis=1))

    def covariances(self) -> tuple[Array, Array]:
        """Of each step with itself, and of the step before it (rows) with it (columns): each (T, D, D). O(T D³)."""
        own, onward = (one_kernel(_spread) if _is_small(self.coupling) else _spread)(self.conditional, self.coupling)
        return own, jnp.roll(onward, 1, axis=0)

    def _pass(self, scan: Callable[[Array, Array, Array], Array], rows: Array) -> Array:
        return (one_kernel(scan) if rows.shape[1] <= _MOST_FUSED else scan)(self.conditional, self.coupling, rows)


def _is_small(rows: Array) -> bool:
    return rows.shape[-1] <= _MOST_SWEPT


def _eliminate(blocks: Array, coupling: Array) -> tuple[Array, Array]:
    def step(before: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        inverse, root = _inverted(now[0] - now[1][:, None] * before * now[1])
        return inverse, (inverse, root)

    return jax.lax.scan(step, jnp.zeros(blocks.shape[1:]), (blocks, coupling))[1]


def _inverted(matrix: Array) -> tuple[Array, Array]:
    """A positive definite matrix's inverse, and the inverse of its Cholesky factor. Sweeps give both at once."""
    places = jnp.arange(len(matrix))
    if not _is_small(matrix):
        root = solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)
        return root.T @ root, root

    def sweep(matrix: Array, place: Array) -> tuple[Array, Array]:
        row, here = take(matrix, place), places == place
        pivot, edge = take(row, place), jnp.where(here, -1.0, row)
        swept = jnp.where(here[:, None] | here, 0.0, matrix) - edge[:, None] * (edge / pivot)
        return swept, jnp.where(places > place, 0.0, -edge / jnp.sqrt(pivot))

    swept, root = jax.lax.scan(sweep, matrix, places)
    return -swept, root


def _forward(conditional: Array, coupling: Array, right: Array) -> Array:
    def step(before: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        mean = jnp.sum(now[0] * (now[2] + now[1] * before)[:, None], axis=0)
        return mean, mean

    return jax.lax.scan(step, jnp.zeros(right.shape[1]), (conditional, coupling, right))[1]


def _backward(conditional: Array, coupling: Array, own: Array) -> Array:
    def step(pull: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value = now[2] + jnp.sum(now[0] * pull[:, None], axis=0)
        return now[1] * value, value

    return jax.lax.scan(step, jnp.zeros(own.shape[1]), (conditional, coupling, own), reverse=True)[1]


def _spread(conditional: Array, coupling: Array) -> tuple[Array, Array]:
    def times(left: Array, right: Array) -> Array:
        """leftᵀ right."""
        return jnp.sum(left[:, :, None] * right[:, None], axis=0) if _is_small(left) else left.T @ right

    def step(after: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        gain = after[1][:, None] * now[0]
        cov = now[0] + times(gain, times(after[0], gain))
        return (cov, now[1]), (cov, times(gain, after[0]))

    last = jnp.zeros(conditional.shape[1:]), jnp.zeros(coupling.shape[1])
    return jax.lax.scan(step, last, (conditional, coupling), reverse=True)[1]
