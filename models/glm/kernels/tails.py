"""Laplace's draws, corrected where the likelihood is a wall: steep on one side of the mode, and flat on the other.

Such are all the bins of a nearly silent neuron, and those of a refractory period. A normal law lets their tiny rate
grow a millionfold, which the lack of spikes rules out. And it stops that rate from falling, which only the prior does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg, special

from ....inference.numerics.runtime import Values, compiled, to_numpy
from ...priors.population import FLAT
from . import cavities, newton
from .curvatures import Curvatures, take
from .evidence import Problem
from .scales import scale_grid

_PROBES = 16  # draws, from which the sd of each bin's predictor is judged
_QUADRATIC = 0.5  # the sd of a bin's log curvature, below which Laplace's approximation holds
_BINS = 384  # that stand for all the rest
_STEPS = 15
_NUDGE = 0.01
_WALLS, _WALL_SHARE = 4, 0.15  # the most walls, and the least share of a direction's curvature that makes one
_NODES = np.r_[-np.geomspace(60, 0.5, 11), 0.0, 0.5, 1.0, 1.5, 2.25, 3.5]  # along a wall's direction, in Laplace's sd
_UNBOUNDED, _WEAK = 50.0, 2.5  # in e-folds: an error that says the likelihood has no peak, and the sd of a prior for it


class Laplace(NamedTuple):
    """One neuron's coefficients (D) are `mode` + z `root` for standard normal z, under a prior of this `sd` (D)."""

    neuron: int
    mode: np.ndarray
    root: np.ndarray
    sd: np.ndarray


def offsets(problem: Problem, point: Values, dispersion: Any, own: Laplace, normal: np.ndarray) -> np.ndarray:
    """Draws (S, D) of the coefficients less their mode, from standard `normal` draws (S, R), at a fit's `point`."""
    if (held := _bounded(problem, dispersion, own)) is None:
        return _corrected(problem, point, dispersion, own, normal) @ own.root
    # The weak prior sets the inner end of each band. The outer half is stretched to reach past the estimate.
    normal, gap = _corrected(problem, point, dispersion, held, normal), own.mode - held.mode
    outwards = np.linalg.lstsq(held.root.T, gap)[0]
    places = normal @ outwards / (np.linalg.norm(outwards) + 1e-300)
    return normal @ held.root + (np.maximum(places - np.median(places), 0.0)[:, None] / 0.8 - 1) * gap


def _bounded(problem: Problem, dispersion: Any, own: Laplace) -> Laplace | None:
    """With a weak prior on each coefficient that has none and that the likelihood leaves free. None if there is none.

    Maximum likelihood stops far out along a direction that has no peak, where the curvature tells nothing of the wall.
    """
    (predictor, likelihood, _), family = problem, problem.likelihood.family
    if not (np.any(own.sd >= FLAT) and family.support.is_discrete and own.root.shape[0] == len(own.mode)):
        return None
    response = np.asarray(likelihood.response)[:, own.neuron]
    seen = np.flatnonzero(~np.isnan(response))
    rows = np.asarray(_rows(problem, own.neuron, np.random.default_rng(0).choice(seen if seen.size else 1, _BINS)))
    sizes = np.sqrt(np.sum(rows**2, axis=0) / np.maximum(np.sum(rows != 0, axis=0), 1)) + ~rows.any(axis=0)
    if not (free := (own.sd >= FLAT) & (np.linalg.norm(own.root, axis=0) * sizes > _UNBOUNDED)).any():
        return None
    mean, sd = np.where(free, 0.0, own.mode), np.where(free, _WEAK / sizes, own.sd)
    if free[0]:  # the intercept
        mean[0], sd[0] = family.start(response, float(family.dt)).intercept - np.mean(rows @ mean), 2 * _WEAK
    modes, neuron = np.tile(own.mode, (predictor.n_neurons, 1)), np.array([own.neuron])
    prior: Any = mean[None], sd[None]
    source, promise = Curvatures(predictor, likelihood, ()), np.inf
    for _ in range(_STEPS):
        value, _, curvature = source.at(neuron, modes, dispersion)
        root = cavities.posterior(np.asarray(curvature)[0], sd, whole=True).root
        if not promise:
            break
        start: Any = modes[neuron], value
        peak = newton.climb(predictor, likelihood, neuron, take(dispersion, neuron), start, prior, root[None], 1e-7, 3)
        modes[neuron], promise = peak.coefficients, np.asarray(peak.promise)[0]
    return Laplace(own.neuron, modes[own.neuron], root * sd, sd)


