"""Variational EM for a regression with latent inputs.

The latents and each neuron's loadings have normal laws, which are independent of each other. An iteration makes the
parabolas, smooths the latents, solves for the loadings, and ends with the moves of `symmetries`. The next starts a
little further along the same way (Nesterov 1983). Now and then the terms are fitted afresh as a `GLM`'s are, with
their scales. In between, a normal law stands for their priors.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ....inference import Stop
from ....inference.em.climb import count_iteration
from ....inference.gibbs.stand_in import Normal, Parabolas, Surrogate
from ....inference.numerics.runtime import Values, compiled, to_numpy
from ...core.fields import is_prior
from ...glm.kernels import bands
from ...glm.kernels.evidence import Problem, Solution, dispersion_step, fit_terms
from . import size, symmetries
from .problem import SCALE, LatentProblem, outer, weighted
from .symmetries import Moments, Shifts
from .variational import AveragedResponses, LatentPath, Marginals, Smoothed

SUPPORTED = 1.5
"""The `size.evidence` from which a latent is kept."""

_SETTLED, _ROUGH = 2e-4, 2e-2  # nats for each loading, that four iterations may gain at the end and during a search
_PATIENCE = 20  # iterations with no new best, after which only rounding and the families' tables move the bound
_ROUGH_ITERATIONS, _MOST_SEARCHES, _MOST_REFITS = 25, 6, 6


class TermLaw(NamedTuple):
    """What stands for the prior of the coefficients c (M, P): height − pull · (c − centre) − |(c − centre) / sd|² / 2.

    `roots` (M, P, P) are those of their posterior covariance, or None if only the intercept is free.
    """

    centre: Array
    pull: Array
    sd: Array
    height: Any
    roots: Any

    @property
    def precision(self) -> Array:
        """Zero where a coefficient is fixed."""
        return jnp.where(self.sd > 0, self.sd, jnp.inf) ** -2

    def pull_at(self, coefficients: Array) -> Array:
        """Minus the slope."""
        return self.pull + (coefficients - self.centre) * self.precision

    def log(self, coefficients: Array) -> Array:
        """The log density."""
        return self.height - jnp.sum((coefficients - self.centre) * (self.pull + self.pull_at(coefficients))) / 2


class State(NamedTuple):
    """Between two iterations.

    Attributes:
        values: The `coefficients` (M, P), the `loading`, each latent's scalars, and any `dispersion`.
        doubt: The covariance (M, D, D) of each neuron's loadings.
        about: Where the next parabolas are made.
        rest: The objective, less the mean log likelihood and the log prior of the coefficients.
        constant: The part of that likelihood which only the dispersion changes.
    """

    values: Values
    doubt: Any
    about: Marginals
    rest: Any
    constant: Any


class LatentFit:
    """A fit in progress, which may change its number of latents.

    Args:
        problem: One that is `stored`, and `can_fit`.
        start: The sites to start from. Latents whose loadings are all zero are placed by the method of moments.
        flat: The `intercept` at the mean response, and any `dispersion`.
        use_prior: False for maximum likelihood.
    """

    def __init__(self, problem: LatentProblem, start: Values, flat: Values, use_prior: bool) -> None:
        self.problem, self.flat, self.use_prior = jax.device_put(problem), flat, use_prior
        intercept, *others = (prior for _, prior in problem.regression.predictor.parts)
        self.has_terms = not intercept.is_normal or any(prior.is_inferred for prior in others)
        self.state, self.law, self.shifts = _first_state(self.problem, start)
        self.terms: Solution | None = None
        self.objective: list[float] = []  # since the last birth
        self.bins, self.has_memory = observed_bins(problem), bool(np.any(~np.asarray(problem.starts)))
        self._refit_terms()
        if np.any(self.values["loading"]) or not problem.is_normal:
            self._infer(6)
            self._refit_terms()

    @property
    def values(self) -> Values:
        """Those of the state, in NumPy."""
        return to_numpy(self.state.values)

    def place(self, max_iter: int) -> None:
        """Give a start to each latent that has none, and then another to those that fade, while residuals show more."""
        unplaced = ~self.values["loading"].any(axis=0) & self.problem.is_normal
        for attempt in range(3):
            if not unplaced.any():
                return
            new = self._births(unplaced.sum())
            if attempt and not new.clear:
                return
            self._replace(~unplaced, new)
            self._climb(min(max_iter, _ROUGH_ITERATIONS), _ROUGH)
            self._refit_terms()
            unplaced = ~self._supported()

    def choose_size(self, most: int) -> None:
        """Add the latents that the residuals show and drop those that fade, until most of the new ones do."""
        kept = np.zeros(self.problem.size, bool)
        for _ in range(_MOST_SEARCHES):
            before = kept.sum()
            new = self._births(min(most - before, max(before // 2, 3)) if before else most)
            if before and not new.clear:
                break
            self._replace(kept, new._replace(loading=new.loading[:, : max(new.clear, 1)]))
            self._climb(_ROUGH_ITERATIONS, _ROUGH)
            self._refit_terms()
            kept = self._supported()
            if not before < kept.sum() < most or (before and (~kept).sum() > max(kept.sum() - before - 1, 1)):
                break
        self.state, self.problem = self._resized(kept if kept.any() else np.arange(len(kept)) == 0)

    def converge(self, max_iter: int, tol: float) -> Stop:
        """Climb, by turns with the terms' own fit, until neither gains."""
        for _ in range(_MOST_REFITS):
            stop = self._climb(max_iter - len(self.objective), _SETTLED * np.sqrt(tol / 1e-9))
            if stop == Stop.NOT_FINITE or self.terms is None:
                break
            self._refit_terms()
            gain = self._expanded(self.state)[1] - self.objective[-1]
            if abs(gain) < 0.01 * self.problem.shape[0] or len(self.objective) >= max_iter:
                break
        return stop

    def sites(self) -> Values:
        """Those that are estimated, with whatever else the terms' own fit gives."""
        values, problem = self.values, self.problem
        sites = {name: values[name] for name in (*problem.laws, *["loading"] * problem.is_normal)}
        sites |= {"dispersion": values["dispersion"]} if is_prior(problem.regression.dispersion) else {}
        if self.terms is not None:
            sites |= self.terms.params | self.terms.latents
        elif problem.regression.predictor.parts[0].prior.is_inferred:
            sites["intercept"] = values["coefficients"][:, 0]
        return sites

    def result(self, align: Callable[[Values], Values]) -> tuple[Values, Values, float]:
        """The sites, aligned; the latents' `mean` and `sd` at them; and the bound on the log likelihood there."""
        sites, values = align(self.sites()), self.values
        self.state = self.state._replace(values={name: sites.get(name, own) for name, own in values.items()})
        latents, bound = self._infer(60)
        return sites, to_numpy(latents), float(bound)

    def _climb(self, max_iter: int, least: float) -> Stop:
        """Until four iterations gain less than `least` nats for each loading."""
        before, run, history = self.state.values, 0, list[float]()
        parabolas, least = self._expanded(self.state)[0], least * np.prod(self.problem.shape)
        while len(history) < max_iter:
            momentum = max(run - 1, 0) / (run + 2)
            state = _improved(
                self.problem, self.shifts, self.law, self.state, parabolas, before, momentum, float(self.use_prior)
            )
            expanded, height = self._expanded(state)
            if momentum and not height >= history[-1]:  # it overshot
                run = 0
                continue
            if not np.isfinite(height):
                self.objective += history or [height]
                return Stop.NOT_FINITE
            before, self.state, parabolas, run = self.state.values, state, expanded, run + 1
            history.append(height)
            count_iteration()
            is_stuck = len(history) - np.argmax(history) > _PATIENCE and np.ptp(history[-_PATIENCE:]) < 100 * least
            if is_stuck or (len(history) > 4 and np.ptp(history[-5:]) < least):
                self.objective += history
                return Stop.CONVERGED
        self.objective += history
        return Stop.MAX_ITER

    def _expanded(self, state: State) -> tuple[Parabolas, float]:
        parabolas, height = _expanded(self.problem, state, self.law, float(self.use_prior))
        return parabolas, float(height)

    def _infer(self, max_rounds: int) -> tuple[Values, Array]:
        about, latents, bound = _inferred(self.problem, self.state.values, self.state.about, max_rounds)
        self.state = self.state._replace(about=about)
        return latents, bound

    def _refit_terms(self) -> None:
        if not self.has_terms:
            return
        regression = given_latents(self.problem, self.state.values, self.state.about)
        self.terms = terms = fit_terms(regression, self.flat, self.use_prior, tol=1e-8)
        point = terms.latents | terms.params
        coefficients, sd, *_ = bands.read(regression, point)
        pull, about = _at_coefficients(regression, coefficients)
        roots = np.stack([root[-root.shape[1] :] for root in bands.roots(regression, point)])
        self.law = jax.device_put(TermLaw(coefficients, pull, sd, terms.objective[-1] - terms.log_likelihood, roots))
        self.state = self.state._replace(values=self.state.values | {"coefficients": coefficients}, about=about)

    def _births(self, count: int) -> size.Births:
        slope, bend = map(np.asarray, self._expanded(self.state)[0])
        seen = bend.any(axis=1) | (not bend.any())
        residuals = (slope - bend * np.asarray(self.state.about.mean))[seen]
        new = size.births(residuals, bend.sum(axis=0) / seen.sum(), count, self.has_memory)
        if self.problem.regression.likelihood.family.support.is_discrete:  # where the moments of few spikes run wild
            return new._replace(loading=np.clip(new.loading, -1.0, 1.0))
        return new

    def _supported(self) -> np.ndarray:
        return supported(self.problem, self.values | self.flat | self._dispersion, SUPPORTED)

    @property
    def _dispersion(self) -> Values:
        return {name: value for name, value in self.values.items() if name == "dispersion"}

    def _replace(self, kept: np.ndarray, new: size.Births) -> None:
        """Keep some latents, and put the new ones in the places of the others, or after them."""
        count = new.loading.shape[1]
        places = np.flatnonzero(~kept)
        if len(places) != count:
            self.state, self.problem = self._resized(np.r_[np.flatnonzero(kept), np.zeros(count, int)])
            places = kept.sum() + np.arange(count)
        self.objective = []
        values, unit = self.values, np.asarray(self.problem.unit)
        values["loading"][:, places] = new.loading
        values["timescale"][places] = new.timescale * np.asarray(self.problem.dt)
        values[SCALE][places] = np.sqrt(np.mean((new.loading / unit) ** 2, axis=0)) + 1e-3
        self.state = self.state._replace(values=values, doubt=np.zeros(self.state.doubt.shape))

    def _resized(self, chosen: np.ndarray) -> tuple[State, LatentProblem]:
        values = self.values
        values |= {name: values[name][..., chosen] for name in ("loading", *self.problem.scalars)}
        count, new = values["loading"].shape
        return self.state._replace(values=values, doubt=np.zeros((count, new, new))), dataclasses.replace(
            self.problem, size=new
        )


