"""How `fit` reaches a switching GLM: EM by turns with the terms' scales, which are learnt as a `GLM` learns them."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference.em.climb import Climb
from ....inference.em.standard_errors import Information, laplace_draws
from ....inference.em.steps import Relaxation, Steps
from ....inference.gibbs.stand_in import Normal
from ....inference.numerics.runtime import Values, compiled, pytree, to_numpy
from ....inference.program.binding import Program
from ...core.fields import is_prior
from ...glm.kernels import bands
from ...glm.kernels.evidence import Problem, Solution, fit_terms
from ...glm.kernels.newton import Responses
from ...glm.kernels.prior_moves import Priors
from ...priors.population import term_prior
from .curvature import Laplace, laplace
from .em import CHAIN, Prior, climbed, concentrations, steps_with_spares
from .likelihood import Likelihood, Regression
from .sites import is_exchangeable, latent_sites_at, likelihood_of, point_of, prior_of, priors_of, sites_at, typical_law

_MAX_ROUNDS = 12
_SETTLED = 0.01  # nats that EM gains under new scales
_DRAWS = 2000


class Learnt(NamedTuple):
    """The fit of the terms under fixed weights, and the normal law (K, M, D) that then stands for their priors."""

    solution: Solution
    law: Normal
    coefficients: np.ndarray
    scales: Values


class Fitter:
    """The fit of a model of known size to its data."""

    def __init__(self, model: Any, data: Values, use_prior: bool = True) -> None:
        self.model, self.data, self.use_prior = model, data, use_prior
        self.likelihood = likelihood_of(model, data, not use_prior)
        self.priors, self.start = priors_of(self.likelihood), model.observation.start(data["response"], model.dt)
        self.learns = any(prior.scales or prior.is_mixture or prior.pooled for prior in self.priors.terms)
        self.is_exchangeable = is_exchangeable(model, self.likelihood.neurons)

    def flat(self) -> Values:
        """The point at which every state has the mean response, under the default priors of the chain."""
        shape = self.model.size, *self.likelihood.response.shape[1:]
        point = {name: np.log(own) for name, own in concentrations(self.model.size).items()}
        point["coefficients"] = np.zeros((*shape, self.likelihood.problem.predictor.size))
        point["coefficients"][..., 0] = self.start.intercept
        if self.start.dispersion is not None:
            point["dispersion"] = np.log(np.broadcast_to(self.start.dispersion, shape))
        return point

    def sites(self, point: Values) -> Values:
        """Those that are inferred, at a point."""
        return to_numpy(sites_at(self.model, self.priors, point))

    def point(self, params: Values) -> Values:
        """The inverse."""
        return to_numpy(point_of(self.model, self.priors, {n: params[n] for n in self._shown if n in params}))

    def learnt(self, point: Values, weights: Any = None) -> Learnt:
        """Under `weights` (T, K), or else the probabilities of the states at a point."""
        weights = probabilities(self.likelihood, point) if weights is None else weights
        problem = _side_by_side(self.likelihood, point, weights)
        solution = fit_terms(problem, {"intercept": self.start.intercept}, self.use_prior)
        found = _stand_in(self.likelihood, problem, point, weights, solution.latents | solution.params)
        (coefficients, law), scales = to_numpy(found), dict[str, Any]()
        for prior in (each for own in self.priors.terms for each in (own, own.population) if each):
            shapes = {name: prior.neurons * prior.own + law.shape() for name, law in prior.scales.items()}
            scales |= {name: solution.params[name].reshape(shape) for name, shape in shapes.items()}
        return Learnt(solution, law, coefficients, scales)

    def prior(self, learnt: Learnt | None) -> Prior:
        """With the stand-ins that were `learnt`, if it `learns`."""
        law = to_numpy(typical_law(self.priors)) if learnt is None else learnt.law
        return prior_of(self.model, law, self.use_prior)

    def climb(self, point: Values, prior: Prior, **options: Any) -> Climb:
        """EM under one prior. It has the spare state that the search had, so that they share their compiled code."""
        capacity = self.model.size + self.is_exchangeable
        return climbed(steps_with_spares(self.likelihood, prior, capacity, self.use_prior), point, **options)

    def settled(self, point: Values, max_iter: int, tol: float) -> tuple[Climb, Learnt | None]:
        """The last climb, at which the scales have stopped moving, and what was learnt before it."""
        for _ in range(_MAX_ROUNDS):
            learnt = self.learnt(point) if self.learns else None
            point = point if learnt is None else point | {"coefficients": learnt.coefficients}
            end = self.climb(point, self.prior(learnt), max_iter=max_iter, tol=tol)
            point, gain = end.params, end.objective[-1] - end.objective[0]
            if learnt is None or not gain > _SETTLED + 1e-7 * abs(end.objective[-1]):
                break
        if learnt is not None and any(prior.is_mixture for prior in self.priors.terms):
            last = point | {"coefficients": learnt.coefficients}  # posterior means, which no stand-in has pushed about
            there = self.climb(last, self.prior(learnt), max_iter=1)
            end = end._replace(params=last, log_likelihood=there.log_likelihood)
        return end, learnt

    def latent_sites(self, point: Values, learnt: Learnt | None) -> Values:
        """Every continuous site at a point, from which a chain can start."""
        return to_numpy(latent_sites_at(self.model, self.priors, point, learnt.scales if learnt else {}))

    def laplace(self, point: Values) -> tuple[Laplace, Learnt | None]:
        """The approximation about an estimate, given the scales."""
        learnt = self.learnt(point) if self.learns else None
        return laplace(self.likelihood, self.prior(learnt), point), learnt

    def draws(self, point: Values, about: Laplace, learnt: Learnt | None) -> tuple[Values, Values]:
        """Antithetic draws (draw, ...) of the sites from it, and those that it would give if the states were known.

        The terms' are then a `GLM`'s, whose tails are held back where a neuron hardly fires.
        """
        problem, centre = (
            _side_by_side(self.likelihood, point, probabilities(self.likelihood, point)),
            self.sites(point),
        )
        terms = bands.draws_around(
            problem, (learnt.solution.latents | learnt.solution.params if learnt else {}) | centre
        )
        pairs, rng = max(map(len, terms.values()), default=_DRAWS) // 2, np.random.default_rng(1)

        def moved(rows: np.ndarray) -> Values:
            changes = about.changes(np.stack([rows, -rows], axis=1).reshape(2 * pairs, -1))
            return to_numpy(_sites_at_each(self.model, self.priors, {n: point[n] + changes[n] for n in point}))

        first = rng.normal(size=(pairs, about.directions.shape[1]))
        second = rng.normal(size=(pairs, len(about.missing))) * np.sqrt(about.widths**2 - 1) @ about.directions
        known, whole = moved(first), moved(first + second)
        return whole | {name: own + whole[name] - known[name] for name, own in terms.items()}, known | terms

    @property
    def _shown(self) -> tuple[str, ...]:
        return (*CHAIN, "dispersion", *(prior.name for prior in self.priors.terms))


def has_own_fit(model: Any, neurons: tuple[int, ...]) -> bool:
    """Whether `Fitter` can follow every prior."""
    rows, prior = (model.size, *neurons), prior_of(model, None)
    free = {*prior.concentrations, *["dispersion"] * (prior.dispersion is not None)}
    terms = term_prior("intercept", model.intercept, (), rows), *model.priors(rows).values()
    others = [name for name in (*CHAIN, "dispersion") if is_prior(model.fields()[name])]
    return all(term.can_fit for term in terms) and free.issuperset(others)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class SwitchingSteps(Steps):
    """The mode with the states summed out, at the scales that the evidence favours.

    Under a prior that `Fitter` cannot follow, the driver climbs the objective by L-BFGS.
    """

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(name for name in self.program.parameters if name != "state")

    @property
    def direct(self) -> bool:
        return True

    def guess(self) -> Values:
        fitter = dataclasses.replace(self, use_prior=True)._fitter()
        return fitter.latent_sites(fitter.flat(), None)

    def expect(self, params: Values, relaxation: Relaxation) -> tuple[Any, Array]:
        likelihood = likelihood_of(self.program.function, self.program.data)
        point = point_of(self.program.function, priors_of(likelihood), params)
        return None, likelihood.chain(point, relaxation).log_evidence()

    def expected_log_likelihood(self, params: Values, stats: Any) -> Array:
        raise NotImplementedError

    def solve(self, params: Values, max_iter: int, tol: float) -> Climb | None:
        if not self._is_own:
            return None
        fitter = self._fitter()
        end, learnt = fitter.settled(fitter.point(params), max_iter, tol)
        if learnt is None:
            return end._replace(params=fitter.sites(end.params), stats=None)
        found = learnt.solution.latents | learnt.solution.params | fitter.latent_sites(end.params, learnt)
        return end._replace(params=found | learnt.solution.latents | fitter.sites(end.params), stats=None)

    def estimates(self, params: Values) -> Values:
        shown = {site.name for site in self.program.sites if not site.hidden}
        return {name: value for name, value in params.items() if name in shown}

    def latents(self, params: Values) -> Values:
        fitter = self._fitter()
        inclusions = {name: params[name] for name in self.program.names("latent", discrete=True) if name in params}
        return inclusions | {"state": probabilities(fitter.likelihood, fitter.point(params))}

    def information(self, params: Values) -> Information | None:
        """The errors of the terms are given their scales."""
        if not self._is_own:
            return None
        fitter = self._fitter()
        about, learnt = fitter.laplace(point := fitter.point(params))
        total, known = fitter.draws(point, about, learnt)
        errors = {name: own.std(axis=0) for name, own in total.items()}
        missing = {
            name: np.clip(1 - (known[name].var(axis=0) + 1e-300) / (own**2 + 1e-300), 0, 1)
            for name, own in errors.items()
        }
        for name, error in learnt.solution.scale_errors().items() if learnt else ():
            errors[name], missing[name] = error.reshape(params[name].shape), np.full(params[name].shape, np.nan)
        return Information(errors, missing, float(min(about.missing[0], 1.0)))

    def draws_around(self, params: Values) -> Values:
        """Draws (draw, ...) of the sites, by Laplace's approximation."""
        if not self._is_own:
            return laplace_draws(self, {name: params[name] for name in self.sites}, _DRAWS)
        fitter = self._fitter()
        point = fitter.point(params)
        return fitter.draws(point, *fitter.laplace(point))[0]

    @classmethod
    def of(cls, program: Program, use_prior: bool) -> SwitchingSteps | None:
        """None where a prior needs Monte Carlo EM."""
        steps = cls(program, use_prior)
        return steps if steps._is_own or not any(site.hidden for site in program.sites) else None

    @property
    def _is_own(self) -> bool:
        return has_own_fit(self.program.function, self.program.data["response"].shape[1:])

    def _fitter(self) -> Fitter:
        model, data = jax.device_get((self.program.function, self.program.data))
        return Fitter(model, data, self.use_prior)


