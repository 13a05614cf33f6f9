"""The hierarchical sorter's Gibbs sweep and EM steps, which are those of a flat mixture of all the components."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import xlogy

from ....inference import Block, Kernel, Relaxation
from ....inference.em.steps import UNRELAXED
from ....inference.numerics import draws
from ....inference.numerics.runtime import Values, pytree
from ....inference.program.binding import temper
from ...core.fields import is_family
from ..conjugate import concentration
from ..moments import origin_of
from . import shapes
from .shapes import ShapeModel


class HierarchicalKernel(Kernel):
    """Draws the components, then the conjugate weights, and then the shapes' conjugate sites."""

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        model, origin = self.model, origin_of(data["features"])

        def draw(key: Array, values: Values) -> Values:
            label_key, scale_key, shape_key, weight_key = jax.random.split(key, 4)
            values = model.filled(values, len(origin))
            scored = shapes.Scored(model, values, data["features"], origin)
            joint = jnp.log(component_weights(values))[:, None] + temper(scored.log_densities, beta)
            new = {"component": draws.recategorise(label_key, joint, values["component"])}
            masses = _masses(model, jnp.sum(jnp.arange(len(joint))[:, None] == new["component"], axis=1), 0.0)
            for index, (name, mass) in enumerate(masses.items()):
                shares = jax.nn.softmax(draws.log_gamma(jax.random.fold_in(weight_key, index), mass))
                new[name] = _as_site(name, jnp.clip(shares, jnp.finfo(float).tiny, 1 - jnp.finfo(float).epsneg))
            stats = scored.drawn(scale_key, new["component"], beta)
            return new | shapes.update(model, values, stats, origin, shape_key)

        return [Block(("component", *_conjugate_weights(model), *model.exact_sites), draw)]

    def pointwise(self, data: Values) -> Callable[[Values], Values]:
        model, origin = self.model, origin_of(data["features"])

        def log_likelihood(values: Values) -> Values:
            values = model.filled(values, len(origin))
            scored = shapes.Scored(model, values, data["features"], origin)
            terms = jax.nn.logsumexp(jnp.log(component_weights(values))[:, None] + scored.log_densities, axis=0)
            return {"features": jnp.where(scored.present, terms, jnp.nan)}

        return log_likelihood


def component_weights(values: Values) -> Array:
    """(K P + 1), the prior probability of each component."""
    units = (1 - values["outlier_share"]) * values["proportion"][:, None] * values["share"]
    return jnp.append(units, values["outlier_share"])


def _conjugate_weights(model: ShapeModel) -> tuple[str, ...]:
    families = {"proportion": dist.Dirichlet, "share": dist.Dirichlet, "outlier_share": dist.Beta}
    return tuple(name for name, family in families.items() if is_family(getattr(model, name), family))


def _masses(model: ShapeModel, counts: Array, toll: float | None) -> Values:
    """What each conjugate weight splits: its counts, and its prior's less `toll` unless that is None."""
    table = counts[:-1].reshape(-1, model.depth)
    split = {"proportion": table.sum(axis=1), "share": table, "outlier_share": jnp.stack([counts[-1], table.sum()])}
    return {
        name: split[name] + (0.0 if toll is None else concentration(getattr(model, name)) - toll)
        for name in _conjugate_weights(model)
    }


def _as_site(name: str, shares: Array) -> Array:
    return shares[0] if name == "outlier_share" else shares


class HierarchicalStats(NamedTuple):
    """What the M-step needs, with the relaxation's powers in it."""

    shapes: shapes.ShapeStats
    counts: Array  # of every component


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class HierarchicalSteps(shapes.ShapeSteps):
    """Exact EM, as for a flat mixture of all the components."""

    @property
    def closed_form(self) -> tuple[str, ...]:
        return (*_conjugate_weights(self.model), *self.model.exact_sites)

    def expect(self, params: Values, relaxation: Relaxation) -> tuple[HierarchicalStats, Array]:
        scored, joint = self._joint(params, relaxation)
        weights = jax.nn.softmax(joint, axis=0) * scored.present
        stats = HierarchicalStats(
            scored.expected(relaxation.likelihood * weights[:-1]), relaxation.prior * weights.sum(1)
        )
        return stats, jnp.sum(scored.present * jax.nn.logsumexp(joint, axis=0))

    def expected_log_likelihood(self, params: Values, stats: HierarchicalStats) -> Array:
        values = self.model.filled(params, len(self.origin))
        features = shapes.expected_log_density(self.model, values, stats.shapes, self.origin)
        return features + xlogy(stats.counts, component_weights(values)).sum()

    def maximize(self, params: Values, stats: HierarchicalStats) -> Values:
        values = self.model.filled(params, len(self.origin))
        new = shapes.update(self.model, values, stats.shapes, self.origin, None, self.use_prior)
        for name, mass in _masses(self.model, stats.counts, 1.0 if self.use_prior else None).items():
            mass = jnp.maximum(mass, 1e-12)  # NumPyro's Dirichlet density is NaN at 0
            new[name] = _as_site(name, mass / mass.sum(axis=-1, keepdims=True))
        return new

    def latents(self, params: Values) -> Values:
        return shapes.label_latents(self.model, jax.nn.softmax(self._joint(params, UNRELAXED)[1], axis=0).T)

    def merged(self, old: HierarchicalStats, new: HierarchicalStats, decay: Any) -> HierarchicalStats:
        return HierarchicalStats(
            old.shapes.merged(new.shapes, decay, self.model.depth), decay * old.counts + new.counts
        )

    def _joint(self, params: Values, relaxation: Relaxation) -> tuple[shapes.Scored, Array]:
        values = self.model.filled(params, len(self.origin))
        scored = shapes.Scored(self.model, values, self.program.data["features"], self.origin)
        prior = relaxation.prior * jnp.log(component_weights(values))
        return scored, prior[:, None] + relaxation.likelihood * scored.log_densities
