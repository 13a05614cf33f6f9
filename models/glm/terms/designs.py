"""The design of a term as a linear operator, which need not be stored as a matrix."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference.numerics.runtime import static
from ....inference.program.kernel import Pytree

_SHORTEST_BLOCK = 8  # lags, from which a convolution is quicker as a product of matrices
_FEW_CHANNELS = 4
_LONG, _BLOCK_ROWS = 2**16, range(4096, 32, -1)  # bins of a matrix that is multiplied in blocks, and of one block


class Design(Pytree):
    """A linear map from one neuron's weights to its predictor in each of T bins."""

    @property
    def shape(self) -> tuple[int, ...]:
        """T, and then the shape of the weights."""
        raise NotImplementedError

    @property
    def is_own(self) -> bool:
        """Whether it differs between the neurons of a population."""
        return False

    @property
    def is_sparse(self) -> bool:
        """Whether a row has so few entries that `gram` costs O(T)."""
        return False

    def times(self, weights: Array, neurons: Array) -> Array:
        """(T, N), from the weights (N, ...) of the `neurons` (N)."""
        raise NotImplementedError

    def rows(self, bins: Array, neuron: Any) -> Array:
        """Some rows (K, ...) of one neuron's design."""
        raise NotImplementedError

    def gram(self, weights: Array) -> Array:
        """Σ weights[t] row[t] row[t]ᵀ, for flattened rows, if it `is_sparse`."""
        raise NotImplementedError


class Dense(Design):
    """The design itself, (T, ...)."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def times(self, weights: Array, neurons: Array) -> Array:
        length, size = self.shape[0], math.prod(self.shape[1:])
        matrix, weights = self.matrix.reshape(length, size), weights.reshape(len(weights), size)
        rows = next((rows for rows in _BLOCK_ROWS if length % rows == 0), None)
        if len(weights) > 1 or length < _LONG or rows is None or not 8 <= size <= 128:
            return matrix @ weights.T
        # In blocks, since the gradient of one long and narrow product reads the matrix several times over.
        blocks = matrix.reshape(length // rows, rows, size)
        return jnp.einsum("bkd,bd->bk", blocks, jnp.broadcast_to(weights, (len(blocks), size))).reshape(length, 1)

    def rows(self, bins: Array, neuron: Any) -> Array:
        return jnp.asarray(self.matrix)[bins]


class Lagged(Design):
    """The past of a signal (T, ...), for weights (lag, ...). It is zero before the start of a trial.

    Attributes:
        signal: If `own`, a column for each neuron, which reads that one alone and has weights (lag).
        ages: The bins since each one's trial began, or None for one trial.
        first: The shortest lag.
        lag_last: Whether the weights are (channel, lag).
    """

    signal: Array
    ages: Array | None
    lags: int = static()
    first: int = static(default=0)
    own: bool = static(default=False)
    lag_last: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, ...]:
        length, *channels = self.signal.shape[:1] if self.own else self.signal.shape
        return (length, *channels, self.lags) if self.lag_last else (length, self.lags, *channels)

    @property
    def is_own(self) -> bool:
        return self.own

    def times(self, weights: Array, neurons: Array) -> Array:
        weights = (jnp.swapaxes(weights, 1, 2) if self.lag_last else weights).reshape(len(weights), self.lags, -1)
        signal = jnp.asarray(self.signal).reshape(len(self.signal), -1)
        signal = signal[:, neurons] if self.own else signal
        if self.ages is None and self.lags >= _SHORTEST_BLOCK and weights.shape[2] <= _FEW_CHANNELS:
            return self._by_blocks(signal, weights)
        if len(weights) * self.lags <= weights.shape[2]:
            return self._by_one_product(signal, weights)
        return self._lag_by_lag(signal, weights)

    def rows(self, bins: Array, neuron: Any) -> Array:
        signal, lags = jnp.asarray(self.signal), self.first + np.arange(self.lags)
        rows = (signal[:, neuron] if self.own else signal)[jnp.maximum(bins[:, None] - lags, 0)]
        inside = (bins if self.ages is None else self.ages[bins])[:, None] >= lags
        rows = jnp.where(inside.reshape(*inside.shape, *[1] * (rows.ndim - 2)), rows, 0.0)
        return jnp.swapaxes(rows, 1, 2) if self.lag_last else rows

    def _by_blocks(self, signal: Array, weights: Array) -> Array:
        """Each block of bins is the block before it and itself, times a Toeplitz matrix."""
        length, width = len(signal), self.first + self.lags
        blocks = jnp.pad(signal.T, ((0, 0), (width, -length % width))).reshape(signal.shape[1], -1, width)
        pairs = jnp.concatenate([blocks[:, :-1], blocks[:, 1:]], axis=2)
        padded = jnp.pad(weights, ((0, 0), (width + self.first, width), (0, 0)))
        toeplitz = padded[:, 2 * width + np.arange(width) - np.arange(2 * width)[:, None]]
        if self.own:
            return (pairs @ toeplitz[..., 0]).reshape(len(weights), -1).T[:length]
        return jnp.einsum("cbi,nijc->bjn", pairs, toeplitz).reshape(-1, len(weights))[:length]

    def _by_one_product(self, signal: Array, weights: Array) -> Array:
        """Every lag's weights meet every frame at once. Rows that are read one bin short then come out delayed."""
        length, count = len(signal), len(weights)
        products = jnp.pad(weights @ signal.T, ((0, 0), (0, 0), (self.first, self.lags))).reshape(count, -1)
        delayed = products[:, : -self.lags].reshape(count, self.lags, -1)[..., :length]
        inside = True if self.ages is None else self.ages >= self.first + np.arange(self.lags)[:, None]
        return jnp.where(inside, delayed, 0.0).sum(axis=1).T

    def _lag_by_lag(self, signal: Array, weights: Array) -> Array:
        length, reach = len(signal), self.first + self.lags
        padded = jnp.pad(signal, ((reach, 0), (0, 0)))

        @jax.checkpoint  # or a gradient would store the signal once for each lag
        def delayed(lag: Array, own: Array) -> Array:
            past = jax.lax.dynamic_slice_in_dim(padded, reach - lag, length)
            product = past * own.T if self.own or own.shape[1] == 1 else past @ own.T
            return product if self.ages is None else jnp.where(self.ages[:, None] >= lag, product, 0.0)

        each = self.first + jnp.arange(self.lags), jnp.swapaxes(weights, 0, 1)
        return jax.lax.scan(lambda total, x: (total + delayed(*x), None), jnp.zeros((length, len(weights))), each)[0]