@compiled()
def probabilities(likelihood: Likelihood, point: Values) -> Array:
    """Of each state in each bin, (T, K)."""
    return likelihood.expect(point)[0].states


@compiled()
def _side_by_side(likelihood: Likelihood, point: Values, weights: Array) -> Problem:
    """One GLM with a neuron for each state and neuron, whose dispersions are held."""
    problem, (size, count, _) = likelihood.problem, point["coefficients"].shape
    responses = Responses(jnp.tile(likelihood.response, size), problem.likelihood.family, jnp.repeat(weights, count, 1))
    dispersion = jnp.exp(point["dispersion"]).reshape(size, *likelihood.neurons) if "dispersion" in point else None
    return Problem(problem.predictor, responses, dispersion)


@compiled()
def _stand_in(likelihood: Likelihood, problem: Problem, point: Values, weights: Array, found: Values) -> Any:
    """The coefficients that were `found`, and a normal prior with their sd under which they are the mode."""
    coefficients, sd = (own.reshape(point["coefficients"].shape) for own in bands.read(problem, found)[:2])
    terms = priors_of(likelihood).terms
    is_known = np.repeat([not (p.is_mixture or p.pooled) for p in terms], [p.size for p in terms])
    mean = jnp.hstack([p.rows(0.0) if p.is_mixture or p.pooled else p.mean(found) for p in terms]).reshape(sd.shape)
    if not is_known.all():
        slope = likelihood.regressions(point, weights).map(_slope, coefficients)
        mean = jnp.where(is_known, mean, coefficients - sd**2 * slope)
    return coefficients, Normal(mean, sd)


def _slope(regression: Regression, coefficients: Array) -> Array:
    return regression.expanded(coefficients)[0]


@compiled()
def _sites_at_each(model: Any, priors: Priors, points: Values) -> Values:
    return jax.vmap(lambda point: sites_at(model, priors, point))(points)
