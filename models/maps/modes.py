"""The eigenvectors of a Gaussian field's covariance. A field is complex, and its white noise real (2, ...)."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from ...inference.numerics.runtime import pytree, static

GAUSSIAN = 1e10
"""A smoothness that stands for an infinite one."""

_NODES = np.arange(-22.0, 4.5, 0.6)  # of the trapezoid rule, whose error in a correlation is then about 10⁻⁵


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Matern:
    """Matérn's correlation as a mixture of Gaussian ones, Σ weights · exp(−distance² / (2 widths²)).

    The squared widths have a gamma law of shape ν. That needs no Bessel function, so ν can be learnt.
    """

    weights: Array
    widths: Array

    @classmethod
    def of(cls, length_scale: Any, smoothness: Any) -> Matern:
        """For any smoothness ν above 0."""
        logs = _NODES / jnp.sqrt(smoothness + 0.5)
        return cls(jax.nn.softmax(smoothness * (logs - jnp.expm1(logs))), length_scale * jnp.exp(logs / 2))

    def at(self, distances: Any) -> Array:
        """The correlation at distances of any shape."""

        @jax.checkpoint
        def add(total: Array, part: Matern) -> tuple[Array, None]:
            return total + part.weights * jnp.exp(-((distances / part.widths) ** 2) / 2), None

        return jax.lax.scan(add, jnp.zeros(jnp.shape(distances)), self)[0]

    def on_lattice(self, rows: Any, columns: Any) -> Array:
        """The correlation (R, C) at every pair of lags along the two axes."""
        down, across = (jnp.exp(-((lags[:, None] / self.widths) ** 2) / 2) for lags in (rows, columns))
        return down * self.weights @ across.T

    def spectrum(self, shape: tuple[int, ...]) -> Array:
        """The power of each wave on a torus, with a mean of 1. Each Gaussian is wrapped around it."""

        def wrapped(size: int) -> Array:
            aliases = 2 * np.pi * (np.fft.fftfreq(size) + np.arange(-3, 4)[:, None])
            widths = jnp.maximum(self.widths, 0.22)  # any narrower is as white, and would need more aliases
            power = jnp.exp(-((aliases[..., None] * widths) ** 2) / 2).sum(axis=0)
            return power / power.mean(axis=0)

        return wrapped(shape[0]) * self.weights @ wrapped(shape[1]).T


def padded_shape(shape: tuple[int, ...], length_scale: Any) -> tuple[int, ...]:
    """A torus on which opposite edges of a map are three length scales apart, or half the map if that is unknown.

    A longer scale gets no more than 48 pixels or half the map. Its slowest waves then merge into the map's mean.
    """
    half = max(shape) // 2 + 4
    padding = half if length_scale is None else min(math.ceil(3 * length_scale), 3 * max(shape) + 8, max(half, 48))
    return tuple(next_fast_len(size + padding, real=True) if size > 1 else 1 for size in shape)


def joined(pair: Any) -> Array:
    """Complex numbers from their two parts."""
    return jax.lax.complex(pair[0], pair[1])


def parts(numbers: Array) -> Array:
    """The inverse, (2, ...)."""
    return jnp.stack([numbers.real, numbers.imag])


def pair_distances(positions: Any) -> Array:
    """(..., N, N)."""
    return jnp.sqrt(jnp.sum((positions[..., :, None, :] - positions[..., None, :, :]) ** 2, axis=-1))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class FourierModes:
    """Waves on a padded lattice. The field is `to_field(sd · from_white(white))`, and each of these maps is unitary."""

    sd: Array
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, correlation: Matern, shape: tuple[int, ...], padded: tuple[int, ...]) -> FourierModes:
        """The faintest waves get a floor, since the root of zero has no gradient."""
        return cls(jnp.sqrt(jnp.maximum(correlation.spectrum(padded), 1e-12)), shape)

    @property
    def cost(self) -> float:
        """Of a pass, in sites of a lattice."""
        return self.sd.size

    def from_field(self, field: Array) -> Array:
        """The amplitude of each mode."""
        return jnp.fft.fft2(field, norm="ortho")

    def to_field(self, amplitudes: Array) -> Array:
        """The inverse."""
        return jnp.fft.ifft2(amplitudes, norm="ortho")

    def from_white(self, white: Array) -> Array:
        """The amplitudes, before `sd` scales them."""
        return joined(white)

    def to_white(self, amplitudes: Array) -> Array:
        """The inverse."""
        return parts(amplitudes)

    def field(self, white: Array) -> Array:
        """The field (2, N) at the sites."""
        return parts(self.crop(self.to_field(self.sd * self.from_white(white)))).reshape(2, -1)

    def crop(self, field: Array) -> Array:
        """Its values at the sites, in the shape of the map."""
        return field[: self.shape[0], : self.shape[1]]

    def paste(self, field: Array, values: Array) -> Array:
        """The field with other values there."""
        return jax.lax.dynamic_update_slice(field, values, (0, 0))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class DenseModes:
    """The same for scattered cells, from the singular vectors of the covariance's Cholesky factor."""

    left: Array
    sd: Array
    right: Array

    @classmethod
    def of(cls, correlation: Matern, positions: Any) -> DenseModes:
        """In O(N³)."""
        return cls(*jnp.linalg.svd(cls.root(correlation, positions)))

    @staticmethod
    def root(correlation: Matern, positions: Any) -> Array:
        """The factor. A little white noise keeps it finite for cells in the same place."""
        floor = jnp.sqrt(jnp.finfo(jnp.result_type(float)).eps)
        return jnp.linalg.cholesky(correlation.at(pair_distances(positions)) + floor * jnp.eye(len(positions)))

    @property
    def cost(self) -> float:
        return self.sd.size + self.left.size / 8

    def from_field(self, field: Array) -> Array:
        return parts(field) @ self.left

    def to_field(self, amplitudes: Array) -> Array:
        return joined(amplitudes @ self.left.T)

    def from_white(self, white: Array) -> Array:
        return white @ self.right.T

    def to_white(self, amplitudes: Array) -> Array:
        return amplitudes @ self.right

    def field(self, white: Array) -> Array:
        return self.sd * self.from_white(white) @ self.left.T

    def crop(self, field: Array) -> Array:
        return field

    def paste(self, field: Array, values: Array) -> Array:
        return values


Modes = FourierModes | DenseModes
