"""Poisson counts by their log mean, as the models of a `design` and `counts` observe them."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import xlogy
from numpyro.distributions import constraints

from ....inference.numerics.factorials import log_factorials


def rate_of(link: str, predictor: Array) -> Array:
    """In hertz."""
    return jnp.exp(predictor) if link == "exp" else jax.nn.softplus(predictor)


def log_rate_of(link: str, predictor: Array) -> Array:
    """Its logarithm, which stays exact where the rate underflows."""
    if link == "exp":
        return predictor
    return jnp.where(predictor < -30, predictor, jnp.log(jax.nn.softplus(jnp.maximum(predictor, -30))))


class LogPoisson(dist.Distribution):
    """Poisson counts by their log mean, held as floats so that NaN can mark a missing one."""

    pytree_data_fields = ("log_mean",)
    support = constraints.nonnegative_integer

    def __init__(self, log_mean: Array) -> None:
        self.log_mean = log_mean
        super().__init__(jnp.shape(log_mean), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jax.random.poisson(key, jnp.exp(self.log_mean), sample_shape + self.batch_shape)

    def log_prob(self, value: Any) -> Array:
        return value * self.log_mean - jnp.exp(self.log_mean) - log_factorials(jnp.asarray(value, float))


def log_poisson(counts: Array, means: Array) -> Array:
    """The log probability of each count, and NaN where it is missing."""
    return xlogy(counts, means) - means - log_factorials(counts)
