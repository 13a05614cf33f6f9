"""MCMC for a switching GLM: paths by forward-backward, and every state's GLM given the path.

Those two alone crawl where the responses say little of the states, as choices do. So a sweep begins with a Hamiltonian
move along the directions that have the most missing information, with the states summed out.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference.em.size_scores import SCORES
from ....inference.em.size_search import SELECTIONS, search
from ....inference.em.steps import Relaxation
from ....inference.gibbs.guided_moves import accepts, hamiltonian, jumped
from ....inference.gibbs.slice_sampling import slice_step
from ....inference.gibbs.stand_in import Normal, Surrogate
from ....inference.numerics.draws import log_gamma, overrelax_dirichlets
from ....inference.numerics.runtime import Values
from ....inference.numerics.splitmix import quick_key
from ....inference.program.kernel import Block, Kernel
from ...glm.kernels.prior_moves import Priors, State
from .curvature import laplace
from .em import CHAIN, Prior
from .fitting import has_own_fit
from .likelihood import Likelihood, Regression, Regressions
from .search import States
from .sites import likelihood_of, point_with, prior_of, typical_law

_MOST_DIRECTIONS = 48
_MISSING = 0.1, 0.5  # the least fraction in a direction that is used, and in the first if the move is to be made
_LEAPS, _LEAP = 4, 0.55  # the steps of that move, and their length in posterior sd
_SELDOM = 0.2  # the share of sweeps that move the terms given the path, where that move has done it already
_NEAR, _MAX_NEWTON = 0.2, 20  # the root mean square change of η below which a quadratic is trusted
_CHEAP_PASS = 2e4  # rows of all states and neurons, up to which paths given the states take short steps


class Guide(NamedTuple):
    """What a run has learnt from the mode. It makes the sweeps faster, and any guide would leave them valid.

    Attributes:
        coefficients: (K, M, D), at the mode.
        law: The normal prior under which they are.
        directions: (R, ...) changes of the point by one posterior sd. Those of the coefficients are in units of the sd
            that each would have alone, which follows its prior's scales.
        diagonal: Of the curvature of the likelihood, from which that sd comes.
        n_leaps: 0 where the states are so clear that the move is not needed.
        is_whole: Whether the move is made along every direction, and the terms have no scale that it leaves out.
    """

    coefficients: Array
    law: Normal
    directions: Values
    diagonal: Any
    n_leaps: Any
    is_whole: Any
    start: Values


def guide_of(model: Any, data: Values) -> Guide:
    """By a fit to these data."""
    states = States(model, data)
    fitter, learnt = states.fitter, None
    point = states.numbered(search(states, "auto", SELECTIONS[0], SCORES[0], 0, lambda move: None))
    prior = prior_of(model, states.broad)
    if has_own_fit(model, fitter.likelihood.neurons):
        end, learnt = fitter.settled(point, 200, 1e-7)
        point, prior = end.params, fitter.prior(learnt)
    about = laplace(fitter.likelihood, prior, point)
    n_leaps = np.asarray(_LEAPS * (about.missing[0] > _MISSING[1]))
    is_whole = np.asarray(n_leaps > 0 and len(about.missing) <= _MOST_DIRECTIONS and not fitter.learns)
    lengths = (about.widths * (is_whole | (about.missing > _MISSING[0])))[:_MOST_DIRECTIONS]
    directions, sd = about.changes(lengths[:, None] * about.directions[:_MOST_DIRECTIONS]), prior.coefficients.root
    directions["coefficients"] *= np.sqrt(1 + about.diagonal * sd**2) / np.where(sd > 0, sd, np.inf)
    start = fitter.latent_sites(point, learnt)
    return Guide(point["coefficients"], prior.coefficients, directions, about.diagonal, n_leaps, is_whole, start)


class SwitchingKernel(Kernel):
    """One block for the states, the chain under Dirichlet priors, the terms that are normal given their scales, those
    scales, and any dispersion. A sweep costs a few passes of O(T K (M D + K)), and one of O(T K M D²).
    """

    guide: Guide | None = None
    likelihood: Likelihood | None = None

    @property
    def start(self) -> Values | None:
        """The mode."""
        return None if self.guide is None else self.guide.start

    def staged(self, data: Values) -> SwitchingKernel:
        return self.replace(likelihood=likelihood_of(self.model, data))

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        model, likelihood = self.model, self.likelihood or likelihood_of(self.model, data)
        priors = Priors(tuple(prior for _, prior in model.linear(data).parts))
        prior, tempering = prior_of(model, typical_law(priors)), Relaxation(1.0, beta)
        sites = ("state", *prior.concentrations, *priors.sites, *["dispersion"] * (prior.dispersion is not None))

        def draw(key: Array, values: Values) -> Values:
            keys = iter(jax.random.split(quick_key(key), 8))
            state, law = priors.state(next(keys), values), priors.law(values)
            point = point_with(model, values, law.coefficients(state.unit))
            if self.guide is not None:
                point, unit = _summed_move(next(keys), likelihood, prior, tempering, self.guide, point, law, state.unit)
                state = State(values, unit)
            path = likelihood.chain(point, tempering).filter().draw(next(keys)).astype(int)
            drawn, weights = {"state": path}, beta * jax.nn.one_hot(path, model.size)
            if prior.concentrations:
                has_leapt = self.guide is not None and self.guide.n_leaps > 0
                drawn |= _move_chain(next(keys), prior, point, model.path(values, data).counts(path), has_leapt)
            if priors.drawn:
                reference = self._reference(priors, prior, law)
                key, is_due = next(keys), jax.random.bernoulli(next(keys), _SELDOM) | (beta < 1)
                state = jax.lax.cond(
                    self.guide is None or is_due | ~self.guide.is_whole,
                    lambda old: _move_terms(key, priors, likelihood.regressions(point, weights), *reference, old),
                    lambda old: old,
                    state,
                )
                point["coefficients"] = priors.law(state.values).coefficients(state.unit).reshape(reference[0].shape)
            if prior.dispersion is not None:
                drawn["dispersion"] = _move_dispersion(next(keys), likelihood, prior, point, weights)
            return {name: (priors.stored(state) | drawn)[name] for name in sites}

        return [Block(sites, draw)]

    def _reference(self, priors: Priors, prior: Prior, now: Normal) -> tuple[Array, Normal]:
        """Where the search for a quadratic starts, and under what prior. Neither may depend on what the block moves."""
        law = prior.coefficients if self.guide is None else self.guide.law
        start = law.mean if self.guide is None else self.guide.coefficients
        is_drawn = np.repeat([p.is_normal and p.is_inferred for p in priors.terms], [p.size for p in priors.terms])
        start, mean = (jnp.where(is_drawn, each, now.mean.reshape(start.shape)) for each in (start, law.mean))
        return start, Normal(mean, law.root * is_drawn)


def _summed_move(
    key: Array,
    likelihood: Likelihood,
    prior: Prior,
    tempering: Relaxation,
    guide: Guide,
    point: Values,
    law: Normal,
    unit: Array,
) -> tuple[Values, Array]:
    """Leapfrog steps along the guide's directions, and their test. Return the point, and its coefficients' units."""
    free = [*prior.concentrations, *["dispersion"] * (prior.dispersion is not None)]
    spread = jax.lax.rsqrt(1 + guide.diagonal.reshape(unit.shape) * law.root**2)

    def at(place: Array) -> tuple[Values, Array]:
        change = {name: jnp.tensordot(place, own, 1) for name, own in guide.directions.items()}
        moved = unit + spread * change["coefficients"].reshape(unit.shape)
        coefficients = law.coefficients(moved).reshape(point["coefficients"].shape)
        return point | {name: point[name] + change[name] for name in free} | {"coefficients": coefficients}, moved

    def log_density(place: Array) -> Array:
        there, moved = at(place)
        total = likelihood.chain(there, tempering).log_evidence() - jnp.sum(moved**2) / 2
        total += sum(jnp.sum(own * jax.nn.log_softmax(there[name])) for name, own in prior.concentrations.items())
        if prior.dispersion is None:
            return total
        return total + jnp.sum(prior.log_dispersion(there["dispersion"], likelihood.neurons) + there["dispersion"])

    velocity_key, length_key, test_key = jax.random.split(key, 3)
    jitter, kind = jax.random.uniform(length_key, (2,))
    length = _LEAP * jnp.where(kind < 0.15, 0.05**jitter, 0.75 + 0.5 * jitter)  # at times short, for narrow places

    def leap(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (place, velocity, gain), is_first, is_last = carry, index == 0, index == guide.n_leaps
        height, force = jax.value_and_grad(log_density)(place)
        kicked = velocity + length * jnp.where(is_first | is_last, 0.5, 1.0) * force
        gain += is_last * (height - kicked @ kicked / 2) - is_first * (height - velocity @ velocity / 2)
        return place + ~is_last * length * kicked, kicked, gain

    velocity = jax.random.normal(velocity_key, (len(guide.directions[CHAIN[0]]),))
    count = guide.n_leaps + (guide.n_leaps > 0)
    place, _, gain = jax.lax.fori_loop(0, count, leap, (0 * velocity, velocity, jnp.zeros(())))
    return at(jnp.where(accepts(test_key, gain), place, 0.0))


def _move_chain(key: Array, prior: Prior, point: Values, counts: Values, has_leapt: Any) -> Values:
    """The sites with Dirichlet priors. They are overrelaxed against the path's drag, unless that would undo a leap."""
    masses = {name: jnp.atleast_2d(own + counts[name]) for name, own in prior.concentrations.items()}
    rows = jnp.vstack(list(masses.values()))
    old = jnp.vstack([jax.nn.softmax(point[name]) for name in masses])
    new = jax.lax.cond(
        has_leapt,
        lambda: jax.nn.softmax(log_gamma(key, rows)).clip(np.finfo(float).tiny),
        lambda: jnp.stack(overrelax_dirichlets(key, list(old), list(rows))),
    )
    parts = jnp.split(new, np.cumsum([len(own) for own in masses.values()])[:-1])
    return {name: part.reshape(point[name].shape) for name, part in zip(masses, parts, strict=True)}


