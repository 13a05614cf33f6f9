"""The Gibbs sweep of the mixture sorter, at any inverse temperature β, in O(NK) a sweep."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...inference import Block, Kernel
from ...inference.gibbs.slice_sampling import log_prior_within, slice_step
from ...inference.numerics import draws
from ...inference.numerics.fused_loops import stored
from ...inference.numerics.logspace import fold, sum_of_logs
from ...inference.numerics.runtime import Values
from ...inference.numerics.splitmix import quick_key
from ...inference.program.binding import temper
from . import conjugate
from .base import MixtureFields
from .clusters import Clusters, background_log_densities, pick
from .moments import Basis, Moments, origin_of

_COV_RECOIL = 0.85  # more than other sites', since the labels and the scales both drag on a covariance


class MixtureKernel(Kernel):
    """The events in the form that the updates need, computed once for a run."""

    model: MixtureFields
    origin: Array  # (D)
    products: Array  # Φ (products, N)
    by_event: Array  # Φᵀ, or it would be transposed in every sweep
    present: Array  # (N)
    background: Array  # the log densities (0 to 2, N) of the outlier and noise components
    beta: Any = 1.0

    @classmethod
    def of(cls, model: MixtureFields, features: Array) -> MixtureKernel:
        """For a resolved model and its events (N, D)."""
        origin = origin_of(features)
        background = background_log_densities(features, model.bounds, model.noise)
        products, present = Basis.of(origin, model.covariance).expand(features)
        return cls(model, origin, products, products.T, present, background)

    @property
    def size(self) -> int:
        return len(self.origin)

    @property
    def basis(self) -> Basis:
        return Basis.of(self.origin, self.model.covariance)

    @property
    def exact(self) -> tuple[str, ...]:
        return conjugate.conjugate_sites(self.model)

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        """One block: the labels, then every site whose prior allows it, all from one table of distances."""
        return [Block(("label", *self.exact), self.replace(beta=beta).draw)]

    def pointwise(self, data: Values) -> Callable[[Values], Values]:
        """Each event's log density with its label summed out."""

        def log_likelihood(values: Values) -> Values:
            joint, _ = self.log_joint(*self.model.clusters(values, self.size))
            top = jnp.nan_to_num(fold(jnp.maximum, joint), neginf=0.0)
            total = top + jnp.log(stored(lambda: fold(jnp.add, jnp.exp(joint - top))))
            return {"features": jnp.where(self.present, total, jnp.nan)}

        return log_likelihood

    def log_joint(self, clusters: Clusters, weights: Array) -> tuple[Array, Array]:
        """log wₖ + β log fₖ(xₙ), (components, N); and the squared distances (K, N)."""
        coefficients, log_det = self.basis.coefficients(clusters)
        distances = jnp.maximum(coefficients @ self.products, 0.0)
        densities = jnp.concatenate([clusters.log_densities(distances, log_det), self.background])
        return jnp.log(weights)[:, None] + temper(jnp.where(self.present, densities, 0.0), self.beta), distances

    def draw(self, key: Array, values: Values) -> Values:
        """Each stage is `stored`. With all their small operations ready at once, XLA would wake its threads."""
        label_key, weight_key, df_key, *shape_keys = jax.random.split(quick_key(key), 7)
        clusters, weights = self.model.clusters(values, self.size)
        joint, distances = self.log_joint(clusters, weights)
        label = stored(lambda: draws.recategorise(label_key, joint, values["label"]))
        member = jnp.arange(len(weights))[:, None] == label
        counts = jnp.sum(member & self.model.real_rows(len(label)), axis=1, dtype=float)
        new = {"label": label} | self.draw_weights(weight_key, values, counts)
        member, distances = self.present & member[: len(distances)], pick(distances, label)
        if "df" in self.exact:
            in_unit = self.present & (label < len(member))
            clusters, distances = stored(lambda: self.draw_df(df_key, clusters, distances, in_unit))
            new["df"] = clusters.df
        return new | self.draw_shapes(shape_keys, clusters, distances, member)

    def draw_weights(self, key: Array, values: Values, counts: Array) -> Values:
        """Move the Dirichlet and beta sites together, a share as the vector (taken, left)."""
        names = [name for name in conjugate.WEIGHT_SITES if name in self.exact]
        if not names:
            return {}
        old = [values[name] if name == "proportion" else jnp.stack([values[name], 1 - values[name]]) for name in names]
        masses = [
            conjugate.concentration(getattr(self.model, name)) + conjugate.weight_counts(self.model, name, counts)
            for name in names
        ]
        shares = stored(lambda: draws.overrelax_dirichlets(key, old, masses))
        return {name: share if name == "proportion" else share[0] for name, share in zip(names, shares, strict=True)}

    def draw_df(self, key: Array, clusters: Clusters, distances: Array, in_unit: Array) -> tuple[Clusters, Array]:
        """A slice step on log df, with the scales summed out: given them, df could hardly move.

        Lighter tails need wider units, so the covariances move too, in proportion to (df / (df + D))^(2/D).
        Along that curve the information on df is independent of their size. Return the new distances too.
        """
        coupled = "cov" in self.exact
        shrink, trace = map(jnp.sum, self.size_prior(clusters) if coupled else (0.0, 0.0))
        count, own = in_unit.sum(dtype=float), stored(lambda: jnp.where(in_unit, distances, 0.0))

        def log_growth(df: Array) -> Array:
            return coupled * 2 / self.size * (jnp.log1p(self.size / clusters.df) - jnp.log1p(self.size / df))

        def log_density(log_df: Array) -> Array:
            df = jnp.exp(log_df)
            t = log_growth(df)
            peak = dataclasses.replace(clusters, df=df).log_densities(jnp.zeros(()), self.size * t)
            densities = count * peak - (df + self.size) / 2 * sum_of_logs(1 + own * (jnp.exp(-t) / df))
            prior = log_prior_within(self.model.df, df) + log_df - (shrink * t + trace * jnp.expm1(-t)) / 2
            return prior + self.beta * densities

        df = jnp.exp(slice_step(key, log_density, jnp.log(clusters.df), width=4.0))
        growth = jnp.exp(log_growth(df))
        cov = None if clusters.cov is None else clusters.cov * growth
        return dataclasses.replace(clusters, df=df, cov=cov), distances / growth

    def size_prior(self, clusters: Clusters) -> tuple[Array, Array]:
        """By unit, s and g in the prior of a factor eᵗ on its covariance: exp(−(s t + g e⁻ᵗ) / 2)."""
        prior_df, prior_scale = conjugate.covariance_prior_terms(self.model.cov, clusters.cov.shape)
        if clusters.cov.ndim == 2:
            return prior_df.sum(axis=1), jnp.sum(prior_scale / clusters.cov, axis=1)
        whitener, _ = clusters.whiteners()
        return prior_df * self.size, jnp.sum((whitener @ prior_scale) * whitener, axis=(1, 2))

    def draw_shapes(self, keys: list[Array], clusters: Clusters, distances: Array, member: Array) -> Values:
        """Draw the Student scales, move the centers and then the covariances, and forget the scales.

        (df + δ)^(−β(df + D)/2) is the integral over a scale u ~ Gamma(β(df + D)/2, (df + δ)/2), and given
        u an event counts as a normal one with weight u.
        """
        scale_key, stretch_key, center_key, cov_key = keys
        counts, weights = self.beta * member.sum(axis=1, dtype=float), self.beta
        if (df := clusters.df) is not None:
            weights = draws.gamma(scale_key, self.beta * (df + self.size) / 2, distances.shape) * 2 / (df + distances)
        moments = self.basis.moments(jnp.where(member, weights, 0.0) @ self.by_event)
        new = {}
        if df is not None and "cov" in self.exact:
            clusters, moments = self.stretch(stretch_key, clusters, moments, counts)
        if "center" in self.exact:
            precision, shift = conjugate.center_law(self.model.center, clusters, moments, self.origin)
            offset = stored(lambda: draws.overrelax_normal(center_key, clusters.center - self.origin, precision, shift))
            new["center"] = self.origin + offset
        if "cov" in self.exact:
            shape = clusters.cov.shape
            scatter = moments.scatter(new.get("center", clusters.center) - self.origin)
            count, spread = conjugate.like_cov(scatter, counts, shape)
            prior_df, prior_scale = conjugate.covariance_prior_terms(self.model.cov, shape)
            total_df, scale = prior_df + count, prior_scale + spread
            if len(shape) == 3:
                new["cov"] = stored(
                    lambda: draws.overrelax_inverse_wishart(cov_key, clusters.cov, total_df, scale, _COV_RECOIL)
                )
            else:
                gammas = draws.overrelax_gamma(cov_key, scale / (2 * clusters.cov), total_df / 2, _COV_RECOIL)
                new["cov"] = scale / (2 * gammas)
        return new

    def stretch(self, key: Array, clusters: Clusters, moments: Moments, counts: Array) -> tuple[Clusters, Moments]:
        """Multiply each unit's scales and covariance by one factor c, by a Metropolis step.

        That leaves cov/u, and so the likelihood, as it was. Without it the two pin each other, and the
        size of a heavy-tailed cluster mixes slowly (Liu and Wu 1999). The density of t = log c is
        exp(a t − b eᵗ − g e⁻ᵗ), and the proposal is the normal law fitted at its mode.
        """
        shrink, trace = self.size_prior(clusters)
        a, b, g = (counts * clusters.df - shrink) / 2, clusters.df * moments.total / 2, trace / 2
        curvature = jnp.sqrt(a**2 + 4 * b * g)
        mode = jnp.log(jnp.where(a > 0, (a + curvature) / (2 * b), 2 * g / (curvature - a)))

        def log_weight(t: Any) -> Array:
            return a * t - b * jnp.exp(t) - g * jnp.exp(-t) + 0.5 * curvature * (t - mode) ** 2

        noise, first, second = jax.random.normal(key, (3, len(a)))
        proposal, log_uniform = mode + noise / jnp.sqrt(curvature), -(first**2 + second**2) / 2
        factor = jnp.where(log_uniform < log_weight(proposal) - log_weight(0.0), jnp.exp(proposal), 1.0)
        cov, moments = jax.tree.map(lambda x: x * factor.reshape(-1, *[1] * (x.ndim - 1)), (clusters.cov, moments))
        return dataclasses.replace(clusters, cov=cov), moments
