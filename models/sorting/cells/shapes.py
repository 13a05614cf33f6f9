"""The features of a unit that has several shapes: their law, their statistics and their exact updates.

A `component` numbers the K × P shapes unit by unit, and then the outliers.
"""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma

from ....inference import OnlineSteps
from ....inference.numerics import draws
from ....inference.numerics.runtime import Values, numpy_for
from ...core.fields import Field, is_family, site
from ...core.frozen import unlisted
from ...core.model import Model
from .. import conjugate
from ..clusters import Clusters, background_log_densities, pick
from ..defaults import IN_WORDS, covariance_prior, data_scales
from ..em import df_term, kept_share
from ..moments import Basis, Moments
from .trains import Layout


def optional() -> Any:
    """A field that has a default, and is given by name."""
    return dataclasses.field(default=None, kw_only=True)


class ShapeModel(Model):
    """K units of P shapes. A unit's shapes lie around its center, and share its covariance.

    With one shape there is no `template` or `spread`, and the shape is the center.
    """

    center: Field = optional()
    spread: Field = optional()
    cov: Field = optional()
    df: Field = optional()
    bounds: Field = optional()
    first_clusters: Any = unlisted()

    defaults: ClassVar = {name: IN_WORDS[name] for name in ("center", "bounds")} | {
        "cov": "~ inverse Wishart, worth a few events of the data's local variance",
        "df": "= 10",
    }
    shrinkage: ClassVar[float] = 0.0
    """The share of a spike's size by which the default `spread` lets its shapes differ, beyond their own width."""

    @property
    def size(self) -> Any:
        """K, or None while it is open."""
        raise NotImplementedError

    @property
    def depth(self) -> int:
        """P."""
        raise NotImplementedError

    @property
    def has_size(self) -> bool:
        return self.size is not None

    def starting_from(self, clusters: Any) -> Self:
        """This model, with its start and any open size to be made from `clusters` (N), where −1 is no cluster."""
        return self._with(first_clusters=np.asarray(clusters))

    def with_kinds(self, kinds: tuple[str, ...]) -> Self:
        """This model with a unit for each group of clusters, where `kinds` are those that would suit them."""
        return self._with(n_units=len(kinds))

    def in_order(self, order: Any) -> Self:
        """This model for a posterior whose units have been put in `order`."""
        return self

    def site_shapes(self, n_features: int) -> dict[str, tuple[int, ...]]:
        """The shape of each field that may be a site."""
        if self.size is None:
            raise ValueError(
                f"{type(self).__name__} needs its units to run as a program. Give them, or use fit(...).model."
            )
        shapes = {"center": (self.size, n_features), "spread": (n_features,), "df": ()}
        return {name: shape for name, shape in shapes.items() if self._uses(name)} | {
            "cov": (self.size, n_features, n_features)
        }

    def sites(self, n_features: int) -> Values:
        """Run every continuous site, inside the program."""
        values = {name: site(name, getattr(self, name), shape) for name, shape in self.site_shapes(n_features).items()}
        if self.depth > 1:
            law = dist.Normal(values["center"][:, None], values["spread"]).expand((self.size, self.depth, n_features))
            values["template"] = numpyro.sample("template", law.to_event(3))
        return values

    def filled(self, params: Values, n_features: int) -> Values:
        """`params`, and the fixed fields beside them."""
        xp, shapes = numpy_for(params, self), self.site_shapes(n_features)
        return params | {n: xp.broadcast_to(params.get(n, getattr(self, n)), shape) for n, shape in shapes.items()}

    def clusters(self, values: Values) -> Clusters:
        """The components, at `filled` values."""
        means = jnp.reshape(values["template" if self.depth > 1 else "center"], (self.size * self.depth, -1))
        return Clusters(means, jnp.repeat(values["cov"], self.depth, axis=0), values["df"], self.bounds, False)

    def resolve(self, data: Values) -> Self:
        names = [name for name in ("center", "spread", "cov", "df", "bounds") if self._uses(name)]
        if not (wanted := [name for name in names if getattr(self, name) is None]):
            return self
        xp, scales = numpy_for(data["features"]), data_scales(data["features"])
        margin = xp.sqrt(scales.local_variance)
        fields = {
            "center": dist.Normal(scales.mean, 2 * xp.sqrt(scales.variance)),
            "spread": xp.sqrt(4 * scales.local_variance + self.shrinkage**2 * (scales.mean**2 + scales.variance)),
            "cov": covariance_prior(scales.local_variance, "full"),
            "df": np.float64(10.0),
            "bounds": xp.stack([scales.low - margin, scales.high + margin]),
        }
        return self._with(**{name: fields[name] for name in wanted})

    @property
    def exact_sites(self) -> tuple[str, ...]:
        """Those of the features' sites whose priors are conjugate."""
        usable = {
            "template": self.depth > 1,
            "center": is_family(self.center, dist.Normal, dist.MultivariateNormal),
            "cov": is_family(self.cov, dist.InverseWishart),
        }
        return tuple(name for name, is_usable in usable.items() if is_usable)

    def _uses(self, field: str) -> bool:
        return field != "spread" or self.depth > 1


