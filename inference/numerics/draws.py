"""Exact random draws for Gibbs blocks, written as whole-array operations."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from .circle import cos_sin
from .fused_loops import stored
from .logspace import fold, invert

_RECOIL = 0.65
"""Minus the correlation of an overrelaxed move. Near 1 means would mix faster still, but variances slowly."""


def categorical(key: Array, log_weights: Array) -> Array:
    """One index per column of `log_weights` (K, ...), by inversion: one uniform each, not K Gumbels."""
    return invert(jax.random.uniform(key, log_weights.shape[1:]), log_weights)


def recategorise(key: Array, log_weights: Array, current: Array) -> Array:
    """As `categorical`, but leaving the `current` index more often than a fresh draw would (Liu 1996).

    Another index is proposed in proportion to its weight, and accepted by a Metropolis test.
    """
    choice, test = jax.random.uniform(key, (2, *current.shape))
    weights = jnp.unstack(jnp.exp(log_weights - fold(jnp.maximum, log_weights)))  # by rows, as in `fold`

    def others(index: Array) -> list[Array]:
        return [jnp.where(index == each, 0.0, weight) for each, weight in enumerate(weights)]

    *cumulative, total = itertools.accumulate(others(current))
    proposal = sum((part <= choice * total for part in cumulative), jnp.zeros(current.shape, int))
    # The last bound keeps two equal weights from alternating for ever.
    bound = jnp.maximum(jnp.maximum(sum(others(proposal)), total), 0.55 * sum(weights))
    return jnp.where(test * bound < total, proposal, current)


def log_gamma(key: Array, concentration: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Logs of Gamma(concentration, 1) draws, by the method of Marsaglia and Tsang (2000).

    Proposals are made for many elements at once, and 95% or more are accepted. That is several times
    faster than `jax.random.gamma`, which loops over elements. Not differentiable.
    """
    concentration = jnp.asarray(concentration, float)
    shape = concentration.shape if shape is None else shape
    # The last rounds are nearly all waste, so both of these keep a round small.
    if concentration.ndim:
        return _redraw_refused(key, jnp.broadcast_to(concentration, shape).ravel()).reshape(shape)
    return _fill_slots(key, concentration, math.prod(shape)).reshape(shape)


def _propose_log_gamma(key: Array, concentration: Array, size: int) -> tuple[Array, Array]:
    """Proposals, and which are refused."""
    small = concentration < 1
    d = jnp.where(small, concentration + 1, concentration) - 1 / 3
    logs, turns = stored(lambda: _logs_and_uniforms(key, size))
    normal = stored(lambda: jnp.sqrt(-2 * logs[0]) * cos_sin(turns)[0])  # Box and Muller's, faster than a quantile
    root = 1 + normal * jax.lax.rsqrt(9 * d)
    log_cube = 3 * jnp.log(root)
    margin = logs[1] - 0.5 * normal**2 - d * (1 - root**3 + log_cube)
    # Gamma(a) is Gamma(a + 1) · U^(1/a), and an accepted margin is the log of a fresh uniform.
    proposal = jnp.log(d) + log_cube + jnp.where(small, margin / concentration, 0.0)
    return proposal, (root <= 0) | (margin >= 0)


def _logs_and_uniforms(key: Array, size: int) -> tuple[Array, Array]:
    uniform = jax.random.uniform(key, (3, size))
    return jnp.log(1 - uniform[:2]), uniform[2]


