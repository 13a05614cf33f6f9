"""The states of a switching GLM as components, which Relaxation EM can split, count and exchange."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.special import log_softmax

from ....inference.em.climb import Climb
from ....inference.em.components import Components
from ....inference.em.size_scores import SCORES, build_score
from ....inference.em.steps import UNRELAXED, Relaxation, Steps
from ....inference.gibbs.stand_in import Normal
from ....inference.numerics.runtime import NeuropyroWarning, Values, compiled, to_numpy
from ....inference.program.binding import Program
from ...core.fields import is_prior
from ...core.padding import padded
from ...glm.kernels.newton import for_each
from .em import CHAIN, PointSteps, Prior, climbed, concentrations, selected, steps_with_spares, with_spares
from .fitting import Fitter, has_own_fit
from .likelihood import Counts, Likelihood, Regression, precision_root
from .sites import is_exchangeable, prior_of, typical_law

MOST_STATES = 12
"""That a search goes up to."""

_AT_THE_LIMIT = (
    f"The search stopped at its limit of {MOST_STATES} states, and the data may support more. That is usual where "
    "activity drifts or changes smoothly: give n_states, or try LatentDynamics."
)
_CAPACITIES = (4, 8, MOST_STATES)  # each of which compiles once
_MIN_GAIN, _MAX_ITER = 0.02, 200  # nats in four iterations, for each 4,000 bins: enough to rank candidates
_TRIAL, _PASSING, _EXTRA = 2, 4, 24  # iterations: for a first look, at each β below 1, and with a state too many
_WEAK = 2.5  # the least sd of a term's share of η during the search, in large changes of η
_CHAIN_PARAMETERS = 8  # about as many as a new state adds to the chain
_MOST_WINDOWS, _POWERS = 2000, 20  # of time, in which a split is sought; and rounds of the power method
_CLEAR = 20  # times a state's price, beyond which the loss from removing it needs no closer look


class States(Components):
    """Exchangeable states, under a broad normal prior that stands for the model's. Params are points with a `share`."""

    weight_site = "share"
    relaxes_exactly = True

    def __init__(self, model: Any, data: Values) -> None:
        self.model, self.size, self.max_size = model, model.n_states, MOST_STATES
        self.fitter = fitter = Fitter(model.sized(model.size), data)
        self.likelihood, self.seen = (
            fitter.likelihood,
            ~np.isnan(data["response"]).reshape(len(data["response"]), -1).all(1),
        )
        self.n_points, self.first = int(self.seen.sum()), selected(fitter.flat(), [0])
        self.curvature = np.asarray(_flat_curvature(self.likelihood, self.first))
        diagonal = np.einsum("mii->mi", self.curvature) + 1e-300
        self.unit = np.reshape(fitter.start.gain, (-1, 1)) * np.minimum(np.sqrt(diagonal[:, :1] / diagonal), 1e100)
        self.broad = self._broad()
        mean, sd = self.broad
        self.law = Normal(mean.mean(axis=0), np.sqrt(np.mean(sd**2, axis=0) + np.var(mean - mean[0], axis=0)))
        self.first["coefficients"] = np.where(self.law.root > 0, self.first["coefficients"], self.law.mean)
        self.dispersion = prior_of(fitter.model, self.law).dispersion
        if "dispersion" in self.first and not fitter.is_exchangeable:
            self.dispersion = model.dispersion_prior(fitter.start)
        elif "dispersion" in self.first and not is_prior(model.dispersion):
            self.first["dispersion"] = fitter.point(fitter.sites(fitter.flat()))["dispersion"][:1]
        is_free = sd.any() or is_prior(model.dispersion)
        self.needs_search = bool(self.size != 1 and self.n_points > 1 and is_free)
        self._unstable: tuple[Climb | None, Any] = None, None

    def steps(self, capacity: int, toll: float = 0.0) -> Steps:
        raise ValueError("score='laplace' is for mixtures. Count hidden states by the default, 'bic' or 'heldout'.")

    def count(self, params: Values) -> int:
        return len(params["initial"])

    def select(self, params: Values, indices: Any) -> Values:
        return selected(params, indices)

    def converge(
        self, params: Values, relaxation: Relaxation = UNRELAXED, toll: float = 0.0, max_iter: int = _MAX_ITER
    ) -> Climb:
        point, size = {name: params[name] for name in self.first}, self.count(params)
        most = _PASSING if relaxation.likelihood < 1 else _EXTRA if size > (self.size or MOST_STATES) else max_iter
        most = _TRIAL if max_iter <= _PASSING else most
        gain = _MIN_GAIN * max(self.n_points / 4000, 1)
        end = climbed(self._steps(size), point, relaxation, max_iter=min(most, max_iter), tol=0, min_gain=gain)
        totals = end.stats.states[self.seen, :size].sum(axis=0) + 1e-300
        return end._replace(params=end.params | {"share": totals / totals.sum()})

    def seeded(self, size: int, rng: np.random.Generator) -> Values:
        return self.shaken(self.select(self.converge(self.first).params, np.zeros(size, int)), 1.0, rng)

    def shaken(self, params: Values, beta: float, rng: np.random.Generator) -> Values:
        if (size := self.count(params)) == 1:
            return params
        spread = np.minimum(self.unit / np.sqrt(self.unit.shape[1]), self.law.root) / 3
        coefficients = params["coefficients"] + spread * rng.normal(size=params["coefficients"].shape)
        moves = np.logaddexp(log_softmax(params["transition"], axis=1) - 2.0, np.where(np.eye(size), 0.0, -np.inf))
        return params | {"coefficients": coefficients, "transition": moves}

    def critical_betas(self, at: Climb) -> np.ndarray:
        """Only the clearest split is offered, and none that chance would explain."""
        ratios, _, significance = self._instabilities(at)
        is_offered = (significance == significance.max()) & (significance > 0)
        return np.min(1 / np.maximum(ratios, 1e-300), axis=1, where=is_offered, initial=np.inf)

    def splits(self, at: Climb, component: int, rng: np.random.Generator) -> list[Values]:
        _, steps, significance = (each[component] for each in self._instabilities(at))
        best = np.argsort(-significance)[: 2 if self.count(at.params) < 3 else 1]
        if self.count(at.params) == self.size and significance.max() < 1:  # an exchange must have something to gain
            return []
        return [self._split(at.params, component, "coefficients", steps[i], _windows(len(self.seen))[i]) for i in best]

    def births(self, at: Climb, rng: np.random.Generator) -> list[Values]:
        """Here, states that differ from one there is in their dispersion alone."""
        states = range(self.count(at.params) * (self.dispersion is not None))
        return [self._split(at.params, state, "dispersion", 0.5, _windows(len(self.seen))[1]) for state in states]

    def one_mode(self, at: Climb) -> list[tuple[int, int]]:
        """None: states that overlap are still told apart by when they occur."""
        return []

    def merged(self, at: Climb, first: int, second: int) -> Values:
        return self.select(at.params, np.arange(self.count(at.params)) != second)

    def relaxed(self) -> Components:
        return self

    def released(self, relaxed: Values) -> Values:
        return relaxed

    def divided(self, rng: np.random.Generator) -> tuple[Components, Components]:
        """A quarter of 40 stretches of time is held out."""
        stretches = np.cumsum(self.seen) * 40 // (self.n_points + 1)
        held, parts = np.isin(stretches, rng.permutation(40)[:10]), (copy.copy(self), copy.copy(self))
        for part, hidden in zip(parts, (held, ~held), strict=True):
            part.likelihood, part.seen = _without(self.likelihood, hidden), self.seen & ~hidden
            part.n_points = int(part.seen.sum())
        return parts

    def thinned(self, most: int, rng: np.random.Generator) -> Components:
        """All the bins are kept, since it is their order that tells states apart."""
        return self

    def n_free(self) -> float:
        signal = np.maximum(np.linalg.eigvalsh(self.law.root[:, :, None] * self.curvature * self.law.root[:, None]), 0)
        return float(np.sum(signal / (2 + signal))) + len(signal) * (self.dispersion is not None) + _CHAIN_PARAMETERS

    def complete_occam_factor(self, at: Climb) -> float:
        raise ValueError(
            "score='cheeseman-stutz' is for mixtures. Count hidden states by the default, 'bic' or 'heldout'."
        )

    def adopt(self, found: Values, program: Program) -> tuple[Any, Values]:
        model = self.model.sized(self.count(found))
        if not self.size and model.size == MOST_STATES:
            warnings.warn(_AT_THE_LIMIT, NeuropyroWarning, stacklevel=2)
        fitter = self.fitter if self.size else Fitter(model, self.fitter.data)
        start = fitter.latent_sites(point := self.numbered(found), None)
        if has_own_fit(model, self.likelihood.neurons):
            return model, start | fitter.sites(point)
        return model, {name: start[name] for name in Program.bind(model, program.data).names("latent") if name in start}

    def numbered(self, found: Values) -> Values:
        """The point with its commonest state first; or where the fields tell the states apart, as suits them best."""
        fitter, point = self.fitter, {name: found[name] for name in self.first}
        order = np.argsort(-found["share"], kind="stable") if "share" in found else np.arange(self.count(found))
        if fitter.is_exchangeable and not self.size:
            return selected(point, order)
        prior = prior_of(fitter.model, self.broad)

        def held(order: np.ndarray) -> Values:
            return fitter.point(fitter.sites(selected(point, order)))

        def height(order: np.ndarray) -> float:
            return fitter.climb(held(order), prior, max_iter=3).objective[-1]

        best, improved = (0.0, False) if fitter.is_exchangeable else (height(order), True)
        while improved:
            improved = False
            for pair in itertools.combinations(range(len(order)), 2):
                swapped = order.copy()
                swapped[list(pair)] = order[list(pair[::-1])]
                if (value := height(swapped)) > best + 1e-6:
                    order, best, improved = swapped, value, True
        return held(order)

    def is_supported(self, weights: np.ndarray, transition: Any) -> bool:
        """Whether the states that have these probabilities (T, K) fit so much better than one fewer as to be chosen."""
        size, score = weights.shape[1], build_score(SCORES[0], self, np.random.default_rng(0))[1]
        steps, moves = self._steps(size), np.log(np.broadcast_to(transition, (size, size)) + 1e-12)
        point = with_spares(self.select(self.first, np.zeros(size, int)), len(steps.alive))
        longer = np.pad(weights, ((0, len(self.seen) - len(weights)), (0, len(steps.alive) - size)))
        whole = self.converge(
            selected(to_numpy(_given_states(steps, point, longer)), np.arange(size)) | {"transition": moves}
        )
        trials = [self.converge(self.select(whole.params, np.arange(size) != k), max_iter=4) for k in range(size)]
        best = max(trials, key=lambda trial: trial.objective[-1])
        price = (loss := whole.log_likelihood - best.log_likelihood) - score(whole) + score(best)
        return loss > _CLEAR * price or score(whole) > score(self.converge(best.params))

    def _steps(self, size: int) -> PointSteps:
        law = jax.tree.map(lambda each: np.broadcast_to(each, (size, *each.shape)), self.law)
        capacity = self.size + 1 if self.size else next(each for each in _CAPACITIES if each >= size)
        return steps_with_spares(self.likelihood, Prior(law, concentrations(size), self.dispersion), capacity)

    def _broad(self) -> Normal:
        """The model's prior (K, M, D), with each term that has something to learn given room to differ by state."""
        fitter, terms = self.fitter, self.fitter.priors.terms
        if any(prior.scales and prior.bases for prior in terms) and all(prior.can_fit for prior in terms):
            size = fitter.model.size  # smooth terms need their lengths, or states would stand in for their details
            mean, sd = fitter.learnt(fitter.flat(), np.full((len(self.seen), size), 1 / size)).law
        else:
            mean, sd = to_numpy(typical_law(fitter.priors))
        for prior, place in zip(terms, self.likelihood.problem.predictor.slices, strict=True):
            if prior.is_mixture:
                mean[..., place] = self.first["coefficients"][..., place]
                sd[..., place] = _WEAK * self.unit[:, place] / np.sqrt(prior.size)
            elif prior.scales or prior.pooled:
                reach = np.linalg.norm(sd[..., place] / self.unit[:, place], axis=2, keepdims=True)
                sd[..., place] *= np.clip(_WEAK / (reach + 1e-300), 2.0, 1e3)
        return Normal(mean, sd)

    def _instabilities(self, at: Climb) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self._unstable[0] is not at:
            steps = self._steps(size := self.count(at.params))
            point = with_spares({name: at.params[name] for name in self.first}, len(steps.alive))
            found = _instabilities(steps, point, at.stats.states * self.seen[:, None])
            self._unstable = at, tuple(np.asarray(each)[:size] for each in found)
        return self._unstable[1]

    def _split(self, params: Values, state: int, name: str, step: Any, window: int) -> Values:
        """With a twin of one state. They part by ± `step`, and take turns about once in two windows."""
        normalised = params | {name: log_softmax(params[name], axis=-1) for name in CHAIN}
        twins = [state, self.count(params)]
        point = self.select(normalised, np.append(np.arange(twins[1]), state))
        point[name][twins] += np.multiply.outer([1, -1], step * np.ones(point[name].shape[1:]))
        point["initial"][twins] -= np.log(2)
        point["transition"][:, twins] -= np.log(2)
        point["transition"][np.ix_(twins, twins)] += np.log(np.where(np.eye(2), 2 - 1 / window, 1 / window))
        return point


