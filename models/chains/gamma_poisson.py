"""A smoothly changing rate, seen through counts with no upper limit."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import constraints

from ...inference.numerics.runtime import Values, compiled, float64, numpy_for, widen
from ..core import statistics as curves
from ..core.fields import Field, check_field, observe, site
from ..core.padding import padded
from . import checks, views
from .base import Likelihood, LowRankModel
from .priors.gamma import GammaPoissonPath

TOLERANCE = 1e-6
"""The truncation error at which the search for a rank stops."""
_DOUBTFUL = 1e-3
_QUICK_RANKS = (40, 130, 400)  # above them steps are done in logarithms, which is slow for a fit
_QUICK_IF_FIXED = 1600


class GammaPoissonChain(LowRankModel):
    """A rate that changes smoothly from step to step: Smith's construction for unbounded counts.

    The data are `counts` (T), NaN where missing, and `exposure`, a number or (T). With the exposure in
    seconds, summed over trials, the state is in hertz.

    Args:
        rank: Where the auxiliary count is cut off. It should be well above coupling × state / mean: see
            `truncation_error`. None raises it until the evidence is right to one part in a million.
        coupling: The mean auxiliary count. The correlation time is about coupling / shape steps.
        mean, shape: Every state is a priori gamma, with this mean and an sd of mean / √shape.

    Cost: O(T R²) time, and O(T R) memory.
    """

    coupling: Field = None
    mean: Field = None
    shape: Field = None

    observed: ClassVar = "counts"
    has_ladder: ClassVar = True
    covariates: ClassVar = {"exposure": "counts"}
    dims: ClassVar = dict.fromkeys(("state", "counts", "exposure"), ("time",))
    defaults: ClassVar = {
        "coupling": "~ LogNormal(log 10, 1.5)",
        "mean": "~ LogNormal(log of the data's mean rate, 1)",
        "shape": "~ LogNormal(log 2, 1)",
    }
    equations: ClassVar = (
        "state[0] ~ Gamma(shape, shape / mean);  z[t] ~ Poisson(coupling · state[t] / mean), up to rank",
        "state[t + 1] ~ Gamma(shape + z[t], (shape + coupling) / mean)",
        "counts[t] ~ Poisson(exposure[t] · state[t])",
    )

    def __call__(self, counts: Any = None, exposure: Any = 1.0) -> Array:
        """The program. Leave `counts` out, or pass NaN, to simulate them."""
        data = {"counts": checks.or_missing("counts", counts, exposure), "exposure": exposure}
        state = numpyro.sample("state", self.resolve(data).prior(data))
        with numpyro.plate("time", len(state)):
            return observe("counts", dist.Poisson(exposure * state, validate_args=False), counts)

    def prior(self, data: Values) -> GammaPoissonPath:
        coupling, mean, shape = site("coupling", self.coupling), site("mean", self.mean), site("shape", self.shape)
        return GammaPoissonPath(len(data["counts"]), self.size, coupling, mean, shape).ended_at(self.length)

    def padded_observation(self, data: Values) -> str:
        return self.observed

    def likelihood(self, data: Values) -> Likelihood:
        counts, exposure = jnp.nan_to_num(data["counts"]), jnp.where(jnp.isnan(data["counts"]), 0.0, data["exposure"])
        return Likelihood(jnp.stack([counts, exposure], 1), jnp.sum(xlogy(counts, exposure) - gammaln(counts + 1)))

    @float64()
    def truncation_error(self, data: Values, params: Values | None = None) -> float:
        """A bound on what the cut-off costs, for fixed fields or at `params`.

        It bounds the relative error of the evidence, and the error of every posterior probability.
        """
        data = self.check(data)
        model = self.resolve(data)
        if missing := set(model.free) - set(params or {}):
            raise ValueError(f"truncation_error needs params for the fields with priors: {sorted(missing)}.")
        return float(_truncation_error(*padded(*widen((model.at(params or {}), data)))[:2]))

    def doubts(self, params: Values, data: Values) -> list[str]:
        error = self.truncation_error(data, params)
        message = (
            f"At rank {self.rank} the truncation error may be as large as {error:.2g}, so high rates may be held "
            "down. Try a higher rank, a lower coupling, or wider bins."
        )
        return [message] if error > _DOUBTFUL else []

    def choose_size(self, data: Values, score: Callable[..., tuple[float, Values]], sizes: Any) -> Self | None:
        """The evidence only rises with the rank, so stop where it can rise no further."""
        if self.has_size or sizes is not None:
            return super().choose_size(data, score, sizes)
        rank, params = _QUICK_RANKS[0], None
        while True:
            model = self.with_rank(rank, data)
            params = score(model, params or None)[1]
            error, quick = model.truncation_error(data, params), _QUICK_RANKS[-1] if model.free else _QUICK_IF_FIXED
            rank = next((higher for higher in _QUICK_RANKS if higher > rank), 2 * rank)
            if error < TOLERANCE or (rank > quick and (error < _DOUBTFUL or not self.can_afford(rank, data))):
                return model

    def validate(self) -> None:
        super().validate()
        for name in ("coupling", "mean", "shape"):
            check_field(name, getattr(self, name), (), constraints.positive)

    def check(self, data: Values) -> Values:
        exposure = data.get("exposure", 1.0)
        counts = checks.check_series("counts", checks.or_missing("counts", data.get("counts"), exposure))
        exposure = checks.check_by_step("exposure", exposure, len(checks.check_counts("counts", counts)))
        if (wrong := (exposure < 0) | ((exposure == 0) & (counts > 0))).any():
            step = np.argmax(wrong)
            raise ValueError(
                f"exposure must be positive, or 0 with no count, but is {exposure[step]:g} at step {step}."
            )
        self.require_memory({"counts": counts})
        return {"counts": counts, "exposure": exposure}

    def resolve(self, data: Values) -> Self:
        spreads, centres = {"coupling": 1.5, "mean": 1.0, "shape": 1.0}, self.guess(data)
        unset = [name for name in spreads if getattr(self, name) is None]
        log = numpy_for(data).log
        return self._with(**{n: dist.LogNormal(log(centres[n]), spreads[n]) for n in unset}) if unset else self

    def view(self, data: Values) -> views.View:
        return views.View("rate", views.ratio(data["counts"], data["exposure"]))

    def guess(self, data: Values) -> Values:
        xp, counts = numpy_for(data), data["counts"]
        exposure = xp.sum(xp.where(xp.isnan(counts), 0.0, data["exposure"]))
        mean = xp.where(exposure > 0, (xp.nansum(counts) + 0.5) / xp.where(exposure > 0, exposure, 1.0), 1.0)
        return {"coupling": 10.0, "mean": mean, "shape": 2.0}

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        return curves.of_counts(sites["counts"], data["counts"])


@compiled()
def _truncation_error(model: GammaPoissonChain, data: Values) -> Array:
    return model.prior(data).truncation_error(model.likelihood(data).natural)
