"""A map's sweep, its start and its running means."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from ...inference import Block, Kernel
from ...inference.numerics.circle import dot, quick_turns, quick_units, to_angles, to_units
from ...inference.numerics.runtime import Values, compiled
from ...inference.numerics.splitmix import quick_key
from ..core.fields import is_prior
from . import field_moves, pinwheels
from .laws import FieldPhase
from .modes import Modes
from .pairwise import PairWeights


class MapKernel(Kernel):
    """For a pairwise potential, which has its own moves."""

    def law(self, name: str, law: dist.Distribution) -> dist.Distribution:
        return PairWeights(law.potential, law.graph, law.period) if name == "phase" else law

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        def draw(key: Array, values: Values) -> Values:
            model = self.model.at(values)
            units = quick_units(values["phase"].ravel() / model.period)
            units, hidden = self.update(quick_key(key), model, units, values, beta * model.pulls(data))
            return hidden | {"phase": model.period * quick_turns(units).reshape(model.graph.shape)}

        return [Block((*self.model.unkept, "phase"), draw)]

    def averaged(self, data: Values) -> Callable[[Array, Values], Values]:
        """Each site's Rao-Blackwellised unit vector, and on a lattice the pinwheels."""

        def statistics(key: Array, values: Values) -> Values:
            model, graph, phase = self.model.at(values), self.model.graph, values["phase"]
            units = quick_units(phase.ravel() / model.period)
            vector = self.expected(quick_key(key), model, units, values, model.pulls(data))
            found = {"phase_vector": vector.reshape(2, *graph.shape)}
            if graph.is_lattice and min(graph.shape) > 1:
                found["pinwheels"] = pinwheels.nearby(phase, graph.inside.reshape(graph.shape), model.period)
            return found

        return statistics

    def update(self, key: Array, model: Any, units: Array, values: Values, pulls: Array) -> tuple[Array, Values]:
        """New unit vectors (2, N) and hidden sites, keeping prior × exp(Σ pulls · units)."""
        return model.prior.update(key, model.graph, units, pulls), {}

    def expected(self, key: Array, model: Any, units: Array, values: Values, pulls: Array) -> Array:
        """Each unit vector's mean given its surroundings."""
        return model.prior.expected(key, model.graph, units, pulls)

    def hidden_start(self, model: Any, units: Array) -> Values:
        """Hidden sites that suit a phase."""
        return {}


class FieldKernel(MapKernel):
    """For a Gaussian field. It holds the field's modes, once the correlation is fixed."""

    modes: Modes | None = None

    def staged(self, data: Values) -> Self:
        prior = self.model.prior
        is_open = any(field is None or is_prior(field) for field in (prior.length_scale, prior.smoothness))
        return self if is_open else self.replace(modes=prior.modes(self.model.graph))

    def law(self, name: str, law: dist.Distribution) -> dist.Distribution:
        if name != "phase" or self.modes is None:
            return law
        return FieldPhase(self.modes.field, law.white, law.roughness, law.event_shape, law.period)

    def update(self, key: Array, model: Any, units: Array, values: Values, pulls: Array) -> tuple[Array, Values]:
        modes = self.modes or model.prior.modes(model.graph)
        units, white = field_moves.update(key, modes, model.prior.roughness, units, values["potential_white"], pulls)
        return units, {"potential_white": white}

    def expected(self, key: Array, model: Any, units: Array, values: Values, pulls: Array) -> Array:
        white = values["potential_white"]
        smooth = self.modes.field(white) if self.modes else model.prior.field(model.graph, white)
        return field_moves.expected(key, smooth / model.prior.roughness, units, pulls)

    def hidden_start(self, model: Any, units: Array) -> Values:
        return {"potential_white": field_moves.start(model.prior.modes(model.graph), units)}


@compiled()
def blurred_start(kernel: MapKernel, data: Values, params: Values) -> Values:
    """Every latent site. Each vector in turn becomes the mean of its data and its neighbours, which fills the gaps."""
    model, graph = kernel.model.at(params), kernel.model.graph
    pulls, degrees = model.pulls(data), graph.degrees()
    weights = jnp.sqrt(dot(pulls, pulls)) + 2 * degrees + 1e-30
    vectors = jax.lax.fori_loop(
        0, 100, lambda _, v: (pulls + degrees * v + graph.neighbour_sums(v)) / weights, 0 * pulls
    )
    phase = to_angles(vectors, model.period)
    return params | kernel.hidden_start(model, to_units(phase, model.period)) | {"phase": phase.reshape(graph.shape)}
