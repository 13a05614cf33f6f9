"""What an observation family is: the law of a response y, given its linear predictor η."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ....inference.numerics.runtime import pytree
from ...core.fields import first_position, real_array

_MOST_RATE, _MOST_COUNTS = 1e4, 100.0  # ceilings: in hertz, and in a bin if that is more


class Start(NamedTuple):
    """What the response alone says, by neuron. With nothing observed, every scale is 1."""

    intercept: np.ndarray  # η at the mean response
    gain: np.ndarray  # a large change of η, such as one that changes a rate e-fold
    dispersion: np.ndarray | None = None
    repeats: Any = 0  # how many responses there are, if they are real numbers and all the same


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """A pytree whose methods work elementwise on y and η (..., neuron). Where y is NaN, they give 0.

    Attributes:
        dt: The width of a bin in seconds, or 1 where rows are not bins.
        dispersion: One for each neuron, if the family has any.
        table: Whatever the family works out once from its dispersion.
    """

    dt: Any
    dispersion: Any = None
    table: Any = None

    equation: ClassVar[str]
    unit: ClassVar[str] = "log gain"
    """That of a term's effect on η."""
    support: ClassVar[constraints.Constraint] = constraints.nonnegative_integer
    is_count: ClassVar[bool] = True
    """Whether `rate` is the mean over `dt`, in hertz."""
    has_dispersion: ClassVar[bool] = False
    default_dispersion: ClassVar[str] = "none"
    most_dispersion: ClassVar[float] = np.inf
    """Beyond which the law changes no more."""

    def __init_subclass__(cls) -> None:
        pytree(cls)

    @classmethod
    def of(cls, dt: Any, dispersion: Any = None) -> Self:
        """The family in bins of `dt` seconds, which may be None, at a value of its dispersion."""
        return cls(
            1.0 if dt is None else dt,
            jnp.minimum(jnp.asarray(dispersion, float), cls.most_dispersion) if cls.has_dispersion else None,
        )

    @classmethod
    def check(cls, response: Any, name: str = "response") -> np.ndarray:
        """`response` as float64 with NaN for missing, or an error if the family cannot give it."""
        counts = real_array(name, response)
        if (wrong := (counts < 0) | (counts > np.floor(counts)) | (counts > 2**53)).any():
            raise ValueError(
                f"{name} must be whole numbers of spikes, zero or more, but holds {counts[wrong][0]:g} at "
                f"{first_position(wrong)}. Pass counts and not rates, with NaN for a missing bin."
            )
        return counts

    @classmethod
    def start(cls, response: np.ndarray, dt: Any) -> Start:
        """See `Start`. Half a spike is added, so that a silent neuron has a logarithm."""
        seen, total = seen_and_total(response)
        rate = np.where(seen > 0, (total + 0.5) / np.maximum(seen, 1) / (1.0 if dt is None else dt), 1.0)
        return Start(np.log(rate), np.ones_like(rate))

    @classmethod
    def dispersion_prior(cls, start: Start) -> dist.Distribution | None:
        """The default prior of the site `dispersion`, or None if there is no such site."""
        return None

    def log_density(self, y: Array, predictor: Array) -> Array:
        """log p(y | η), with every constant."""
        return self.log_kernel(y, predictor) + self.log_base(y)

    def log_kernel(self, y: Array, predictor: Array) -> Array:
        """The part of `log_density` that depends on η."""
        missing, y, predictor = _filled(y, predictor)
        return jnp.where(missing, 0.0, self._log_kernel(y, predictor))

    def log_base(self, y: Array) -> Array:
        """The rest, which may depend on the dispersion."""
        return jnp.where(jnp.isnan(y), 0.0, self._log_base(jnp.where(jnp.isnan(y), 0.0, y)))

    def slopes(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        """∂ log p / ∂η, and a weight of zero or more for Newton's method: -∂² log p / ∂η², or its expectation."""
        missing, y, predictor = _filled(y, predictor)
        slope, weight = self._slopes(y, predictor)
        return jnp.where(missing, 0.0, slope), jnp.where(missing, 0.0, weight)

    def mean(self, predictor: Array) -> Array:
        """Of y, in one bin."""
        return jnp.exp(self._log_mean(predictor))

    def rate(self, predictor: Array) -> Array:
        """The mean: in hertz for counts, and in the response's own units otherwise."""
        return self.mean(predictor) / self.dt if self.is_count else self.mean(predictor)

    def sample(self, key: Array, predictor: Array) -> Array:
        """One y for each η, as floats."""
        return self.from_noise(self.noise(key, jnp.shape(predictor)), predictor)

    def noise(self, key: Array, shape: tuple[int, ...]) -> Any:
        """The randomness of responses of `shape` (T, ...), by row. Drawn at once, it makes a scan over bins fast."""
        return jax.random.uniform(key, shape)

    def from_noise(self, noise: Any, predictor: Array) -> Array:
        """The y that some `noise` gives at η, which must be `held`."""
        raise NotImplementedError

    def held(self, predictor: Array) -> Array:
        """η within a ceiling that no neuron reaches, so that a simulation stays finite even if it runs away."""
        return jnp.minimum(predictor, jnp.log(jnp.maximum(_MOST_RATE, _MOST_COUNTS / self.dt)))

    def ran_away(self, y: np.ndarray) -> np.ndarray:
        """By neuron, whether simulated responses (T, ...) came near that ceiling."""
        return np.any(y > max(_MOST_RATE * self.dt, _MOST_COUNTS) / 2, axis=0)

    def law(self, predictor: Array) -> Response:
        """The NumPyro distribution of y, with the batch shape of η."""
        return Response(self, predictor)

    def _log_mean(self, predictor: Array) -> Array:
        return predictor + jnp.log(self.dt)

    def _log_kernel(self, y: Array, predictor: Array) -> Array:
        raise NotImplementedError

    def _log_base(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def _slopes(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        raise NotImplementedError


class Response(dist.Distribution):
    """Independent responses of a `Family`, held as floats so that NaN can mark a missing one."""

    pytree_data_fields = ("family", "predictor")

    def __init__(self, family: Family, predictor: Array) -> None:
        self.family, self.predictor = family, predictor
        super().__init__(jnp.shape(predictor), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return self.family.support

    @property
    def mean(self) -> Array:
        return self.family.mean(self.predictor)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.family.sample(key, jnp.broadcast_to(self.predictor, sample_shape + self.batch_shape))

    def log_prob(self, value: Any) -> Array:
        return self.family.log_density(jnp.asarray(value, float), self.predictor)


def seen_and_total(response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By neuron, the number of responses that are not missing, and their sum."""
    total = np.einsum("t...->...", response)
    if not np.isnan(total).any():
        return np.full(total.shape, len(response)), total
    return np.einsum("t...->...", seen := ~np.isnan(response), dtype=int), np.sum(response, axis=0, where=seen)


def _filled(y: Array, predictor: Array) -> tuple[Array, Array, Array]:
    """Where y is missing, and y and η with 0 there: masking only afterwards would leave NaN in a gradient."""
    missing = jnp.isnan(y)
    return missing, jnp.where(missing, 0.0, y), jnp.where(missing, 0.0, predictor)


def with_slope(function: Any, x: Array) -> tuple[Array, Array]:
    """An elementwise function's value and derivative."""
    x = jnp.asarray(x, float)
    return jax.jvp(function, (x,), (jnp.ones_like(x),))
