"""The fit of a linear predictor: each neuron's mode, with every scale learnt by the Laplace evidence.

A round takes the curvature at the present coefficients, climbs towards their mode, and then moves the scales and
the dispersion. Neurons go in batches, and each is left alone once it has settled.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions.transforms import biject_to

from ....inference import Stop
from ....inference.em.climb import count_iteration
from ....inference.numerics.runtime import Values, compiled, single_threaded_blas, to_numpy
from ...core.fields import is_prior
from ...priors.population import TermPrior
from . import cavities, newton
from .curvatures import Curvatures, take, thinned, weigh, wide_parts
from .newton import Responses
from .predictor import Predictor
from .scales import SETTLED, Cavity, Learner

STAND_IN = "{}_stand_in_sd"
"""The name of the sd of the normal law that stands for a term's prior, where that is a mixture."""

_MAX_ROUNDS = 200
_CHEAP_GRAM = 3e10  # operations, up to which a single neuron's shared Gram matrix is renewed
_RENEWALS = (2, 5)  # the rounds in which it is
_NEAR = 10.0  # the gain that a last step may promise, for the cavities to be those of the mode
_DOMINANT = 30.0  # prior variance over squared standard error, from which a rough curvature does for the evidence
_THREADED = 1500  # coefficients, below which LAPACK's idle threads cost more than they give
_ROUGH = 1e-5  # the share of the log likelihood to which a mode is found that will move again
_NUDGE = 0.01  # of an unconstrained dispersion


class Problem(NamedTuple):
    """What is fitted. `dispersion` is its field, or None for a family that has none."""

    predictor: Predictor
    likelihood: Responses
    dispersion: Any = None


class Solution(NamedTuple):
    """The end of a fit.

    Attributes:
        params: Each inferred term's site and scales, and any dispersion.
        latents: The probabilities of binary sites, and each `STAND_IN`.
        log_likelihood: At `params`.
        log_evidence: With the coefficients integrated out, at those scales.
        objective: By round, that under the stand-ins, plus the scales' log prior. With no scale, the log posterior.
        scale_errors: It gives the standard errors of the terms' scales, and of any dispersion.
    """

    params: Values
    latents: Values
    log_likelihood: float
    log_evidence: float
    objective: np.ndarray
    stop: Stop
    scale_errors: Callable[[], Values]


def fit_terms(
    problem: Problem, start: Values, use_prior: bool = True, max_iter: int = 200, tol: float = 1e-9
) -> Solution:
    """Fit every term. A round costs O(TD + D³) for each neuron, and O(TD²) more where that is cheap.

    Args:
        problem: Its predictor should be `stored`.
        start: The `intercept` at the mean response, and any `dispersion`.
        use_prior: Whether the priors of the scales and the dispersion count.
        max_iter: The most rounds.
        tol: The share of its log likelihood to which each neuron's mode is found.
    """
    with single_threaded_blas() if problem.predictor.size < _THREADED else contextlib.nullcontext():
        fit, objective, stop = TermFit(problem, start, use_prior, tol / 30), [], Stop.MAX_ITER
        for index in range(last := min(max_iter, _MAX_ROUNDS)):
            fit.climb(index)
            objective.append(fit.objective())
            count_iteration()
            if not np.isfinite(objective[-1]):
                stop = Stop.NOT_FINITE
                break
            fit.learn(is_last=index == last - 1)
            fit.moving |= index == 0 < last - 1 and fit.needs_second_round
            if not fit.moving.any():
                stop = Stop.CONVERGED
                break
    (params, latents), log_evidence = fit.sites(), fit.log_evidence() + fit.priors.log_correction(fit.cavity)
    return Solution(
        params, latents, float(fit.log_likelihood.sum()), log_evidence, np.array(objective), stop, fit.errors
    )


def pooled_places(predictor: Predictor) -> np.ndarray:
    """The coefficients that have a population mean."""
    pairs = zip(predictor.parts, predictor.slices, strict=True)
    return np.r_[(slice(0), *(place for part, place in pairs if part.prior.pooled))].astype(int)


