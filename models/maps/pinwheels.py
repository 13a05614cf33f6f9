"""Pinwheels: the squares of four pixels around which the phase makes a whole turn."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...inference.numerics.runtime import numpy_for


def charges(angles: Any, inside: Any, period: float) -> Any:
    """(H − 1, W − 1): 1 where the angle rises from the column axis towards the row axis, −1 where it falls, else 0."""
    xp = numpy_for(angles, inside)
    across, down = (xp.floor(xp.diff(angles, axis=axis) / period + 0.5) for axis in (1, 0))
    turns = across[1:] + down[:, :-1] - across[:-1] - down[:, 1:]  # the steps sum to zero, so only their wraps count
    return turns * (inside[:-1, :-1] & inside[1:, :-1] & inside[:-1, 1:] & inside[1:, 1:])


def reach(shape: tuple[int, ...]) -> int:
    """How far a pinwheel may stray and still count as the same: a twentieth of the map's side, or 2 pixels."""
    return max(2, round(min(shape) / 20))


def nearby(angles: Array, inside: Array, period: float) -> Array:
    """(2, H − 1, W − 1): whether the charges within `reach` of each square sum to 1, and whether to −1."""
    total, distance = charges(angles, inside, period), reach(angles.shape)
    for axis in (0, 1):
        padding = [(distance + 1, distance) if each == axis else (0, 0) for each in (0, 1)]
        running = jnp.cumsum(jnp.pad(total, padding), axis)
        ahead = jax.lax.slice_in_dim(running, 2 * distance + 1, None, axis=axis)
        total = ahead - jax.lax.slice_in_dim(running, 0, total.shape[axis], axis=axis)
    return jnp.stack([total == 1, total == -1]).astype(float)
