"""Pairwise priors: p(phase) ∝ Π ψ(phase[i], phase[j]) over the edges. `potentials` has the functions ψ."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...inference.numerics.circle import TURN, quick_units, to_angles, to_units
from ..core.fields import is_prior
from .base import MapPrior
from .graph import Graph
from .laws import Angles


class Potential(MapPrior):
    """A function ψ of two neighbours."""

    if TYPE_CHECKING:  # as a field here, it would come first in every subclass
        coupling: Any

    @property
    def sweeps_per_update(self) -> int:
        """How many times `update` draws every angle."""
        return 1

    def log_weight(self, first: Array, second: Array, lengths: Any) -> Array:
        """log ψ of unit vectors, on edges of `lengths`."""
        raise NotImplementedError

    def turns(self, uniform: Array) -> Array:
        """Random angles, as likely as their negatives, by which a whole map can turn with no change of density."""
        return TURN * uniform

    def update(self, key: Array, graph: Graph, units: Array, data: Array) -> Array:
        """Move the unit vectors, keeping Π ψ · exp(Σ data · units)."""
        raise NotImplementedError

    def expected(self, key: Array, graph: Graph, units: Array, data: Array) -> Array:
        """Each unit vector's mean given its surroundings, whose average is a Rao-Blackwellised estimate."""
        raise NotImplementedError

    def log_forest(self, graph: Graph) -> Array:
        """log ∫ Π ψ on a graph with no loop."""
        raise NotImplementedError

    def draw_forest(self, key: Array, graph: Graph) -> Array:
        """An exact draw of its unit vectors."""
        raise NotImplementedError

    def law(self, graph: Graph, period: float) -> PairField:
        return PairField(self, graph, period)

    def is_normalised(self, graph: Graph) -> bool:
        return not graph.has_loops


class PairField(Angles):
    """p(angles) ∝ Π ψ over the edges of a `Graph`, for a potential whose fields are all fixed.

    On a graph with loops, `log_prob` lacks the normaliser, which depends on those fields, so it refuses to be
    differentiated in them. And `sample` is by MCMC there, for a number of sweeps that grows with the map's width.
    """

    pytree_data_fields = ("potential", "graph")

    def __init__(self, potential: Potential, graph: Graph, period: float = TURN) -> None:
        if open_ := [name for name, field in potential.fields().items() if field is None or is_prior(field)]:
            raise ValueError(f"PairField needs a potential with fixed fields, but {open_[0]} has no value.")
        self.potential, self.graph, self.period = potential, graph, period
        super().__init__((), graph.shape, validate_args=False)

    @property
    def normalised(self) -> bool:
        """Whether `log_prob` has every constant, and `sample` is exact."""
        return not self.graph.has_loops

    def log_prob(self, value: Array) -> Array:
        return self.log_weight(value) - self.log_normaliser()

    def log_normaliser(self) -> Array:
        """log ∫ Π ψ; or with loops 0, whose gradient is refused."""
        return self.potential.log_forest(self.graph) if self.normalised else _unknown_normaliser(self.potential)

    def log_weight(self, value: Array) -> Array:
        """log Π ψ, per unit of the angles."""
        units = quick_units(value.reshape(*value.shape[: value.ndim - self.event_dim], -1) / self.period)
        total = jnp.zeros(units.shape[1:-1]) - self.graph.n_sites * math.log(self.period / TURN)
        for links in self.graph.links:
            total += jnp.sum(links.present * self.potential.log_weight(*links.ends(units), links.lengths), axis=-1)
        return total

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return to_angles(_prior_draws(keys, self.potential, self.graph), self.period).reshape(self.shape(sample_shape))

    def settle(self, key: Array, angles: Any, n_sweeps: int) -> Array:
        """Where `n_sweeps` of the prior's own sampler take `angles`."""
        units = _settle(key, self.potential, self.graph, to_units(jnp.ravel(angles), self.period), n_sweeps)
        return to_angles(units, self.period).reshape(self.event_shape)


class PairWeights(PairField):
    """The same law for a method that allows for the normaliser itself, and so may differentiate without it."""

    def log_normaliser(self) -> Array:
        return super().log_normaliser() if self.normalised else jnp.zeros(())


@jax.custom_jvp
def _unknown_normaliser(potential: Potential) -> Array:
    return jnp.zeros(())


@_unknown_normaliser.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "A field of the potential is being inferred, but on a graph with loops the normaliser of the potential is "
        "unknown, and the smoothness would run away. Fix the field, or learn it by neuropyro.fit of a VonMisesMap."
    )


@jax.jit
def _prior_draws(keys: Array, potential: Potential, graph: Graph) -> Array:
    def draw(key: Array) -> Array:
        if not graph.has_loops:
            return potential.draw_forest(key, graph)
        # Order melts within a few sweeps, but disorder would freeze into pinwheels that take very long to go.
        level, n_sweeps = to_units(jnp.zeros(graph.n_sites)), 10 * math.isqrt(graph.n_sites)
        # Hops and turns come once an update, however many sweeps it has, so a small map still gets its share.
        n_updates = max(n_sweeps // potential.sweeps_per_update, min(n_sweeps, 30))
        return _settle(key, potential, graph, level, n_updates)

    return jax.vmap(draw, out_axes=1)(keys)


@jax.jit
def _settle(key: Array, potential: Potential, graph: Graph, units: Array, n_updates: Any) -> Array:
    key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")  # the fastest

    def update(index: Array, units: Array) -> Array:
        return potential.update(jax.random.fold_in(key, index), graph, units, jnp.zeros_like(units))

    return jax.lax.fori_loop(0, n_updates, update, units)
