"""The Poisson GLM, for one neuron or for many that share a design."""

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
from ..core.fields import Field, StructuredPrior, check_choice, check_field, is_prior, observe, shape_of, site
from ..core.padding import Paddable
from ..priors.base import WeightPrior
from ..priors.blocks import WEIGHT_SITES
from ..priors.population import FLAT, TermPrior, term_prior
from ..priors.ridge import Ridge
from ..priors.starts import start_sites
from . import checks
from .base import RateModel, WeightSteps, WhitenedSteps
from .kernels import bands
from .kernels.evidence import STAND_IN, Problem, fit_terms
from .kernels.fitting import problem_of
from .kernels.newton import Responses
from .kernels.predictor import Predictor
from .kernels.ridge import SCALE, given_scale
from .kernels.sampling import GuidedKernel, is_guided
from .observations.families import LINKS
from .observations.log_poisson import LogPoisson, log_rate_of, rate_of
from .terms.designs import Dense


class PoissonGLM(RateModel, Paddable):
    """counts[t] ~ Poisson(dt · link(intercept + design[t] · weights)), with the rate in hertz.

    The data are `design` (T, P) and `counts` (T). With `counts` (T, M), each of M neurons has its own intercept
    and weights (M, P), and one call fits them all as it would one at a time. It runs on the kernels of `GLM`.

    Attributes:
        dt: The width of a bin, in seconds.
        weights: Any distribution, `Smoothness()`, or a sparse prior. By default they are normal on standardised
            covariates, with an sd that each neuron learns: the site `weights_scale`.
        intercept: With the exponential link, the log rate at zero covariates.
        link: "exp" or "softplus".

    A Newton step costs O(TP²), and a draw O(TP).

    >>> import neuropyro
    >>> data = {"design": [[0.0], [0.0], [1.0], [1.0]], "counts": [1, 3, 7, 9]}
    >>> fit = neuropyro.fit(PoissonGLM(dt=0.5), data, method="ml", progress=False)
    >>> np.exp([fit.params["intercept"], *fit.params["weights"]]).round(6)
    array([4., 4.])
    """

    weights: Field | StructuredPrior = None
    intercept: Field = None
    link: str = static(default="exp")

    equations: ClassVar[tuple[str, ...]] = ("counts[t] ~ Poisson(dt · link(intercept + design[t] · weights))",)
    defaults: ClassVar = {
        "weights": "~ Normal(0, scale e-folds for each sd of a covariate), with scale ~ InverseGamma(2, 1 / √P)",
        "intercept": "~ Normal about the mean rate, five e-folds wide, or wider for covariates that are not centred",
    }

    def __call__(self, design: Any, counts: Any = None) -> None:
        data = {"design": design, "counts": counts}
        model, neurons = self.resolve(data), np.shape(counts)[1:]
        weights = site("weights", model.weights, (*neurons, np.shape(design)[1]))
        predictor = site("intercept", model.intercept, neurons) + design @ weights.T
        with numpyro.plate_stack("counts", predictor.shape):
            observe("counts", LogPoisson(log_rate_of(self.link, predictor) + jnp.log(self.dt)), counts)

    def axes(self, data: Values) -> dict[str, tuple[str, ...]]:
        neuron = ("neuron",) * (np.ndim(data.get("counts", 0)) == 2)
        own = {"design": ("bin", "covariate"), "counts": ("bin", *neuron), "intercept": neuron, "trial": ("bin",)}
        own |= {SCALE: neuron} if isinstance(self.weights, Ridge | None) else {}
        return own | {f"weights{ending}": (*neuron, "covariate") for ending in WEIGHT_SITES}

    def padded_observation(self, data: Values) -> str:
        return "counts"

    def validate(self) -> None:
        checks.check_dt(self.dt)
        check_choice("link", self.link, LINKS)

    def check(self, data: Values) -> Values:
        design = checks.check_design(data["design"])
        counts = np.full(len(design), np.nan) if data.get("counts") is None else data["counts"]
        counts = checks.check_counts(counts, len(design), "bins", "bins, neurons")
        shape = (*counts.shape[1:], design.shape[1])
        if isinstance(self.weights, WeightPrior):
            self.weights.check("weights", shape)
        else:
            plain = self.weights.unit if isinstance(self.weights, Ridge) else self.weights
            check_field("weights", plain, shape, constraints.real)
        check_field("intercept", self.intercept, shape[:-1], constraints.real)
        return {"design": design, "counts": counts}

    def resolve(self, data: Values) -> Self:
        weights: Any = self.weights
        if not (
            weights is None or self.intercept is None or (isinstance(weights, WeightPrior) and weights.has_defaults)
        ):
            return self
        sizes = checks.measure(data["design"], data.get("counts"), self.dt, self.link)
        wide = (5.0 if sizes.observed else 1.0) * sizes.gain
        if weights is None:
            unit = sizes.gain[..., None] / sizes.spread
            weights = Ridge.of(unit) if unit.size else dist.Normal(0.0, unit)
        elif isinstance(weights, WeightPrior):
            weights = weights.resolve((*sizes.gain.shape, len(sizes.spread)), sizes.weight)
        default = dist.Normal(sizes.intercept, wide * np.hypot(1, sizes.offset))
        return self._with(weights=weights, intercept=default if self.intercept is None else self.intercept)

    def priors(self, size: int = 1, neurons: tuple[int, ...] = ()) -> tuple[TermPrior, TermPrior]:
        """Those of the intercept and of `size` weights. The neurons share the scales of a smooth or sparse prior."""
        weights = term_prior("weights", self.weights, (size,), neurons, shared=isinstance(self.weights, WeightPrior))
        return term_prior("intercept", self.intercept, (), neurons), weights

    def problem(self, data: Values) -> Problem:
        """See `Regression`."""
        design, counts = data["design"], data["counts"]
        terms = zip(
            (Dense(jnp.ones(len(design))), Dense(design)), self.priors(design.shape[1], counts.shape[1:]), strict=True
        )
        return Problem(Predictor.of(terms), Responses(counts.reshape(len(counts), -1), LINKS[self.link](self.dt)))

    def rates(self, key: Array, values: Values, data: Values) -> Array:
        weights = jnp.broadcast_to(self.value("weights", values), _shape(data))
        return rate_of(self.link, self.value("intercept", values) + data["design"] @ weights.T)

    def guess(self, data: Values) -> Values:
        shape, real, fields = _shape(data), slice(self.length), {"weights": given_scale(self, {}).weights}
        columns = slice(None if isinstance(self.weights, WeightPrior) else 0)  # no other start needs their size
        sizes = checks.measure(data["design"][real, columns], data["counts"][real], self.dt, self.link)
        guess, shapes = {"weights": 0.0, "intercept": sizes.intercept}, {"weights": shape, "intercept": shape[:-1]}
        return start_sites(fields | {"intercept": self.intercept}, guess, shapes, sizes.weight, free=True)

    def mode(self, data: Values) -> Values:
        """The sites that `fit` would find, as a start for a larger model."""
        return fit_terms(problem_of(self, data), self.guess(data)).params

    @property
    def has_mode(self) -> bool:
        """Whether the weights are a site of their own, and are not made of a structured prior's."""
        return not isinstance(self.weights, WeightPrior)

    @property
    def starts_at_mode(self) -> bool:
        """See `StartsAtMode`. The guided kernel finds its own start."""
        return self.has_mode and not self._is_guided

    preconditioned = starts_at_mode

    def starts(self, data: Values, seed: int) -> list[Values]:
        """See `HasStarts`."""
        return [] if self.has_mode or self._is_guided else [self.guess(data)]

    def staged(self, data: Values) -> Kernel:
        """See `Staged`."""
        return GuidedKernel(self).staged(data)

    def em_steps(self, program: Program, use_prior: bool) -> Steps | None:
        """See `HasEmSteps`. With no scale to learn, the estimate is the joint mode."""
        if isinstance(self.weights, StructuredPrior) or all(prior.is_normal for prior in self.priors()):
            return WeightSteps.of(program, use_prior)
        return WhitenedSteps(program, use_prior)

    def draws_around(self, point: Values, data: Values) -> Values:
        draws = {name: np.asarray(value)[None] for name, value in point.items()}
        return draws | bands.draws_around(*self.laplace(point, data))

    def laplace(self, point: Values, data: Values) -> tuple[Problem, Values]:
        """What `bands` needs at a fit. A prior that is not normal counts as flat, unless it is a sparse one."""
        is_flat = isinstance(self.weights, Ridge) and is_prior(self.weights.scale) and SCALE not in point  # after "ml"
        problem, name = problem_of(self, data, is_flat), STAND_IN.format("weights")
        if not self.has_mode and self.priors()[1].is_mixture and name not in point:  # it may have been saved without
            point = fit_terms(problem, self.guess(data)).latents | point
        return problem, {STAND_IN.format("intercept"): FLAT, name: FLAT} | point

    def parts(self, data: Values, count: int) -> list[Values]:
        counts = data["counts"]
        if counts.ndim < 2 or isinstance(self.weights, StructuredPrior):  # its hyperparameters are shared
            return []
        if len(shape_of(self.weights)) > 1 or shape_of(self.intercept):  # they are given neuron by neuron
            return []
        return [data | {"counts": part} for part in np.array_split(counts, min(count, counts.shape[1]), axis=1)]

    @property
    def _is_guided(self) -> bool:
        return is_guided(self.priors())


def _shape(data: Values) -> tuple[int, ...]:
    return (*np.shape(data["counts"])[1:], np.shape(data["design"])[1])
