"""The linear predictor of a population, as an operator on each neuron's D coefficients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....inference.program.kernel import Pytree
from ...priors.base import Bases, coefficient_shape, contract, expand
from ...priors.population import TermPrior, term_prior
from ..terms.designs import Dense, Design

_CHUNK = 2**20  # numbers of a design that are built at a time
_ALWAYS_STORED = 2**21
_COLUMNS_EACH = 8  # for each neuron, up to which a matrix takes no more room than their predictors do in a climb
_MOST_STORED = 6e7  # which is 480 MB


class Columns(Pytree):
    """A design, seen through the `bases` of its prior."""

    design: Design
    bases: Bases

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape of one neuron's coefficients."""
        return coefficient_shape(self.design.shape[1:], self.bases)

    @property
    def size(self) -> int:
        """Their number, d."""
        return math.prod(self.grid)

    def times(self, coefficients: Array, neurons: Array) -> Array:
        """(T, N), from the coefficients (N, d) of the `neurons` (N)."""
        return self.design.times(expand(coefficients.reshape(len(coefficients), *self.grid), self.bases), neurons)

    def rows(self, bins: Array, neuron: Any) -> Array:
        """(K, d)."""
        return contract(self.design.rows(bins, neuron), self.bases).reshape(len(bins), self.size)

    def matrix(self, neuron: Any) -> Array:
        """All the rows, (T, d)."""
        length = self.design.shape[0]
        if isinstance(self.design, Dense):
            return contract(self.design.matrix, self.bases).reshape(length, self.size)
        chunks = _chunks(length, math.prod(self.design.shape[1:]))
        return jax.lax.map(lambda bins: self.rows(bins, neuron), chunks).reshape(chunks.size, self.size)[:length]

    def gram(self, weights: Array, neuron: Any) -> Array:
        """Σ weights[t] row[t] row[t]ᵀ (d, d). It is summed before the bases are applied, unless they shrink it."""
        shape = self.design.shape[1:]
        if self.design.is_sparse:
            gram = self.design.gram(weights)
        elif isinstance(self.design, Dense) and self.design.matrix.size <= _CHUNK:  # which needs no copy of its rows
            return _weighted_product(self.matrix(neuron), weights)
        elif self.size < math.prod(shape):
            return _gram(lambda bins: self.rows(bins, neuron), weights, math.prod(shape))
        else:
            gram = _gram(lambda bins: self.design.rows(bins, neuron).reshape(len(bins), self.size), weights, self.size)
        for _ in range(2):
            gram = contract(gram.reshape(len(gram), *shape), self.bases).reshape(len(gram), self.size).T
        return gram

    def stored(self, n_neurons: int = 1) -> Columns:
        """As a matrix, if that is small, has far fewer columns than there are lags, or serves many neurons at once."""
        pays = self.size <= max(0.8 * math.prod(self.design.shape[1:]), _COLUMNS_EACH * n_neurons)
        is_large = self.design.shape[0] * self.size > (_MOST_STORED if pays else _ALWAYS_STORED)
        if self.design.is_own or self.design.is_sparse or is_large:
            return self
        return Columns(Dense(self.matrix(0)), {})


class Part(NamedTuple):
    """A term, as kernels see it."""

    columns: Columns
    prior: TermPrior


