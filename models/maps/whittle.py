"""A Gaussian quasi-likelihood for the fields of a `GaussianField`, from the exact covariance of the observed vectors.

With v = exp(i · angle) and A = I₁ / I₀ of the concentration, E[v conj(v′)] = A A′ g(ρ) for two sites whose rough fields
have the correlation ρ. The slope of the quasi-likelihood has mean zero at the truth, since that is all it assumes.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ...inference.numerics.circle import mean_length
from .gaussian import GaussianField
from .graph import Graph
from .modes import pair_distances

_GROUP = 256  # cells whose covariance is taken in full
_TAPERED = 0.15  # of a side, at each end


def quasi_likelihood(field: GaussianField, graph: Graph, units: Array, weights: Array, concentration: Array) -> Array:
    """Up to a constant. `weights` (N) are 0 for a missing site, and may favour the surer ones.

    The `concentration` is one number, or (N).
    """
    reliability = mean_length(concentration)

    def covariance(correlation: Array) -> Array:
        return mean_cosine(correlation / (1 + jnp.asarray(field.roughness) ** 2))

    if graph.is_lattice:
        weights = weights * np.outer(*map(_taper, graph.shape)).ravel()
        vectors = (weights * jax.lax.complex(units[0], units[1])).reshape(graph.shape)
        lagged = covariance(field.correlation.on_lattice(*(np.arange(size + 1) for size in graph.shape)))
        # One reliability for all sites is a factor of the covariance, which spares the gradient two large transforms.
        lagged, gains = (lagged, weights * reliability) if reliability.ndim else (lagged * reliability**2, weights)
        lagged = jnp.pad(lagged, [(0, size - 1) for size in graph.shape], "reflect")  # the negative lags
        return _whittle(lagged, vectors, gains.reshape(graph.shape), jnp.sum(weights**2))
    groups = _compact_groups(graph.positions)
    present = (groups >= 0) & (weights[groups] > 0)
    gains = jnp.where(present, jnp.broadcast_to(reliability, weights.shape)[groups], 0.0)
    matrices = (
        gains[:, :, None]
        * covariance(field.correlation.at(pair_distances(graph.positions[groups])))
        * gains[:, None, :]
    )
    roots = jnp.linalg.cholesky(jnp.where(jnp.eye(groups.shape[1], dtype=bool), 1.0 + 1e-9, matrices))
    whitened = solve_triangular(roots, jnp.moveaxis(units[:, groups] * present, 0, -1), lower=True)
    return -2 * jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum() - jnp.sum(whitened**2)


def mean_cosine(correlation: Array) -> Array:
    """g(ρ) = [E(ρ) − (1 − ρ²) K(ρ)] / ρ: the mean cosine between the arguments of two complex Gaussians.

    The elliptic integrals are by the arithmetic-geometric mean, in a form that has no cancellation at ρ = 0.
    """
    mean, geometric = jnp.ones_like(correlation), jnp.sqrt(jnp.maximum(1 - correlation**2, 1e-15))
    gap, total = jnp.ones_like(correlation), jnp.full_like(correlation, 0.5)  # the gap is over ρ
    for step in range(7):
        mean, geometric = (mean + geometric) / 2, jnp.sqrt(mean * geometric)
        gap = correlation * gap**2 / (4 * mean)
        total = total - 2.0**step * gap**2
    return jnp.pi / 2 * correlation * total / mean


def _taper(size: int) -> np.ndarray:
    """A cosine fall at both ends, without which the jump across a smooth map's edges would swamp its faint waves."""
    depth = np.minimum(np.arange(size) + 1, np.arange(size, 0, -1)) / (_TAPERED * (size + 1))
    return np.sin(np.pi / 2 * np.minimum(depth, 1)) ** 2


def _whittle(covariance: Array, vectors: Array, gains: Array, total_power: Array) -> Array:
    """The periodogram against its exact mean, which allows for edges and gaps (Guillaumin et al. 2022)."""
    doubled = tuple(2 * size for size in vectors.shape)
    overlaps = jnp.fft.irfft2(jnp.abs(jnp.fft.rfft2(gains, doubled)) ** 2, doubled)
    lagged = (overlaps * covariance).at[0, 0].set(total_power)
    expected = jnp.fft.fft2(lagged.reshape(2, vectors.shape[0], 2, vectors.shape[1]).sum(axis=(0, 2))).real
    expected = jnp.maximum(expected, 1e-12 * (1 + total_power))
    power = jnp.abs(vectors) ** 2
    share = power.mean() ** 2 / (jnp.mean(power**2) + 1e-300)  # gaps leave fewer independent waves than frequencies
    return -share * jnp.sum(jnp.log(expected) + jnp.abs(jnp.fft.fft2(vectors)) ** 2 / expected)


def _compact_groups(positions: Array) -> Array:
    """Cells (groups, size) that lie together, by halving along the widest axis. −1 fills the spare places."""
    levels = int(np.ceil(np.log2(max(len(positions) / _GROUP, 1))))
    size = -(-len(positions) // 2**levels) * 2**levels
    groups = jnp.where(jnp.arange(size) < len(positions), jnp.arange(size), -1)[None]
    for _ in range(levels):
        places = positions[groups]
        along = jnp.take_along_axis(places, places.std(axis=1).argmax(axis=1)[:, None, None], axis=2)[..., 0]
        groups = jnp.take_along_axis(groups, jnp.argsort(along, axis=1), axis=1).reshape(2 * len(groups), -1)
    return groups
