"""An intercept and weights with a normal prior, under any likelihood of their linear predictor."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


class Linear(NamedTuple):
    """The coefficients (intercept, weights) are mean + root u, for standard normal u. This is a `Hill` in u.

    A zero column of `root` fixes a coefficient. `likelihood` has `log(η)` and `information(design, η)`.
    """

    design: Array
    likelihood: Any
    mean: Array
    root: Array

    def coefficients(self, unit: Array) -> Array:
        """(..., P + 1) from u."""
        return self.mean + unit @ self.root.T

    def predictor(self, coefficients: Array) -> Array:
        """η (..., T)."""
        return coefficients[..., :1] + coefficients[..., 1:] @ self.design.T

    def height(self, point: Array) -> tuple[Array, Array]:
        predictor = self.predictor(self.coefficients(point))
        return self.likelihood.log(predictor) - point @ point / 2, predictor

    def curvature(self, product: Array) -> Array:
        information = self.likelihood.information(self.design, product)
        return jnp.eye(len(self.mean)) + self.root.T @ information @ self.root

    def start(self, intercept: Array) -> Array:
        """u for zero weights and this intercept, as nearly as the prior allows. The predictor cannot overflow there."""
        gap = jnp.zeros_like(self.mean).at[0].set(intercept) - self.mean
        gram = self.root.T @ self.root
        return jnp.linalg.solve(
            gram + jnp.diag(1e-10 * jnp.diagonal(gram) + (jnp.diagonal(gram) == 0)), gap @ self.root
        )

    def covariance(self, factor: Array) -> Array:
        """Of the coefficients, from the Cholesky factor of the curvature in u."""
        half = solve_triangular(factor, self.root.T, lower=True)
        return half.T @ half