def doubts_about_size(model: Any, params: Values, data: Values) -> list[str]:
    """A warning if the data do not support the model's states. `params` has them as a path or as probabilities."""
    model, longer, _ = padded(model, data)
    if model.size == 1 or not is_exchangeable(model, data["response"].shape[1:]):
        return []
    states, state = States(model, longer), params["state"]
    weights = state if state.ndim == 2 else np.eye(model.size)[state]
    if not states.n_points or states.is_supported(weights, model.value("transition", params)):
        return []
    return [
        f"The data do not support {model.size} states: {model.size - 1} fit about as well, so some state is empty, "
        "repeats another or follows noise. Use fewer, or leave n_states as None to have it chosen."
    ]


@compiled()
def _flat_curvature(likelihood: Likelihood, point: Values) -> Array:
    regressions = likelihood.regressions(point, jnp.ones((len(likelihood.response), 1)))
    return regressions.map(Regression.expanded, point["coefficients"])[1][0]


@compiled()
def _without(likelihood: Likelihood, hidden: Any) -> Likelihood:
    responses = likelihood.problem.likelihood
    responses = dataclasses.replace(responses, response=jnp.where(hidden[:, None], jnp.nan, responses.response))
    return Likelihood.of(likelihood.problem._replace(likelihood=responses), likelihood.trial, likelihood.length)


