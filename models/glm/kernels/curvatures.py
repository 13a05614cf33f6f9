"""The curvature of the log likelihood, from the cheapest source that serves.

A neuron's own Gram matrix costs O(TD²), where a step of its climb costs O(TD). So a population shares one, a long
recording takes it from a sample of its bins, and a lone neuron keeps its last while the bins' weights hardly change.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ....inference.numerics.runtime import compiled, static
from ....inference.program.kernel import Pytree
from ..terms.designs import Dense
from .newton import Expansion, Responses, for_each
from .predictor import Columns, Part, Predictor, by_chunks

_EXACT_COST = 3e9  # operations, up to which every neuron gets its own curvature
_KEPT_COST = 1e8  # operations, from which a lone neuron's is worth keeping
_CROSS_COST = 2e11  # operations, above which a tuning curve's rows are shared too
_NARROW = 24  # coefficients, up to which a term's rows of the curvature are always exact
_DRIFT = 1.4  # the factor by which any bin's share of the weight may change, before a curvature is taken afresh
_BATCH = 1.2e7  # numbers in a batch's largest array
_TYPICAL = 8  # neurons, whose mean weights a shared curvature has
_SHARED, _UNSHARED = 4, 64  # numbers that a bin counts as. With no design to share, few neurons should climb in vain.
_THINNING, _ROWS_EACH, _MOST_NUMBERS = 8, 250, 3e7  # of a sample: bins for each one taken, rows a coefficient, its size


class Curvatures:
    """The expansions of one likelihood, round after round. Those of the `wide` parts come from a `SharedGram`."""

    def __init__(self, predictor: Predictor, likelihood: Responses, wide: tuple[int, ...]) -> None:
        self.predictor, self.likelihood, self.wide = predictor, likelihood, wide
        self.shared: SharedGram | None = None
        self.last: tuple[np.ndarray, Expansion] | None = None
        is_alone = predictor.n_neurons == 1 and likelihood.is_by_bin and not wide
        self.keeps = is_alone and 2 * predictor.length * predictor.size**2 > _KEPT_COST

    def batches(self, neurons: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Batches of one size, so that they share compiled code, each with the number that are no repeats."""
        predictor = self.predictor
        largest = max(predictor.size**2, predictor.length * (_SHARED if self.wide else _UNSHARED))
        size = math.ceil(predictor.n_neurons / math.ceil(predictor.n_neurons / max(int(_BATCH / largest), 1)))
        for first in range(0, len(neurons), size):
            yield np.resize(neurons[first : first + size], size), min(size, len(neurons) - first)

    def at(self, neurons: np.ndarray, coefficients: np.ndarray, dispersion: np.ndarray | None) -> Expansion:
        """For a batch of `neurons`, given the coefficients (M, D) and dispersions (M) of all."""

        def of(some: np.ndarray) -> tuple[Predictor, Responses, Any, Any, Any]:
            return self.predictor, self.likelihood, some, coefficients[some], take(dispersion, some)

        if self.wide and self.shared is None:
            self.shared = _share_gram(*of(np.arange(min(len(coefficients), _TYPICAL))), self.wide)
        if not self.keeps:
            return _expand(*of(neurons), self.shared)
        value, weights = weigh(*of(neurons))
        weights = np.asarray(weights) + 1e-300
        if self.last is not None:
            growth = weights.sum() / self.last[0].sum()
            old = growth * self.last[0] + 1e-300
            if np.all(weights < _DRIFT * old) and np.all(old < _DRIFT * weights + 1e-200):
                return self.last[1]._replace(predictor=value, curvature=growth * np.asarray(self.last[1].curvature))
        self.last = weights, _expand(*of(neurons), None)
        return self.last[1]


def take(dispersion: np.ndarray | None, neurons: np.ndarray) -> Any:
    """That of some neurons, if the family has one."""
    return None if dispersion is None else dispersion[neurons]


