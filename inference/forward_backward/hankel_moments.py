"""The mean and variance of the cell that a Hankel chain uses at each step, where its tables are few.

It is the scaled pass of `passes.py`, with all of a step in one loop of native code, and nothing kept but the messages.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.fused_loops import one_kernel, put, take
from ..numerics.logspace import peak
from .chain import Chain
from .passes import exponentiated, is_exact

MOST_STATES = 512
"""Beyond these, a table is too long for `one_kernel`."""

_BLOCK = 8  # states, whose terms are added in one pass over the message


class CellMoments(NamedTuple):
    """Of i + j, for the states i and j on the two sides of each step (T). They hold only if they are `exact`."""

    log_evidence: Array
    mean: Array
    variance: Array
    exact: Array


def cell_moments(chain: Chain, which: Array) -> CellMoments:
    """For a `Hankel` chain whose `inputs` are the distinct ones, of which step t has number `which[t]`. O(T K²)."""
    transition, tables, peaks = exponentiated(chain.transition, chain.tabulate(chain.inputs))
    length, size = jnp.asarray(len(which) if chain.length is None else chain.length, int), len(chain.start)
    spare = -size % _BLOCK

    def padded(weights: Array, count: int = spare) -> Array:
        return jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, count)])

    start, end = (padded(jnp.exp(logs - peak(logs))) for logs in (chain.start, chain.end))
    transition, is_spare = jax.tree.map(padded, transition), 1.0 * (jnp.arange(size + spare) >= size)
    steps, last = _both_passes(transition, padded(tables, 2 * spare), start, end, is_spare, which, length)
    total, least, mean, square = steps.T
    counts = jnp.arange(len(which)) < length
    logs = jnp.sum(jnp.where(counts, jnp.log(total) + peaks[which], 0.0))
    exact = is_exact(jnp.minimum(least.min(), last), size) & jnp.isfinite(square.sum())
    return CellMoments(
        logs + jnp.log(last) + peak(chain.start) + peak(chain.end), mean, jnp.maximum(square - mean**2, 0.0), exact
    )


@one_kernel
def _both_passes(
    transition: Any, tables: Array, start: Array, end: Array, is_spare: Array, which: Array, length: Array
) -> tuple[Array, Array]:
    """(T, 4): each step's total and least weight, and the two raw moments of its cell. Add the weight of the end."""
    states = jnp.arange(len(start), dtype=start.dtype)

    def advance(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, messages, steps = carry
        (after,) = _products([transition.entering(before)], take(tables, take(which, step)))
        total, least = after.sum(), jnp.min(after + is_spare)
        return after * (1 / total), put(messages, step, before), put(steps, step, jnp.stack([total, least] * 2))

    def retreat(count: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """`ratio` is the posterior of the later state over its message, and `mean` and `square` are its moments."""
        (ratio, mean, square, steps), step = carry, length - 1 - count
        before, own = take(messages, step), take(steps, step)
        plain, weighted = _products([ratio, states * ratio], take(tables, take(which, step)))
        entering, scale = transition.entering(before), 1 / own[0]
        cells = states * entering
        first, second = scale * jnp.sum(cells * plain), scale * jnp.sum(cells * (states * plain + 2 * weighted))
        ratio = scale * transition.leaving(plain)
        steps = put(steps, step, jnp.stack([own[0], own[1], mean + first, square + second]))
        return ratio, jnp.sum(states * before * ratio), jnp.sum(states**2 * before * ratio), steps

    blank = jnp.zeros((len(which), len(start)), start.dtype), jnp.ones((len(which), 4), start.dtype)
    last, messages, steps = jax.lax.fori_loop(0, length, advance, (start, *blank))
    law = last * end / (total := jnp.sum(last * end))
    carry = end / total, jnp.sum(states * law), jnp.sum(states**2 * law), steps
    return jax.lax.fori_loop(0, length, retreat, carry)[3], total


def _products(vectors: list[Array], table: Array) -> list[Array]:
    """Σᵢ vector[i] · table[i + j] for each vector. Blocks keep the code short enough for XLA to vectorise it."""
    size = len(vectors[0])

    def add(block: Array, totals: list[Array]) -> list[Array]:
        part = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=_BLOCK * block, allow_negative_indices=False)
        parts = part(table, slice_size=size + _BLOCK - 1), [part(vector, slice_size=_BLOCK) for vector in vectors]
        window, factors = jax.lax.optimization_barrier(parts)
        pairs = zip(factors, totals, strict=True)
        return [sum((own[i] * window[i : i + size] for i in range(_BLOCK)), total) for own, total in pairs]

    return jax.lax.fori_loop(0, size // _BLOCK, add, [jnp.zeros_like(vector) for vector in vectors])
