"""The priors of all the terms as MCMC sees them: one normal law, and the moves of the scales that set it.

A chain's `State` has the scales by site, and the standard normal u of coefficients = mean + sd · u.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import biject_to

from ....inference.gibbs.guided_moves import Excess, Scales, accepts, carried, change, choose, rescale_groups
from ....inference.gibbs.stand_in import Conditional, Normal, Surrogate
from ....inference.numerics.runtime import Values
from ...core.fields import is_prior, unwrapped
from ...priors.base import WeightPrior, normal_evidence
from ...priors.population import TermPrior, term_prior
from . import cavities

_MOST_NUMBERS = 4  # in one neuron's site that a random walk moves
_CAVITIES = "/cavities"  # their name among the roots, which no site can have
_GRID = np.sinh(np.linspace(-4.5, 4.5, 301))


class State(NamedTuple):
    """The latent sites, of which those that hold u are out of date, and u (M, D)."""

    values: Values
    unit: Array

    def updated(self, taken: Array, sites: Values, unit: Array) -> State:
        """With these sites and this u for the neurons that have `taken` (M) them, or for all or none (1)."""
        sites, unit = choose(taken, (sites, unit), ({name: self.values[name] for name in sites}, self.unit))
        return State(self.values | sites, unit)


class Priors(NamedTuple):
    """Those of the terms, in the order of their coefficients. One that is not normal is held at its value."""

    terms: tuple[TermPrior, ...]

    @property
    def n_neurons(self) -> int:
        """M."""
        return math.prod(self.terms[0].neurons)

    @property
    def drawn(self) -> list[tuple[TermPrior, np.ndarray]]:
        """The terms that are inferred and normal, each with the places of its coefficients."""
        ends = np.cumsum([term.size for term in self.terms])
        pairs = zip(self.terms, ends, strict=True)
        return [(term, np.arange(end - term.size, end)) for term, end in pairs if term.is_normal and term.is_inferred]

    @property
    def populations(self) -> list[tuple[Priors, np.ndarray]]:
        """For each pooled term among those, the prior of its mean."""
        return [(Priors((term.population,)), places) for term, places in self.drawn if term.population]

    @property
    def sites(self) -> tuple[str, ...]:
        """All that are moved here."""
        own = [*self.scales(True).priors, *self.scales(False).priors]
        own += [name for term, _ in self.drawn for name in term.hidden_sites]
        return (*own, *(name for population, _ in self.populations for name in population.sites))

    @property
    def local_sites(self) -> tuple[str, ...]:
        """Those of them that hold local scales or indicators."""
        return tuple(name for term, _ in self.drawn for name in term.hidden_sites[:-1])

    def scales(self, own: bool) -> Scales:
        """Those that each neuron has for itself, or else those that several share."""
        terms = [term for term, _ in self.drawn if own == (term.own or self.n_neurons == 1)]
        laws = {name: law for term in terms for name, law in term.scales.items() if can_walk(law, _MOST_NUMBERS)}
        return Scales(laws, self.n_neurons if own else 1)

    def law(self, values: Values) -> Normal:
        """Of the coefficients."""
        means = [term.mean(values) if term.is_normal else term.coefficients(values) for term in self.terms]
        sds = [term.sd(values) if term.is_normal else term.rows(0.0) for term in self.terms]
        return Normal(jnp.hstack(means), jnp.hstack(sds))

    def state(self, key: Array, values: Values) -> State:
        """From the latent sites. The u of a coefficient that is held has no effect, and is drawn from its prior."""
        unit = jax.random.normal(key, (self.n_neurons, sum(term.size for term in self.terms)))
        for term, places in self.drawn:
            unit = unit.at[:, places].set(term.units(values))
        return State(values, unit)

    def stored(self, state: State) -> Values:
        """And back."""
        values = dict(state.values)
        for term, places in self.drawn:
            values |= term.with_units(values, state.unit[:, places])
        return values

    def typical(self) -> Values:
        """Scales at the peaks of their priors, under which no coefficient is ruled out."""
        values: Values = {}
        for term in (term for own, _ in self.drawn for term in (own.population, own) if term):
            values |= {name: typical(law, term.neurons * term.own) for name, law in term.scales.items()}
            values |= {name: jnp.ones(law.shape(), _dtype(law)) for name, law in term.local_laws(values).items()}
            values |= term.with_units(values, term.rows(0.0))
        return values

    def others(self, coefficients: Array) -> Values:
        """A start for the terms that are not normal: these coefficients where a prior allows them, or small ones."""
        values, end = {}, 0
        for term in self.terms:
            own = term.shaped(coefficients[:, end : (end := end + term.size)])
            if not term.is_normal and is_prior(term.prior):
                support = term.prior.support
                values[term.name] = jnp.where(support(own).all(), own, support.feasible_like(own))
            elif not term.is_normal and isinstance(term.prior, WeightPrior):
                values[term.hidden_sites[-1]] = jnp.full(own.shape, 1e-3)
        return values

    def loosened(self, surrogate: Surrogate) -> Priors:
        """With a broad normal prior in place of each that is not normal, to find a stand-in by."""
        diagonal, terms, end = jnp.diagonal(surrogate.curvature, axis1=1, axis2=2) + 1e-300, [], 0
        for term in self.terms:
            start, end = end, end + term.size
            law = dist.Normal(0.0, term.shaped(3 * jnp.sqrt(diagonal[:, :1] / diagonal[:, start:end]).clip(max=1e100)))
            terms.append(term if term.is_normal else term_prior(term.name, law, term.grid, term.neurons))
        return Priors(tuple(terms))

    def first_roots(self) -> Values:
        """For each walk, by its first site, the root of its steps' covariance before any tuning."""
        values, walks = self.typical(), [self.scales(True), self.scales(False)]
        walks += [population.scales(True) for population, _ in self.populations]
        return {next(iter(scales.priors)): first_root(scales, values) for scales in walks if scales.priors}

    def with_cavities(self, surrogate: Surrogate, values: Values, roots: Values) -> Values:
        """The `roots` and the stand-in's cavities at `values`, under which a step of a walk costs O(D)."""
        precision, shift, weights = cavities.factors(surrogate, self.law(values))
        total = surrogate.curvature[:, :1, 0] + 1e-300  # so that they follow any tempering
        return roots | {_CAVITIES: jnp.stack([precision / total, shift / total, weights])}

    def walk(
        self, key: Array, surrogate: Surrogate, values: Values, roots: Values, own: bool, rate: float = 0
    ) -> tuple[Values, Values]:
        """Of some scales, with the coefficients summed out of the stand-in. With a `rate`, the `roots` adapt."""
        if not (scales := self.scales(own)).priors:
            return values, roots
        size = roots[name := next(iter(scales.priors))].shape[1]
        rough = self._rough_evidence(surrogate, roots)  # whose steps are cheap beside the factor that tests them
        count = size * max(15 if rate else 6, bool(rough) * surrogate.slope.shape[1] // 12)

        def log_evidence(values: Values) -> Array:
            law = self.law(values)
            return (rough(law) if rough else surrogate.given(law).log_evidence) + self._log_inclusions(values)

        values, root = scales.walk(key, values, log_evidence, roots[name], count, rate)
        return values, roots | {name: root}

    def move_scales(
        self, key: Array, surrogate: Surrogate, excess: Excess, law: Conditional, state: State, roots: Values, own: bool
    ) -> State:
        """That walk from a state whose `law` is known, and then one test."""
        (walk_key, test_key), scales = jax.random.split(key), self.scales(own)
        values = self.walk(walk_key, surrogate, state.values, roots, own)[0]
        unit, gain = carried(excess, law, new := surrogate.given(self.law(values)), state.unit)
        if rough := self._rough_evidence(surrogate, roots):
            gain += new.log_evidence - law.log_evidence - rough(new.prior) + rough(law.prior)
        taken = accepts(test_key, gain.reshape(scales.rows, -1).sum(axis=1))
        return state.updated(taken, {name: values[name] for name in scales.priors}, unit)

    def move_scales_alone(self, key: Array, state: State, own: bool) -> State:
        """A walk given the coefficients, which needs no likelihood, and so does well where the stand-in does not."""
        scales, before = self.scales(own), self.law(state.values).root

        def ratios(values: Values) -> Array:
            after = self.law(values).root
            return jnp.where(after == before, 1.0, before / after)

        def log_density(values: Values) -> Array:
            ratio = ratios(values)
            terms = jnp.log(ratio) - (state.unit * ratio) ** 2 / 2
            return jnp.where(ratio > 0, terms, -jnp.inf).sum(axis=1) + self._log_inclusions(values)

        values = scales.walk(key, state.values, log_density, None, 8 * scales.point(state.values).shape[1])[0]
        return State(values, state.unit * ratios(values))

    def move_locals(self, key: Array, surrogate: Surrogate, excess: Excess, state: State) -> State:
        """A step of each local scale, or a flip of each indicator, under the stand-in; and then one test."""
        found = [(term, places, *pair) for term, places in self.drawn for pair in term.local_laws(state.values).items()]
        for number, (term, places, name, law) in enumerate(found):
            step_key, share_key, scan_key, test_key = jax.random.split(jax.random.fold_in(key, number), 4)
            old, prior = state.values[name], self.law(state.values)
            step = 1.5 * jax.random.logistic(step_key, old.shape)
            new, log_jacobian = (1 - old, 0.0) if law.support.is_discrete else (old * jnp.exp(step), step)
            log_ratio = (law.log_prob(new) - law.log_prob(old) + log_jacobian).reshape(self.n_neurons, -1)
            # At times only a few move, since the test may refuse them all where the stand-in is poor.
            uniforms = jax.random.uniform(share_key, (self.n_neurons, 1 + log_ratio.shape[1]))
            share = float(log_ratio.shape[1]) ** (1 - 2 * uniforms[:, :1])
            log_ratio = jnp.where(uniforms[:, 1:] < share, log_ratio, -jnp.inf)
            groups = _groups(term.grid, old.shape[len(term.neurons) :])
            sd = term.sd(state.values | {name: new})[:, groups]
            taken, unit = rescale_groups(scan_key, surrogate, prior, state.unit, places[groups], sd, log_ratio)
            moved = {name: jnp.where(taken.reshape(old.shape), new, old)}
            gain = change(excess, prior.coefficients(state.unit), self.law(state.values | moved).coefficients(unit))
            state = state.updated(accepts(test_key, gain), moved, unit)
        return state

    def move_means(
        self, key: Array, surrogate: Surrogate, excess: Excess, state: State, roots: Values, rate: float = 0
    ) -> tuple[State, Values]:
        """Each pooled term's mean and its scales: with the neurons summed out of the stand-in, and then given them."""
        for number, (population, places) in enumerate(self.populations):
            summed_key, test_key, given_key = jax.random.split(jax.random.fold_in(key, number), 3)
            old = surrogate.given(self.law(state.values))
            values, roots = population.redrawn(summed_key, surrogate.of_mean(old, places), state.values, roots, rate)
            unit, gain = carried(excess, old, surrogate.given(self.law(values)), state.unit)
            state = state.updated(accepts(test_key, gain.sum()[None]), {n: values[n] for n in population.sites}, unit)

            sd, unit = self.law(state.values).root[:, places], state.unit[:, places]
            spread = (term := population.terms[0]).sd(state.values)[0]
            is_free = (sd > 1e-8 * spread + 1e-100).all(axis=0)  # or else some neuron pins the mean
            precision = jnp.where(is_free, sd, 1.0) ** -2
            rise = 1 + spread**2 * precision.sum(axis=0)
            own = term.units(state.values)[0]
            centre = spread * jnp.sum(precision * (spread * own + sd * unit), axis=0) / rise
            new = jnp.where(is_free, centre + jax.random.normal(given_key, own.shape) / jnp.sqrt(rise), own)
            unit = state.unit.at[:, places].set(unit - spread * (new - own) * jnp.sqrt(precision))
            state = State(state.values | term.with_units(state.values, new[None]), unit)
        return state, roots

    def redrawn(
        self, key: Array, surrogate: Surrogate, values: Values, roots: Values, rate: float
    ) -> tuple[Values, Values]:
        """All the sites, reversibly, where the `surrogate` is the whole likelihood."""
        state_key, order_key, scale_key, local_key, unit_key = jax.random.split(key, 5)
        state, (values, roots) = (
            self.state(state_key, values),
            self.walk(scale_key, surrogate, values, roots, True, rate),
        )
        scaled = State(values, surrogate.given(self.law(values)).draw(unit_key))
        if self.local_sites:
            local = self.move_locals(local_key, surrogate, no_excess, state)
            scaled = choose(jax.random.bernoulli(order_key, shape=(1,)), local, scaled)
        return self.stored(scaled), roots

    def _rough_evidence(self, surrogate: Surrogate, roots: Values) -> Callable[[Normal], Array] | None:
        """The log evidence (M) of a prior under the cavities, if the `roots` have them for these coefficients."""
        if _CAVITIES not in roots or roots[_CAVITIES].shape[1:] != surrogate.slope.shape:
            return None
        (precision, shift, weights), total = roots[_CAVITIES], surrogate.curvature[:, :1, 0]
        return lambda law: jnp.sum(weights * normal_evidence(law.root, total * precision, total * shift), axis=1)

    def _log_inclusions(self, values: Values) -> Array:
        """The log prior (M) of any indicators, whose rate is among the scales."""
        laws = (pair for term, _ in self.drawn for pair in term.local_laws(values).items())
        terms = (law.log_prob(values[name]) for name, law in laws if law.support.is_discrete)
        return sum((term.reshape(self.n_neurons, -1).sum(axis=1) for term in terms), jnp.zeros(self.n_neurons))


def no_excess(coefficients: Array) -> Array:
    """For a move under the stand-in alone."""
    return jnp.zeros(len(coefficients))


def can_walk(law: dist.Distribution, most: int) -> bool:
    """Whether a prior is on at most so many independent numbers. NUTS takes any other."""
    return math.prod(law.shape()) <= most and not unwrapped(law).event_dim


def typical(law: dist.Distribution, rows: tuple[int, ...] = ()) -> Array:
    """The peak of a prior in its unconstrained space, for each of some `rows`."""
    if (core := unwrapped(law)).event_dim:
        return jnp.broadcast_to(core.mean, rows + law.shape())
    transform, free = biject_to(core.support), np.multiply.outer(_GRID, np.ones(core.shape()))
    heights = core.log_prob(transform(free)) + transform.log_abs_det_jacobian(free, transform(free))
    best = jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf), axis=0)
    return jnp.broadcast_to(transform(jnp.asarray(_GRID)[best]), rows + law.shape())


def first_root(scales: Scales, values: Values) -> Array:
    """Of the covariance of a walk's steps, before any tuning."""
    size = scales.point(values).shape[1]
    return jnp.broadcast_to(0.5 * jnp.eye(size), (scales.rows, size, size))


def _dtype(law: dist.Distribution) -> type:
    return int if law.support.is_discrete else float


def _groups(grid: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """The places (G, k) of the coefficients of a `grid` that each element of a site of `shape` broadcasts to."""
    owners = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), grid)
    return np.argsort(owners.ravel(), kind="stable").reshape(math.prod(shape), -1)
