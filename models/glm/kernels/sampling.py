"""MCMC for a GLM: Hamiltonian paths and moves of the scales, which cheap stand-ins for the likelihood guide.

On a long recording a sweep makes many moves under a quadratic and a subsample of the bins, and then tests them all in
one pass over the data (Christen and Fox 2005). On a short one, the moves use every bin.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference import Block, Kernel
from ....inference.gibbs.guided_moves import (
    JUMP_SHARE,
    Excess,
    Scales,
    accepts,
    change,
    choose,
    hamiltonian,
    jump,
    jumped,
    slide,
    tuned_step,
)
from ....inference.gibbs.stand_in import (
    Approximation,
    Conditional,
    Parabolas,
    Subsample,
    Surrogate,
    Walls,
    subsample_size,
)
from ....inference.numerics.runtime import Values, require_memory
from ....inference.numerics.splitmix import quick_key
from ....inference.program.binding import temper
from ...core.fields import is_prior
from ...priors.population import TermPrior
from ..observations.base import Family
from .evidence import Problem
from .predictor import Columns, Part, Predictor
from .prior_moves import Priors, State, can_walk, first_root, no_excess, typical

_ROUNDS = 14  # of Newton's method, by turns with the scales, in which the stand-in is built
_MANY = 300  # coefficients, beyond which the scales walk under cavities, and a sweep repeats fewer moves
_ADAPTING = 0.4  # the rate at which a walk's steps are tuned in those rounds


class Regression(NamedTuple):
    """The responses (T, M) of a `family`, at a linear `predictor`."""

    predictor: Predictor
    family: Family
    response: Array
    offset: Any = 0.0

    @classmethod
    def of(cls, problem: Problem, values: Values) -> Regression:
        """At the dispersion in `values`, if that is a site."""
        family, dispersion = problem.likelihood.family, values.get("dispersion", problem.dispersion)
        offset = 0.0 if problem.likelihood.offset is None else problem.likelihood.offset
        return cls(problem.predictor, family.of(family.dt, dispersion), problem.likelihood.response, offset)

    def predict(self, coefficients: Array) -> Array:
        """η (T, M)."""
        return self.predictor.times(coefficients, jnp.arange(len(coefficients)))

    def gram(self, weights: Array) -> Array:
        """(M, D, D)."""
        return jax.lax.map(lambda own: self.predictor.gram(*own), (weights.T, jnp.arange(weights.shape[1])))

    def log_terms(self, predictor: Array) -> Array:
        """Each bin's log likelihood, up to a constant."""
        return self.family.log_kernel(self.response, predictor + self.offset)

    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        """As `Family.slopes`."""
        return self.family.slopes(self.response, predictor + self.offset)

    def excess(self, surrogate: Surrogate, beta: Any) -> Excess:
        """β log(likelihood / stand-in), as a function of the coefficients."""
        return lambda c: temper(self.log_terms(self.predict(c)).sum(axis=0) - surrogate.log(c), beta)

    def flat(self) -> Approximation:
        """η at each neuron's mean response, by bisection, with half a spike added so that a silent one has one."""
        wanted = (jnp.nansum(self.response, axis=0) + 0.5) / (jnp.sum(~jnp.isnan(self.response), axis=0) + 1)

        def halve(step: Array, place: Array) -> Array:
            return place + jnp.where(self.family.mean(jnp.sinh(place)) < wanted, 4.0, -4.0) * 0.5**step

        zeros = jnp.zeros(self.response.shape)
        return Approximation(zeros + jnp.sinh(jax.lax.fori_loop(0, 20, halve, zeros[0])), zeros)


class Guide(NamedTuple):
    """What a run has worked out before its first sweep."""

    columns: tuple[Columns, ...]  # stored as matrices, where that is quicker
    surrogate: Surrogate
    subsample: Subsample | None
    rows: Array  # of the design, for that subsample (M, K, D)
    walls: Array  # the rows of some walls (R, M, D)
    n_slides: Array  # along those, after each path
    step: Array  # of each neuron's paths
    roots: Values  # of each walk's steps
    start: Values