def wide_parts(predictor: Predictor, likelihood: Responses) -> tuple[int, ...]:
    """The parts whose curvature is shared, since each neuron's own would cost too much."""
    designs = [(part.columns.design, part.columns.size) for part in predictor.parts]
    dense, sparse = (
        [index for index, (d, size) in enumerate(designs) if size > _NARROW and not d.is_own and d.is_sparse == wanted]
        for wanted in (False, True)
    )
    rows = 2 * predictor.n_neurons * predictor.length
    width, others = (sum(designs[index][1] for index in indices) for indices in (dense, sparse))
    if rows * width**2 <= _EXACT_COST or not likelihood.is_by_bin:
        return ()
    return tuple(sorted(dense + sparse * (rows * width * others > _CROSS_COST)))


def thinned(predictor: Predictor, likelihood: Responses) -> Curvatures | None:
    """Of a weighted sample of the bins, for one neuron with so many that a sample can stand for them.

    A bin is taken more often the further it lies from the mean response, as spikes do (Fithian and Hastie 2014).
    """
    size = 2 ** int(math.log2(max(min(predictor.length / _THINNING, _MOST_NUMBERS / predictor.size), 1)))
    if predictor.n_neurons > 1 or not likelihood.is_by_bin or size < _ROWS_EACH * max(predictor.size, 30):
        return None
    response = np.asarray(likelihood.response)[:, 0]
    counted = ~np.isnan(response) if likelihood.weights is None else ~np.isnan(response) * likelihood.weights[:, 0]
    if (total := np.sum(counted := np.asarray(counted))) < size:
        return None
    chances = np.where(counted, response, 0.0)
    np.abs(chances - chances @ counted / total, out=chances)
    chances += chances @ counted / total / 2 + 1e-100
    chances *= counted
    ends = np.cumsum(chances)
    bins = np.searchsorted(ends, (np.arange(size) + np.random.default_rng(0).random(size)) * (ends[-1] / size))
    return Curvatures(*_sample(predictor, likelihood, bins, ends[-1] / size / chances[bins]), ())


@compiled()
def weigh(
    predictor: Predictor, likelihood: Responses, neurons: Any, coefficients: Any, dispersion: Any
) -> tuple[Array, Array]:
    """The predictor (T, N) at the coefficients (N, D), and each bin's weight in the curvature there."""
    value = predictor.times(coefficients, neurons)
    return value, likelihood.of(neurons, dispersion).slopes(value)[1]


class SharedGram(Pytree):
    """The curvature of the `wide` parts, given the others, at the neurons' mean weights, which sum to `total`.

    Each neuron's is taken as this with its rows and columns rescaled: its expected value, if the rate depends little
    on any one covariate (Ramirez and Paninski 2014). The other parts' rows are exact.
    """

    gram: Array
    total: Array
    wide: tuple[int, ...] = static()


@compiled()
def _sample(predictor: Predictor, likelihood: Responses, bins: Any, weights: Any) -> tuple[Predictor, Responses]:
    parts = tuple(Part(Columns(Dense(columns.rows(bins, 0)), {}), prior) for columns, prior in predictor.parts)
    return Predictor(parts), likelihood.at(bins, weights)


@compiled("wide")
def _share_gram(
    predictor: Predictor, likelihood: Responses, neurons: Any, coefficients: Any, dispersion: Any, wide: tuple[int, ...]
) -> SharedGram:
    weights = weigh(predictor, likelihood, neurons, coefficients, dispersion)[1]
    weights = weights @ (1 / (weights.sum(axis=0) + 1e-300)) / len(neurons)
    if predictor.n_neurons > 1:  # others may be observed where these are not
        seen = jnp.mean(~jnp.isnan(likelihood.response), axis=1)
        weights += seen / jnp.maximum(jnp.sum(seen > 0), 1)
    common = [index for index, part in enumerate(predictor.parts) if not part.columns.design.is_own]
    parts = [predictor.parts[index] for index in sorted(common, key=wide.__contains__)]
    unmasked = Predictor(tuple(part._replace(prior=dataclasses.replace(part.prior, mask=None)) for part in parts))
    gram, edge = unmasked.gram(weights, 0), unmasked.size - _some(predictor, wide).size
    explained = _explained(gram[:edge, :edge], gram[:edge, edge:])
    return SharedGram(gram[edge:, edge:] - explained.T @ explained, weights.sum(), wide)