def supported(problem: LatentProblem, values: Values, least: float) -> np.ndarray:
    """Whether each latent has this much `size.evidence`, once those with less are dropped, the weakest first.

    `values` has the loading, the timescales, any dispersion, and the `intercept` at the mean response.
    """
    loading, decay, information = to_numpy(strengths(problem, values))
    kept = np.ones(problem.size, bool)
    while kept.any():
        found = size.evidence(loading[:, kept], decay[kept], information, observed_bins(problem))
        if found.min() >= least:
            break
        kept[np.flatnonzero(kept)[found.argmin()]] = False
    return kept


@compiled()
def strengths(problem: LatentProblem, values: Values) -> tuple[Array, Array, Array]:
    """The loading, each latent's mean decay in a bin, and each neuron's mean curvature at its `intercept`."""
    own, responses = problem.read(values), problem.responses(values)
    seen = ~jnp.isnan(responses.response).all(axis=1)
    bend = responses.slopes(jnp.broadcast_to(values["intercept"], responses.response.shape))[1]
    decay = seen @ problem.path(own["timescale"]).steps()[0]
    return own["loading"], decay / jnp.maximum(seen.sum(), 1), bend.sum(axis=0) / jnp.maximum(seen.sum(), 1)


def observed_bins(problem: LatentProblem) -> int:
    """How many have some response."""
    return int(np.sum(~np.isnan(np.asarray(problem.regression.likelihood.response)).all(axis=1)))


