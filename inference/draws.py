"""Exact random draws for Gibbs blocks, written as whole-array operations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular


def categorical(key: Array, log_weights: Array) -> Array:
    """One index per column of `log_weights` (K, ...), by inversion: one uniform each, not K Gumbels."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max(axis=0)), axis=0)
    threshold = jax.random.uniform(key, log_weights.shape[1:]) * cumulative[-1]
    return jnp.sum(cumulative[:-1] <= threshold, axis=0)


def log_gamma(key: Array, concentration: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Logs of Gamma(concentration, 1) draws, by the method of Marsaglia and Tsang (2000).

    All elements are proposed at once until each has been accepted, at 95% or more a round. That is
    several times faster than `jax.random.gamma`, which loops over elements. Not differentiable.
    """
    concentration = jnp.asarray(concentration, float)
    shape = concentration.shape if shape is None else shape
    small = concentration < 1
    d = jnp.where(small, concentration + 1, concentration) - 1 / 3
    key, boost_key = jax.random.split(key)

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, pending, log_v = state
        uniform = jax.random.uniform(jax.random.fold_in(key, attempt), (2, *shape), minval=jnp.finfo(d.dtype).tiny)
        normal = jax.scipy.special.ndtri(uniform[0])
        root = 1 + normal / jnp.sqrt(9 * d)
        proposal = 3 * jnp.log(root)
        rejected = (root <= 0) | (jnp.log(uniform[1]) >= 0.5 * normal**2 + d * (1 - root**3 + proposal))
        return attempt + 1, pending & rejected, jnp.where(pending, proposal, log_v)

    start = (jnp.zeros((), int), jnp.ones(shape, bool), jnp.zeros(shape))
    log_draw = jnp.log(d) + jax.lax.while_loop(lambda state: state[1].any(), propose, start)[2]
    # Gamma(a) is Gamma(a + 1) · U^(1/a).
    boost = jax.lax.cond(
        small.any(),
        lambda: jnp.where(small, -jax.random.exponential(boost_key, shape) / concentration, 0.0),
        lambda: jnp.zeros(shape),
    )
    return log_draw + boost


def gamma(key: Array, concentration: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Gamma(concentration, 1) draws. A concentration of 0 gives 0."""
    return jnp.exp(log_gamma(key, concentration, shape))


def dirichlets(key: Array, concentrations: list[Array]) -> list[Array]:
    """One Dirichlet draw for each vector, kept off the boundary so that log x and log(1 − x) are finite."""
    ends = np.cumsum([len(vector) for vector in concentrations])[:-1]
    logs = jnp.split(log_gamma(key, jnp.concatenate(concentrations)), ends)
    limits = jnp.finfo(logs[0].dtype)
    return [jnp.clip(jax.nn.softmax(part), limits.tiny, 1 - limits.epsneg) for part in logs]


def inverse_wishart(key: Array, df: Array, scale: Array) -> Array:
    """Inverse-Wishart draws for `df` (...) and `scale` (..., D, D), by Bartlett's decomposition."""
    size = scale.shape[-1]
    normal_key, gamma_key = jax.random.split(key)
    diagonal = jnp.sqrt(2 * gamma(gamma_key, (df[..., None] - jnp.arange(size)) / 2, scale.shape[:-1]))
    bartlett = jnp.tril(jax.random.normal(normal_key, scale.shape), -1) + diagonal[..., None] * jnp.eye(size)
    root = solve_triangular(bartlett, jnp.linalg.cholesky(scale).mT, lower=True)
    return root.mT @ root


def slice_step(key: Array, log_density: Callable[[Array], Array], value: Array, width: float) -> Array:
    """One slice-sampling update of a scalar, by shrinking a bracket of `width` (Neal 2003).

    It needs no tuning: the cost grows only with log(width / posterior sd).
    """
    key, start_key = jax.random.split(key)
    offset, height = jax.random.uniform(start_key, (2,))
    level = log_density(value) + jnp.log1p(-height)

    def shrink(state: tuple[Array, ...]) -> tuple[Array, ...]:
        attempt, low, high, _, _ = state
        proposal = jax.random.uniform(jax.random.fold_in(key, attempt), minval=low, maxval=high)
        low, high = jnp.where(proposal < value, proposal, low), jnp.where(proposal < value, high, proposal)
        return attempt + 1, low, high, proposal, log_density(proposal) >= level

    low = value - width * offset
    start = (jnp.zeros((), int), low, low + width, value, jnp.array(False))
    # The cap only ends the loop where the density is NaN.
    *_, proposal, accepted = jax.lax.while_loop(lambda state: ~state[4] & (state[0] < 100), shrink, start)
    return jnp.where(accepted, proposal, value)
