"""Moves that leave every predictor as it is, and so need only the priors: shifting, mixing and stretching the latents.

The data say nothing along these directions, so EM and Gibbs sampling would both creep. A fit goes to the best point on
each line (parameter expansion; Liu, Rubin and Wu 1998), and a chain draws one (Liu and Sabatti 2000).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import biject_to

from ....inference.numerics.runtime import Values
from ...glm.kernels.predictor import Predictor
from .priors import OrnsteinUhlenbeck, decay_of
from .problem import SCALE, LatentProblem, outer, weighted

_MOST_COLUMNS, _MOST_NUMBERS = 400, 6e7  # of the designs along which latents are shifted
_AMOUNTS = np.r_[0.0, np.multiply.outer([0.7, -0.7], 0.6 ** np.arange(22)).ravel()]

# What a unit of each move adds to: an angle, a shear, the log size of a path, and the free timescale and scale.
_TURN, _SHEAR, _SLOW, _RESCALE = np.eye(5)[[0, 1, 3, 4]]
_STRETCH = np.array([0.0, 0, 1, 0, -1])
_RIDGE = _STRETCH - 2 * _SLOW  # which keeps the variance of what is new in each bin

Pick = Callable[[Array, Callable[[Array], Array]], Array]
"""From the number of a move, and D log densities of as many amounts, those amounts."""


class Moments(NamedTuple):
    """What the prior needs of some paths (T, P): four sums (4, P, P) of products, and the counts of bins and steps."""

    sums: Array
    bins: Array
    steps: Array

    @classmethod
    def of(cls, problem: LatentProblem, mean: Array, cov: Array | None = None, lagged: Any = None) -> Moments:
        """Their expectations, if the paths have covariances within and between bins."""
        later = ~problem.starts
        masks = 1.0 * jnp.stack([problem.starts & problem.counted, later, jnp.roll(later, -1)])
        own = jnp.stack([(mean.T * mask) @ mean for mask in masks])
        cross = (jnp.roll(mean, 1, axis=0).T * later) @ mean
        if cov is not None:
            own, cross = own + weighted(masks, cov), cross + lagged.sum(axis=0)
        return cls(jnp.concatenate([own, (cross + cross.T)[None]]), masks[:2].sum(), masks[1].sum())

    @staticmethod
    def weights(timescale: Array) -> Array:
        """(4, D), by which the sums make xᵀ precision x for each timescale in bins."""
        decay, variance = decay_of(timescale)
        return jnp.stack([variance, jnp.ones_like(decay), decay**2, -decay]) / variance


def shifted_parts(predictor: Predictor) -> list[int]:
    """The terms whose weights can undo a shift of a latent along their design, the narrowest first while they fit."""
    parts, found, total = predictor.parts, [], 0
    for index in sorted(range(len(parts)), key=lambda index: parts[index].columns.size):
        columns, prior = parts[index]
        if prior.is_inferred and prior.is_normal and prior.mask is None and not columns.design.is_own:
            total += columns.size
            found += [index] * (total <= min(_MOST_COLUMNS, _MOST_NUMBERS / predictor.length))
    return found


class Shifts(NamedTuple):
    """Adding columns · b to latent d, and taking loading[m, d] b from neuron m's coefficients at `places` (P)."""

    columns: Array
    moments: Moments
    places: Array

    @classmethod
    def of(cls, problem: LatentProblem) -> Shifts | None:
        """None if no term can be shifted."""
        predictor = problem.regression.predictor
        if not (chosen := shifted_parts(predictor)):
            return None
        columns = jnp.hstack([predictor.parts[index].columns.matrix(0) for index in chosen]) * problem.counted[:, None]
        places = np.r_[tuple(predictor.slices[index] for index in chosen)]
        return cls(columns, Moments.of(problem, columns), jnp.asarray(places))

    def roots(self, prior: OrnsteinUhlenbeck, loading: Array, sd: Array) -> Array:
        """The Cholesky factor (D, P, P) of each b's precision, where the coefficients have this prior `sd`."""
        precision = weighted(Moments.weights(prior.timescale).T, self.moments.sums)
        held = loading.T**2 @ self._precision(sd) + 1e-11 * jnp.diagonal(precision, axis1=1, axis2=2) + 1e-100
        return jnp.linalg.cholesky(precision + held[:, None] * np.eye(len(self.places)))

    def moved(
        self, prior: OrnsteinUhlenbeck, path: Array, loading: Array, sd: Array, pull: Array, normals: Any = 0.0
    ) -> tuple[Array, Array]:
        """The path after each latent's shift in turn, and the change of the coefficients.

        `pull` is minus their log prior's slope. With `normals` (D, P) each shift is drawn, or else it is the best.
        """
        precision, slopes = self._precision(sd), -prior.pull(path).T @ self.columns

        def shift(change: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            root, slope, column, normal = own
            half = solve_triangular(root, slope + column @ (pull[:, self.places] + precision * change), lower=True)
            amount = solve_triangular(root, half + normal, lower=True, trans=1)
            return change - column[:, None] * amount, amount

        each = self.roots(prior, loading, sd), slopes, loading.T, 0 * slopes + normals
        change, amounts = jax.lax.scan(shift, 0 * precision, each)
        return path + self.columns @ amounts.T, jnp.zeros_like(sd).at[:, self.places].set(change)

    def _precision(self, sd: Array) -> Array:
        return jnp.maximum(sd[:, self.places], 1e-100) ** -2


def best(_: Array, height: Callable[[Array], Array]) -> Array:
    """A `Pick` of the highest of many amounts, unless it gains no more than rounding."""
    heights = jax.vmap(height)(jnp.asarray(_AMOUNTS)[:, None])
    heights = jnp.nan_to_num(heights, nan=-jnp.inf).at[0].add(1e-11 * (1 + jnp.abs(heights[0])))
    return jnp.asarray(_AMOUNTS)[heights.argmax(axis=0)]


def unconstrained(problem: LatentProblem, values: Values) -> Array:
    """The timescales and scales on their unconstrained axes, (2, D)."""
    laws = problem.laws
    free = [biject_to(laws[n].support).inv(values[n]) if n in laws else values[n] for n in problem.scalars]
    return jnp.nan_to_num(jnp.stack(free), posinf=0.0, neginf=0.0)


def placed(problem: LatentProblem, point: Array) -> tuple[Values, Array]:
    """The inverse of `unconstrained`, and each latent's log prior density on those axes."""
    values, total = dict(zip(problem.scalars, point, strict=True)), jnp.zeros(problem.size)
    for name, law in problem.laws.items():
        free, to_support = values[name], biject_to(law.support)
        values[name] = to_support(free)
        total += law.log_prob(values[name]) + to_support.log_abs_det_jacobian(free, values[name])
    return values, total


def remixed(
    problem: LatentProblem, values: Values, moments: Moments, doubt: Any, pick: Pick, rounds: Any, use_prior: Any = 1.0
) -> tuple[Values, Array, Array]:
    """Replace the latents x by A x and the loading by loading A⁻¹, and move the timescales and scales.

    Each move acts on every latent alone, or on disjoint pairs, and costs O(D³) whatever the number of bins.

    Args:
        values: From `LatentProblem.read`.
        moments: Those of the latents.
        doubt: The covariance (M, D, D) of each neuron's loadings, or 0.
        pick: It chooses how far each move goes.
        rounds: Numbers r, each of which pairs latent d with r − d, modulo D.
        use_prior: 0 for maximum likelihood.

    Returns:
        The new values, A, and the gain in log density.
    """
    (count, size), own, loading = problem.shape, jnp.arange(problem.size), values["loading"]
    moves = [_SLOW, _RIDGE, _RESCALE, *[_TURN, _SHEAR] * len(rounds), _STRETCH, _RIDGE, _SLOW, _RESCALE]
    pairings = jnp.concatenate([jnp.full(3, -1), jnp.repeat(jnp.asarray(rounds, int), 2), jnp.full(4, -1)])
    moves = np.array(moves) * [*[problem.is_normal] * 3, *(name in problem.laws for name in problem.scalars)]
    moves, pairings = moves[kept := moves.any(axis=1)], pairings[kept]
    mean, sd = problem.loading_law(1.0) if problem.is_normal else (0 * loading, jnp.inf + loading)
    squares, products = weighted(sd.T**-2, outer(loading) + doubt), (mean / sd**2).T @ loading

    def step(state: tuple[Array, Array, Array, Array], each: tuple[Any, Any, Any]) -> tuple[Any, None]:
        (rows, columns, point, gain), (number, move, pairing) = state, each
        other = jnp.where(pairing < 0, own, (pairing - own) % size)
        side, width = jnp.sign(other - own), jnp.sqrt(decay_of(placed(problem, point)[0]["timescale"] / problem.dt)[1])
        ratio = width / width[other]  # so that a turn keeps what is new in each bin independent
        rows, columns = (jnp.stack([both, both[other]], axis=1) for both in (rows, columns))
        sums = jnp.einsum("dip,kpq,djq->kdij", rows, moments.sums, rows)
        square, product = jnp.einsum("dip,dpq,djq->dij", columns, squares, columns), jnp.matvec(columns, products)

        def moved(amounts: Array) -> tuple[Array, Array, Array, Array]:
            """Each latent's shares of its own and the other's row of A and column of A⁻¹, its point and height."""
            angle, shear, grown, *free = move[:, None] * jnp.broadcast_to(amounts, (size,))[jnp.minimum(own, other)]
            cos, sin, there = jnp.cos(angle * side), jnp.sin(angle * side), point + jnp.stack(free)
            row = jnp.stack([cos, (sin + shear * (side > 0)) * ratio], axis=1) * jnp.exp(grown)[:, None]
            column = jnp.stack([cos, (sin - shear * (side < 0)) / ratio], axis=1) / jnp.exp(grown)[:, None]
            found, log_prior = placed(problem, there)
            steps, scale = found["timescale"] / problem.dt, found[SCALE]
            path = jnp.sum(Moments.weights(steps)[..., None, None] * sums * outer(row), axis=(0, 2, 3))
            path += moments.steps * jnp.log(decay_of(steps)[1])
            log_prior += jnp.vecdot(product, column) - jnp.sum(square * outer(column), axis=(1, 2)) / (2 * scale**2)
            log_prior -= count * (jnp.log(scale) + grown)
            return row, column, there, moments.bins * grown - path / 2 + use_prior * log_prior

        def height(amounts: Array) -> Array:
            """The first of each pair stands for both."""
            heights = moved(amounts)[3]
            return jnp.where(side < 0, 0.0, heights + (side > 0) * heights[other])

        row, column, there, heights = moved(pick(number, height))
        gain += jnp.sum(heights - moved(jnp.zeros(size))[3])
        return (jnp.vecmat(row, rows), jnp.vecmat(column, columns), there, gain), None

    start = jnp.eye(size), jnp.eye(size), unconstrained(problem, values), jnp.zeros(())
    rows, columns, point, gain = jax.lax.scan(step, start, (np.arange(len(moves)), moves, pairings))[0]
    return placed(problem, point)[0] | {"loading": loading @ columns.T}, rows, gain