class Predictor(Pytree):
    """η = Σ design · weights over its parts, the first of which is the intercept. Coefficients are (neuron, D)."""

    parts: tuple[Part, ...]

    @classmethod
    def of(cls, terms: Iterable[tuple[Design, TermPrior]]) -> Predictor:
        """From each term's design and prior."""
        return cls(tuple(Part(Columns(design, prior.bases), prior) for design, prior in terms))

    @property
    def length(self) -> int:
        """T."""
        return self.parts[0].columns.design.shape[0]

    @property
    def n_neurons(self) -> int:
        """M."""
        return math.prod(self.parts[0].prior.neurons)

    @property
    def slices(self) -> list[slice]:
        """Where each part's coefficients lie among the D."""
        edges = [0, *itertools.accumulate(part.columns.size for part in self.parts)]
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    @property
    def size(self) -> int:
        """D."""
        return sum(part.columns.size for part in self.parts)

    def mask(self, neurons: Any) -> Array:
        """0 for each coefficient that has no effect, such as a neuron's coupling to itself, and else 1."""
        masks = [prior.rows(1.0 if prior.mask is None else prior.mask)[neurons] for _, prior in self.parts]
        return jnp.concatenate(masks, axis=-1)

    def times(self, coefficients: Array, neurons: Array) -> Array:
        """η (T, N), from the coefficients (N, D) of the `neurons` (N)."""
        coefficients = coefficients * self.mask(neurons)
        pairs = zip(self.parts, self.slices, strict=True)
        return jnp.asarray(sum(part.columns.times(coefficients[:, place], neurons) for part, place in pairs))

    def transposed(self, residuals: Array, neurons: Array) -> Array:
        """(N, D), from (T, N)."""
        return jax.vjp(lambda c: self.times(c, neurons), jnp.zeros((len(neurons), self.size)))[1](residuals)[0]

    def rows(self, bins: Array, neuron: Any) -> Array:
        """Some rows (K, D) of one neuron's design."""
        return jnp.concatenate([part.columns.rows(bins, neuron) for part in self.parts], axis=1) * self.mask(neuron)

    def gram(self, weights: Array, neuron: Any) -> Array:
        """Σ weights[t] row[t] row[t]ᵀ (D, D) for one neuron. The widest part, with its own way, is never stored."""
        widest = max(range(len(self.parts)), key=lambda index: self.parts[index].columns.size)
        columns, place = self.parts[widest].columns, self.slices[widest]
        others = [part.columns for index, part in enumerate(self.parts) if index != widest]
        if not others or not (columns.design.is_sparse or 4 * (self.size - columns.size) < columns.size):
            return _gram(lambda bins: self.rows(bins, neuron), weights, self.size)
        narrow = jnp.concatenate([each.matrix(neuron) for each in others], axis=1)
        weighted, same = narrow * weights[:, None], jnp.full(narrow.shape[1], neuron)
        cross = jax.vjp(lambda c: columns.times(c, same), jnp.zeros((len(same), columns.size)))[1](weighted)[0]
        gram = jnp.block([[narrow.T @ weighted, cross], [cross.T, columns.gram(weights, neuron)]])
        order = [*range(place.start), *range(len(same), self.size), *range(place.start, len(same))]
        return gram[jnp.array(order)][:, jnp.array(order)] * jnp.outer(self.mask(neuron), self.mask(neuron))

    def stored(self) -> Predictor:
        """With a matrix in place of each convolution that would cost more."""
        return Predictor(tuple(Part(columns.stored(self.n_neurons), prior) for columns, prior in self.parts))


def intercept_part(field: Any, length: int, neurons: tuple[int, ...]) -> tuple[Design, TermPrior]:
    """The design and prior of the site `intercept`."""
    return Dense(jnp.ones(length)), term_prior("intercept", field, (), neurons)


def _chunks(length: int, width: int) -> Array:
    """Bins (chunk, K) that cover 0 to `length`, and may run past it."""
    count = -(-length // max(_CHUNK // max(width, 1), 2048))
    return jnp.arange(count * -(-length // count)).reshape(count, -1)


def by_chunks(function: Callable[[Array, Array], Array], weights: Array, width: int) -> Array:
    """Σ function(bins, their weights) over chunks of the bins, each of which takes `width` numbers."""

    def of(bins: Array) -> Array:
        own = jnp.asarray(weights).at[bins].get(mode="fill", fill_value=0.0)
        return function(jnp.minimum(bins, len(weights) - 1), own)

    chunks = _chunks(len(weights), width)
    if len(chunks) == 1:
        return of(chunks[0])
    zeros = jnp.zeros(jax.eval_shape(of, chunks[0]).shape)
    return jax.lax.scan(lambda total, bins: (total + of(bins), None), zeros, chunks)[0]


def _gram(rows_at: Callable[[Array], Array], weights: Array, width: int) -> Array:
    return by_chunks(lambda bins, own: _weighted_product(rows_at(bins), own), weights, width)


def _weighted_product(rows: Array, weights: Array) -> Array:
    return jax.lax.optimization_barrier(rows.T * weights) @ rows  # or XLA takes a slower product