@compiled()
def _given_states(steps: PointSteps, point: Values, weights: Any) -> Values:
    counts = Counts(weights, jnp.zeros_like(point["transition"]), weights.mean(axis=0))
    return jax.lax.fori_loop(0, 6, lambda _, point: point | steps.maximize(point, counts), point)


def _windows(length: int) -> np.ndarray:
    """The timescales in bins at which a split is sought. Each divides the next."""
    return max(-(-length // _MOST_WINDOWS), 2) * 4 ** np.arange(3)


@compiled()
def _instabilities(steps: PointSteps, point: Values, weights: Array) -> tuple[Array, Array, Array]:
    """How each state would rather be two that take turns, at each timescale: (K, window, ...).

    Sum the state's slopes over windows of time. If it were two, those sums would vary along the line between them by
    some ratio more than the curvature allows, and the split would pay once β exceeds its inverse (Sahani 1999, ch. 3).
    Return the largest ratio, the step to either side that explains it, and by how many sd it exceeds chance.
    """
    length, windows = len(weights), _windows(len(weights))

    def in_windows(rows: Array, window: int) -> Array:
        return jnp.pad(rows, ((0, -len(rows) % window), (0, 0))).reshape(-1, window, rows.shape[1]).sum(axis=1)

    def of_state(regression: Regression, coefficients: Array, sd: Array) -> tuple[Array, Array, Array]:
        predictor, neurons, share = regression.predictor, jnp.arange(len(sd)), jnp.asarray(regression.responses.weights)
        slopes, bends = regression.responses.slopes(value := regression.predict(coefficients))
        if predictor.size == 1:
            sums, curvature = in_windows(slopes, windows[0]).T[..., None], bends.sum(axis=0)[:, None, None]
        else:
            sums = for_each(
                lambda own, m: in_windows(own[:, None] * predictor.rows(jnp.arange(length), m), windows[0]),
                slopes.T,
                neurons,
            )
            curvature = regression.responses.curvature(predictor, value, bends, neurons)
        factor = precision_root(curvature, sd)
        whitened = solve_triangular(factor, sd[..., None] * sums.mT, lower=True).reshape(sd.size, -1).T
        unsure = 1 - jnp.sum(share**2) / (jnp.sum(share) + 1e-300)  # a bin's own square should count by its weight

        def of_window(window: int) -> tuple[Array, Array, Array]:
            rows, stays = in_windows(whitened, window // windows[0]), in_windows(share, window)

            def power(_: int, line: Array) -> Array:
                return (image := rows @ line @ rows) / (jnp.linalg.norm(image) + 1e-300)

            line = jax.lax.fori_loop(0, _POWERS, power, rows[jnp.argmax(jnp.sum(rows**2, axis=1))])
            ratio, count = jnp.sum((rows @ line) ** 2) + unsure, stays.sum() ** 2 / (jnp.sum(stays**2) + 1e-300) + 1e-9
            step = sd * solve_triangular(factor, line.reshape(*sd.shape, 1), lower=True, trans=1)[..., 0]
            excess = (ratio / (1 + jnp.sqrt(sd.size / count)) ** 2 - 1) * jnp.sqrt(count / 2)
            return ratio, step * jnp.sqrt(jnp.maximum(ratio - 1, 0.3) * count), excess

        return jax.tree.map(lambda *each: jnp.stack(each), *map(of_window, windows))

    weights /= weights.sum(axis=1, keepdims=True) + 1e-300
    regressions = steps.likelihood.regressions(point, weights, by_bin=True)
    return regressions.map(of_state, point["coefficients"], steps.prior.coefficients.root, alive=steps.alive)
