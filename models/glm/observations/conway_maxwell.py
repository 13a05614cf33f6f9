"""Conway-Maxwell-Poisson counts: the family, its normaliser and a table of it, and draws (Shmueli et al. 2005)."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln
from numpyro.distributions import constraints
from numpyro.distributions.util import promote_shapes

from ....inference.numerics.factorials import log_factorials
from .base import Family, Start, with_slope

_DROP = 30.0  # nats below the largest term, at which the normaliser's sum ends
_TERMS, _SINGLE_TERMS, _EASING = 84, 38, 2.5  # of that sum: all, those before the stride grows, and over how many
_CELLS, _DEGREE, _LAST = 128, 5, 0.88  # of the table, which ends near two million counts


class ConwayMaxwell(Family):
    """Counts with p(y) ∝ λ^y / (y!)^dispersion, which are more regular than Poisson above a dispersion of 1.

    λ is set so that the mean is close to dt · exp(η), which makes η and the dispersion nearly independent. `mean`
    is the exact one. The normaliser comes from a table for each neuron, so a bin costs the same at any count.
    """

    equation = "ConwayMaxwellPoisson(mean near dt · exp(η), dispersion)"
    has_dispersion = True
    default_dispersion = "~ LogNormal(0, 0.7), where 1 is Poisson and more is more regular"
    most_dispersion = (
        15.0  # a Fano factor near 0.07. The table is too coarse for more, which a constant count asks for.
    )

    @classmethod
    def of(cls, dt: Any, dispersion: Any = None) -> Self:
        family = super().of(dt, dispersion)
        return dataclasses.replace(family, table=tabulate(family.dispersion))

    @classmethod
    def start(cls, response: np.ndarray, dt: Any) -> Start:
        start = super().start(response, dt)
        return start._replace(dispersion=np.ones_like(start.gain))

    @classmethod
    def dispersion_prior(cls, start: Start) -> dist.Distribution:
        return dist.LogNormal(0.0, 0.7)

    def mean(self, predictor: Array) -> Array:
        return with_slope(self._log_normaliser, predictor)[1] / with_slope(self._log_rate, predictor)[1]

    def sample(self, key: Array, predictor: Array) -> Array:
        return draw(key, self._log_rate(predictor), self.dispersion)

    def noise(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.split(key, shape[0])

    def from_noise(self, noise: Array, predictor: Array) -> Array:
        return self.sample(noise, predictor)

    def _log_rate(self, predictor: Array) -> Array:
        return log_rate_near(self._log_mean(predictor), self.dispersion)

    def _log_normaliser(self, predictor: Array) -> Array:
        return look_up(self.table, self._log_mean(predictor), self.dispersion)

    def _log_kernel(self, y: Array, predictor: Array) -> Array:
        return y * self._log_rate(predictor) - self._log_normaliser(predictor)

    def _log_base(self, y: Array) -> Array:
        return -self.dispersion * log_factorials(y)

    def _slopes(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        (mean, rise), slope = with_slope(self.mean, predictor), with_slope(self._log_rate, predictor)[1]
        return (y - mean) * slope, jnp.maximum(rise * slope, 0.0)


class ConwayMaxwellPoisson(dist.Distribution):
    """Counts with p(y) ∝ rate^y / (y!)^dispersion.

    A dispersion of 1 is Poisson. Larger ones are more regular, with a Fano factor near 1 / dispersion for large
    counts, and smaller ones tend to a geometric law. Each normaliser costs 84 terms, however large the counts.

    Args:
        rate: Positive. It is the mean only at a dispersion of 1: see `mean`.
        dispersion: Positive. It broadcasts against `rate`.

    >>> print(f"{ConwayMaxwellPoisson(4.0, 1.0).mean:.2f} {ConwayMaxwellPoisson(4.0, 2.0).mean:.2f}")
    4.00 1.73
    """

    arg_constraints = {"rate": constraints.positive, "dispersion": constraints.positive}  # noqa: RUF012
    support = constraints.nonnegative_integer

    def __init__(self, rate: Any, dispersion: Any, *, validate_args: bool | None = None) -> None:
        self.rate, self.dispersion = promote_shapes(rate, dispersion)
        super().__init__(jnp.broadcast_shapes(jnp.shape(rate), jnp.shape(dispersion)), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        log_rate = jnp.broadcast_to(jnp.log(self.rate), sample_shape + self.batch_shape)
        return draw(key, log_rate, self.dispersion).astype(int)

    def log_prob(self, value: Any) -> Array:
        log_rate = jnp.log(self.rate)
        return value * log_rate - self.dispersion * gammaln(value + 1.0) - log_normaliser(log_rate, self.dispersion)

    @property
    def mean(self) -> Array:
        counts, log_terms = _terms(jnp.log(self.rate), self.dispersion)
        return (jax.nn.softmax(log_terms) * counts).sum(-1)

    @property
    def variance(self) -> Array:
        counts, log_terms = _terms(jnp.log(self.rate), self.dispersion)
        return (jax.nn.softmax(log_terms) * (counts - self.mean[..., None]) ** 2).sum(-1)


def log_normaliser(log_rate: Array, dispersion: Any) -> Array:
    """log Σ_y rate^y / (y!)^dispersion, elementwise."""
    return jax.nn.logsumexp(_terms(log_rate, dispersion)[1], axis=-1)


def _log_term(counts: Array, log_rate: Array, dispersion: Any) -> Array:
    return counts * log_rate - dispersion * gammaln(counts + 1.0)


def _fall(log_rate: Array, dispersion: Any, drop: float) -> tuple[Array, Array, Array]:
    """The mode, and counts below and above it at which the terms have fallen by about `drop` nats or more."""
    centre = jnp.exp(log_rate / dispersion)
    mode, reach = jnp.floor(centre), jnp.sqrt(2 * drop * centre / dispersion)
    floor, high = _log_term(mode, log_rate, dispersion) - drop, centre + reach + drop / dispersion + 1
    for _ in range(2):  # Newton's steps, which stay outside as the log terms are concave
        high += (_log_term(high, log_rate, dispersion) - floor) / (dispersion * jnp.log1p(high) - log_rate)
    return mode, jnp.maximum(jnp.floor(centre - reach - 1), 0.0), high


def _terms(log_rate: Array, dispersion: Any) -> tuple[Array, Array]:
    """Counts (..., term), and the logs of their shares of the normaliser.

    Counts are taken one by one at first, and then by a stride that grows smoothly to cover a wide law. Its terms
    are smooth too, so both sums equal the same integral with the same corrections at zero (Euler-Maclaurin).
    """
    log_rate, dispersion = (jnp.asarray(each, float)[..., None] for each in (log_rate, dispersion))
    _, low, high = _fall(*jax.lax.stop_gradient((log_rate, dispersion)), _DROP)
    extra = jnp.maximum(high - low - _TERMS + 1, 0.0) / (_TERMS - 1 - _SINGLE_TERMS)
    eased = (np.arange(_TERMS) - _SINGLE_TERMS) / _EASING
    counts = low + np.arange(_TERMS) + extra * _EASING * np.logaddexp(0, eased)
    return counts, _log_term(counts, log_rate, dispersion) + jnp.log1p(extra / (1 + np.exp(-eased)))


def draw(key: Array, log_rate: Array, dispersion: Any) -> Array:
    """Counts shaped as `log_rate`, as floats, by rejection from a flat top with geometric tails (Devroye 1987)."""
    mode, low, high = _fall(log_rate, dispersion, 0.5)
    high = jnp.maximum(jnp.floor(high), mode) + 1  # the tails are the counts from `high` up and from `low` down
    low -= 1
    top = _log_term(mode, log_rate, dispersion)
    at_high, at_low = (_log_term(jnp.maximum(edge, 0), log_rate, dispersion) - top for edge in (high, low))
    up = log_rate - dispersion * jnp.log1p(high)
    down = jnp.where(low < 0, -1.0, dispersion * jnp.log(jnp.maximum(low, 1)) - log_rate)
    flat, above = high - low - 1, jnp.exp(at_high) / -jnp.expm1(up)
    below = jnp.where(low < 0, 0.0, jnp.exp(at_low) / -jnp.expm1(down))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, counts, done = state
        key, own = jax.random.split(key)
        place, tail, height = jax.random.uniform(own, (3, *log_rate.shape))
        place, is_above = place * (flat + above + below), place * (flat + above + below) < flat + above
        slope = jnp.where(is_above, up, down)
        steps = jnp.floor(jnp.log1p(-tail) / slope)
        new = jnp.where(place < flat, low + 1 + jnp.floor(place), jnp.where(is_above, high + steps, low - steps))
        roof = jnp.where(place < flat, 0.0, jnp.where(is_above, at_high, at_low) + steps * slope)
        refused = (new < 0) | (jnp.log(height) + roof > _log_term(new, log_rate, dispersion) - top)
        return key, jnp.where(done, counts, new), done | ~refused  # NaN is never refused, so the loop ends

    start = key, jnp.zeros(log_rate.shape), jnp.zeros(log_rate.shape, bool)
    return jax.lax.while_loop(lambda state: ~state[2].all(), attempt, start)[1]


def log_rate_near(log_size: Any, dispersion: Any) -> Array:
    """A log rate whose mean is near exp(`log_size`): exactly so for small and for large counts, and for Poisson."""
    size = jnp.exp(log_size)
    return log_size + (dispersion - 1) / 2 * jnp.log1p(size * (1 + jnp.exp(-2 * dispersion) + size))


def _limit(size: Any, dispersion: Any) -> Array:
    """The log normaliser at `log_rate_near`, but for a part that is bounded."""
    return dispersion * size + (1 - dispersion) / 2 * jnp.log1p(size)


def tabulate(dispersion: Array) -> Array:
    """For each dispersion (...), that bounded part as a polynomial (..., power, cell) in each cell of sizes."""
    dispersion, places = dispersion[..., None], np.linspace(0, _LAST, _CELLS + 1)[1:]
    sizes = np.expm1(2 * places / (1 - places))
    exact = log_normaliser(log_rate_near(np.log(sizes), dispersion), dispersion) - _limit(sizes, dispersion)
    exact = jnp.concatenate([jnp.zeros_like(exact[..., :1]), exact], axis=-1)
    cells = np.arange(_CELLS)[:, None]
    nodes = np.clip(cells - _DEGREE // 2, 0, _CELLS - _DEGREE) + np.arange(_DEGREE + 1)
    lagrange = np.linalg.inv((nodes - cells)[..., None] ** np.arange(_DEGREE + 1.0))
    table = jnp.einsum("cpn,...cn->...pc", lagrange, exact[..., nodes])
    return table.at[..., 0, 0].set(0.0)  # rounding there would swamp a tiny mean


def look_up(table: Array, log_size: Array, dispersion: Array) -> Array:
    """The log normaliser at `log_rate_near(log_size, dispersion)`, from `tabulate(dispersion)`."""
    size = jnp.exp(log_size)
    place = jnp.minimum(jnp.log1p(size) / (2 + jnp.log1p(size)), _LAST) * (_CELLS / _LAST)
    cell = jnp.minimum(place.astype(jnp.int32), _CELLS - 1)
    index = cell + _CELLS * np.arange(dispersion.size, dtype=np.int32).reshape(dispersion.shape)
    bounded = jnp.zeros_like(place)
    for power in range(_DEGREE, -1, -1):
        bounded = bounded * (place - cell) + jnp.take(table[..., power, :].ravel(), index, mode="clip")
    return _limit(size, dispersion) + bounded
