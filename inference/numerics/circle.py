"""Angles of any period, and moves of unit vectors (2, ...) that keep a von Mises law without any trigonometry.

A `pull` h (2, ...) stands for the density ∝ exp(h · u), whose concentration is |h|.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e, i1e
from numpyro.distributions import biject_to, constraints

from .fused_loops import stored

TURN = 2 * math.pi
_FAINT = 1e-100  # added to a pull, so that one of zero still has a direction


class Periodic(constraints.interval):
    """Angles from −period / 2 to period / 2, where the two ends meet."""

    def __init__(self, period: float) -> None:
        self.period = period
        super().__init__(-period / 2, period / 2)

    def tree_flatten(self) -> Any:
        return (), ((), vars(self))


biject_to.register(Periodic, lambda support: biject_to(constraints.interval(support.lower_bound, support.upper_bound)))


def angles_of_period(period: float) -> constraints.Constraint:
    """The support. For a whole turn it is NumPyro's own, which `CircularReparam` asks for."""
    return constraints.circular if period == TURN else Periodic(period)


def to_units(angles: Any, period: float = TURN) -> Array:
    """(cos, sin) of a whole turn for each period, on a new first axis."""
    return jnp.stack([jnp.cos(angles * (TURN / period)), jnp.sin(angles * (TURN / period))])


def cos_sin(turns: Array) -> tuple[Array, Array]:
    """Of 2π `turns`, exact to rounding. XLA vectorises these polynomials, and is six times slower with its own."""
    half = math.pi * (turns - jnp.floor(turns + 0.5))
    cos, sin = (
        functools.reduce(lambda total, k: total * half**2 + (-1) ** (k // 2) / math.factorial(k), powers, 0.0 * half)
        for powers in (range(20, -1, -2), range(21, 0, -2))
    )
    return cos**2 - (half * sin) ** 2, 2 * cos * half * sin


def to_angles(vectors: Array, period: float = TURN) -> Array:
    """The inverse of `to_units`, for vectors of any length."""
    return jnp.arctan2(vectors[1], vectors[0]) * (period / TURN)


@jax.jit
def quick_units(turns: Array) -> Array:
    """`to_units` of 2π `turns`, for many angles inside compiled code."""
    return jnp.stack(stored(lambda: cos_sin(turns)))


@jax.jit
def quick_turns(units: Array) -> Array:
    """Its inverse, exact to rounding, by a series that XLA vectorises. No vector may be zero."""
    across, up = jnp.abs(units[0]), jnp.abs(units[1])
    low, high = jnp.minimum(across, up), jnp.maximum(across, up)
    is_far = low > math.tan(math.pi / 8) * high  # from an axis, so that the angle is measured from a diagonal
    ratio = stored(lambda: jnp.where(is_far, low - high, low) / jnp.where(is_far, low + high, high))
    series = functools.reduce(lambda total, k: total * ratio**2 + (-1) ** (k // 2) / k, range(39, 0, -2), 0 * ratio)
    turns = ratio * series / TURN + jnp.where(is_far, 0.125, 0.0)
    turns = jnp.where(up > across, 0.25 - turns, turns)
    return jnp.copysign(jnp.where(units[0] < 0, 0.5 - turns, turns), units[1])


def dot(first: Any, second: Any) -> Array:
    """The scalar product, over the first axis."""
    return first[0] * second[0] + first[1] * second[1]


def rotate(vectors: Array, by: Any) -> Array:
    """The product, as complex numbers."""
    return jnp.stack([vectors[0] * by[0] - vectors[1] * by[1], vectors[0] * by[1] + vectors[1] * by[0]])


def uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws from the open unit interval, by SplitMix64 (Steele et al. 2014) from a seed that `key` gives.

    JAX's own generators are five to ten times slower on a CPU, where they would be most of a sweep.
    """
    if jnp.result_type(float) == jnp.float32:  # no 64-bit integers either
        return ((jax.random.bits(key, shape, jnp.uint32) >> 9) + 0.5) * 2.0**-23
    seed, word = jax.random.bits(key, (), jnp.uint64), np.uint64

    def mixed() -> Array:
        bits = seed + jnp.arange(math.prod(shape), dtype=word) * word(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * word(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * word(0x94D049BB133111EB)
        from_one_to_two = jax.lax.bitcast_convert_type(((bits ^ (bits >> 31)) >> 12) | word(0x3FF << 52), jnp.float64)
        return from_one_to_two - (1 - 2.0**-53)

    return stored(mixed).reshape(shape)


def normal_pair(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two arrays of standard normal draws from those, by Box and Muller's transform."""
    first, second = uniforms(key, (2, *shape))
    radius, (cos, sin) = stored(lambda: (jnp.sqrt(-2 * jnp.log(first)), cos_sin(second)))
    return radius * cos, radius * sin


def reflect_parts(units: Any, pull: Any) -> tuple[Array, Array]:
    """Mirror each vector in the line of its pull, which keeps its density: an overrelaxed move.

    The vectors are pairs of arrays, which XLA vectorises better than their stack.
    """
    square = dot(pull, pull)
    reach = jnp.where(square > 0, 2 * dot(units, pull) / square, 0.0)
    return reach * pull[0] - units[0], reach * pull[1] - units[1]


def resample(uniform: Array, units: Array, pull: Array) -> Array:
    """A Metropolis step that proposes a fresh draw, from two `uniforms` each. About four in five are accepted.

    The tangent of half the angle from the pull is proposed from Student's law with two degrees of freedom, whose
    quantiles need only a square root. A rejection loop would wait for its slowest element.
    """
    across, up = pull[0] + _FAINT, pull[1]
    strength = jnp.maximum(jnp.sqrt(across**2 + up**2), jnp.finfo(up.dtype).tiny)
    towards = jnp.stack([jnp.where(strength > 1e-30, across / strength, 1.0), up / jnp.maximum(strength, 1e-30)])
    sharpness = 0.45 + 2.8 * strength**2 / (strength + 1)  # one over the squared scale of the tangent
    level = 2 * uniform[0] - 1
    tangent = level * jax.lax.rsqrt(sharpness * (1 - level) * (1 + level))
    near = 1 / (1 + tangent**2)  # the squared cosine of the half angle, here and for the old vector
    old = jnp.maximum(dot(units + towards, units + towards) / 4, 1e-12)
    spread = (near + sharpness * (1 - near)) / (old + sharpness * (1 - old))
    squared_ratio = jnp.exp(4 * strength * (near - old)) * spread**3 * old / near
    proposal = rotate(towards, (2 * near - 1, 2 * tangent * near))
    return jnp.where(uniform[1] ** 2 < squared_ratio, proposal, units)


def mean_vector(pull: Array) -> Array:
    """E[u]: the direction of the pull, with the length I₁ / I₀."""
    strength = jnp.maximum(jnp.sqrt(dot(pull, pull)), 1e-15)
    return pull * stored(lambda: mean_length(strength) / strength)


def mean_length(concentration: Any) -> Array:
    """I₁ / I₀, the mean cosine of a von Mises angle."""
    return i1e(concentration) / i0e(concentration)


def concentration_for(length: Any) -> Array:
    """The inverse of `mean_length`, by Newton's method from the approximation of Banerjee et al. (2005)."""
    length = jnp.clip(jnp.asarray(length, float), 1e-15, 1 - 1e-12)
    rough = value = length * (2 - length**2) / (1 - length**2)
    for _ in range(4):
        found = mean_length(value)
        value = value - (found - length) / (1 - found**2 - found / value)
    return jnp.where(rough > 1e4, rough, value)  # there the slope is lost to rounding, and the start is close
