"""The observation families, by name. Conway-Maxwell's is in a file of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ....inference.numerics.draws import gamma
from ....inference.numerics.factorials import log_factorials, poisson_quantile, stirling_gap
from ....inference.numerics.logspace import softplus
from ...core.fields import first_position, real_array
from .base import Family, Start, seen_and_total, with_slope
from .conway_maxwell import ConwayMaxwell

_MOST_SIZE = 1e18  # the ceiling of a simulated real number
_LONGEST_BURST = 100


class Poisson(Family):
    """Counts whose variance equals their mean."""

    equation = "Poisson(dt · exp(η))"

    def sample(self, key: Array, predictor: Array) -> Array:
        return jax.random.poisson(key, self.mean(predictor)).astype(float)

    def from_noise(self, noise: Array, predictor: Array) -> Array:
        return poisson_quantile(noise, self.mean(predictor))

    def _log_kernel(self, y: Array, predictor: Array) -> Array:
        return y * self._log_mean(predictor) - self.mean(predictor)

    def _log_base(self, y: Array) -> Array:
        return -log_factorials(y)

    def _slopes(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        return y - self.mean(predictor), self.mean(predictor)


class SoftplusPoisson(Poisson):
    """Poisson counts whose rate grows in proportion to a large η."""

    equation = "Poisson(dt · softplus(η))"

    @classmethod
    def start(cls, response: np.ndarray, dt: Any) -> Start:
        rate, observed = np.exp(super().start(response, dt).intercept), seen_and_total(response)[0] > 0
        intercept, gain = rate + np.log(-np.expm1(-rate)), rate / -np.expm1(-rate)
        return Start(np.where(observed, intercept, 0.0), np.where(observed, gain, 1.0))

    def _log_mean(self, predictor: Array) -> Array:
        exact = jnp.log(softplus(jnp.maximum(predictor, -30)))  # below which the rate is exp(η), and underflows
        return jnp.where(predictor < -30, predictor, exact) + jnp.log(self.dt)

    def _slopes(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        (log_mean, slope), rise = with_slope(self._log_mean, predictor), jax.nn.sigmoid(predictor)
        bend = y * slope * (slope + rise - 1) + self.dt * rise * (1 - rise)
        return (y - jnp.exp(log_mean)) * slope, jnp.maximum(bend, 0.0)


class Bernoulli(Family):
    """Choices, or bins with at most one spike. η is the log odds."""

    equation = "Bernoulli(sigmoid(η))"
    unit = "log odds"
    support = constraints.boolean
    is_count = False

    @classmethod
    def check(cls, response: Any, name: str = "response") -> np.ndarray:
        values = real_array(name, response)
        if (wrong := (values != 0) & (values != 1) & ~np.isnan(values)).any():
            remedy = "For counts above 1, use narrower bins or family='poisson'." * bool(values[wrong][0] > 1)
            raise ValueError(
                f"{name} must be 0 or 1 for family='bernoulli', but holds {values[wrong][0]:g} at "
                f"{first_position(wrong)}. {remedy or 'Code the two outcomes as 0 and 1, with NaN for missing.'}"
            )
        return values

    @classmethod
    def start(cls, response: np.ndarray, dt: Any) -> Start:
        seen, total = seen_and_total(response)
        return Start(np.log((total + 0.5) / (seen - total + 0.5)), np.ones(np.shape(seen)))

    def mean(self, predictor: Array) -> Array:
        return jax.nn.sigmoid(predictor)

    def from_noise(self, noise: Array, predictor: Array) -> Array:
        return (noise < self.mean(predictor)).astype(float)

    def held(self, predictor: Array) -> Array:
        return predictor

    def ran_away(self, y: np.ndarray) -> np.ndarray:
        """Whether it fired in each of so many narrow bins in a row as no neuron does."""
        totals = np.cumsum(y == 1, axis=0)
        return np.any(totals[_LONGEST_BURST:] - totals[:-_LONGEST_BURST] == _LONGEST_BURST, axis=0) & (self.dt < 0.005)

    def _log_kernel(self, y: Array, predictor: Array) -> Array:
        return y * predictor - softplus(predictor)

    def _slopes(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        chance = self.mean(predictor)
        return y - chance, chance * (1 - chance)


class NegativeBinomial(Family):
    """Counts of mean m and variance m + dispersion · m²."""

    equation = "NegativeBinomial(mean dt · exp(η), variance mean + dispersion · mean²)"
    has_dispersion = True
    default_dispersion = "~ LogNormal(-2, 2)"

    @classmethod
    def start(cls, response: np.ndarray, dt: Any) -> Start:
        start = super().start(response, dt)
        return start._replace(dispersion=np.full_like(start.gain, np.exp(-2)))

    @classmethod
    def dispersion_prior(cls, start: Start) -> dist.Distribution:
        return dist.LogNormal(-2.0, 2.0)

    def sample(self, key: Array, predictor: Array) -> Array:
        first, second = jax.random.split(key)
        return jax.random.poisson(second, self._gains(first, jnp.shape(predictor)) * self.mean(predictor)).astype(float)

    def noise(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        first, second = jax.random.split(key)
        return self._gains(first, shape), jax.random.uniform(second, shape)

    def from_noise(self, noise: tuple[Array, Array], predictor: Array) -> Array:
        return poisson_quantile(noise[1], noise[0] * self.mean(predictor))

    def _gains(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.dispersion * gamma(key, jnp.broadcast_to(1 / self.dispersion, shape))

    def _log_kernel(self, y: Array, predictor: Array) -> Array:
        log_mean = self._log_mean(predictor)
        return y * log_mean - (y + 1 / self.dispersion) * softplus(log_mean + jnp.log(self.dispersion))

    def _log_base(self, y: Array) -> Array:
        """log Π_{k<y} (1 + k · dispersion) / y!, by Stirling's series, which is exact for a tiny dispersion too."""
        shape = 1 / self.dispersion
        rising = (y + shape - 0.5) * jnp.log1p(y * self.dispersion) - y + stirling_gap(y + shape) - stirling_gap(shape)
        return rising - log_factorials(y)

    def _slopes(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        share = jax.nn.sigmoid(self._log_mean(predictor) + jnp.log(self.dispersion))
        return y - (y + 1 / self.dispersion) * share, (y + 1 / self.dispersion) * share * (1 - share)


class Normal(Family):
    """Continuous responses, such as fluorescence. The dispersion is the noise's standard deviation."""

    equation = "Normal(η, dispersion)"
    unit = "response"
    support = constraints.real
    is_count = False
    has_dispersion = True
    default_dispersion = "~ LogNormal about half the response's sd, 1.5 e-folds wide"

    @classmethod
    def check(cls, response: Any, name: str = "response") -> np.ndarray:
        values = real_array(name, response)
        if (wrong := np.isinf(values)).any():
            raise ValueError(f"{name} must be finite, or NaN where missing, but is not at {first_position(wrong)}.")
        return values

    @classmethod
    def start(cls, response: np.ndarray, dt: Any) -> Start:
        seen, total = seen_and_total(response)
        mean = total / np.maximum(seen, 1)
        sd = np.sqrt(np.nansum((response - mean) ** 2, axis=0) / np.maximum(seen, 1))
        varies = sd > 1e-12 * np.abs(mean)
        sd = np.where(varies, sd, np.where(mean != 0, np.abs(mean), 1.0))
        return Start(mean, sd, sd, seen * ~varies)

    @classmethod
    def dispersion_prior(cls, start: Start) -> dist.Distribution:
        """A dead channel would take its noise to zero, and its density to infinity. It is held within an e-fold."""
        width = 1.5 / np.sqrt(1 + 1.5**2 * start.repeats) if np.any(start.repeats) else 1.5
        return dist.LogNormal(np.log(start.gain / 2), width)

    def mean(self, predictor: Array) -> Array:
        return predictor

    def noise(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(key, shape)

    def from_noise(self, noise: Array, predictor: Array) -> Array:
        return predictor + self.dispersion * noise

    def held(self, predictor: Array) -> Array:
        return jnp.clip(predictor, -_MOST_SIZE, _MOST_SIZE)

    def ran_away(self, y: np.ndarray) -> np.ndarray:
        return np.any(np.abs(y) > _MOST_SIZE / 2, axis=0)

    def _log_kernel(self, y: Array, predictor: Array) -> Array:
        return -(((y - predictor) / self.dispersion) ** 2) / 2

    def _log_base(self, y: Array) -> Array:
        return jnp.zeros_like(y) - jnp.log(self.dispersion) - np.log(2 * np.pi) / 2

    def _slopes(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        return (y - predictor) / self.dispersion**2, jnp.ones_like(predictor) / self.dispersion**2


FAMILIES: Mapping[str, type[Family]] = {
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "negative-binomial": NegativeBinomial,
    "com-poisson": ConwayMaxwell,
    "normal": Normal,
}
LINKS: Mapping[str, type[Family]] = {"exp": Poisson, "softplus": SoftplusPoisson}
