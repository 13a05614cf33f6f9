"""A smoothly turning angle, seen through von Mises noise."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ...inference.numerics.runtime import Values, is_traced
from ...inference.program.unconstrained import wrap
from ..core import statistics as curves
from ..core.fields import Field, check_field, is_prior, observe, shape_of, site
from ..core.frozen import unlisted
from ..core.radians import check_radians
from . import checks, views
from .base import Likelihood, LowRankModel
from .marginals import Marginals
from .priors.beta import most_children, over_edges
from .priors.von_mises import VonMisesBranches, VonMisesPath, grid_size, log_bessel, unit_vectors

_FINE = 2.0
"""A density needs twice the points that an integral does."""


class _VonMises(LowRankModel):
    coupling: Field = None
    concentration: Field = None
    n_points: int = unlisted(static=True)  # of the grid on which angles are integrated

    observed: ClassVar = "angles"
    defaults: ClassVar = {"coupling": "~ LogNormal(log 10, 1.5)", "concentration": "~ LogNormal(log 5, 1.5)"}

    def noise(self) -> Array:
        """The concentration: one site, or one for each angle if the field has that shape."""
        return site("concentration", self.concentration, shape_of(self.concentration))

    def likelihood(self, data: Values) -> Likelihood:
        present = ~jnp.isnan(data["angles"])
        natural = jnp.where(present, self.noise(), 0.0)[:, None] * unit_vectors(jnp.nan_to_num(data["angles"]))
        return Likelihood(natural, -jnp.where(present, jnp.log(2 * jnp.pi) + log_bessel(self.noise()), 0.0).sum())

    def validate(self) -> None:
        super().validate()
        check_field("coupling", self.coupling, (), constraints.nonnegative)
        check_field("concentration", self.concentration, shape_of(self.concentration)[-1:], constraints.positive)

    def resolve(self, data: Values) -> Self:
        centres = {name: centre for name, centre in _CENTRES.items() if getattr(self, name) is None}
        return self._with(**{n: dist.LogNormal(np.log(c), 1.5) for n, c in centres.items()}) if centres else self

    def view(self, data: Values) -> views.View:
        return views.View("angle (radians)", data["angles"], circular=True, parents=data.get("parents"))

    def guess(self, data: Values) -> Values:
        return _CENTRES | {"drift": _peak_frequency(data["angles"][: self.length])}

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        parents = data.get("parents", np.arange(len(sites["state"])) - 1)
        pairs = np.flatnonzero(parents >= 0), parents[parents >= 0]
        return curves.of_angles(sites["angles"], sites["state"], 2 * np.pi, pairs)

    def _checked_angles(self, angles: Any) -> np.ndarray:
        angles = check_radians("angles", checks.check_series("angles", angles))
        check_field("concentration", self.concentration, angles.shape, constraints.positive)
        return angles

    def _grid_size(self, degree: int, margin: float) -> int:
        return grid_size(degree * _highest(self.coupling) + _highest(self.concentration), margin)


_CENTRES = {"coupling": 10.0, "concentration": 5.0}


class VonMisesChain(_VonMises):
    """An angle that turns smoothly from step to step (Smith 2013, §2.4.3, §2.5).

    The data are `angles` (T) in radians, NaN where missing. The prior is normalised as a whole.

    Args:
        rank: R. The potential has R + 1 bumps around the circle. None chooses it by evidence.
        coupling: The concentration of each bump. A step has an sd of about √(2 / coupling). Beyond about
            R² / 16 the bumps stand apart, and the angle sticks to them. The thesis uses R / 2.
        concentration: Of the observation noise. A number, or (T).
        drift: The mean turn, in radians a step: 2π × frequency × the length of a step.

    Cost: O(T R²) time, and O(T R) memory.
    """

    drift: Field = 0.0

    dims: ClassVar = dict.fromkeys(("state", "angles", "concentration"), ("time",))
    equations: ClassVar = (
        "p(state) ∝ Π Σₖ exp(coupling · [cos(state[t] − φₖ) + cos(state[t + 1] − drift − φₖ)]),  φₖ = 2πk / (rank + 1)",
        "angles[t] ~ VonMises(state[t], concentration)",
    )

    def __call__(self, angles: Any) -> Array:
        """The program. Pass `angles` as NaN to simulate them."""
        model = self.resolve({"angles": angles})
        state = numpyro.sample("state", model.prior({"angles": angles}))
        concentration = model.noise()
        with numpyro.plate("time", len(angles)):
            return observe("angles", dist.VonMises(state, concentration), wrap(angles))

    def prior(self, data: Values) -> VonMisesPath:
        coupling, drift = site("coupling", self.coupling), site("drift", self.drift)
        return VonMisesPath(len(data["angles"]), self.size, coupling, drift, self.n_points).ended_at(self.length)

    def padded_observation(self, data: Values) -> str | None:
        """Unless the concentration is given step by step."""
        return None if shape_of(self.concentration) else self.observed

    def validate(self) -> None:
        super().validate()
        check_field("drift", self.drift, (), constraints.real, optional=False)

    def check(self, data: Values) -> Values:
        data = {"angles": self._checked_angles(data["angles"])}
        self.require_memory(data)
        return data

    def marginals(self, data: Values) -> Marginals:
        return _VonMises.marginals(self._with(n_points=self._grid_size(2, _FINE)), data)

    def entries(self, data: Values) -> tuple[float, float]:
        return 4 * (self.size + 1.0) ** 2, self.size + 1.0 + 2 * (self.n_points or 0)


class VonMisesTree(_VonMises):
    """An angle that turns smoothly from each node of a tree to its children (Smith 2013, §2.3).

    The data are `parents` (N), row numbers with −1 for a root, and `angles` (N). The fields are those of
    `VonMisesChain`, without `drift`.

    Angles are integrated on a grid of G points that is fine enough for rounding error, about
    8 √(edges at a node × coupling + concentration). For a field with a prior it is sized by the prior's upper
    tail, and values that would err by more than 10⁻⁷ are excluded. Cost: O(N G R) time and O(N G) memory.
    """

    dims: ClassVar = dict.fromkeys(("state", "parents", "angles", "concentration"), ("node",))
    equations: ClassVar = (
        "p(state) ∝ Π Σₖ exp(coupling · [cos(state[parents[n]] − φₖ) + cos(state[n] − φₖ)]),  φₖ = 2πk / (rank + 1)",
        "angles[n] ~ VonMises(state[n], concentration)",
    )

    def __call__(self, parents: Any, angles: Any = None) -> Array:
        """The program. Leave `angles` out, or pass NaN, to simulate them."""
        model = self.resolve({"parents": parents})
        state = numpyro.sample("state", model.prior({"parents": parents}))
        concentration = model.noise()
        with numpyro.plate("node", len(parents)):
            return observe("angles", dist.VonMises(state, concentration), None if angles is None else wrap(angles))

    def prior(self, data: Values) -> VonMisesBranches:
        return VonMisesBranches(data["parents"], self.size, site("coupling", self.coupling), self.n_points)

    def log_evidence(self, data: Values, beta: Any = 1.0) -> Array:
        parents, prior = jnp.asarray(data["parents"]), self.prior(data)
        sharpest = jnp.max(over_edges(parents, 1.0 * (parents >= 0)) * prior.coupling + beta * self.noise())
        return jnp.where(34 * sharpest < prior.n_points**2, super().log_evidence(data, beta), -jnp.inf)

    def check(self, data: Values) -> Values:
        angles = self._checked_angles(checks.or_missing("angles", data.get("angles"), data["parents"]))
        data = {"parents": checks.check_parents(data["parents"], len(angles)), "angles": angles}
        self.resolve(data).require_memory(data)
        return data

    def resolve(self, data: Values) -> Self:
        model = super().resolve(data)
        if is_traced(model, data["parents"]):
            return model
        return model._with(n_points=model._grid_size(most_children(data["parents"]) + 1, 1.0))

    def marginals(self, data: Values) -> Marginals:
        n_points = self._grid_size(most_children(data["parents"]) + 1, _FINE)
        return _VonMises.marginals(self._with(n_points=n_points), data)

    def entries(self, data: Values) -> tuple[float, float]:
        return self.n_points * (self.size + 1.0), 5.0 * self.n_points


def _highest(field: Any) -> float:
    """A fixed field's largest value, or a far upper quantile of its prior."""
    if not is_prior(field):
        return float(np.max(field))
    with jax.ensure_compile_time_eval():
        return float(np.quantile(field.sample(jax.random.key(0), (2000,)), 0.999))


def _peak_frequency(angles: np.ndarray) -> float:
    """The drift, in radians a step, at the peak of the periodogram. Unlike mean differences, it survives gaps."""
    power = np.abs(np.fft.fft(np.nan_to_num(np.exp(1j * angles)), 4 * len(angles)))
    return float(wrap(2 * np.pi * np.argmax(power) / len(power)))
