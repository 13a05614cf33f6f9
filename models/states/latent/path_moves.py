"""Moves of the latents' paths, alone and with their timescales, that the smoother's precision guides."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....inference.forward_backward.block_tridiagonal import Factor
from ....inference.gibbs.guided_moves import accepts
from ....inference.numerics.runtime import Values
from ....inference.program.binding import temper
from ...glm.kernels.newton import Responses
from .priors import OrnsteinUhlenbeck
from .problem import LatentProblem, diagonal, outer, weighted
from .symmetries import placed, unconstrained

_FREEDOM = 100.0  # how many numbers the responses pin in a stretch that is tested as one
_STEPS, _ANGLE = 4, 1.7  # of a Hamiltonian path, which in radians is a little over a quarter turn
_CAUTIOUS = 0.15  # the share of stretches that take far shorter steps, for where the precision is a poor guide
_STRIDE = 2.2  # in posterior sd, about the best for a random walk in one dimension


class Given(NamedTuple):
    """All that the likelihood of a path depends on, and a guess at its curvature (T, D, D) that no path changes."""

    responses: Responses
    drive: Array
    loading: Array
    beta: Any
    curvature: Array

    @classmethod
    def of(cls, responses: Responses, drive: Array, loading: Array, beta: Any) -> Given:
        """Each bin's curvature is carried most of the way to where its own response points: for Poisson, its count."""
        at = responses.family.held(drive)
        (slope, bend), (_, growth) = jax.jvp(responses.slopes, (at,), (jnp.ones_like(at),))
        bend = bend / 4 + 0.75 * jnp.maximum(bend + slope * growth / (bend + 1e-300), 0.0)
        return cls(responses, drive, loading, beta, weighted(beta * bend, outer(loading)))

    def predictor(self, path: Array) -> Array:
        """η (T, M)."""
        return self.drive + path @ self.loading.T

    def log_terms(self, predictor: Array) -> Array:
        """The tempered log likelihood by bin, up to a constant."""
        return temper(self.responses.family.log_kernel(self.responses.response, predictor).sum(axis=1), self.beta)

    def slope(self, path: Array) -> Array:
        """Its gradient in the path, which stays finite."""
        return self.beta * self.responses.slopes(self.responses.family.held(self.predictor(path)))[0] @ self.loading

    def pinned(self, timescale: Array) -> Array:
        """Roughly how many numbers (D) of each path are fixed for each bin, by its prior or by the responses."""
        signal, steps = jnp.diagonal(self.curvature.mean(axis=0)), timescale + 1e-3
        return jnp.minimum(jnp.sqrt(2 * signal / steps + steps**-2), 1.0)


