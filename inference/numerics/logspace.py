"""Arithmetic on logarithms that keeps exact zeros, with finite gradients there."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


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