class Interpolated(Design):
    """Values on a `grid`, read between its points: the flat `corners` (T, K) of each bin's cell, and their `shares`."""

    corners: Array
    shares: Array
    grid: tuple[int, ...] = static()

    @classmethod
    def at(cls, places: Any, grid: tuple[int, ...], periodic: tuple[bool, ...]) -> Interpolated:
        """For `places` (T, axes) in steps of the grid. Beyond an end that does not wrap, the value is that end's."""
        corners, shares = jnp.zeros((len(places), 1), jnp.int32), jnp.ones((len(places), 1))
        for place, size, wraps in zip(places.T, grid, periodic, strict=True):
            place = place % size if wraps else jnp.clip(place, 0, size - 1)
            below = jnp.floor(place)
            pair = (below.astype(jnp.int32)[:, None] + np.arange(2, dtype=np.int32)) % size
            corners = (size * corners[:, :, None] + pair[:, None]).reshape(len(places), -1)
            shares = shares[:, :, None] * jnp.stack([1 + below - place, place - below], axis=1)[:, None]
            shares = shares.reshape(len(places), -1)
        return cls(corners, shares, grid)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.corners), *self.grid)

    @property
    def is_sparse(self) -> bool:
        return True

    def times(self, weights: Array, neurons: Array) -> Array:
        table = weights.reshape(len(weights), -1).T
        pairs = zip(self.corners.T, self.shares.T, strict=True)
        return jnp.asarray(sum(table[corner] * share[:, None] for corner, share in pairs))

    def rows(self, bins: Array, neuron: Any) -> Array:
        rows = jnp.zeros((len(bins), math.prod(self.grid)))
        return (
            rows.at[jnp.arange(len(bins))[:, None], self.corners[bins]].add(self.shares[bins]).reshape(-1, *self.grid)
        )

    def gram(self, weights: Array) -> Array:
        """The products are first summed within each cell, which its first corner names."""
        size, count = math.prod(self.grid), self.shares.shape[1]
        products = weights[:, None, None] * self.shares[:, :, None] * self.shares[:, None]
        sums = jnp.zeros((size, count, count)).at[self.corners[:, 0]].add(products)
        places = np.stack(np.unravel_index(np.arange(size), self.grid), axis=1).astype(float)
        cells = Interpolated.at(places, self.grid, (True,) * len(self.grid)).corners
        return jnp.zeros((size, size)).at[cells[:, :, None], cells[:, None]].add(sums)


class ByCondition(Design):
    """A design with weights (condition, ...), of which each bin takes those that its `indicators` (T, K) pick."""

    design: Design
    indicators: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.indicators.shape, *self.design.shape[1:])

    @property
    def is_own(self) -> bool:
        return self.design.is_own

    @property
    def is_sparse(self) -> bool:
        return self.design.is_sparse

    def times(self, weights: Array, neurons: Array) -> Array:
        length, count = self.indicators.shape
        each = self.design.times(weights.reshape(len(weights) * count, *weights.shape[2:]), jnp.repeat(neurons, count))
        return (each.reshape(length, len(weights), count) * self.indicators[:, None]).sum(axis=2)

    def rows(self, bins: Array, neuron: Any) -> Array:
        return jnp.einsum("tk,t...->tk...", self.indicators[bins], self.design.rows(bins, neuron))

    def gram(self, weights: Array) -> Array:
        return jax.scipy.linalg.block_diag(*jax.lax.map(self.design.gram, weights * self.indicators.T))


def ages(trial: Any, length: int) -> Array | None:
    """The bins since each one's trial began, which is wherever the label changes. None if there are no trials."""
    if trial is None:
        return None
    bins = jnp.arange(length)
    return bins - jax.lax.cummax(jnp.where(jnp.append(True, trial[1:] != trial[:-1]), bins, 0))