def _corrected(problem: Problem, point: Values, dispersion: Any, own: Laplace, normal: np.ndarray) -> np.ndarray:
    """The draws of z, held back from each wall, and let out on its flat side.

    Each is first moved to the least of |move|² + what the quadratic leaves out, with each bin's curvature taken to grow
    exponentially. For a constant Poisson rate that gives nearly the exact upper quantiles, from one spike on.
    """
    probes = normal[: 2 * _PROBES : 2] @ own.root
    weights, growth, sd = to_numpy(_bins(problem, own.neuron, own.mode, dispersion, probes))
    doubt = np.abs(growth) * sd
    if not (loose := np.flatnonzero(doubt > _QUADRATIC)).size:
        return normal
    loose = loose[np.argsort(-np.log(weights[loose]) - 3 * doubt[loose])]
    places = np.arange(min(len(loose), _BINS) + 1)  # the riskiest count singly, and the others in ever larger groups
    edges = places + np.round((len(loose) - places[-1]) * (places / places[-1]) ** 5).astype(int)
    bins = loose[(edges[:-1] + edges[1:]) // 2]
    rows = growth[bins, None] * np.asarray(_rows(problem, own.neuron, np.resize(bins, _BINS)))[: len(bins)] @ own.root.T
    heights = np.diff(edges) * weights[bins] / growth[bins] ** 2
    moved = normal + _moves(*(a.astype(np.float32) for a in (normal, rows, heights / 2)))
    if not len(walls := _walls(rows, heights)):
        return moved
    quantiles = _quantiles(problem, point, dispersion, own, walls @ own.root, special.ndtr(walls @ normal.T))
    return moved + np.minimum(quantiles.T - moved @ walls.T, 0.0) @ walls


def _walls(rows: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Orthonormal directions of z whose curvature comes from these bins. Each raises one kind of bin, as a lag does."""
    scaled = rows * np.sqrt(heights)[:, None]
    shares, vectors = np.linalg.eigh(scaled @ scaled.T if len(rows) < rows.shape[1] else scaled.T @ scaled)
    if not (count := min(int(np.sum(shares > _WALL_SHARE)), _WALLS)):
        return rows[:0]
    span = (
        vectors[:, -count:]
        if len(vectors) == rows.shape[1]
        else scaled.T @ vectors[:, -count:] / shares[-count:] ** 0.5
    )
    turn, triangle, _ = linalg.qr((rows @ span).T, mode="economic", pivoting=True)
    return (span @ turn * np.sign(np.diagonal(triangle))).T


def _quantiles(
    problem: Problem, point: Values, dispersion: Any, own: Laplace, lines: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """At `levels` (K, S), those of the posterior along each of K `lines` (K, D) through the mode.

    A prior's scales grow with a coefficient that only it holds, so they are summed out. Each coefficient counts towards
    them as far as the data determine it (MacKay 1992).
    """
    from scipy.interpolate import PchipInterpolator  # which is slow to import

    padded = np.resize(lines, (_WALLS, lines.shape[1]))
    logs, slopes, grids = to_numpy(_along(problem, point, own.neuron, own.mode, dispersion, padded))
    precision = 1 / np.where(own.sd > 0, own.sd, np.inf) ** 2
    logs = (logs - np.outer(_NODES, slopes) - np.outer(_NODES**2 / 2, padded**2 @ precision))[:, : len(lines)]
    squares = (own.mode + _NODES[:, None, None] * lines) ** 2
    determined = np.clip(1 - np.sum(own.root**2, axis=0) * precision, 0.0, 1.0)
    for index, (sd, log_prior) in grids.items():
        place, sd = problem.predictor.slices[index], np.maximum(sd, 1e-100)
        each = log_prior - np.log(sd) @ determined[place] - squares[..., place] @ (sd**-2.0 - precision[place]).T / 2
        logs = logs + special.logsumexp(each, axis=2)
    logs = np.nan_to_num(logs - np.nanmax(logs, axis=0), nan=-1e3).clip(-1e3)
    fine = np.interp(np.linspace(0, len(_NODES) - 1, 400), np.arange(len(_NODES)), _NODES)
    density = np.exp(PchipInterpolator(_NODES, logs)((fine[1:] + fine[:-1]) / 2))
    masses = np.cumsum(np.diff(fine) * density.T, axis=1)
    return np.array([np.interp(level * mass[-1], mass, fine[1:]) for level, mass in zip(levels, masses, strict=True)])


def _moves(normal: np.ndarray, rows: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """By conjugate gradients, on |move|² / 2 + Σ heights (eᵘ − 1 − u − u² / 2) over each u = rows · z above 0."""
    free = np.clip(-np.log(len(heights) * heights + 1e-30), 1.0, 30.0)  # the u up to which a bin costs little
    rises = normal @ rows.T
    share = 1 / np.maximum((rises / free).max(axis=1, keepdims=True), 1.0)
    moves, rises = (share - 1) * normal, share * rises
    direction, last = np.zeros_like(normal), np.zeros_like(normal)
    for _ in range(_STEPS):
        above = np.maximum(rises, 0.0)
        bends = np.expm1(above)
        slope = moves + ((bends - above) * heights) @ rows
        memory = np.maximum(_dot(slope, slope - last), 0.0) / (_dot(last, last) + 1e-10)
        direction, last = memory * direction - slope, slope
        direction = np.where(_dot(direction, slope) < 0, direction, -slope)
        change = direction @ rows.T
        length = -_dot(direction, slope) / (_dot(direction, direction) + (bends * change**2) @ heights[:, None] + 1e-30)
        length /= np.maximum(length * (change / np.maximum(free - rises, 1.0)).max(axis=1, keepdims=True), 1.0)
        moves, rises = moves + length * direction, rises + length * change
    return moves


@compiled()
def _bins(problem: Problem, neuron: Any, coefficients: Any, dispersion: Any, probes: Any) -> tuple[Array, Array, Array]:
    """Each bin's curvature, the slope of its logarithm in the predictor, and the sd of that predictor."""
    neurons = jnp.full(1 + len(probes), neuron)
    values = problem.predictor.times(jnp.vstack([coefficients, probes]), neurons)
    own = problem.likelihood.of(neurons[:1], None if dispersion is None else dispersion[neurons[:1]])
    here, above = (own.slopes(values[:, :1] + nudge)[1][:, 0] for nudge in (0.0, _NUDGE))
    growth = jnp.where((here > 0) & (above > 0), jnp.log(above / here) / _NUDGE, 0.0)
    return here, growth, jnp.sqrt(jnp.mean(values[:, 1:] ** 2, axis=1))


@compiled()
def _along(
    problem: Problem, point: Values, neuron: Any, coefficients: Any, dispersion: Any, lines: Any
) -> tuple[Array, Array, dict[int, tuple[Array, Array]]]:
    """The log likelihood at the `_NODES` of each line, and its slope at the mode. By part, any `scale_grid`."""
    neurons = jnp.full(1 + len(lines), neuron)
    value, changes = jnp.split(problem.predictor.times(jnp.vstack([coefficients, lines]), neurons), [1], axis=1)
    own = problem.likelihood.of(neurons[1:], None if dispersion is None else dispersion[neurons[1:]])
    slopes = jnp.sum(own.slopes(value + 0 * changes)[0] * changes, axis=0)
    grids = {index: scale_grid(prior, point, neuron) for index, (_, prior) in enumerate(problem.predictor.parts)}
    logs = jax.lax.map(lambda node: own.log(value + node * changes), _NODES)
    return logs, slopes, {index: grid for index, grid in grids.items() if grid is not None}


@compiled()
def _rows(problem: Problem, neuron: Any, bins: Any) -> Array:
    return problem.predictor.rows(bins, neuron)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]
