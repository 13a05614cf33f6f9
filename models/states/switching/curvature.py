"""Laplace's approximation for a switching GLM, with the information that is missing since the states are hidden.

If the states were known, the precision would have a block for each state and neuron. In the coordinates that make it
the identity, the true one is I − Σ λ v vᵀ, where each λ is a fraction of missing information (Louis 1982).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from ....inference.numerics.runtime import Values, compiled, to_numpy
from .em import CHAIN, Prior
from .likelihood import Counts, Likelihood, Regression, chain_counts, precision_root

_NUDGE = 1e-4  # in those coordinates, and 100 times as much of a log dispersion
_MOST_DIRECTIONS = 100
_LEAST_LEFT = 2e-3  # of the information in a direction, as between two states that coincide


class Laplace(NamedTuple):
    """About a point.

    Attributes:
        roots: Those of the covariance with the states known: (K, M, D, D) for the coefficients, and else diagonal.
        directions: (R, P), the v with the most missing information, or all of them if P is at most 100.
        missing: (R), their λ, from the largest down.
        diagonal: (K, M, D), of the curvature of the likelihood with the states known.
    """

    roots: Values
    directions: np.ndarray
    missing: np.ndarray
    diagonal: np.ndarray

    def changes(self, rows: np.ndarray) -> Values:
        """Of the point (S, ...), from rows (S, P) in those coordinates."""
        found, end = {}, 0
        for name, root in sorted(self.roots.items()):
            shape = root.shape[: 3 if name == "coefficients" else None]
            own = rows[:, end : (end := end + int(np.prod(shape)))].reshape(len(rows), *shape)
            found[name] = (
                np.einsum("kmij,skmj->skmi", root, own, optimize=True) if name == "coefficients" else root * own
            )
        return found

    @property
    def widths(self) -> np.ndarray:
        """The posterior sd along each direction."""
        return np.clip(np.abs(1 - self.missing), _LEAST_LEFT, 1.0) ** -0.5


def laplace(likelihood: Likelihood, prior: Prior, point: Values) -> Laplace:
    """By Lanczos's method, at one forward-backward pass for each direction."""
    roots, slope, diagonal = _known_states(likelihood, prior, point)
    rng, point = np.random.default_rng(0), jax.device_put(point)
    basis, images = np.zeros((2, min(len(slope), _MOST_DIRECTIONS), len(slope)))
    for index in range(len(basis)):
        vector = images[index - 1] + 1e-6 * rng.normal(size=len(slope))  # which goes on past an invariant subspace
        for _ in range(2):
            vector -= basis @ vector @ basis
        basis[index] = vector / np.linalg.norm(vector)
        images[index] = np.nan_to_num(_missing(likelihood, point, roots, slope, basis[index]))
    missing, vectors = np.linalg.eigh((basis @ images.T + images @ basis.T) / 2)
    return Laplace(to_numpy(roots), vectors.T[::-1] @ basis, np.maximum(missing[::-1], 0.0), np.asarray(diagonal))


@compiled()
def _known_states(likelihood: Likelihood, prior: Prior, point: Values) -> tuple[Values, Array, Array]:
    counts = likelihood.expect(point)[0]

    def root(regression: Regression, coefficients: Array, sd: Array) -> tuple[Array, Array]:
        curvature = regression.expanded(coefficients)[1]
        factor = precision_root(curvature, sd)
        inverse = solve_triangular(factor, jnp.broadcast_to(jnp.eye(sd.shape[1]), factor.shape), lower=True)
        return sd[:, :, None] * inverse.mT, jnp.diagonal(curvature, axis1=1, axis2=2)

    roots = {name: jnp.zeros_like(own) for name, own in point.items()}
    regressions = likelihood.regressions(point, counts.states)
    roots["coefficients"], diagonal = regressions.map(root, point["coefficients"], prior.coefficients.root)
    for name in set(CHAIN) & set(prior.concentrations):  # each row is that of some normalised gamma variables
        roots[name] = jax.lax.rsqrt(chain_counts(counts)[name] + jnp.maximum(prior.concentrations[name], 1.0))
    if prior.dispersion is not None:

        def height(step: Array) -> Array:
            logs = point["dispersion"] + step
            log_prior = prior.log_dispersion(logs, likelihood.neurons)
            return likelihood.log_densities(point | {"dispersion": logs}, counts.states) + log_prior

        down, here, up = jax.lax.map(height, 100 * _NUDGE * jnp.arange(-1.0, 2.0))
        roots["dispersion"] = jax.lax.rsqrt(jnp.fmax((2 * here - up - down) / (100 * _NUDGE) ** 2, 0.25))
    return roots, _slope(likelihood, point, roots, counts), diagonal


@compiled()
def _missing(likelihood: Likelihood, point: Values, roots: Values, slope: Array, vector: Any) -> Array:
    """Σ λ v vᵀ times a vector: how the slope with the states known changes, when they are inferred a little way off."""
    step = _rooted(roots, ravel_pytree(point)[1](_NUDGE * vector))
    counts = likelihood.expect(jax.tree.map(jnp.add, point, step))[0]
    return (_slope(likelihood, point, roots, counts) - slope) / _NUDGE


def _slope(likelihood: Likelihood, point: Values, roots: Values, counts: Counts) -> Array:
    def height(step: Values) -> Array:
        return likelihood.expected_log(jax.tree.map(jnp.add, point, _rooted(roots, step)), counts)

    return ravel_pytree(jax.grad(height)(jax.tree.map(jnp.zeros_like, point)))[0]


def _rooted(roots: Values, step: Values) -> Values:
    return {name: (jnp.matvec if name == "coefficients" else jnp.multiply)(roots[name], step[name]) for name in step}
