"""Whole powers of a matrix, from a table of their digits, so that a long silence costs what a short one does."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .logspace import log, log_sum, peak


def log_product(first: Array, second: Array) -> Array:
    """The matrix product of logarithms (..., K, K), exact at any magnitude."""
    return log_sum(first[..., :, :, None] + second[..., None, :, :], axis=-2)


def levels_for(largest: int, base: int) -> int:
    """The number of digits of `largest`."""
    levels = 1
    while base**levels <= largest:
        levels += 1
    return levels


def log_digits(log_matrix: Array, base: int, levels: int) -> Array:
    """log M^(digit · base^level) as (levels, base, ..., K, K), in O(levels · base · K³)."""
    identity = jnp.broadcast_to(log(jnp.eye(log_matrix.shape[-1], dtype=log_matrix.dtype)), log_matrix.shape)

    def level(unit: Array, _: None) -> tuple[Array, Array]:
        return jax.lax.scan(lambda power, _: (log_product(power, unit), power), identity, length=base)

    return jax.lax.scan(level, log_matrix, length=levels)[1]


class Powers(NamedTuple):
    """The digits of a batch of B small matrices, each scaled so that its largest entry is 1.

    Products then need no exponential. An entry under e⁻⁷⁰⁰ of the largest in its power becomes zero.
    """

    weights: Array  # (levels, base, B, K, K)
    log_scales: Array  # (levels, base, B)

    @classmethod
    def of(cls, log_matrices: Array, base: int, levels: int) -> Powers:
        """For exponents below base^levels."""
        table = log_digits(log_matrices, base, levels)
        scales = peak(table.reshape(*table.shape[:3], -1), axis=3)
        return cls(jnp.exp(table - scales[..., None, None]), scales)

    def log_power(self, which: Any, exponent: Any) -> Array:
        """log M[which]^exponent (..., K, K), for indices that broadcast. A larger exponent is cut to the largest."""
        levels, base = self.weights.shape[:2]
        exponent = jnp.clip(exponent, 0, min(base**levels - 1, jnp.iinfo(jnp.result_type(exponent)).max))
        product, scale = self.weights[0, exponent % base, which], self.log_scales[0, exponent % base, which]
        for level in range(1, levels):
            exponent //= base
            factor = self.weights[level, exponent % base, which]
            product = jnp.sum(product[..., :, :, None] * factor[..., None, :, :], axis=-2)
            scale += self.log_scales[level, exponent % base, which]
        return log(product) + scale[..., None, None]
