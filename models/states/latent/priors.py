"""The priors of the latents' paths and of their loadings."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ....inference.numerics.runtime import Values
from ...core.fields import StructuredPrior, describe, site
from ...core.frozen import Frozen


class OrnsteinUhlenbeck(dist.Distribution):
    """D independent paths (T, D) of variance 1: x[t] = a x[t − 1] + √(1 − a²) noise, with a = exp(−1 / timescale).

    Args:
        timescale: (D), in steps. Zero means no memory.
        starts: (T) whether each step begins afresh, as the first of a trial does.
        counted: (T) whether each step counts in `log_prob`. One that does not must be among the `starts`.
    """

    pytree_data_fields = ("timescale", "starts", "counted")
    support = constraints.real_matrix

    def __init__(self, timescale: Array, starts: Array, counted: Any = True) -> None:
        self.timescale, self.starts, self.counted = timescale, starts, jnp.broadcast_to(counted, jnp.shape(starts))
        super().__init__((), (len(starts), len(timescale)), validate_args=False)

    def steps(self) -> tuple[Array, Array]:
        """The decay a of each step, and the variance of what is new in it: both (T, D)."""
        (decay, variance), starts = decay_of(self.timescale), self.starts[:, None]
        return jnp.where(starts, 0.0, decay), jnp.where(starts, 1.0, variance)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        decay, variance = self.steps()
        new = jnp.moveaxis(jax.random.normal(key, sample_shape + self.event_shape) * jnp.sqrt(variance), -2, 0)
        path = jax.lax.scan(lambda last, now: (now[0] * last + now[1],) * 2, 0 * new[0], (decay, new))[1]
        return jnp.moveaxis(path, 0, -2)

    def log_prob(self, value: Any) -> Array:
        return jnp.sum(self.log_terms(value) * self.counted, axis=-1)

    def log_terms(self, path: Array) -> Array:
        """log p(x[t] | x[t − 1]), (T)."""
        decay, variance = self.steps()
        new = path - decay * jnp.roll(path, 1, axis=-2)
        return -jnp.sum(new**2 / variance + jnp.log(2 * np.pi * variance), axis=-1) / 2

    def precision(self) -> tuple[Array, Array]:
        """Its diagonal, and minus its entry between each step and the one before: both (T, D)."""
        decay, variance = self.steps()
        return 1 / variance + jnp.roll(decay**2 / variance, -1, axis=0), decay / variance

    def pull(self, path: Array) -> Array:
        """The precision times a path, which is minus the slope of its log density."""
        decay, variance = self.steps()
        new = (path - decay * jnp.roll(path, 1, axis=0)) / variance
        return new - jnp.roll(decay * new, -1, axis=0)


def decay_of(timescale: Array) -> tuple[Array, Array]:
    """a and 1 − a², for a timescale in steps."""
    return jnp.exp(-1 / timescale), -jnp.expm1(-2 / timescale)


class Relevance(Frozen, StructuredPrior):
    """loading[m, d] ~ N(0, (scale[d] · unit[m])²). Each latent learns its scale, so one that is not needed fades.

    This is automatic relevance determination (MacKay 1994). Its sites are `<field>` and `<field>_scale`.

    Attributes:
        scale: Of each latent. By default it is LogNormal(−1.5, 1).
        unit: (M, 1). By default, the loading at which one sd of a latent changes a rate e-fold.
    """

    scale: Any = None
    unit: Any = None

    def resolve(self, unit: Any) -> Self:
        """With its defaults filled in."""
        scale = dist.LogNormal(-1.5, 1.0) if self.scale is None else self.scale
        return self._with(scale=scale, unit=unit if self.unit is None else self.unit)

    def sample(self, name: str, shape: tuple[int, ...]) -> Array:
        prior = self.resolve(1.0)
        scale = site(f"{name}_scale", prior.scale, shape[-1:])
        return site(name, dist.Normal(0.0, scale * prior.unit, validate_args=False), shape)

    def at(self, name: str, values: Values) -> Any:
        return self._with(scale=values.get(f"{name}_scale", self.scale))

    def hidden_sites(self, name: str) -> tuple[str, ...]:
        return (name,)

    def __repr__(self) -> str:
        return f"Normal(0, scale · unit), with each latent's scale {describe(self.scale, '~ LogNormal(-1.5, 1)')}"