class _Priors:
    """The learners of some terms side by side."""

    def __init__(self, priors: list[TermPrior], use_prior: bool, cavity: Cavity) -> None:
        edges = np.cumsum([0, *(prior.size for prior in priors)])
        self.places = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.learners = [Learner(p, use_prior, cavity.at(place)) for p, place in zip(priors, self.places, strict=True)]
        self.learns = any(prior.scales or prior.is_mixture for prior in priors)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return np.hstack([each.mean for each in self.learners]), np.hstack([each.sd for each in self.learners])

    def update(self, cavity: Cavity, moving: np.ndarray) -> np.ndarray:
        pairs = zip(self.learners, self.places, strict=True)
        return np.any([each.update(cavity.at(place), moving) for each, place in pairs], axis=0)

    def log_correction(self, cavity: Cavity) -> float:
        return sum(
            each.log_correction(cavity.at(place)) for each, place in zip(self.learners, self.places, strict=True)
        )

    def errors(self, cavity: Cavity) -> Values:
        pairs = zip(self.learners, self.places, strict=True)
        return {name: error for each, place in pairs for name, error in each.errors(cavity.at(place)).items()}

    def log_prior(self) -> float:
        return sum(float(each.moments.log_prior) for each in self.learners)

    def sites(self, coefficients: np.ndarray, cavity: Cavity) -> tuple[Values, Values]:
        priors = tuple(each.prior for each in self.learners)
        params, latents = (
            to_numpy(_weights(priors, [coefficients[:, place] for place in self.places])),
            dict[str, Any](),
        )
        for each, place in zip(self.learners, self.places, strict=True):
            params |= each.moments.scales
            if each.prior.is_mixture:
                sd = each.prior.shaped(each.matching_sd(cavity.at(place)))
                latents |= each.moments.inclusions | {STAND_IN.format(each.prior.name): sd}
        return params, latents


class _Population:
    """The mean of the pooled coefficients. Its likelihood is the product of the neurons' evidences, a quadratic."""

    def __init__(self, predictor: Predictor, use_prior: bool, cavity: Cavity) -> None:
        self.places = pooled_places(predictor)
        self.mean, self.log_evidence = np.zeros(len(self.places)), 0.0
        self.cavity = Cavity(*(array.sum(axis=0, keepdims=True) for array in cavity.at(self.places)))
        means = [prior.population for _, prior in predictor.parts if prior.population is not None]
        self.priors = _Priors(means, use_prior, self.cavity)

    def update(self, curvature: np.ndarray, slope: np.ndarray) -> bool:
        """Go to the peak of the quadratic, and then move the scales. Return whether anything has changed."""
        (mean,), (sd,) = self.priors.moments()
        own = cavities.posterior(curvature, sd, whole=True)
        unit = own.root.T @ (own.root @ (sd * (slope + curvature @ (self.mean - mean))))
        step = mean + sd * unit - self.mean
        moves = step @ curvature @ step > SETTLED / 10
        self.mean = self.mean + step * moves
        shift = slope - curvature @ step + own.precision * (mean + sd * unit)
        self.cavity = Cavity(own.precision[None], shift[None], own.overlap[None])
        changed = self.priors.update(self.cavity, np.ones(1, bool)).any()
        self.log_evidence = own.log_volume - unit @ unit / 2 + self.priors.log_correction(self.cavity)
        return bool(moves or changed)