class GuidedKernel(Kernel):
    """One block for every term whose prior is normal given its scales, with those scales and any dispersion.

    Its model has `problem(data)`. A sweep costs a few passes over the data, and Cholesky factors of O(D³) for each
    neuron: some tens, or a few where D is in the hundreds.
    """

    guide: Guide | None = None

    @property
    def start(self) -> Values | None:
        """A draw from near the posterior."""
        return None if self.guide is None else self.guide.start

    def staged(self, data: Values) -> GuidedKernel:
        problem = self.model.problem(data)
        predictor = problem.predictor
        if not (problem.likelihood.is_by_bin and is_guided(_priors(problem).terms)):
            return self
        what = f"Sampling {predictor.size:,} coefficients for each of {predictor.n_neurons:,} neurons"
        require_memory(64 * predictor.n_neurons * predictor.size**2, what, "Use fit, or sample fewer neurons.")
        return self.replace(guide=_prepared(problem._replace(predictor=predictor.stored())))

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        return [] if self.guide is None else [guided_block(self.model.problem(data), self.guide, beta)]


def guided_block(problem: Problem, guide: Guide, beta: Any) -> Block:
    """The block of a `GuidedKernel`. If the likelihood has an offset, the guide must have no subsample."""
    priors = _priors(problem)
    problem = problem._replace(predictor=Predictor(tuple(map(Part, guide.columns, priors.terms))))
    surrogate, dispersion = guide.surrogate.tempered(beta), _dispersion(problem)

    def draw(key: Array, values: Values) -> Values:
        keys = iter(jax.random.split(quick_key(key), 9))
        regression, state = Regression.of(problem, values), priors.state(next(keys), values)
        exact, cheap = _excesses(guide, regression, beta)
        state = priors.move_means(next(keys), surrogate, exact, state, guide.roots)[0]
        if priors.scales(own=False).priors:
            law = surrogate.given(priors.law(state.values))
            state = priors.move_scales(next(keys), surrogate, exact, law, state, guide.roots, own=False)
            state = priors.move_scales_alone(next(keys), state, own=False)
        state = _move_neurons(next(keys), priors, guide, surrogate, exact, cheap, state, problem.predictor.length)
        values = priors.stored(state)
        if dispersion.priors:
            at = regression.predict(priors.law(values).coefficients(state.unit))
            factor = functools.partial(_log_likelihood, problem, at, beta)
            values = dispersion.walk(next(keys), values, factor, guide.roots["dispersion"], 3)[0]
        return {name: values[name] for name in sites}

    sites = (*priors.sites, *dispersion.priors)
    return Block(sites, draw)


def is_guided(priors: Sequence[TermPrior]) -> bool:
    """Whether the block is of use. Where it would move the intercept alone, NUTS does better to move that too."""
    drawn = [prior.is_normal and prior.is_inferred for prior in priors]
    return any(drawn[1:]) or (drawn[0] and all(prior.is_normal for prior in priors))


