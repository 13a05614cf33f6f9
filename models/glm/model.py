"""The generalised linear model of named terms."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import constraints

from ...inference import Program, Steps
from ...inference.numerics.runtime import Values, is_traced, static
from ..core.fields import Field, check_count, check_field, describe, is_prior, observe, shape_of, site
from ..core.frozen import unlisted
from ..priors.base import WeightPrior
from ..priors.population import term_prior
from . import jitter_fit
from .kernels import blur
from .kernels.evidence import Problem
from .kernels.fitting import EvidenceSteps, problem_of
from .kernels.newton import Responses
from .kernels.sampling import GuidedKernel, is_guided
from .observations.base import Response
from .term_model import TermModel
from .terms import entries


class GLM(TermModel):
    """response[t] ~ family(η[t]), where η is an intercept plus the terms, each with a prior of its own.

    The data are `response` (T), or (T, M) for a population, with NaN for missing; an entry (T, ...) for each term that
    reads one; and perhaps `trial` (T), labels whose changes no lag reaches across. Each term's site has its name.
    `History` and `Coupling` read `past` in place of the response, if it is given: so bins can be left out, yet be read.

    Attributes:
        terms: By name: `Linear`, `Filter`, `Tuning`, `History`, `Coupling`, or a `Term` of your own.
        family: "poisson", "bernoulli", "negative-binomial", "com-poisson" or "normal".
        dt: The width of a bin in seconds, with which counts are predicted in hertz. Leave it out if rows are not bins.
        intercept: η where every term is zero.
        dispersion: By neuron: α in the negative binomial's variance m + α m², Conway-Maxwell's ν, or the normal's sd.
        jitter: For the Poisson family, the sd in seconds by which each spike is moved before it is counted (Paninski
            2009, §7), or a prior on it. None means no jitter. It cannot go with `History` or `Coupling`.
        reach: The most bins by which a spike can move. It grows as the jitter needs.

    >>> import neuropyro
    >>> from neuropyro.models import Linear
    >>> model = GLM(dt=0.5, terms={"moving": Linear()})
    >>> fit = neuropyro.fit(model, {"moving": [0, 0, 1, 1], "response": [1, 3, 7, 9]}, method="ml", progress=False)
    >>> np.exp([fit.params["intercept"], fit.params["moving"]]).round(6)
    array([4., 4.])
    """

    jitter: Field = None
    reach: int = static(default=48)
    layout: Any = unlisted(static=True)

    _own_sites: ClassVar = (*TermModel._own_sites, "jitter")

    def __call__(self, response: Any = None, trial: Any = None, **covariates: Any) -> None:
        data = entries.completed(covariates | {"response": response, "trial": trial}, shape_of(self.intercept))
        model, neurons = self.resolve(data), np.shape(data["response"])[1:]
        values = model.regression_sites(neurons)
        if self.jitter is not None:
            values["jitter"] = site("jitter", self.jitter)
        with numpyro.plate_stack("response", np.shape(data["response"])):
            observe("response", model.law(values, data), response)

    def law(self, values: Values, data: Values) -> Response:
        """Of each response given those before it, at the sites in `values`. Its draws are fed back."""
        if self.jitter is None:
            return self.law_at(values, data)
        family = self.observation.of(self.dt)
        return family.law(self.likelihood(values, data).log_means(self.predictor(values, data)) - jnp.log(family.dt))

    def padded_observation(self, data: Values) -> str | None:
        """Jitter would carry spikes into the added bins, and out of them."""
        return "response" if self.jitter is None and entries.by_row(self.terms) else None

    def problem(self, data: Values) -> Problem:
        """See `Regression`."""
        return Problem(self.linear(data), self.likelihood({"jitter": jnp.zeros(())}, data), self.dispersion)

    def likelihood(self, values: Values, data: Values) -> Any:
        """The `Responses`, at any jitter in `values`."""
        response = jnp.reshape(data["response"], (len(data["response"]), -1))
        family = self.observation(1.0 if self.dt is None else self.dt)
        if self.jitter is None:
            return Responses(response, family)
        jitter = values["jitter"] if is_prior(self.jitter) else self.jitter
        return blur.JitteredResponses(response, family, jitter=jitter, trial=data.get("trial"), layout=self.layout)

    def em_steps(self, program: Program, use_prior: bool) -> Steps | None:
        """See `HasEmSteps`."""
        return (jitter_fit.JitterSteps if is_prior(self.jitter) else EvidenceSteps).of(program, use_prior)

    def draws_around(self, point: Values, data: Values) -> Values:
        """A fit's sites as draws (draw, ...): many of the intercept and the terms, by Laplace, and one of all else."""
        draws = {name: np.asarray(value)[None] for name, value in point.items()}
        return draws | jitter_fit.draws_around(problem_of(self, data), point)

    def staged(self, data: Values) -> GuidedKernel:
        """See `Staged`."""
        return GuidedKernel(self).staged(data)

    @property
    def starts_at_mode(self) -> bool:
        """See `StartsAtMode`. The guided kernel finds its own start."""
        priors = [term_prior("intercept", self.intercept, ()), *self.priors(()).values()]
        return self.jitter is not None or not is_guided(priors)

    @property
    def preconditioned(self) -> bool:
        """See `Preconditioned`."""
        return self.starts_at_mode and not any(isinstance(term.prior, WeightPrior) for term in self.terms.values())

    def grown(self, params: Values, data: Values) -> Self | None:
        """See `Truncated`."""
        if not is_prior(self.jitter):
            return None
        wider = blur.widened(self.jitter, self.reach, self.dt, params, len(data["response"]))
        return None if wider is None else self._with(**wider, layout=None).resolve(data)

    def pilot(self, data: Values) -> Self | None:
        """See `Truncated`."""
        return self if is_prior(self.jitter) else None

    def validate(self) -> None:
        super().validate()
        if self.jitter is not None:
            check_field("jitter", self.jitter, (), constraints.nonnegative)
            check_count("reach", self.reach)
            if self.family != "poisson" or self.dt is None or any(term.reads_response for term in self.terms.values()):
                raise ValueError(
                    "jitter needs family='poisson', a dt, and no History or Coupling: only a Poisson process stays "
                    "one when its spikes are moved."
                )

    def resolve(self, data: Values) -> Self:
        if self.jitter is not None and (self.layout is None or not is_traced(self, data)):
            self = self._with(**blur.resolved(self.jitter, self.reach, self.dt, data.get("trial")))
        return TermModel.resolve(self, data)

    def _described(self) -> tuple[str, dict[str, str]]:
        title, sites = super()._described()
        return title, sites | ({} if self.jitter is None else {"jitter": describe(self.jitter, "")})
