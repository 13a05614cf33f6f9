"""EM for the mixture sorter (Sahani 1999, §5.8.2; Shoham et al. 2003, eqs. 6–9)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln, xlogy

from ...inference import OnlineSteps, Program, Relaxation
from ...inference.em.steps import UNRELAXED
from ...inference.gibbs.slice_sampling import log_prior_within
from ...inference.numerics.runtime import Values, pytree
from ..core.fields import expanded
from . import conjugate
from .clusters import Clusters, background_log_densities
from .moments import Basis, Moments, origin_of

_CHUNK_ENTRIES = 400_000  # of Φ at a time: large enough for threaded products, small enough to stay in cache
_DF_RANGE = (0.01, 1e6)
_LEAST_KEPT = 30.0  # events of a unit that forgetting leaves


class Stats(NamedTuple):
    """Sums over events of the responsibilities r, and of the scales u of Student units."""

    counts: Array  # Σ r, for every component
    moments: Moments  # weighted by r u
    scale_term: Array  # Σ r (E log u − E u)
    relaxation: Relaxation


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class MixtureSteps(OnlineSteps):
    """One pass over the events in chunks, so that memory does not grow with N × K."""

    origin: Array
    toll: Any  # events that each unit forfeits in the M-step of `proportion`, for competitive elimination

    @classmethod
    def of(cls, program: Program, use_prior: bool, toll: float = 0.0) -> MixtureSteps:
        """The steps of a program whose function is a resolved `MixtureSorter`."""
        return cls(program, use_prior, origin_of(program.data["features"]), np.float64(toll))

    @property
    def closed_form(self) -> tuple[str, ...]:
        return conjugate.conjugate_sites(self.model)

    @property
    def n_labels(self) -> tuple[int, int]:
        n_units = self.model.n_units or 0
        return n_units, n_units + (self.model.outliers or self.model.noise)

    def expect(self, params: Values, relaxation: Relaxation) -> tuple[Stats, Array]:
        clusters, basis = self._at(params)[0], self._basis
        n_units, size = clusters.center.shape

        def sums(chunk: _Chunk) -> tuple[Array, ...]:
            weights = chunk.responsibility[:n_units]
            scale_term = jnp.zeros(())
            if (df := clusters.df) is not None:
                scale = (df + size) / (df + chunk.distances)
                log_scale = digamma((df + size) / 2) + jnp.log(2.0) - jnp.log(df + chunk.distances)
                scale_term, weights = jnp.sum(weights * (log_scale - scale)), weights * scale
            return (
                chunk.responsibility.sum(axis=1),
                weights @ chunk.products.T,
                scale_term,
                chunk.log_evidence.sum(),
            )

        parts = self._over_chunks(params, relaxation, sums, count_once=True)
        counts, moments, scale_term, log_likelihood = (part.sum(axis=0) for part in parts)
        return Stats(counts, basis.moments(moments), scale_term, relaxation), log_likelihood

    def expected_log_likelihood(self, params: Values, stats: Stats) -> Array:
        clusters, weights = self._at(params)
        counts, (whitener, log_det) = stats.counts[: len(clusters.center)], clusters.whiteners()
        scatter = stats.moments.scatter(clusters.center - self.origin)
        likelihood = -0.5 * (counts @ log_det + jnp.sum((whitener @ scatter) * whitener))
        if clusters.df is not None:
            likelihood += df_term(clusters.df, counts.sum(), stats.scale_term)
        return stats.relaxation.prior * xlogy(stats.counts, weights).sum() + stats.relaxation.likelihood * likelihood

    def maximize(self, params: Values, stats: Stats) -> Values:
        """Conditional maximisation: the weights, the centers given `cov`, `cov` given those, and `df`."""
        clusters, beta = self._at(params)[0], stats.relaxation.likelihood
        counts = beta * stats.counts[: len(clusters.center)]
        moments = jax.tree.map(lambda moment: beta * moment, stats.moments)
        new = {
            name: self._weights(name, params[name], stats.relaxation.prior * stats.counts)
            for name in conjugate.WEIGHT_SITES
            if name in self.closed_form
        }
        if "center" in self.closed_form:
            new["center"] = self._center(clusters, moments)
        if "cov" in self.closed_form:
            new["cov"] = self._cov(params["cov"], new.get("center", clusters.center), counts, moments)
        if "df" in self.closed_form:
            new["df"] = self._df(params["df"], counts.sum(), beta * stats.scale_term)
        return new

    def log_prior(self, params: Values) -> Array:
        total = jnp.zeros(())
        for name in self.sites:
            prior, value = (
                expanded(getattr(self.model, name), jnp.shape(params[name])),
                jnp.asarray(params[name]),
            )
            # NumPyro's Dirichlet density is NaN at 0, where an empty unit lies.
            inner = jnp.maximum(value, jnp.finfo(value.dtype).tiny) if name == "proportion" else value
            density = prior.log_prob(inner) if self.use_prior else 0.0
            # A Cholesky factor already turns the likelihood NaN, and the check would cost an eigensolve.
            total += density if value.ndim == 3 else jnp.where(prior.support(value), density, -jnp.inf)
        return total

    def latents(self, params: Values) -> Values:
        n_units = self.model.n_units or 0

        def probabilities(chunk: _Chunk) -> Array:
            units, background = jnp.split(chunk.responsibility, [n_units])
            return (jnp.concatenate([units, background.sum(0, keepdims=True)]) if len(background) else units).T

        return {"label": self._by_event(self._over_chunks(params, UNRELAXED, probabilities))}

    def merged(self, old: Stats, new: Stats, decay: Any) -> Stats:
        n_units = len(old.moments.total)
        share = jnp.where(jnp.arange(len(old.counts)) < n_units, kept_share(old.counts, decay), decay)
        counts, units = share * old.counts, share[:n_units]
        moments = jax.tree.map(lambda past, added: (units * past.T).T + added, old.moments, new.moments)
        scale_term = old.scale_term * counts[:n_units].sum() / old.counts[:n_units].sum() + new.scale_term
        return Stats(counts + new.counts, moments, scale_term, old.relaxation)

    def assignments(self, params: Values, relaxation: Relaxation) -> tuple[Array, Array, Array]:
        """Each event's responsibilities (N, K), squared distances (N, K) and log density (N)."""
        n_units = self.model.n_units

        def collect(chunk: _Chunk) -> tuple[Array, Array, Array]:
            return chunk.responsibility[:n_units].T, chunk.distances.T, chunk.log_evidence

        return jax.tree.map(self._by_event, self._over_chunks(params, relaxation, collect))

    @property
    def _basis(self) -> Basis:
        return Basis.of(self.origin, self.model.covariance)

    def _at(self, params: Values) -> tuple[Clusters, Array]:
        return self.model.clusters(params, len(self.origin))

    def _over_chunks(
        self,
        params: Values,
        relaxation: Relaxation,
        reduce: Callable[[_Chunk], Any],
        count_once: bool = False,
    ) -> Any:
        """Stack `reduce` over equal chunks. The last overlaps the one before, to avoid a padded copy.

        With `count_once`, repeated and missing events have no responsibility. Without, a missing event's
        responsibilities are the label's prior.
        """
        features, basis, (clusters, weights) = self.program.data["features"], self._basis, self._at(params)
        coefficients, log_det = basis.coefficients(clusters)
        n_chunks = -(-len(features) // max(_CHUNK_ENTRIES // len(basis.rows), 256))
        size = -(-len(features) // n_chunks)

        @jax.checkpoint
        def visit(start: Array) -> Any:
            first = jnp.minimum(start, len(features) - size)
            events = jax.lax.dynamic_slice_in_dim(features, first, size)
            products, present = basis.expand(events)
            distances = jnp.maximum(coefficients @ products, 0.0)
            background = background_log_densities(events, clusters.bounds, clusters.noise)
            densities = jnp.concatenate([clusters.log_densities(distances, log_det), background])
            joint = relaxation.prior * jnp.log(weights)[:, None] + relaxation.likelihood * jnp.where(
                present, densities, 0
            )
            peak = jax.lax.stop_gradient(joint.max(axis=0))
            odds = jnp.exp(joint - peak)
            total = odds.sum(axis=0)
            counted = present & (first + jnp.arange(size) >= start) if count_once else True
            return reduce(_Chunk(products, distances, odds * (counted / total), counted * (peak + jnp.log(total))))

        return jax.lax.map(visit, size * jnp.arange(n_chunks))

    def _by_event(self, chunks: Array) -> Array:
        rest = len(self.program.data["features"]) - (len(chunks) - 1) * chunks.shape[1]
        return jnp.concatenate([chunks[:-1].reshape(-1, *chunks.shape[2:]), chunks[-1, chunks.shape[1] - rest :]])

    def _weights(self, name: str, old: Array, counts: Array) -> Array:
        mass = conjugate.weight_counts(self.model, name, counts)
        if self.use_prior:
            mass += conjugate.concentration(getattr(self.model, name)) - 1
        if name == "proportion":
            mass -= jnp.minimum(self.toll, mass.max() / 2)  # the largest unit always survives
        mass = jnp.maximum(mass, 0.0)
        shares = mass / mass.sum()
        return jnp.where(mass.sum() > 0, shares if name == "proportion" else shares[0], old)

    def _center(self, clusters: Clusters, moments: Moments) -> Array:
        if not self.use_prior:
            total = moments.total[:, None]
            return jnp.where(total > 0, self.origin + moments.first / total, clusters.center)
        precision, shift = conjugate.center_law(self.model.center, clusters, moments, self.origin)
        return (
            self.origin + jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(precision), True), shift[..., None])[..., 0]
        )

    def _cov(self, old: Array, center: Array, counts: Array, moments: Moments) -> Array:
        scatter = moments.scatter(center - self.origin)
        count, spread = conjugate.like_cov(scatter, counts, old.shape)
        full = old.ndim == 3
        if self.use_prior:
            df, scale = conjugate.covariance_prior_terms(self.model.cov, old.shape)
            divisor = df + count + (old.shape[-1] if full else 1) + 1
            return (scale + spread) / (divisor[:, None, None] if full else divisor)
        # A unit that has collapsed to rounding error has no maximum. NaN makes the driver stop and say so.
        pivots = jnp.diagonal(jnp.linalg.cholesky(spread), axis1=1, axis2=2) ** 2 if full else spread
        healthy = jnp.all(pivots > 1e-13 * jnp.diagonal(moments.second, axis1=1, axis2=2), axis=1)
        divisor = jnp.where(healthy, counts, jnp.nan).reshape(-1, *[1] * (old.ndim - 1))
        return jnp.where(counts.reshape(divisor.shape) > 0, spread / divisor, old)

    def _df(self, old: Array, count: Array, scale_term: Array) -> Array:
        """Zoom in on the maximum with a grid around the best value so far: safe for any prior."""
        prior: Any = self.model.df

        def zoom(level: Array, best: Array) -> Array:
            grid = best * jnp.exp(jnp.linspace(-2.0, 2.0, 17) / 8.0**level)
            log_prior = log_prior_within(prior, grid)
            if not self.use_prior:
                log_prior = jnp.where(jnp.isfinite(log_prior), 0.0, -jnp.inf)
            value = df_term(grid, count, scale_term) + log_prior
            allowed = (grid > _DF_RANGE[0]) & (grid < _DF_RANGE[1]) & ~jnp.isnan(value)
            value = jnp.where(allowed, value, -jnp.inf)
            return jnp.where(value.max() > value[8], grid[jnp.argmax(value)], best)

        return jax.lax.fori_loop(0, 8, zoom, old)


class _Chunk(NamedTuple):
    products: Array  # Φ
    distances: Array  # (K, n)
    responsibility: Array  # (components, n)
    log_evidence: Array  # (n)


def kept_share(counts: Array, decay: Any) -> Array:
    """How much of each unit's past to keep. A unit that pauses keeps some, or it would go back to its prior."""
    return jnp.clip(_LEAST_KEPT / jnp.maximum(counts, _LEAST_KEPT), decay, 1.0)


def df_term(df: Array, count: Array, scale_term: Array) -> Array:
    """E log p(scales | df), up to a constant: the scales are Gamma(df/2, df/2)."""
    return count * (df / 2 * jnp.log(df / 2) - gammaln(df / 2)) + df / 2 * scale_term