class CellModel(ShapeModel):
    """Units whose spike trains are sparse HMMs too."""

    @property
    def layout(self) -> Layout:
        """The cells' moves."""
        raise NotImplementedError


class ShapeStats(NamedTuple):
    """By shape, sums over events of the responsibilities r, and of Student's scales u."""

    counts: Array  # Σ r
    moments: Moments  # weighted by r u
    scale_terms: Array  # Σ r (E log u − E u)

    def merged(self, new: ShapeStats, decay: Any, depth: int) -> ShapeStats:
        """These faded, and `new` added. A unit's shapes fade together."""
        share = jnp.repeat(kept_share(self.counts.reshape(-1, depth).sum(axis=1), decay), depth)
        return jax.tree.map(lambda old, added: (share * old.T).T + added, self, new)


@dataclasses.dataclass(frozen=True, eq=False)
class ShapeSteps(OnlineSteps):
    """EM for a model whose units have several shapes. Moments are taken about `origin` (D)."""

    origin: Array

    hottest: ClassVar = 0.3  # any hotter, and units with free covariances melt into each other for good

    @property
    def n_labels(self) -> tuple[int, int]:
        return self.model.size, self.model.size + 1


class Scored:
    """Events (N, D) under the components of a model at `filled` values. A missing event scores 0 under all."""

    def __init__(self, model: ShapeModel, values: Values, features: Array, origin: Array) -> None:
        self.basis, self.clusters = Basis.of(origin, "full"), model.clusters(values)
        self.products, self.present = self.basis.expand(features)
        coefficients, log_det = self.basis.coefficients(self.clusters)
        self.distances = jnp.maximum(coefficients @ self.products, 0.0)
        outliers = background_log_densities(features, self.clusters.bounds, noise=False)
        densities = [self.clusters.log_densities(self.distances, log_det), outliers]
        self.log_densities = jnp.where(self.present, jnp.concatenate(densities), 0.0)  # (K P + 1, N)

    def expected(self, weights: Array) -> ShapeStats:
        """The statistics under responsibilities (K P, N), which include any inverse temperature."""
        df, size, weights = self.clusters.df, len(self.basis.origin), weights * self.present
        scale = (df + size) / (df + self.distances)
        log_scale = digamma((df + size) / 2) + jnp.log(2 / (df + self.distances))
        moments = self.basis.moments((weights * scale) @ self.products.T)
        return ShapeStats(weights.sum(axis=1), moments, jnp.sum(weights * (log_scale - scale), axis=1))

    def drawn(self, key: Array, component: Array, beta: Any) -> ShapeStats:
        """The statistics of one labelling, with each event's scale drawn at inverse temperature `beta`."""
        df, size = self.clusters.df, len(self.basis.origin)
        member = self.present & (jnp.arange(len(self.distances))[:, None] == component)
        scale = draws.gamma(key, beta * (df + size) / 2, component.shape) * 2 / (df + pick(self.distances, component))
        moments = self.basis.moments(jnp.where(member, scale, 0.0) @ self.products.T)
        return ShapeStats(beta * member.sum(axis=1), moments, jnp.zeros(len(member)))


