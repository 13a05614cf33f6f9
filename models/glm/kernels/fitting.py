"""How `fit` reaches the fit of a linear predictor, for any model that is one."""

from __future__ import annotations

import dataclasses
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from ....inference import Climb, Program, Relaxation, Steps
from ....inference.em.standard_errors import Information
from ....inference.numerics.runtime import Values, compiled, pytree, shapes_of, static
from ....inference.program.kernel import Pytree
from ...core.fields import is_prior
from . import bands
from .evidence import Problem, Solution, fit_terms
from .predictor import Predictor


class Regression(Protocol):
    """A model whose data are a likelihood of a linear predictor."""

    def problem(self, data: Values) -> Problem:
        """Its predictor and likelihood. The data may be traced."""

    def guess(self, data: Values) -> Values:
        """The `intercept` at the mean response, and any `dispersion`."""


def problem_of(model: Regression, data: Values, flat: bool = False) -> Problem:
    """With its designs stored where that pays. If `flat`, its priors are `flattened`."""
    built = _built(model, data := jax.device_put(data), flat)
    return jax.tree.map(
        lambda x: data[x.name] if isinstance(x, _Entry) else x, built, is_leaf=lambda x: isinstance(x, _Entry)
    )


class _Entry(Pytree):
    """It stands for an entry of the data, which a compiled function would copy to return."""

    name: str = static()


@compiled("flat")
def _built(model: Regression, data: Values, flat: bool) -> Problem:
    problem, entries = model.problem(data), {id(array): _Entry(name) for name, array in data.items()}
    pairs = ((columns.design, prior.flattened() if flat else prior) for columns, prior in problem.predictor.parts)
    return jax.tree.map(lambda x: entries.get(id(x), x), problem._replace(predictor=Predictor.of(pairs).stored()))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class EvidenceSteps(Steps):
    """The scales at the peak of the evidence, and each term at its mode, or under a mixture at its posterior mean.

    The joint mode would not do: it lies where the weights and their scales are all near zero.
    """

    @classmethod
    def of(cls, program: Program, use_prior: bool) -> EvidenceSteps | None:
        """For a `Regression`, or None if one of its priors needs the general driver."""
        steps = cls(program, use_prior)
        return steps if all(prior.can_fit for _, prior in steps._outline().predictor.parts) else None

    @property
    def sites(self) -> tuple[str, ...]:
        return self.program.parameters

    @property
    def direct(self) -> bool:
        return True

    @property
    def has_latents(self) -> bool:
        return False

    def guess(self) -> Values:
        """Only the intercept and the dispersion matter. The rest find their own start."""
        model, data = jax.device_get((self.program.function, self.program.data))
        known = model.guess(data)
        return {name: np.broadcast_to(known.get(name, 0.5), self.program.site(name).shape) for name in self.sites}

    def expect(self, params: Values, relaxation: Relaxation) -> tuple[Any, Array]:
        raise ValueError("This fit has no hidden labels to relax. Leave relax out.")

    def expected_log_likelihood(self, params: Values, stats: Any) -> Array:
        raise NotImplementedError

    def solve(self, params: Values, max_iter: int, tol: float) -> Climb:
        end = self.solution(params, max_iter, tol)
        return Climb(end.params | end.latents, end.log_evidence, end.log_likelihood, end.objective, end.stop)

    def solution(self, start: Values, max_iter: int = 200, tol: float = 1e-9) -> Solution:
        """The whole fit."""
        return fit_terms(self._problem(), start, self.use_prior, max_iter, tol)

    def estimates(self, params: Values) -> Values:
        shown = {site.name for site in self.program.sites if not site.hidden}
        return {name: value for name, value in params.items() if name in shown}

    def scales(self, params: Values) -> Values:
        """Those of the `params` that the evidence is given. It integrates the others out."""
        terms = {f"{prior.name}{ending}" for _, prior in self._outline().predictor.parts for ending in ("", "_mean")}
        return {name: value for name, value in params.items() if name not in terms}

    def latents(self, params: Values) -> Values:
        return {name: value for name, value in params.items() if name not in self.estimates(params)}

    def information(self, params: Values) -> Information:
        """The errors of the terms are given the scales and the dispersion. Those of the rest cost another fit."""
        outline = self._outline()
        if not (is_prior(outline.dispersion) or any(p.scales or p.is_mixture for _, p in outline.predictor.parts)):
            errors = self.standard_errors(params)
            return Information(errors, {name: np.zeros_like(error) for name, error in errors.items()}, 0.0)
        end = self.solution(self.guess())
        errors = self.standard_errors(end.latents | end.params | params) | end.scale_errors()
        errors = {name: errors[name] for name in params if name in errors}
        return Information(errors, {name: np.full_like(error, np.nan) for name, error in errors.items()}, np.nan)

    def standard_errors(self, point: Values) -> Values:
        """Of the terms, at a fit's params and latents."""
        return bands.standard_errors(self._problem(), point)

    def _problem(self) -> Problem:
        return problem_of(self.program.function, self.program.data, not self.use_prior)

    def _outline(self) -> Problem:
        """With shapes in place of arrays, and nothing compiled."""
        return shapes_of(_built, self.program.function, self.program.data, not self.use_prior)