@compiled()
def given_latents(problem: LatentProblem, values: Values, about: Marginals) -> Problem:
    """The regression alone, averaged over the latents, at the dispersion in `values`."""
    predictor, likelihood, _ = problem.regression
    averaged = AveragedResponses.around(likelihood, about.variance, about.mean - problem.drive(values["coefficients"]))
    return Problem(predictor, averaged, problem.responses(values).family.dispersion)


@compiled()
def _at_coefficients(regression: Problem, coefficients: Array) -> tuple[Array, Marginals]:
    """The slope of the log likelihood, which at a mode is the prior's pull; and the predictor's law."""
    (predictor, likelihood, dispersion), neurons = regression, jnp.arange(len(coefficients))
    own: Any = likelihood.of(neurons, dispersion)
    drive = predictor.times(coefficients, neurons)
    return predictor.transposed(own.slopes(drive)[0], neurons), Marginals(drive + own.offset, own.variance)


@compiled()
def _first_state(problem: LatentProblem, start: Values) -> tuple[State, TermLaw, Shifts | None]:
    """Terms that are inferred start from zero."""
    intercept, *others = (prior for _, prior in problem.regression.predictor.parts)
    centre = jnp.hstack([intercept.mean({}), *(p.rows(0.0) if p.is_inferred else p.mean({}) for p in others)])
    sd = jnp.zeros_like(centre).at[:, :1].set(intercept.sd({}))
    coefficients = centre.at[:, 0].set(start["intercept"]) if intercept.is_inferred else centre
    values, drive = problem.read(start) | {"coefficients": coefficients}, problem.drive(coefficients)
    if is_prior(problem.regression.dispersion):
        values["dispersion"] = jnp.broadcast_to(start["dispersion"], problem.shape[:1])
    doubt, constant = jnp.zeros((*problem.shape, problem.size)), problem.responses(values).constant().sum()
    state = State(values, doubt, Marginals(drive, 0 * drive), jnp.zeros(()), constant)
    return state, TermLaw(centre, 0 * centre, sd, jnp.zeros(()), None), Shifts.of(problem)