def moved_path(key: Array, given: Given, prior: OrnsteinUhlenbeck, path: Array) -> Array:
    """Hamiltonian Monte Carlo with the precision as its mass, by steps that are exact if the posterior has that one.

    Some bins are held, and each stretch between two of them is tested alone (Shephard and Pitt 1997). So a longer
    recording needs no shorter steps.
    """
    length, keys = len(path), jax.random.split(key, 4)
    width, phase = jax.random.uniform(keys[0], (2,))
    width = jnp.clip(_FREEDOM * 10**width / given.pinned(prior.timescale).sum(), 3, 100 * length).astype(int)
    is_held = ((jnp.arange(length) + (phase * width).astype(int)) % width == 0) & ~prior.starts
    stretch, free = jnp.cumsum(prior.starts | jnp.roll(is_held, 1)) - 1, 1.0 * ~is_held[:, None]
    own, coupling = prior.precision()
    blocks, coupling = given.curvature + diagonal(own), coupling * free * jnp.roll(free, 1, axis=0)
    factor, (kind, share) = Factor.of(blocks, coupling), jax.random.uniform(keys[1], (2, length, 1))[:, stretch]
    angle = _ANGLE / _STEPS * jnp.where(kind < _CAUTIOUS, 0.02**share, 0.8 + 0.4 * share)

    def leap(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """A drift, but before the first kick; and a kick, of which the two at the ends are half as hard."""
        path = state[0] + (step > 0) * jnp.sin(angle) * state[1]
        force = factor.solve(free * (given.slope(path) - prior.pull(path)))
        return path, state[1] + jnp.where(step % _STEPS == 0, 1, 2) * jnp.tan(angle / 2) * force

    def heights(path: Array, velocity: Array) -> Array:
        momentum = jnp.matvec(blocks, velocity) - 2 * coupling * jnp.roll(velocity, 1, axis=0)
        return given.log_terms(given.predictor(path)) + prior.log_terms(path) - jnp.vecdot(velocity, momentum) / 2

    start = path, factor.colour(free * jax.random.normal(keys[2], path.shape))
    end = jax.lax.fori_loop(0, _STEPS + 1, leap, start)
    gains = jax.ops.segment_sum(heights(*end) - heights(*start), stretch, length, indices_are_sorted=True)
    return jnp.where(accepts(keys[3], gains)[stretch, None], end[0], path)


def moved_timescales(
    key: Array, problem: LatentProblem, given: Given, values: Values, path: Array
) -> tuple[Array, Array]:
    """A Metropolis step of each timescale in turn. Return them and the path.

    A path's fine detail pins its timescale, though the responses hardly see that detail. So it is carried along: the
    path keeps its value in the coordinates that its posterior precision makes white.
    """
    normal_key, test_key = jax.random.split(key)
    normal, old = jax.random.normal(normal_key, (problem.size,)), unconstrained(problem, values)

    def stride(point: Array) -> Array:
        steps = placed(problem, point)[0]["timescale"] / problem.dt
        pinned = given.pinned(steps)
        share = jnp.maximum(1 - (steps * pinned) ** -2, 0.05 * jnp.minimum(steps, 1.0)) ** 2
        return _STRIDE / jnp.sqrt(1 + jnp.sum(~problem.starts) * pinned * share / 8)

    new = old.at[0].add(stride(old) * normal)
    (before, log_before), (after, log_after) = placed(problem, old), placed(problem, new)
    shrinkage = stride(old) / stride(new)
    gains = log_after - log_before + jnp.log(shrinkage) + normal**2 * (1 - shrinkage**2) / 2

    def step(state: tuple[Array, Array], each: tuple[Array, ...]) -> tuple[Any, tuple[Array, Array]]:
        (predictor, height), (timescales, curvature, own, loading, gain, key) = state, each
        priors = [problem.path(timescale[None]) for timescale in jnp.unstack(timescales)]
        here, there = (Factor.of(curvature[:, None, None] + diagonal(a), b) for a, b in (p.precision() for p in priors))
        moved = there.colour(
            (own - here.conditional[:, 0] * jnp.roll(here.coupling * own, -1, axis=0)) / here.root[:, 0]
        )
        gain += jnp.sum(
            priors[1].log_terms(moved) + there.log_volumes() - priors[0].log_terms(own) - here.log_volumes()
        )
        proposed = predictor + (moved - own) * loading
        taken = accepts(key, gain + (found := given.log_terms(proposed).sum()) - height)
        state = jnp.where(taken, proposed, predictor), jnp.where(taken, found, height)
        return state, (jnp.where(taken, timescales[1], timescales[0]), jnp.where(taken, moved, own)[:, 0])

    both, curvatures = jnp.stack([before["timescale"], after["timescale"]], 1), jnp.diagonal(given.curvature, 0, 1, 2)
    each = both, curvatures.T, path.T[:, :, None], given.loading.T, gains, jax.random.split(test_key, problem.size)
    predictor = given.predictor(path)
    timescales, paths = jax.lax.scan(step, (predictor, given.log_terms(predictor).sum()), each)[1]
    return timescales, paths.T