def _prepared(problem: Problem) -> Guide:
    """The stand-ins about the posterior, and the steps that suit it."""
    predictor, response = problem.predictor, problem.likelihood.response
    priors, dispersion = _priors(problem), _dispersion(problem)
    values, roots, key = priors.typical(), priors.first_roots(), quick_key(jax.random.key(0))
    if is_prior(problem.dispersion):
        values["dispersion"] = jnp.broadcast_to(typical(problem.dispersion), priors.terms[0].neurons)
        roots["dispersion"] = first_root(dispersion, values)

    def improve(carry: Any, key: Array) -> tuple[Any, None]:
        (values, roots, about, *_), keys = carry, iter(jax.random.split(key, 8))
        regression = Regression.of(problem, values)
        parabolas = about.parabolas(regression)
        surrogate = parabolas.summed(regression)
        loose = priors.loosened(surrogate)
        if predictor.size > _MANY:
            roots = loose.with_cavities(surrogate, values, roots)
        for own in (False, True):
            values, roots = loose.walk(next(keys), surrogate, values, roots, own, _ADAPTING)
        if loose.populations or loose.local_sites:
            state = State(values, surrogate.given(loose.law(values)).draw(next(keys)))
            state, roots = loose.move_means(next(keys), surrogate, no_excess, state, roots, _ADAPTING)
            values = jax.lax.scan(
                lambda state, key: (loose.move_locals(key, surrogate, no_excess, state), None),
                state,
                jax.random.split(next(keys), 6),
            )[0].values
        law = surrogate.given(loose.law(values))
        improved = about.improved(next(keys), regression, parabolas, law)
        if dispersion.priors:
            at = improved.predictor + improved.spread * jax.random.normal(next(keys), response.shape)
            factor = functools.partial(_log_likelihood, problem, at, 1.0)
            values, root = dispersion.walk(next(keys), values, factor, roots["dispersion"], 8, _ADAPTING)
            roots = roots | {"dispersion": root}
        return (values, roots, improved, parabolas, surrogate), None

    flat, keys = Regression.of(problem, values).flat(), jax.random.split(key, _ROUNDS + 1)
    blank = jnp.zeros((predictor.n_neurons, predictor.size, predictor.size))
    nothing = Surrogate(blank[:, 0], blank)
    if predictor.size > _MANY:
        roots = jax.tree.map(jnp.zeros_like, jax.eval_shape(priors.with_cavities, nothing, values, roots)) | roots
    first = values, roots, flat, Parabolas(*flat), nothing
    values, roots, about, parabolas, surrogate = jax.lax.scan(improve, first, keys[1:])[0]

    regression, subsample = Regression.of(problem, values), None
    walls = Walls.of(regression, about, parabolas)
    if size := subsample_size(predictor.length, predictor.n_neurons, predictor.size):
        subsample = Subsample.of(regression, about, walls.parabolas, size)
    bins = walls.bins if subsample is None else jnp.vstack([walls.bins, subsample.bins])
    rows = jax.vmap(predictor.rows, (1, 0))(bins, jnp.arange(predictor.n_neurons))
    columns, n_slides = tuple(part.columns for part in predictor.parts), jnp.round(2 * walls.directions).clip(max=3)
    steep, rows = jnp.split(rows, [len(walls.bins)], axis=1)
    guide = Guide(columns, surrogate, subsample, rows, steep.swapaxes(0, 1), n_slides.astype(int), blank, roots, {})
    law = surrogate.given(priors.loosened(surrogate).law(values))
    step, unit = tuned_step(keys[0], _excesses(guide, regression, 1.0)[1], law)
    return guide._replace(
        step=step, start=priors.stored(State(values, unit)) | priors.others(law.prior.coefficients(unit))
    )


def _priors(problem: Problem) -> Priors:
    return Priors(tuple(prior for _, prior in problem.predictor.parts))


def _dispersion(problem: Problem) -> Scales:
    law, count = problem.dispersion, problem.predictor.n_neurons
    return Scales({"dispersion": law} if is_prior(law) and can_walk(law, count) else {}, count)


def _log_likelihood(problem: Problem, predictor: Array, beta: Any, values: Values) -> Array:
    _, family, response, offset = Regression.of(problem, values)
    return temper(family.log_density(response, predictor + offset).sum(axis=0), beta)


def _excesses(guide: Guide, regression: Regression, beta: Any) -> tuple[Excess, Excess]:
    """β log(likelihood / Q) from all the bins, and from the subsample if there is one."""
    exact = regression.excess(guide.surrogate, beta)
    if (subsample := guide.subsample) is None:
        return exact, exact
    part = regression._replace(response=jnp.take_along_axis(regression.response, subsample.bins, axis=0))

    def cheap(coefficients: Array) -> Array:
        predictor = jnp.matvec(guide.rows, coefficients).T
        log_likelihood = subsample.log(coefficients, predictor, part.log_terms(predictor))
        return temper(log_likelihood - guide.surrogate.log(coefficients), beta)

    return exact, cheap


