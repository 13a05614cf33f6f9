"""A map of angles, seen through von Mises noise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import i0e
from numpyro.distributions import constraints

from ...inference import Kernel, Program
from ...inference.numerics.circle import TURN, quick_units
from ...inference.numerics.runtime import Values, is_traced, static, to_numpy, widen
from ..core import statistics as curves
from ..core.fields import Field, check_count, check_field, check_number, is_prior, observe, shape_of, site, typical
from ..core.frozen import unlisted
from ..core.panels import Panel
from ..core.smoothable import Smoothable
from . import checks, exact, learning, summaries, views
from .base import MapPrior, around, learnt_from
from .defaults import NEIGHBOURS, default_potential, graph_of
from .gaussian import GaussianField
from .graph import Graph
from .kernel import FieldKernel, MapKernel, blurred_start
from .laws import PeriodicVonMises
from .pairwise import Potential


class VonMisesMap(Smoothable):
    """A smooth map of orientations or phases (Smith 2013, ch. 5).

    The data are `angles` in radians, NaN where missing: (H, W) for a lattice, or (N) with `edges` (E, 2) or
    `positions` (N, 2 or 3), or both. A missing site stays in the map, and is filled in from its neighbours. One where
    `mask` is False is cut out of it. `phase` is shaped as `angles`, and lies within half a period of 0.

    A field that is left as None has its default prior. MCMC moves those badly, so `sample` and `smooth` first learn
    them by `fit`, and go on with the model that has the estimates in those fields.

    Args:
        potential: The prior: `CosinePotential`, `LowRankPotential`, `DistancePotential`, `BorderPotential` or
            `GaussianField`. By default, pixels and up to 1,000 scattered cells get a `GaussianField`, and more cells
            a `DistancePotential`. A chain, or a graph of your own, gets a `CosinePotential`.
        concentration: Of the noise, on a whole turn for each period. A number, or one for each site.
        period: π for orientations, and 2π for phases and directions.
        neighbours: How many of the nearest cells each is joined to, given `positions` alone.
    """

    potential: Any = None
    concentration: Field = None
    period: float = static(default=TURN)
    neighbours: int = static(default=NEIGHBOURS)
    graph: Graph = unlisted()  # of the data that `resolve` was given

    def __call__(self, angles: Any = None, edges: Any = None, positions: Any = None, mask: Any = None) -> Array:
        """The program. Pass `angles` as NaN to simulate them."""
        model, angles = self._on_graph({"angles": angles, "edges": edges, "positions": positions, "mask": mask})
        model = model.at({name: site(name, prior, shape_of(prior)) for name, prior in model.priors().items()})
        phase = numpyro.sample("phase", model.prior.law(model.graph, self.period), infer={"hidden": True})
        with numpyro.plate_stack("site", model.graph.shape):
            return observe("angles", PeriodicVonMises(phase, model.concentration, self.period), angles)

    smoothed: ClassVar = "phase"
    defaults: ClassVar = {
        "potential": "~ GaussianField() on pixels or cells, and CosinePotential() on a graph",
        "concentration": learnt_from("5"),
    }

    @property
    def equations(self) -> tuple[str, ...]:  # type: ignore[override]
        pairs = "p(phase) ∝ Π ψ(x, x′) over neighbours, with x = 2π phase / period. Draws on loops are by MCMC."
        first = pairs if isinstance(self.prior, Potential) else "2π phase / period = arg(f + roughness · white noise)"
        return (first, *self.prior.equations, "2π angles / period ~ VonMises(2π phase / period, concentration)")

    @property
    def prior(self) -> MapPrior:
        """The potential. Until `resolve` has seen the graph, its default is that for pixels."""
        return GaussianField() if self.potential is None else self.potential

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(name for name, field in self._site_fields().items() if is_prior(field))

    @property
    def unkept(self) -> tuple[str, ...]:
        return self.prior.hidden_sites("potential")

    def priors(self) -> dict[str, dist.Distribution]:
        """By site, those of the fields that are not fixed: as given, or the default."""
        defaults = {f"potential_{part}": prior for part, prior in self.prior.default_priors(self.graph).items()}
        defaults["concentration"] = around(5.0)
        fields = {name: defaults[name] if field is None else field for name, field in self._site_fields().items()}
        return {name: field for name, field in fields.items() if is_prior(field)}

    def learnt_first(self) -> dict[str, dist.Distribution]:
        if not self.prior.is_normalised(self.graph) and (own := [n for n in self.free if n != "concentration"]):
            part = own[0].removeprefix("potential_")
            raise ValueError(
                f"{part} has a prior, but on a graph with loops the normaliser of the potential is unknown, and "
                "sampling without it would let the smoothness run away. Use fit, which allows for it. Or leave "
                f"{part} as None, for sample to learn it by fit and then hold it."
            )
        return {name: prior for name, prior in self.priors().items() if name not in self.free}

    def at(self, values: Values) -> Self:
        concentration = values.get("concentration", self.concentration)
        return self._with(potential=self.prior.at("potential", values), concentration=concentration)

    def validate(self) -> None:
        if not isinstance(self.prior, MapPrior):
            raise TypeError(f"potential must be a prior on maps, such as CosinePotential(), but is {self.potential!r}.")
        check_field("concentration", self.concentration, shape_of(self.concentration), constraints.nonnegative)
        check_number("period", self.period, 0)
        check_count("neighbours", self.neighbours)

    def check(self, data: Values) -> Values:
        data = checks.check_map(data, self.period, self.neighbours)
        check_field("concentration", self.concentration, data["angles"].shape, constraints.nonnegative)
        return data

    def resolve(self, data: Values) -> Self:
        graph = graph_of(data)
        prior = default_potential(graph, data) if self.potential is None else self.prior
        return self._with(potential=prior.sized(graph), graph=graph)

    def pulls(self, data: Values) -> Array:
        """The data as vectors (2, N), whose lengths are the concentrations. The concentration must be fixed."""
        lengths = jnp.where(jnp.isnan(data["angles"]), 0.0, jnp.asarray(self.concentration)).ravel()
        return lengths * quick_units(jnp.nan_to_num(data["angles"]).ravel() / self.period)

    def staged(self, data: Values) -> Kernel:
        return self._kernel().staged(data)

    def starts(self, data: Values, seed: int) -> list[Values]:
        """A blur of the data, since a random start would freeze into false pinwheels."""
        params = {name: typical(prior) for name, prior in self.priors().items()}
        return [to_numpy(blurred_start(*widen((self._kernel(), data, params))))]

    def em_steps(self, program: Program, use_prior: bool) -> learning.MapSteps:
        return learning.MapSteps(program, use_prior)

    def require_exact(self) -> None:
        if not isinstance(self.prior, Potential):
            raise ValueError("smooth is exact under a pairwise potential only. Use fit or sample for a GaussianField.")
        if self.graph.has_loops:
            raise ValueError("smooth is exact on a chain or a tree only, but this graph has loops. Use fit or sample.")

    def moments(self, data: Values) -> tuple[Any, Any, Any]:
        log_evidence, vectors, _ = self._exact(data)
        constants = np.where(np.isnan(data["angles"]), 0.0, np.log(self.period * i0e(jnp.asarray(self.concentration))))
        mean, length = summaries.polar(vectors.reshape(2, *self.graph.shape), self.period)
        return log_evidence - constants.sum(), mean, summaries.circular_sd(length, self.period)

    def marginals(self, data: Values) -> exact.Arcs:
        return self._exact(data)[2]

    def axes(self, data: Values) -> Mapping[str, tuple[str, ...]]:
        sites = ("row", "column") if np.ndim(data["angles"]) == 2 else ("site",)
        shaped = ["phase", "phase_resultant", "angles", "mask"]
        shaped += ["concentration"] * (shape_of(self.concentration) == np.shape(data["angles"]))
        return dict.fromkeys(shaped, sites) | {
            "edges": ("edge", "end"),
            "positions": ("site", "coordinate"),
            "phase_vector": ("cos_sin", *sites),
            "pinwheels": ("charge", "between_rows", "between_columns"),
        }

    def watched(self, sites: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in sites if name not in self.unkept)

    def panels(self, params: Values, data: Values) -> list[Panel]:
        model = self.at(params).resolve(data)
        return views.map_panels(summaries.latents(params, self.period), data, self.period, model.prior, model.graph)

    def exact_panels(self, smoothed: Any) -> list[Panel]:
        length = np.exp(-((smoothed.sd * TURN / self.period) ** 2) / 2)
        return self.panels({"phase": smoothed.mean, "phase_resultant": length}, smoothed.data)

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        return curves.of_angles(sites["angles"], sites["phase"], self.period, self.graph.pairs())

    def _exact(self, data: Values) -> tuple[float, np.ndarray, exact.Arcs]:
        prior: Any = self.prior
        return exact.posterior(prior, self.graph, np.asarray(self.pulls(data)), self.period)

    def _kernel(self) -> MapKernel:
        return MapKernel(self) if isinstance(self.prior, Potential) else FieldKernel(self)

    def _site_fields(self) -> Values:
        parts = {f"potential_{part}": getattr(self.prior, part) for part in self.prior.hyperparameters}
        return parts | {"concentration": self.concentration}

    def _on_graph(self, data: Values) -> tuple[Self, Any]:
        """The model with the graph of these data, and their angles, which are NaN outside any mask."""
        if self.graph is not None and is_traced(data):
            return self, data["angles"]
        angles = data["angles"]
        known = data | {"angles": np.full(np.shape(angles), np.nan)} if is_traced(angles) else data
        if is_traced(known):
            raise ValueError("The graph is abstract here. Call model.resolve(model.check(data)) first.")
        known = self.check(known)
        angles = jnp.where(known.get("mask", True), angles, np.nan) if is_traced(angles) else known["angles"]
        return self.resolve(known), angles
