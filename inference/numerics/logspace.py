"""Arithmetic on logarithms that keeps exact zeros, with finite gradients there."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .fused_loops import stored


def log(weights: Any) -> Array:
    """The logarithm, which at 0 is −∞ with gradient 0."""
    zero = jnp.asarray(weights) == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, weights)))


def peak(log_weights: Array, axis: int | None = None) -> Array:
    """A constant to subtract before `exp`: the maximum, or 0 where every weight is zero."""
    top = jax.lax.stop_gradient(log_weights).max(axis=axis)
    return jnp.where(jnp.isneginf(top), 0.0, top)


def log_sum(log_weights: Array, axis: int = 0) -> Array:
    """log Σ exp. Where every weight is zero, `jax.nn.logsumexp` has a NaN gradient and this has 0."""
    top = peak(log_weights, axis)
    return top + log(jnp.exp(log_weights - jnp.expand_dims(top, axis)).sum(axis=axis))


def log_add(first: Any, second: Any) -> Array:
    """`log_sum` of two arrays that broadcast."""
    return log_sum(jnp.stack(jnp.broadcast_arrays(first, second)))


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ), by the series of artanh. On a CPU that is vectorised, where a logarithm in float64 is not."""
    ratio = 1 / (1 + 2 * jnp.exp(jnp.abs(x)))  # at most a third
    series = functools.reduce(lambda total, power: total * ratio**2 + 2 / power, range(33, 0, -2), 0 * ratio)
    return jnp.maximum(x, 0.0) + ratio * series


softplus.defjvps(lambda change, _, x: change * jax.nn.sigmoid(x))


@jax.custom_jvp
@jax.jit
def quick_log(x: Array) -> Array:
    """`jnp.log` to rounding, by the same series on the significand. Subnormal numbers count as 0, as in XLA.

    It has two stages, since XLA would share one long formula among threads, which chains have none to spare for.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    word, least = np.uint64, np.sqrt(0.5).view(np.uint64)  # significands lie within a factor √2 of 1

    def parts() -> tuple[Array, Array]:
        bits = jax.lax.bitcast_convert_type(x, word) + (word(0x3FF << 52) - least)
        exponent = jax.lax.bitcast_convert_type((bits >> 52) | word(0x433 << 52), x.dtype) - (2.0**52 + 1023)
        significand = jax.lax.bitcast_convert_type((bits & word(2**52 - 1)) + least, x.dtype)
        whole = jnp.where(x < jnp.inf, exponent * math.log(2), x)
        whole = jnp.where(x < np.finfo(float).tiny, jnp.where(x < 0, jnp.nan, -jnp.inf), whole)
        return whole, (significand - 1) / (significand + 1)

    whole, ratio = stored(parts)
    terms: list[Any] = [2 / power for power in range(19, 0, -2)]
    return stored(lambda: whole + ratio * functools.reduce(lambda total, term: total * ratio**2 + term, terms))


quick_log.defjvps(lambda change, _, x: change / x)


def fold(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Reduce a short first axis row by row. XLA would hand that to a library, whose call costs more than the work."""
    return functools.reduce(combine, jnp.unstack(rows))


def sum_of_logs(factors: Array) -> Array:
    """Σ log of a vector. A CPU takes logarithms one by one, so they are of products of four, which must be finite."""
    fours = jnp.pad(factors, (0, -len(factors) % 4), constant_values=1).reshape(4, -1)
    return jnp.log(fold(jnp.multiply, fours)).sum()


def invert(uniform: Array, log_weights: Array) -> Array:
    """The index along the first axis at which the cumulative share of the weights passes `uniform`."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - peak(log_weights, 0)), axis=0)
    return jnp.sum(cumulative[:-1] <= uniform * cumulative[-1], axis=0)