def expected_log_density(model: ShapeModel, values: Values, stats: ShapeStats, origin: Array) -> Array:
    """The features' part of Q, up to a constant."""
    clusters = model.clusters(values)
    whitener, log_det = clusters.whiteners()
    misfit = jnp.sum((whitener @ stats.moments.scatter(clusters.center - origin)) * whitener)
    return df_term(clusters.df, stats.counts.sum(), stats.scale_terms.sum()) - (stats.counts @ log_det + misfit) / 2


def update(
    model: ShapeModel, values: Values, stats: ShapeStats, origin: Array, key: Array | None, use_prior: bool = True
) -> Values:
    """Move each of `exact_sites` in turn: to its conditional mode, or with a `key` by a Gibbs step."""
    names, values = model.exact_sites, dict(values)
    keys: Values = {name: None if key is None else jax.random.fold_in(key, index) for index, name in enumerate(names)}
    n_units, size = values["center"].shape

    def move(name: str, prior: Any, clusters: Clusters, moments: Moments) -> None:
        old = clusters.center - origin
        precision, shift = conjugate.center_law(prior, clusters, moments, origin)
        if keys[name] is not None:
            new = draws.overrelax_normal(keys[name], old, precision, shift)
        elif use_prior:
            new = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(precision), True), shift[..., None])[..., 0]
        else:
            new = jnp.where(moments.total[:, None] > 1e-12, moments.first / moments.total[:, None], old)
        values[name] = (origin + new).reshape(values[name].shape)

    clusters, moments = model.clusters(values), stats.moments
    if "template" in names:
        move("template", dist.Normal(jnp.repeat(values["center"], model.depth, 0), values["spread"]), clusters, moments)
        # To its center, a unit's shapes are P events of covariance spread².
        clusters = Clusters(values["center"], jnp.tile(values["spread"] ** 2, (n_units, 1)), None, None, False)
        moments = Moments(jnp.full(n_units, model.depth), jnp.sum(values["template"] - origin, axis=1), moments.second)
    if "center" in names:
        move("center", model.center, clusters, moments)
    if "cov" in names:
        scatter = stats.moments.scatter(model.clusters(values).center - origin).reshape(n_units, -1, size, size).sum(1)
        count = stats.counts.reshape(n_units, -1).sum(axis=1)
        df, scale = conjugate.covariance_prior_terms(model.cov, scatter.shape)
        if keys["cov"] is not None:
            values["cov"] = draws.overrelax_inverse_wishart(keys["cov"], values["cov"], df + count, scale + scatter)
        elif use_prior:
            values["cov"] = (scale + scatter) / (df + count + size + 1)[:, None, None]
        else:
            values["cov"] = jnp.where(count[:, None, None] > 1e-12, scatter / count[:, None, None], values["cov"])
    return {name: values[name] for name in names}


def label_of(model: ShapeModel, component: Array) -> Array:
    """Record each event's unit, with K for an outlier."""
    return numpyro.deterministic("label", (component // model.depth).astype(jnp.int16))


def label_latents(model: ShapeModel, probabilities: Array) -> Values:
    """A fit's `latents`, from the probabilities (N, K P + 1) of the components."""
    units = probabilities[:, :-1].reshape(len(probabilities), -1, model.depth).sum(axis=2)
    return {"component": probabilities, "label": jnp.concatenate([units, probabilities[:, -1:]], axis=1)}
