"""The densities of a mixture's components."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from numpyro.distributions import constraints

from ...inference.numerics.draws import gamma
from ...inference.numerics.logspace import quick_log
from ...inference.numerics.runtime import pytree, static


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Clusters:
    """K units, then a uniform component if there are `bounds`, then a standard normal one if `noise`."""

    center: Array  # (K, D)
    cov: Any  # (K, D, D), (K, D) or None
    df: Any  # None for normal units
    bounds: Any  # (2, D) or None
    noise: bool = static()

    def matrices(self) -> Array:
        """The covariances as (K, D, D), whatever their form."""
        if self.cov is not None and self.cov.ndim == 3:
            return self.cov
        variances = jnp.ones(self.center.shape) if self.cov is None else self.cov
        return variances[..., None] * jnp.eye(self.center.shape[-1])

    def whiteners(self) -> tuple[Array, Array]:
        """Matrices W (K, D, D) with WᵀW = cov⁻¹, and log |cov| (K)."""
        if self.cov is not None and self.cov.ndim == 3:
            root = jnp.linalg.cholesky(self.cov)
            identity = jnp.broadcast_to(jnp.eye(root.shape[-1]), root.shape)
            log_det = 2 * jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
            return solve_triangular(root, identity, lower=True), log_det
        variances = jnp.ones(self.center.shape) if self.cov is None else self.cov
        return variances[..., None] ** -0.5 * jnp.eye(variances.shape[-1]), jnp.log(variances).sum(axis=-1)

    def distances(self, events: Array) -> Array:
        """Squared Mahalanobis distances δ (K, N) of events (N, D)."""
        whitener, _ = self.whiteners()
        origin = jax.lax.stop_gradient(self.center[0])  # so that a large offset cancels before the product
        whitened = (whitener.reshape(-1, len(origin)) @ (events - origin).T).reshape(*self.center.shape, -1)
        squares = (whitened - whitener @ (self.center - origin)[..., None]) ** 2
        # XLA hands a sum over a middle axis to a library, which for few features is five times slower than adding.
        return functools.reduce(jnp.add, jnp.unstack(squares, axis=1)) if len(origin) <= 16 else squares.sum(axis=1)

    def log_densities(self, distances: Array, log_det: Array) -> Array:
        """The units' log densities at squared distances δ. `log_det` broadcasts against them."""
        size = self.center.shape[-1]
        if self.df is None:
            return -0.5 * (distances + log_det + size * jnp.log(2 * jnp.pi))
        df = self.df
        constant = gammaln((df + size) / 2) - gammaln(df / 2) + df / 2 * jnp.log(df) - size / 2 * jnp.log(jnp.pi)
        return constant - 0.5 * log_det - 0.5 * (df + size) * quick_log(df + distances)

    def log_prob(self, events: Array, label: Array) -> Array:
        """The log density (N) of each event (N, D) under the component that its label (N) picks."""
        n_units, log_det = len(self.center), self.whiteners()[1][:, None]
        own = self.log_densities(pick(self.distances(events), label), pick(log_det, label))
        background = background_log_densities(events, self.bounds, self.noise)
        return jnp.where(label < n_units, own, pick(background, label - n_units))

    def draw(self, key: Array, label: Array) -> Array:
        """One event (..., D) from each label's component."""
        normal_key, scale_key, uniform_key = jax.random.split(key, 3)
        n_units, size = self.center.shape
        unit, normal = jnp.minimum(label, n_units - 1), jax.random.normal(normal_key, (*label.shape, size))
        offset = jnp.einsum("...ij,...j->...i", jnp.linalg.cholesky(self.matrices())[unit], normal)
        if self.df is not None:
            offset /= jnp.sqrt(gamma(scale_key, self.df / 2, label.shape) / (self.df / 2))[..., None]
        events = jnp.where((label < n_units)[..., None], self.center[unit] + offset, normal)
        if self.bounds is None:
            return events
        uniform = jax.random.uniform(uniform_key, normal.shape, minval=self.bounds[0], maxval=self.bounds[1])
        return jnp.where((label == n_units)[..., None], uniform, events)


class Cluster(dist.Distribution):
    """The component of `clusters` that each `label` picks."""

    support = constraints.real_vector
    pytree_data_fields = ("clusters", "label")

    def __init__(self, clusters: Clusters, label: Array) -> None:
        self.clusters, self.label = clusters, label
        super().__init__(jnp.shape(label), clusters.center.shape[-1:], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw an event for each label."""
        return self.clusters.draw(key, jnp.broadcast_to(self.label, sample_shape + self.batch_shape))

    def log_prob(self, value: Array) -> Array:
        """The distances from all units are taken, so that trying every label costs one matrix product."""
        shape = jnp.broadcast_shapes(self.batch_shape, jnp.shape(value)[:-1])
        events = jnp.broadcast_to(value, shape + self.event_shape).reshape(-1, *self.event_shape)
        return self.clusters.log_prob(events, jnp.broadcast_to(self.label, shape).ravel()).reshape(shape)


def pick(table: Array, label: Array) -> Array:
    """table[label[n], n], and 0 for a label beyond the table."""
    picked = jnp.zeros(jnp.shape(label))
    for index, row in enumerate(jnp.unstack(table)):
        picked = jnp.where(label == index, row, picked)
    return picked


def background_log_densities(events: Array, bounds: Any, noise: bool) -> Array:
    """The log densities (0 to 2, N) of the outlier and noise components."""
    rows = []
    if bounds is not None:
        inside = jnp.all((events >= bounds[0]) & (events <= bounds[1]), axis=-1)
        rows.append(jnp.where(inside, -jnp.log(bounds[1] - bounds[0]).sum(), -jnp.inf))
    if noise:
        rows.append(-0.5 * jnp.sum(events**2 + jnp.log(2 * jnp.pi), axis=-1))
    return jnp.stack(rows) if rows else jnp.zeros((0, len(events)))


def label_weights(proportion: Array, outlier_share: Any, noise_share: Any) -> Array:
    """The prior of a label: the outliers take their share first, then the noise, then the units."""
    outliers = [] if outlier_share is None else [outlier_share]
    rest = 1 - sum(outliers)
    noise = [] if noise_share is None else [rest * noise_share]
    units = rest * (1 if noise_share is None else 1 - noise_share) * proportion / proportion.sum()
    return jnp.concatenate([units, jnp.array(outliers + noise)])