@compiled()
def _expand(
    predictor: Predictor,
    likelihood: Responses,
    neurons: Any,
    coefficients: Any,
    dispersion: Any,
    shared: SharedGram | None,
) -> Expansion:
    """At the coefficients (N, D). A neuron costs O(TD²), or with a `shared` Gram O(TD) for each other coefficient."""
    value, transposed = jax.vjp(lambda point: predictor.times(point, neurons), coefficients)
    slope, weights = (own := likelihood.of(neurons, dispersion)).slopes(value)
    if shared is None:
        curvature = own.curvature(predictor, value, weights, neurons)
    else:
        curvature = _shared_curvature(predictor, shared, weights, neurons)
    return Expansion(value, transposed(slope)[0], curvature)


def _shared_curvature(predictor: Predictor, shared: SharedGram, weights: Array, neurons: Array) -> Array:
    others = tuple(index for index in range(len(predictor.parts)) if index not in shared.wide)
    narrow, wide, count = _some(predictor, others), _some(predictor, shared.wide), len(neurons)
    order = np.concatenate([np.r_[predictor.slices[index]] for index in others + shared.wide])

    def row(unit: Array) -> Array:
        return predictor.transposed(weights * narrow.times(jnp.tile(unit, (count, 1)), neurons), neurons)

    corner, cross = jnp.split(jax.lax.map(row, jnp.eye(narrow.size)).swapaxes(0, 1)[..., order], [narrow.size], axis=2)
    explained = for_each(_explained, corner, cross)
    usual, factors = jnp.diagonal(shared.gram), []
    for part, place in zip(wide.parts, wide.slices, strict=True):
        if (whole := _diagonal(part.columns, weights)) is None:
            factors.append(jnp.outer(weights.sum(axis=0) / (shared.total + 1e-300), jnp.ones(part.columns.size)))
        else:  # rounding is all that is left of a column that the narrow parts explain
            left, floor = whole - jnp.sum(explained[..., place] ** 2, axis=1), 1e-9 * whole.max(axis=0)
            factors.append(jnp.maximum(left, 0.0) / (jnp.abs(usual[place]) + floor / (weights.sum() + 1) + 1e-300))
    scale = jnp.sqrt(jnp.hstack(factors)) * wide.mask(neurons)
    rest = shared.gram * scale[:, :, None] * scale[:, None] + jnp.einsum("nri,nrj->nij", explained, explained)
    curvature = jnp.block([[corner, cross], [jnp.swapaxes(cross, 1, 2), rest]])
    order = np.argsort(order)
    return curvature if np.all(np.diff(order) > 0) else curvature[:, order][:, :, order]


def _diagonal(columns: Columns, weights: Array) -> Array | None:
    """Of each neuron's Gram matrix, where it costs no more than a pass."""
    if isinstance(columns.design, Dense) and not columns.bases:
        return by_chunks(lambda bins, own: own.T @ columns.rows(bins, 0) ** 2, weights, 8 * columns.size)
    return for_each(lambda own: jnp.diagonal(columns.gram(own, 0)), weights.T) if columns.design.is_sparse else None


def _explained(corner: Array, cross: Array) -> Array:
    """E such that EᵀE = crossᵀ corner⁻¹ cross, even where `corner` is singular."""
    root = jnp.linalg.cholesky(corner + jnp.diag(1e-11 * jnp.diagonal(corner) + 1e-200))
    return solve_triangular(root, cross, lower=True)


def _some(predictor: Predictor, indices: tuple[int, ...]) -> Predictor:
    return Predictor(tuple(predictor.parts[index] for index in indices))
