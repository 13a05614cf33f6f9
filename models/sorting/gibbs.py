"""Gibbs blocks for the mixture sorter, at any inverse temperature β, in O(NK) a sweep."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ...inference import Block, draws
from ...inference.program import temper
from ...inference.runtime import Values
from . import conjugate
from .clusters import Clusters, at, background_log_densities, pick
from .moments import Basis, Moments, origin_of

if TYPE_CHECKING:
    from .mixture import MixtureSorter


def blocks(model: MixtureSorter, features: Array, beta: Any) -> list[Block]:
    """The blocks that are valid for the model's priors."""
    events, exact = _Events(model, features, beta), conjugate.conjugate_sites(model)
    candidates = [
        Block(("label",), events.draw_labels),
        Block(tuple(name for name in conjugate.WEIGHT_SITES if name in exact), events.draw_weights),
        Block(("df",) if "df" in exact else (), events.draw_df),
        Block(tuple(name for name in ("center", "cov") if name in exact), events.draw_shapes),
    ]
    return [block for block in candidates if block.sites]


def pointwise(model: MixtureSorter, features: Array) -> Callable[[Values], Values]:
    """Each event's log density with its label summed out."""
    events = _Events(model, features, 1.0)

    def log_likelihood(values: Values) -> Values:
        return {"features": jnp.where(events.present, jax.nn.logsumexp(events.log_joint(values), axis=0), jnp.nan)}

    return log_likelihood


