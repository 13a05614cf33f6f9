"""The distributions of a map, for angles of any period."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import erfc, i0e
from numpyro.distributions import constraints

from ...inference.numerics.circle import TURN, angles_of_period, cos_sin, dot, quick_units, to_angles
from ...inference.program.unconstrained import wrap


class Angles(dist.Distribution):
    """A law of angles of a `period`."""

    pytree_aux_fields = ("period",)
    period: float

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        support = angles_of_period(self.period)
        return constraints.independent(support, self.event_dim) if self.event_dim else support


class PeriodicVonMises(Angles):
    """The density ∝ exp(concentration · cos(2π (y − loc) / period)). A concentration of 0 makes it uniform."""

    pytree_data_fields = ("loc", "concentration")

    def __init__(self, loc: Any, concentration: Any, period: float = TURN) -> None:
        self.loc, self.concentration, self.period = loc, concentration, period
        super().__init__(jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(concentration)), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        chord = cos_sin((value - self.loc) / (2 * self.period))[1]
        return -2 * self.concentration * chord**2 - jnp.log(self.period * i0e(self.concentration))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = draw_von_mises(key, jnp.broadcast_to(self.concentration, self.shape(sample_shape)))
        return wrap(self.loc + noise * (self.period / TURN), self.period)


class ProjectedAngle(Angles):
    """The direction of `centre` (2, ...) plus standard normal noise, with a whole turn scaled to `period`."""

    pytree_data_fields: tuple[str, ...] = ("centre",)

    def __init__(self, centre: Array, period: float = TURN) -> None:
        self.centre, self.period = centre, period
        super().__init__((), centre.shape[1:], validate_args=False)

    def log_prob(self, value: Array) -> Array:
        units = quick_units(value / self.period)
        along = dot(self.centre, units)
        across = self.centre[0] * units[1] - self.centre[1] * units[0]
        terms = log_radial_integral(along) - across**2 / 2 - jnp.log(self.period)
        return terms.sum(axis=tuple(range(-self.event_dim, 0)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, (2, *self.shape(sample_shape)))
        return to_angles(jnp.stack([self.centre[0] + noise[0], self.centre[1] + noise[1]]), self.period)


class FieldPhase(ProjectedAngle):
    """The direction of f / roughness plus standard normal noise, where f (2, N) is `smooth(white)`."""

    pytree_data_fields = ("white", "roughness")

    def __init__(
        self, smooth: Callable[[Array], Array], white: Array, roughness: Any, shape: tuple[int, ...], period: float
    ) -> None:
        self.white, self.roughness = white, roughness
        super().__init__(smooth(white).reshape(2, *shape) / jnp.asarray(roughness), period)


def draw_von_mises(key: Array, concentration: Array) -> Array:
    """Exact draws about 0."""
    return dist.VonMises(0.0, jnp.maximum(concentration, 1e-12), validate_args=False).sample(key)  # it divides by it


def log_radial_integral(along: Array) -> Array:
    """log ∫₀^∞ r exp(−(r − along)² / 2) dr. Far below zero its two terms cancel, so a series takes over."""
    near, far = jnp.maximum(along, -8.0), jnp.minimum(along, -8.0) ** -2
    direct = jnp.exp(-(near**2) / 2) + near * math.sqrt(math.pi / 2) * erfc(-near / math.sqrt(2))
    series = far * (1 - 3 * far * (1 - 5 * far * (1 - 7 * far * (1 - 9 * far))))
    return jnp.where(along > -8.0, jnp.log(direct), jnp.log(series) - along**2 / 2)