@compiled()
def _expanded(problem: LatentProblem, state: State, law: TermLaw, use_prior: float) -> tuple[Parabolas, Array]:
    """The parabolas of the next iteration, and the objective."""
    responses = AveragedResponses.around(problem.responses(state.values), state.about.variance)
    height = responses.log_terms(state.about.mean).sum() + state.constant
    return responses.parabolas(state.about.mean), height + state.rest + use_prior * law.log(
        state.values["coefficients"]
    )


@compiled()
def _inferred(
    problem: LatentProblem, values: Values, start: Marginals, max_rounds: int
) -> tuple[Marginals, Values, Array]:
    prior, drive = problem.path(values["timescale"]), problem.drive(values["coefficients"])
    path = LatentPath.of(problem.responses(values), prior, drive, values["loading"], start, max_rounds)
    latents = {"mean": path.smoothed.mean, "sd": jnp.sqrt(jnp.diagonal(path.smoothed.cov, axis1=1, axis2=2))}
    return path.marginals, latents, path.bounds().sum()


@compiled()
def _improved(
    problem: LatentProblem,
    shifts: Shifts | None,
    law: TermLaw,
    state: State,
    parabolas: Parabolas,
    before: Values,
    momentum: float,
    use_prior: float,
) -> State:
    """One iteration, from beyond the state's values by this share of their last step."""
    values, now, last = state.values, *(symmetries.unconstrained(problem, own) for own in (state.values, before))
    scalars, rest = symmetries.placed(problem, now + momentum * (now - last))
    own = problem.read(scalars | {"loading": values["loading"] + momentum * (values["loading"] - before["loading"])})
    coefficients = values["coefficients"] + momentum * (values["coefficients"] - before["coefficients"])
    prior, drive, doubt, rest = problem.path(own["timescale"]), problem.drive(coefficients), state.doubt, rest.sum()
    latents = Smoothed.of(prior, parabolas, drive, own["loading"], doubt)

    own["loading"], step, doubt, log_prior = _loadings(problem, law, parabolas, latents, drive, own, coefficients)
    coefficients, drive, doubt = coefficients.at[:, 0].add(step), drive + step, use_prior * doubt
    new = latents.marginals(drive, own["loading"])
    if law.roots is not None:
        step, change = _terms_step(problem, law, parabolas, new.mean, coefficients)
        coefficients, new = coefficients + step, new._replace(mean=new.mean + change)
    if shifts is not None:
        mean, step = shifts.moved(prior, latents.mean, own["loading"], law.sd, law.pull_at(coefficients))
        coefficients, latents = coefficients + step, latents._replace(mean=mean)

    moments, rounds = Moments.of(problem, *latents[1:]), np.arange(problem.size * (problem.size > 1))
    own, mixing, gain = symmetries.remixed(problem, own, moments, doubt, symmetries.best, rounds, use_prior)
    inverse, about = jnp.linalg.inv(mixing), state.about.towards(new, problem.regression.likelihood.family)
    rest, constant = rest + log_prior, state.constant
    if is_prior(problem.regression.dispersion):
        averaged = AveragedResponses.around(problem.regression.likelihood, about.variance)
        regression, neurons = problem.regression._replace(likelihood=averaged), jnp.arange(problem.shape[0])
        own["dispersion"] = dispersion_step(
            regression, values["dispersion"], neurons, about.mean, jnp.zeros(()), use_prior
        )[0]
        rest += jnp.sum(problem.regression.dispersion.log_prob(own["dispersion"]) + jnp.log(own["dispersion"]))
        constant = problem.responses(own).constant().sum()
    rest = use_prior * rest + gain - latents.divergences(prior).sum()
    return State(own | {"coefficients": coefficients}, inverse.T @ doubt @ inverse, about, rest, constant)