def _move_neurons(
    key: Array,
    priors: Priors,
    guide: Guide,
    surrogate: Surrogate,
    exact: Excess,
    cheap: Excess,
    state: State,
    n_bins: int,
) -> State:
    """Rounds of each neuron's own moves under the `cheap` excess, and one test of them all if that is not `exact`."""

    def path(key: Array, law: Conditional, state: State) -> State:
        return state._replace(unit=hamiltonian(key, cheap, law, state.unit, guide.step)[0])

    def slides(key: Array, law: Conditional, state: State) -> State:
        def one(index: Array, unit: Array) -> Array:
            wall_key, slice_key = jax.random.split(jax.random.fold_in(key, index))
            row = guide.walls[(jax.random.uniform(wall_key) * len(guide.walls)).astype(int)]
            return slide(slice_key, cheap, law, unit, row)

        return state._replace(unit=jax.lax.fori_loop(0, guide.n_slides, one, state.unit))

    moves: list[Callable[[Array, Conditional, State], State]] = [path, slides]
    if priors.local_sites:
        moves.append(lambda key, _, state: priors.move_locals(key, surrogate, cheap, state))
    if priors.scales(own=True).priors:
        moves.append(lambda key, _, state: priors.move_scales_alone(key, state, own=True))
        moves.append(lambda key, law, at: priors.move_scales(key, surrogate, cheap, law, at, guide.roots, own=True))

    def step(carry: tuple[Conditional, State], each: tuple[Array, ...]) -> tuple[tuple[Conditional, State], None]:
        index, key, renews = each
        state = jax.lax.switch(index, moves, key, *carry)
        return (jax.lax.cond(renews, lambda: surrogate.given(priors.law(state.values)), lambda: carry[0]), state), None

    moves_key, order_key, jump_key, test_key = jax.random.split(key, 4)
    backwards, jumps = jax.random.uniform(order_key, (2,)) < np.array([0.5, JUMP_SHARE])
    is_short = 200 <= n_bins <= 5000  # few spikes make a poor stand-in, and a pass is cheap
    one_round = np.r_[: len(moves), np.full(3 * bool(priors.local_sites), 2)]  # local scales are slow, and cheap
    repeats = (cheap is not exact or is_short) and state.unit.shape[1] <= _MANY
    rounds = 1 + 2 * repeats + bool(priors.local_sites)
    order = jnp.tile(one_round, rounds)
    order = order if cheap is exact else jnp.where(backwards, order[::-1], order)  # so that the whole is reversible
    # All moves but the first two change the law, and only those two and a walk of the scales read it.
    reads = (order < 2) | (order == len(moves) - 1) & bool(priors.scales(own=True).priors)
    renews = (order >= 2) & jnp.append(reads[1:], True)
    first = surrogate.given(priors.law(state.values))
    last, moved = jax.lax.scan(step, (first, state), (order, jax.random.split(moves_key, len(order)), renews))[0]
    if cheap is exact:
        return moved._replace(unit=jumped(jump_key, exact, last, moved.unit))
    before, after = first.prior.coefficients(state.unit), last.prior.coefficients(moved.unit)
    unit, log_ratio = jump(jump_key, first, state.unit)  # it shares the pass over the data
    by_jump = state._replace(unit=unit), first.prior.coefficients(unit), log_ratio
    moved, after, log_ratio = choose(jumps[None], by_jump, (moved, after, -change(cheap, before, after)))
    sites = {name: moved.values[name] for name in (*priors.scales(own=True).priors, *priors.local_sites)}
    return state.updated(accepts(test_key, change(exact, before, after) + log_ratio), sites, moved.unit)