class TermFit:
    """The state of a fit between rounds, as NumPy arrays with a row for each neuron."""

    def __init__(self, problem: Problem, start: Values, use_prior: bool, tol: float) -> None:
        self.problem, self.use_prior, self.tol = jax.device_put(problem), use_prior, tol
        both = self.problem.predictor, self.problem.likelihood
        predictor, count = both[0], both[0].n_neurons
        self.moving, self.sample = np.ones(count, bool), thinned(*both)
        self.whole = Curvatures(*both, () if self.sample else wide_parts(*both))
        self.coefficients, self.dispersion = to_numpy(_start(self.problem, start))
        self.slope, self.unit, *rest = np.zeros((5, count, predictor.size))
        self.log_likelihood, self.log_volume, self.promise, self.log_prior, self.dispersion_error = np.zeros((5, count))
        self.cavity, self.next_dispersion = Cavity(*rest), to_numpy(self.dispersion)
        needs_cavity = any(prior.scales or prior.is_mixture or prior.pooled for _, prior in predictor.parts)
        for neurons, _ in self.whole.batches(np.arange(count * needs_cavity)):
            _, slope, curvature = (self.sample or self.whole).at(neurons, self.coefficients, self.dispersion)
            self._set_rough_cavity(neurons, np.asarray(slope), np.asarray(curvature))
        self.priors = _Priors([prior for _, prior in self.problem.predictor.parts], use_prior, self.cavity)
        self.population = (
            _Population(self.problem.predictor, use_prior, self.cavity) if pooled_places(predictor).size else None
        )
        self.value: Any = None  # the predictor in every bin, while there is a `sample`
        self.learns = self.priors.learns or is_prior(problem.dispersion)
        self.is_joint = self.population is not None or any(p.scales and not p.own for _, p in predictor.parts)
        # The first curvature is that at the start, so no evidence may rest on it. A shared one is only a guide anyway.
        self.needs_second_round = self.learns or self.is_joint or not self.whole.wide

    def climb(self, index: int) -> None:
        """Take each neuron that is still moving towards its mode, and read its cavities there."""
        predictor, whole = self.problem.predictor, self.whole
        if index in _RENEWALS and predictor.n_neurons == 1 and 2 * predictor.length * predictor.size**2 < _CHEAP_GRAM:
            whole.shared = None
        if self.sample is None or not self._climbed_by_sample(self.sample, index):
            self._climb(whole, whole.at, (8 if not index else 3) * (1 if self.priors.learns or not whole.wide else 4))

    def _climbed_by_sample(self, sample: Curvatures, index: int) -> bool:
        """From the sample's own mode, and with its curvature. Where that will not do, the sample is given up."""
        start, alone = self.coefficients.copy(), np.zeros(1, int)
        for _ in range(0 if index else 3):
            self._climb(sample, sample.at, 8, _ROUGH)
            if not self.promise.any():
                break
        rough = sample.at(alone, self.coefficients, self.dispersion)
        if not index:
            self.value, weights = weigh(
                self.problem.predictor, self.problem.likelihood, alone, self.coefficients, self.dispersion
            )
            if not np.sum(np.asarray(weights)) < 1.5 * np.asarray(rough.curvature)[0, 0, 0]:  # it missed some outliers
                self.coefficients, self.sample = start, None
                return False
        sd, priors = self.priors.moments()[1], [prior for _, prior in self.problem.predictor.parts]
        is_learnt = np.repeat([bool(p.scales) or p.is_mixture for p in priors], [p.size for p in priors])
        if np.any(is_learnt & (self.cavity.precision * sd**2 < _DOMINANT)):
            self.sample = None
            return False
        self.needs_second_round, tol = self.learns, _ROUGH if self.learns and not index else 30 * self.tol
        self._climb(self.whole, lambda *_: rough._replace(predictor=self.value), 8, tol)
        self.sample = None if self.promise.any() else sample
        return True

    def _climb(self, bins: Curvatures, expand: Callable[..., newton.Expansion], max_steps: int, tol: float = 0) -> None:
        """On the likelihood of some `bins`, with the curvatures that `expand` gives."""
        predictor, likelihood = bins.predictor, bins.likelihood
        (mean, sd), places = self.priors.moments(), pooled_places(predictor)
        centre = np.zeros(predictor.size)
        centre[places] = self.population.mean if self.population else 0.0
        mean, self.message = mean + centre, np.zeros((len(places), len(places)))
        for neurons, count in bins.batches(np.flatnonzero(self.moving)):
            value, _, curvature = expand(neurons, self.coefficients, self.dispersion)
            own, roots = neurons[:count], np.zeros(curvature.shape)
            for row, (neuron, matrix) in enumerate(zip(own, np.asarray(curvature), strict=False)):
                found = cavities.posterior(matrix, sd[neuron], whole=bool(places.size))
                roots[row], self.log_volume[neuron] = found.root, found.log_volume
                self.cavity.precision[neuron], self.cavity.overlap[neuron] = found.precision, found.overlap
                self.message += cavities.message(found, places)
            start, prior = (self.coefficients[neurons], value), (mean[neurons], sd[neurons])
            dispersion, tol = take(self.dispersion, neurons), max(tol, self.tol)
            peak = newton.climb(predictor, likelihood, neurons, dispersion, start, prior, roots, tol, max_steps)
            self.value, ends = self.sample and peak.predictor, jax.device_get(peak._replace(predictor=None))
            for row, neuron in enumerate(own):
                end = jax.tree.map(operator.itemgetter(row), ends)
                self._record(neuron, end, np.asarray(curvature)[row], roots[row], mean[neuron], sd[neuron])
            self.cavity.shift[own] -= self.cavity.precision[own] * centre
            if is_prior(self.problem.dispersion) and bins is self.whole:
                signal = self.cavity.precision[neurons] * sd[neurons] ** 2
                determined = np.sum(signal / (1 + signal), axis=1) * self.use_prior
                steps = dispersion_step(
                    self.problem, self.dispersion, neurons, peak.predictor, determined, float(self.use_prior)
                )
                self.next_dispersion[own], self.dispersion_error[own], self.log_prior[own] = np.asarray(steps)[
                    :, :count
                ]

    def learn(self, is_last: bool) -> None:
        """Move the scales and the dispersion, and note which neurons must climb again."""
        changed = self.promise > 0
        if is_last:  # the sites must belong together
            self.moving = changed | self.learns
            return
        changed |= self.priors.update(self.cavity, self.moving & (self.promise < _NEAR))
        if self.population is not None:
            changed |= self.population.update(self.message, self.slope[:, self.population.places].sum(axis=0))
        if self.dispersion is not None:
            changed |= self.next_dispersion != self.dispersion
            self.dispersion = self.next_dispersion.copy()
        self.moving = changed | (self.is_joint and changed.any())

    def log_evidence(self) -> float:
        """With each mixture's stand-in in its place."""
        own = self.log_likelihood.sum() - np.sum(self.unit**2) / 2 + self.log_volume.sum()
        return float(own + (self.population.log_evidence if self.population else 0.0))

    def objective(self) -> float:
        if not self.priors.learns:
            sd = self.priors.moments()[1]
            log_prior = (
                self.log_prior.sum() - np.sum(self.unit**2) / 2 - np.log(math.sqrt(2 * math.pi) * sd[sd > 0]).sum()
            )
            return float(self.log_likelihood.sum() + self.use_prior * log_prior)
        log_prior = self.priors.log_prior() + (self.population.priors.log_prior() if self.population else 0.0)
        return self.log_evidence() + self.use_prior * float(log_prior + self.log_prior.sum())

    def sites(self) -> tuple[Values, Values]:
        params, latents = self.priors.sites(self.coefficients, self.cavity)
        if self.population is not None:
            means, hidden = self.population.priors.sites(self.population.mean[None], self.population.cavity)
            params, latents = params | means, latents | hidden
        if is_prior(self.problem.dispersion):
            params["dispersion"] = self.dispersion.reshape(self.problem.predictor.parts[0].prior.neurons)
        return params, latents

    def errors(self) -> Values:
        dispersion = self.dispersion_error.reshape(self.problem.predictor.parts[0].prior.neurons)
        return self.priors.errors(self.cavity) | ({"dispersion": dispersion} if dispersion.any() else {})

    def _set_rough_cavity(self, neurons: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> None:
        """As if each coefficient were alone with the intercept."""
        diagonal, along = np.einsum("nii->ni", curvature), curvature[:, 0] / (curvature[:, :1, 0] + 1e-300)
        along[:, 0] = 0.0
        precision = np.maximum(diagonal - along * curvature[:, 0], 1e-9 * diagonal)
        self.cavity.precision[neurons] = precision
        self.cavity.shift[neurons] = slope - along * slope[:, :1] + precision * self.coefficients[neurons]

    def _record(self, neuron: int, peak: newton.Peak, curvature: Any, root: Any, mean: Any, sd: Any) -> None:
        """The cavities are read where Newton's method would go next, since they magnify any slope that is left."""
        inverse_sd = 1 / np.where(sd > 0, sd, np.inf)
        step = sd * (root.T @ (root @ (sd * peak.slope - (peak.before - mean) * inverse_sd)))
        self.slope[neuron] = peak.slope - curvature @ step
        self.cavity.shift[neuron] = self.slope[neuron] + self.cavity.precision[neuron] * (peak.before + step)
        self.coefficients[neuron], self.unit[neuron] = peak.coefficients, (peak.coefficients - mean) * inverse_sd
        self.log_likelihood[neuron], self.promise[neuron] = peak.log_likelihood, peak.promise


@compiled()
def _start(problem: Problem, start: Values) -> tuple[Array, Array | None]:
    """Coefficients (M, D) that are zero but for the intercept and what is fixed, and the dispersions (M)."""
    intercept, *others = (prior for _, prior in problem.predictor.parts)
    rows = [intercept.rows(start.get("intercept", 0.0) if intercept.is_inferred else intercept.prior)]
    rows += [prior.rows(0.0) if prior.is_inferred else prior.mean({}) for prior in others]
    dispersion = start["dispersion"] if is_prior(problem.dispersion) else problem.dispersion
    return jnp.hstack(rows), None if dispersion is None else intercept.rows(dispersion)[:, 0]


@compiled()
def _weights(priors: tuple[TermPrior, ...], coefficients: list[Any]) -> Values:
    return {
        prior.name: prior.weights(own) for prior, own in zip(priors, coefficients, strict=True) if prior.is_inferred
    }


@compiled()
def dispersion_step(
    problem: Problem, dispersion: Array, neurons: Any, predictor: Array, determined: Array, use_prior: float
) -> Array:
    """(3, N): each dispersion after a Newton step, unless it has settled, and its error and log prior before that.

    The curvature of the `determined` coefficients is taken to grow as that of the bins does. For the normal family
    that is exact, and gives the restricted likelihood.
    """
    law, to_support = problem.dispersion, biject_to(problem.dispersion.support)
    free = to_support.inv(dispersion)

    def log_posterior(nudge: Array) -> tuple[Array, ...]:
        value = to_support(free + nudge)
        own, log_prior = problem.likelihood.of(neurons, value[neurons]), law.log_prob(value)[neurons]
        pull, weight = (each.sum(axis=0) + 1e-300 for each in own.slopes(predictor))
        log_jacobian = to_support.log_abs_det_jacobian(free + nudge, value)[neurons]
        height = own.log(predictor) + own.constant() - determined / 2 * jnp.log(weight)
        return height + use_prior * (log_prior + log_jacobian), log_prior, pull, weight

    (down, here, up), log_prior, pull, weight = jax.lax.map(log_posterior, _NUDGE * jnp.arange(-1.0, 2.0))
    slope, bend = (up - down) / (2 * _NUDGE), (2 * here - up - down) / _NUDGE**2
    if problem.predictor.parts[0].prior.is_inferred:  # the intercept will follow, and taking turns with it is slow
        bend -= ((pull[2] - pull[0]) / (2 * _NUDGE)) ** 2 / weight[1]
    step = slope / jnp.maximum(bend, jnp.abs(slope) + 1e-300)
    moved = to_support(free + step[:, None])[jnp.arange(len(step)), neurons]  # a batch may repeat a neuron
    moved = jnp.minimum(moved, problem.likelihood.family.most_dispersion * (1 - 2 * _NUDGE))
    error = jnp.exp(to_support.log_abs_det_jacobian(free, dispersion))[neurons] / jnp.sqrt(jnp.abs(bend))
    return jnp.stack([jnp.where(slope * step / 2 > SETTLED / 10, moved, dispersion[neurons]), error, log_prior[1]])
