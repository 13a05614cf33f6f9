"""Many neurons whose coefficients come from one normal population (Paninski 2009, §8)."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ...inference import Kernel, Program, Steps
from ...inference.numerics.runtime import Values, static
from ..core.fields import Field, check_choice, check_field, observe, site
from ..core.padding import Paddable
from ..core.panels import Image, Panel
from ..priors.starts import start_sites
from . import checks, population, views
from .base import RateModel
from .observations.families import LINKS
from .observations.log_poisson import LogPoisson, log_rate_of, rate_of
from .population_prior import covariance_prior


class HierarchicalGLM(RateModel, Paddable):
    """A `PoissonGLM` for each of M neurons, whose intercept and weights are jointly N(mean, cov).

    The data are `design` (T, P) and `counts` (T, M). `fit` learns `mean` and `cov` by Laplace EM, and its `latents`
    have each neuron's `intercept` and `weights`.

    Attributes:
        mean: (P + 1), the intercept's first.
        cov: (P + 1, P + 1).
        link: "exp" or "softplus".

    An EM iteration costs O(M T P²), and a sweep O(M T P + M P³).
    """

    mean: Field = None
    cov: Field = None
    link: str = static(default="exp")

    equations: ClassVar = (
        "(intercept[m], weights[m]) ~ Normal(mean, cov)",
        "counts[t, m] ~ Poisson(dt · link(intercept[m] + design[t] · weights[m]))",
    )
    defaults: ClassVar = {
        "mean": "~ Normal about the typical rate and zero weights, five e-folds wide",
        "cov": "~ inverse Wishart about the covariates' correlations, worth as many neurons as have too few spikes",
    }
    dims: ClassVar = {
        "design": ("bin", "covariate"),
        "counts": ("bin", "neuron"),
        "mean": ("coefficient",),
        "cov": ("coefficient", "other_coefficient"),
        "coefficients": ("neuron", "coefficient"),
        "intercept": ("neuron",),
        "weights": ("neuron", "covariate"),
    }
    starts_at_mode: ClassVar = True

    def __call__(self, design: Any, counts: Any) -> None:
        model, size = self.resolve({"design": design, "counts": counts}), np.shape(design)[1] + 1
        law = dist.MultivariateNormal(site("mean", model.mean, (size,)), site("cov", model.cov, (size, size)))
        with numpyro.plate("neuron", np.shape(counts)[1]):
            coefficients = numpyro.sample("coefficients", law, infer={"hidden": True})
        intercept = numpyro.deterministic("intercept", coefficients[:, 0])
        weights = numpyro.deterministic("weights", coefficients[:, 1:])
        with numpyro.plate_stack("counts", np.shape(counts)):
            log_mean = log_rate_of(self.link, intercept + design @ weights.T) + jnp.log(self.dt)
            observe("counts", LogPoisson(log_mean), counts)

    def validate(self) -> None:
        checks.check_dt(self.dt)
        check_choice("link", self.link, LINKS)

    def check(self, data: Values) -> Values:
        design = checks.check_design(data["design"])
        size = design.shape[1] + 1
        check_field("mean", self.mean, (size,), constraints.real)
        check_field("cov", self.cov, (size, size), constraints.positive_definite)
        return {"design": design, "counts": checks.check_counts(data["counts"], len(design), "bins, neurons")}

    def resolve(self, data: Values) -> Self:
        if self.mean is not None and self.cov is not None:
            return self
        centre, unit, sizes = self._typical(data)
        design, counts = (np.asarray(data[name], float) for name in ("design", "counts"))
        return self._with(
            mean=dist.Normal(centre, (5.0 if sizes.observed else 1.0) * unit) if self.mean is None else self.mean,
            cov=covariance_prior(design, counts, sizes) if self.cov is None else self.cov,
        )

    def padded_observation(self, data: Values) -> str:
        return "counts"

    def rates(self, key: Array, values: Values, data: Values) -> Array:
        return rate_of(self.link, values["intercept"] + data["design"] @ values["weights"].T)

    def guess(self, data: Values) -> Values:
        centre, unit, _ = self._typical(data)
        guess = {"mean": centre, "cov": np.diag(unit**2)}
        return start_sites({"mean": self.mean, "cov": self.cov}, guess, {name: a.shape for name, a in guess.items()})

    def staged(self, data: Values) -> Kernel:
        """See `Staged`."""
        return population.PopulationKernel.of(self, data)

    def em_steps(self, program: Program, use_prior: bool) -> Steps:
        return population.LaplaceSteps(program, use_prior)

    def coefficient_covariance(self, point: Values, data: Values) -> Array:
        return population.neuron_laws(self, point, data, 1.0).covs

    def posterior_panels(self, draws: Values, data: Values) -> list[Panel]:
        size = data["design"].shape[1] + 1
        cov = np.reshape(self.value("cov", draws), (-1, size, size)).mean(axis=0)
        correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
        label = "coefficient (0 is the intercept)"
        return [*views.filter_panels(draws), Image("The population", label, "coefficient", correlation, "correlation")]

    def _typical(self, data: Values) -> tuple[np.ndarray, np.ndarray, checks.Sizes]:
        """The coefficients of a typical untuned neuron, the change in each that is an e-fold, and their `Sizes`."""
        sizes = checks.measure(data["design"], data["counts"], self.dt, self.link)
        unit = np.median(sizes.gain) * np.r_[np.hypot(1, sizes.offset), 1 / sizes.spread]
        return np.r_[np.median(sizes.intercept), 0 * sizes.spread], unit, sizes