class _Events:
    """The data in the form that every block needs, computed once for many sweeps."""

    def __init__(self, model: MixtureSorter, features: Array, beta: Any) -> None:
        self.model, self.beta, self.size = model, beta, features.shape[1]
        self.exact = conjugate.conjugate_sites(model)
        self.basis = Basis.of(origin_of(features), model.covariance)
        self.products, self.present = self.basis.expand(features)
        self.background = background_log_densities(features, model.bounds, model.noise)

    def log_joint(self, values: Values) -> Array:
        """log wₖ + β log fₖ(xₙ), (components, N)."""
        clusters, weights = at(self.model, values, self.size)
        densities = jnp.concatenate([clusters.log_densities(*self.distances(clusters)), self.background])
        return jnp.log(weights)[:, None] + temper(jnp.where(self.present, densities, 0.0), self.beta)

    def distances(self, clusters: Clusters) -> tuple[Array, Array]:
        coefficients, log_det = self.basis.coefficients(clusters)
        return jnp.maximum(coefficients @ self.products, 0.0), log_det

    def draw_labels(self, key: Array, values: Values) -> Values:
        return {"label": draws.categorical(key, self.log_joint(values))}

    def draw_weights(self, key: Array, values: Values) -> Values:
        """Dirichlet and beta draws, all from one set of gamma draws."""
        n_components = len(at(self.model, values, self.size)[1])
        counts = jnp.sum(jnp.arange(n_components)[:, None] == values["label"], axis=1, dtype=float)
        masses = {
            name: conjugate.concentration(getattr(self.model, name)) + conjugate.weight_counts(self.model, name, counts)
            for name in conjugate.WEIGHT_SITES
            if name in self.exact
        }
        shares = dict(zip(masses, draws.dirichlets(key, list(masses.values())), strict=True))
        return {name: share if name == "proportion" else share[0] for name, share in shares.items()}

    def draw_df(self, key: Array, values: Values) -> Values:
        """A slice step on log df, with the scales summed out: given them, df could hardly move."""
        clusters, _ = at(self.model, values, self.size)
        in_unit = self.present & (values["label"] < len(clusters.center))
        distances = pick(self.distances(clusters)[0], values["label"])

        def log_density(log_df: Array) -> Array:
            df = jnp.exp(log_df)
            densities = dataclasses.replace(clusters, df=df).log_densities(distances, jnp.zeros(()))
            prior = conjugate.supported_log_prob(self.model.df, df) + log_df
            return prior + self.beta * jnp.where(in_unit, densities, 0.0).sum()

        return {"df": jnp.exp(draws.slice_step(key, log_density, jnp.log(values["df"]), width=2.0))}

    def draw_shapes(self, key: Array, values: Values) -> Values:
        """Draw the Student scales, then the centers, then the covariances, and forget the scales.

        (df + δ)^(−β(df + D)/2) is the integral over a scale u ~ Gamma(β(df + D)/2, (df + δ)/2), and given
        u an event counts as a normal one with weight u.
        """
        scale_key, stretch_key, center_key, cov_key = jax.random.split(key, 4)
        clusters, _ = at(self.model, values, self.size)
        member = self.present & (jnp.arange(len(clusters.center))[:, None] == values["label"])
        counts, weights = self.beta * member.sum(axis=1, dtype=float), self.beta
        if (df := clusters.df) is not None:
            distances = pick(self.distances(clusters)[0], values["label"])
            weights = draws.gamma(scale_key, self.beta * (df + self.size) / 2, distances.shape) * 2 / (df + distances)
        moments = self.basis.moments(jnp.where(member, weights, 0.0) @ self.products.T)
        new = {}
        if df is not None and "cov" in self.exact:
            clusters, moments = self.stretch(stretch_key, clusters, moments, counts)
        if "center" in self.exact:
            precision, shift = conjugate.center_law(self.model.center, clusters, moments, self.basis.origin)
            root = jnp.linalg.cholesky(precision)
            whitened = solve_triangular(root, shift[..., None], lower=True)
            whitened += jax.random.normal(center_key, whitened.shape)
            new["center"] = self.basis.origin + solve_triangular(root, whitened, lower=True, trans=1)[..., 0]
        if "cov" in self.exact:
            shape = clusters.cov.shape
            scatter = moments.scatter(new.get("center", clusters.center) - self.basis.origin)
            count, spread = conjugate.like_cov(scatter, counts, shape)
            prior_df, prior_scale = conjugate.covariance_prior_terms(self.model.cov, shape)
            if len(shape) == 3:
                new["cov"] = draws.inverse_wishart(cov_key, prior_df + count, prior_scale + spread)
            else:
                new["cov"] = (prior_scale + spread) / (2 * draws.gamma(cov_key, (prior_df + count) / 2))
        return new

    def stretch(self, key: Array, clusters: Clusters, moments: Moments, counts: Array) -> tuple[Clusters, Moments]:
        """Multiply each unit's scales and covariance by one factor c, by a Metropolis step.

        That leaves cov/u, and so the likelihood, as it was. Without it the two pin each other, and the
        size of a heavy-tailed cluster mixes slowly (Liu and Wu 1999). The density of t = log c is
        exp(a t − b eᵗ − g e⁻ᵗ), and the proposal is the normal law fitted at its mode.
        """
        prior_df, prior_scale = conjugate.covariance_prior_terms(self.model.cov, clusters.cov.shape)
        if clusters.cov.ndim == 3:
            whitener, _ = clusters.whiteners()
            shrink, trace = prior_df * self.size, jnp.sum((whitener @ prior_scale) * whitener, axis=(1, 2))
        else:
            shrink, trace = prior_df.sum(axis=1), jnp.sum(prior_scale / clusters.cov, axis=1)
        a, b, g = (counts * clusters.df - shrink) / 2, clusters.df * moments.total / 2, trace / 2
        curvature = jnp.sqrt(a**2 + 4 * b * g)
        mode = jnp.log(jnp.where(a > 0, (a + curvature) / (2 * b), 2 * g / (curvature - a)))

        def log_weight(t: Any) -> Array:
            return a * t - b * jnp.exp(t) - g * jnp.exp(-t) + 0.5 * curvature * (t - mode) ** 2

        uniform = jax.random.uniform(key, (2, len(a)), minval=1e-300)
        proposal = mode + jax.scipy.special.ndtri(uniform[0]) / jnp.sqrt(curvature)
        factor = jnp.where(jnp.log(uniform[1]) < log_weight(proposal) - log_weight(0.0), jnp.exp(proposal), 1.0)
        cov, moments = jax.tree.map(lambda x: x * factor.reshape(-1, *[1] * (x.ndim - 1)), (clusters.cov, moments))
        return dataclasses.replace(clusters, cov=cov), moments
