"""How `fit` reaches variational EM, for any model that `HasLatents`."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from ....inference import Climb, Program, Relaxation
from ....inference.em.standard_errors import Information
from ....inference.numerics.runtime import Values, compiled, pytree, shapes_of, to_numpy
from ...glm.base import IntegratedSteps
from ...glm.kernels import bands
from ...glm.kernels.prior_moves import Priors
from . import errors
from .em import LatentFit
from .problem import HasLatents, LatentProblem, latent_problem_of

_MEAN = "{}_mean_path"  # where a climb keeps the latents' mean, so that it is not taken for a site that is held


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LatentSteps(IntegratedSteps):
    """The sites climb a lower bound on their evidence. The loadings and the terms are posterior means."""

    @classmethod
    def of(cls, program: Program, use_prior: bool) -> Self | None:
        """None if one of the priors needs the general driver."""
        return cls(program, use_prior) if outline(program.function, program.data).can_fit else None

    def guess(self) -> Values:
        """Loadings of zero, which the fit replaces by the method of moments. The terms find their own start."""
        known = self._flat() | {"loading": 0.0, "timescale": 5 * (self.program.function.dt or 1.0)}
        return {name: np.broadcast_to(known.get(name, 0.5), self.program.site(name).shape) for name in self.sites}

    def expect(self, params: Values, relaxation: Relaxation) -> tuple[Any, Array]:
        raise ValueError("This fit has no hidden labels to relax. Leave relax out.")

    def solve(self, params: Values, max_iter: int, tol: float) -> Climb:
        problem = self._problem()
        fit = LatentFit(problem, params, self._flat(), self.use_prior)
        fit.place(max_iter)
        stop = fit.converge(max_iter, tol)
        sites, latents, bound = fit.result(self._aligned)
        sites |= {_MEAN.format(problem.name): latents["mean"], f"{problem.name}_sd": latents["sd"]}
        if any(site.hidden and site.name != problem.name for site in self.program.sites):
            sites = to_numpy(_hidden_parts(problem, sites)) | sites  # for MCMC to start from
        return Climb(sites, None, bound, np.array(fit.objective), stop)

    def estimates(self, params: Values) -> Values:
        shown = {site.name for site in self.program.sites if not site.hidden}
        return {name: value for name, value in params.items() if name in shown}

    def latents(self, params: Values) -> Values:
        name = outline(self.program.function, self.program.data).name
        left_out = {*self.estimates(params), *self.program.names("latent"), _MEAN.format(name)}
        return {name: params[_MEAN.format(name)]} | {key: own for key, own in params.items() if key not in left_out}

    def information(self, params: Values) -> Information:
        """The loadings, the scales and the dispersion get no errors, which `sample` gives."""
        problem, point = self._problem(), params
        if any(
            prior.is_mixture or prior.name not in params
            for _, prior in problem.regression.predictor.parts
            if prior.is_inferred
        ):
            point = self.solve(self.guess() | params, 50, 1e-7).params | params
        unknown = {name: np.full_like(value, np.nan) for name, value in params.items()}
        found = errors.standard_errors(problem, point, self._flat())
        return Information(unknown | {name: found[name] for name in params if name in found}, unknown, np.nan)

    def _aligned(self, values: Values) -> Values:
        model, draws = jax.device_get(self.program.function), {name: own[None] for name, own in values.items()}
        return {name: rows[0] for name, rows in model.align(draws, self.program.data).items()}

    def _flat(self) -> Values:
        model, data = jax.device_get((self.program.function, self.program.data))
        return model.guess(data)

    def _problem(self) -> LatentProblem:
        return latent_problem_of(self.program.function, self.program.data, not self.use_prior)


def outline(model: HasLatents, data: Values) -> LatentProblem:
    """With shapes in place of arrays, and nothing compiled."""
    return shapes_of(latent_problem_of, model, data, False)


@compiled()
def _hidden_parts(problem: LatentProblem, point: Values) -> Values:
    """The sites of which structured priors make the fitted terms."""
    predictor, coefficients = problem.regression.predictor, bands.read(problem.regression, point)[0]
    priors = Priors(tuple(prior for _, prior in predictor.parts))
    values = priors.typical() | point
    found = priors.others(coefficients)
    for prior, places in priors.drawn:
        found |= prior.stored(values, coefficients[:, places])
    return {name: value for name, value in (values | found).items() if name not in point}
