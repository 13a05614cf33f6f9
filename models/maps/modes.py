"""The eigenvectors of a Gaussian field's covariance. A field and its white noise are real arrays (2, ...)."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from ...inference.steps import static

SMOOTHNESS = (0.5, 1.5, 2.5, math.inf)


def correlation(distances: Any, smoothness: float) -> Array:
    """Matérn's, at distances in units of the length scale."""
    if smoothness == math.inf:
        return jnp.exp(-(distances**2) / 2)
    scaled = math.sqrt(2 * smoothness) * distances
    return jnp.exp(-scaled) * (1 + (smoothness > 1) * scaled + (smoothness > 2) * scaled**2 / 3)


def padded_shape(shape: tuple[int, ...], length_scale: Any) -> tuple[int, ...]:
    """A torus on which opposite edges of a map are three length scales apart, or half the map if that is unknown.

    Where it must, it is four times the map: by then the map's own edges are nearly as correlated.
    """
    padding = max(shape) // 2 + 4 if length_scale is None else min(math.ceil(3 * length_scale), 3 * max(shape) + 8)
    return tuple(next_fast_len(size + padding, real=True) if size > 1 else 1 for size in shape)


def wrapped_distances(shape: tuple[int, ...]) -> np.ndarray:
    """From the first pixel of a torus to every other."""
    return np.hypot(*np.ix_(*(np.minimum(np.arange(size), size - np.arange(size)) for size in shape)))


def pair_distances(positions: Any) -> Array:
    """(..., N, N)."""
    return jnp.sqrt(jnp.sum((positions[..., :, None, :] - positions[..., None, :, :]) ** 2, axis=-1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FourierModes:
    """Waves on a padded lattice. The field is `to_field(sd · from_white(white))`, and each of these maps is unitary."""

    sd: Array
    shape: tuple[int, ...] = static()

    @classmethod
    def of(cls, correlation: Callable[[Any], Array], shape: tuple[int, ...], padded: tuple[int, ...]) -> FourierModes:
        """Wrapping a correlation around a torus can make the faintest waves negative, so they get a floor."""
        power = jnp.maximum(jnp.fft.fft2(correlation(wrapped_distances(padded))).real, 1e-12)
        return cls(jnp.sqrt(power / power.mean()), shape)

    def from_field(self, field: Array) -> Array:
        """The amplitude of each mode."""
        return jnp.fft.fft2(jax.lax.complex(field[0], field[1]), norm="ortho")

    def to_field(self, amplitudes: Array) -> Array:
        """The inverse."""
        field = jnp.fft.ifft2(amplitudes, norm="ortho")
        return jnp.stack([field.real, field.imag])

    def from_white(self, white: Array) -> Array:
        """The amplitudes, before `sd` scales them."""
        return jax.lax.complex(white[0], white[1])

    def to_white(self, amplitudes: Array) -> Array:
        """The inverse."""
        return jnp.stack([amplitudes.real, amplitudes.imag])

    def crop(self, field: Array) -> Array:
        """Its values (2, N) at the sites."""
        return field[:, : self.shape[0], : self.shape[1]].reshape(2, -1)

    def paste(self, field: Array, values: Array) -> Array:
        """The field with other values there."""
        return jax.lax.dynamic_update_slice(field, values.reshape(2, *self.shape), (0, 0, 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DenseModes:
    """The same for scattered cells, from the singular vectors of the covariance's Cholesky factor."""

    left: Array
    sd: Array
    right: Array

    @classmethod
    def of(cls, correlation: Callable[[Any], Array], positions: Any) -> DenseModes:
        """In O(N³)."""
        return cls(*jnp.linalg.svd(cls.root(correlation, positions)))

    @staticmethod
    def root(correlation: Callable[[Any], Array], positions: Any) -> Array:
        """The factor. A little white noise keeps it finite for cells in the same place."""
        floor = jnp.sqrt(jnp.finfo(jnp.result_type(float)).eps)
        return jnp.linalg.cholesky(correlation(pair_distances(positions)) + floor * jnp.eye(len(positions)))

    def from_field(self, field: Array) -> Array:
        return field @ self.left

    def to_field(self, amplitudes: Array) -> Array:
        return amplitudes @ self.left.T

    def from_white(self, white: Array) -> Array:
        return white @ self.right.T

    def to_white(self, amplitudes: Array) -> Array:
        return amplitudes @ self.right

    def crop(self, field: Array) -> Array:
        return field

    def paste(self, field: Array, values: Array) -> Array:
        return values


Modes = FourierModes | DenseModes