def _fill_slots(key: Array, concentration: Array, size: int, slots: int = 4) -> Array:
    """With one concentration, each lane fills several slots in turn."""
    lanes = -(-size // slots)

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, filled, logs = state
        proposal, refused = stored(lambda: _propose_log_gamma(jax.random.fold_in(key, attempt), concentration, lanes))
        return attempt + 1, filled + ~refused, jnp.where(jnp.arange(slots)[:, None] == filled, proposal, logs)

    start = (jnp.zeros((), int), jnp.zeros(lanes, int), jnp.zeros((slots, lanes)))
    return jax.lax.while_loop(lambda state: jnp.any(state[1] < slots), propose, start)[2].ravel()[:size]


def _redraw_refused(key: Array, concentration: Array, slots: int = 16) -> Array:
    """With many, one round covers them all. Each later one retries the first refusal in each lane of slots."""
    size, slots = len(concentration), slots if len(concentration) > 200 else 1
    lanes = -(-size // slots)
    concentration = jnp.pad(concentration, (0, slots * lanes - size), constant_values=1e6).reshape(slots, lanes)

    def retry(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, logs, waiting = state
        chosen = waiting.argmax(axis=0), jnp.arange(lanes)
        proposal, refused = _propose_log_gamma(jax.random.fold_in(key, attempt), concentration[chosen], lanes)
        logs = logs.at[chosen].set(jnp.where(waiting[chosen], proposal, logs[chosen]))
        return attempt + 1, logs, waiting.at[chosen].set(waiting[chosen] & refused)

    first = concentration, jnp.ones(concentration.shape, bool)
    if slots > 1:
        first = _propose_log_gamma(jax.random.fold_in(key, 0), concentration.ravel(), concentration.size)
    start = jnp.ones((), int), first[0].reshape(slots, lanes), first[1].reshape(slots, lanes)
    return jax.lax.while_loop(lambda state: state[2].any(), retry, start)[1].ravel()[:size]


def gamma(key: Array, concentration: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Gamma(concentration, 1) draws. A concentration of 0 gives 0."""
    return jnp.exp(log_gamma(key, concentration, shape))


def overrelax_dirichlets(key: Array, values: list[Array], concentrations: list[Array]) -> list[Array]:
    """As `overrelax_normal` for several Dirichlet vectors, through the gamma variables that they normalise.

    The results are kept off the boundary, so that log x and log(1 − x) are finite.
    """
    gamma_key, move_key = jax.random.split(key)
    sizes, concentration = np.array([len(value) for value in values]), jnp.concatenate(concentrations)
    sums = jnp.stack([vector.sum() for vector in concentrations])
    totals, fresh = jnp.split(log_gamma(gamma_key, jnp.concatenate([sums, concentration])), [len(sums)])
    moved = overrelax_gamma(move_key, jnp.repeat(jnp.exp(totals), sizes) * jnp.concatenate(values), concentration)
    # A reflection is seldom accepted from the spike at zero that a small concentration gives.
    logs = jnp.split(jnp.where(concentration < 2, fresh, jnp.log(moved)), np.cumsum(sizes)[:-1])
    limits = jnp.finfo(fresh.dtype)
    return [jnp.clip(jax.nn.softmax(part), limits.tiny, 1 - limits.epsneg) for part in logs]


def overrelax_normal(key: Array, value: Array, precision: Array, shift: Array) -> Array:
    """Move `value` (..., D) to the far side of N(precision⁻¹ shift, precision⁻¹), keeping that law.

    An overrelaxed Gibbs step (Adler 1981) offsets the drag of the latent variables it is conditioned on.
    """
    root = jnp.linalg.cholesky(precision)
    mean = solve_triangular(root, shift[..., None], lower=True)
    moved = _reflect(root.mT @ value[..., None] - mean, jax.random.normal(key, mean.shape), _RECOIL)
    return solve_triangular(root, mean + moved, lower=True, trans=1)[..., 0]


def overrelax_gamma(key: Array, value: Array, concentration: Array, recoil: float = _RECOIL) -> Array:
    """As `overrelax_normal` for Gamma(concentration, 1): reflect the cube root, with a Metropolis test.

    One move in eight is a fresh proposal, since a reflection from far in the tail is always refused.
    """
    noise, first, second, chooser = jax.random.normal(key, (4, *value.shape))
    d = jnp.maximum(concentration, 1.0) - 1 / 3

    def log_weight(normal: Array) -> Array:
        root = 1 + normal / jnp.sqrt(9 * d)
        return (3 * concentration - 1) * jnp.log(root) - d * root**3 + 0.5 * normal**2

    old = (jnp.cbrt(value / d) - 1) * jnp.sqrt(9 * d)
    new = _reflect(old, noise, jnp.where(chooser > 1.15, 0.0, recoil))
    accepted = -(first**2 + second**2) / 2 < log_weight(new) - log_weight(old)  # the left is a log uniform
    return jnp.where(accepted, d * (1 + new / jnp.sqrt(9 * d)) ** 3, value)


def overrelax_inverse_wishart(key: Array, value: Array, df: Array, scale: Array, recoil: float = _RECOIL) -> Array:
    """As `overrelax_normal` for InverseWishart(df, scale), through Bartlett's independent factors."""
    size, root = scale.shape[-1], jnp.linalg.cholesky(scale)
    normal_key, gamma_key = jax.random.split(key)
    whitened = solve_triangular(jnp.linalg.cholesky(value), root, lower=True)
    bartlett = jnp.linalg.cholesky(whitened.mT @ whitened)
    squares = jnp.diagonal(bartlett, axis1=-2, axis2=-1) ** 2
    diagonal = jnp.sqrt(2 * overrelax_gamma(gamma_key, squares / 2, (df[..., None] - jnp.arange(size)) / 2, recoil))
    below = jnp.tril(_reflect(bartlett, jax.random.normal(normal_key, scale.shape), recoil), -1)
    factor = solve_triangular(below + diagonal[..., None] * jnp.eye(size), root.mT, lower=True)
    return factor.mT @ factor


def _reflect(standard: Array, noise: Array, recoil: Any) -> Array:
    return jnp.sqrt(1 - recoil**2) * noise - recoil * standard