def _quadratic(regressions: Regressions, start: Array, prior: Normal) -> Surrogate:
    """The likelihood given the path to second order, near its mode. The rows run over (state, neuron)."""

    def of_state(regression: Regression, start: Array, prior: Normal) -> Surrogate:
        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            slope, curvature = regression.expanded(here := state[0])
            change = regression.improved(here, prior, slope, curvature) - here
            is_far = jnp.vecdot(change, jnp.matvec(curvature, change)) > _NEAR**2 * curvature[:, 0, 0] + 0.1
            return here + change, Surrogate(slope + jnp.matvec(curvature, here), curvature), is_far.any(), state[3] + 1

        blank = Surrogate(0 * start, jnp.zeros((*start.shape, start.shape[1])))
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < _MAX_NEWTON), step, (start, blank, True, 0))[1]

    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), regressions.map(of_state, start, prior))


def _move_terms(
    key: Array, priors: Priors, regressions: Regressions, start: Array, prior: Normal, state: State
) -> State:
    """The moves of a `GLM`, for every state and neuron side by side."""
    surrogate, roots, keys = _quadratic(regressions, start, prior), priors.first_roots(), iter(jax.random.split(key, 9))

    def excess(coefficients: Array) -> Array:
        return regressions.map(Regression.log, coefficients.reshape(start.shape)).ravel() - surrogate.log(coefficients)

    state = priors.move_means(next(keys), surrogate, excess, state, roots)[0]
    if priors.local_sites:
        state = priors.move_locals(next(keys), surrogate, excess, state)
    for own in (False, True):
        if priors.scales(own).priors:
            law = surrogate.given(priors.law(state.values))
            state = priors.move_scales(next(keys), surrogate, excess, law, state, roots, own)
            state = priors.move_scales_alone(next(keys), state, own)
    is_cheap = regressions.predictor.length * len(state.unit) <= _CHEAP_PASS
    step = jnp.where(is_cheap | jax.random.bernoulli(next(keys), 0.1), 0.45, 1.8) * jnp.ones(len(state.unit))
    law = surrogate.given(priors.law(state.values))
    unit = hamiltonian(next(keys), excess, law, state.unit, step)[0]
    return state._replace(unit=jumped(next(keys), excess, law, unit))


def _move_dispersion(key: Array, likelihood: Likelihood, prior: Prior, point: Values, weights: Array) -> Array:
    """The site, after a slice of each of its logarithms."""

    def log_density(logs: Array) -> Array:
        log_prior = prior.log_dispersion(logs, likelihood.neurons) + logs
        return likelihood.log_densities(point | {"dispersion": logs}, weights) + log_prior

    width = jnp.minimum(30 * jax.lax.rsqrt(1 + weights.T @ ~jnp.isnan(likelihood.response)), 6.0)
    return jnp.exp(slice_step(key, log_density, point["dispersion"], width)).reshape(-1, *likelihood.neurons)