def _loadings(
    problem: LatentProblem,
    law: TermLaw,
    parabolas: Parabolas,
    latents: Smoothed,
    drive: Array,
    own: Values,
    coefficients: Array,
) -> tuple[Array, Array, Array, Array]:
    """Each neuron's best loadings and step of its intercept; the loadings' covariance; and what they cost the bound."""
    size, bend = problem.size, parabolas.bend.T
    columns = jnp.column_stack([latents.mean, jnp.ones(len(drive))])
    curvature = weighted(bend, outer(columns) + jnp.pad(latents.cov, ((0, 0), (0, 1), (0, 1))))
    slope = ((parabolas.slope - parabolas.bend * drive).T @ columns).at[:, size].add(-law.pull[:, 0])
    mean, sd = problem.loading_law(own[SCALE]) if problem.is_normal else (own["loading"], 0 * own["loading"])
    prior = Normal(jnp.column_stack([mean, (law.centre - coefficients)[:, 0]]), jnp.column_stack([sd, law.sd[:, 0]]))
    found = Surrogate(slope, curvature).given(prior)
    unit, root = found.units(0 * found.centre), found.factor[:, :size, :size]
    best, half = prior.coefficients(unit), solve_triangular(root, sd[:, None] * jnp.eye(size), lower=True)
    cost = jnp.sum(unit[:, :size] ** 2) / 2 + jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum()
    return best[:, :size], best[:, size], half.mT @ half, -cost


def _terms_step(
    problem: LatentProblem, law: TermLaw, parabolas: Parabolas, predictor: Array, coefficients: Array
) -> tuple[Array, Array]:
    """Newton's direction under the curvature of the terms' last fit, the best step along it, and its change of η."""
    neurons = jnp.arange(len(coefficients))
    slope = problem.regression.predictor.transposed(parabolas.slope - parabolas.bend * predictor, neurons)
    slope -= law.pull_at(coefficients)
    direction = jnp.vecmat(jnp.matvec(law.roots, slope), law.roots) * (law.sd > 0)
    change = problem.drive(direction)
    bend = jnp.sum(parabolas.bend * change**2, axis=0) + jnp.sum(law.precision * direction**2, axis=1)
    length = jnp.vecdot(slope, direction) / (bend + 1e-300)
    return length[:, None] * direction, length * change
