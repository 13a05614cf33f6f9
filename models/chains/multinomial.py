"""Counts in several categories, as observations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, xlogy
from numpyro.distributions import constraints

from .base import Likelihood
from .checks import check_counts


class Histogram(dist.Distribution):
    """A multinomial whose total may be traced, which NumPyro's own cannot draw. None reads it from the value."""

    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("shares", "total")

    def __init__(self, shares: Array, total: Any) -> None:
        self.shares, self.total = shares, total
        super().__init__(shares.shape[:-1], shares.shape[-1:], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw the counts."""
        if self.total is None:
            raise ValueError("To simulate counts, pass their total.")
        shares = jnp.broadcast_to(self.shares, self.shape(sample_shape))
        return jax.random.multinomial(key, jnp.broadcast_to(1.0 * self.total, shares.shape[:-1]), shares).astype(int)

    def log_prob(self, value: Array) -> Array:
        """The log probability of the counts, given their total."""
        return _log_orders(value) + xlogy(1.0 * value, self.shares).sum(axis=-1)


def multinomial_likelihood(counts: Array) -> Likelihood:
    """A histogram (..., C) with any NaN is missing."""
    counts = jnp.where(jnp.isnan(counts).any(axis=-1, keepdims=True), 0.0, counts)
    return Likelihood(counts, _log_orders(counts).sum())


def with_totals(counts: np.ndarray, totals: np.ndarray | None) -> dict[str, np.ndarray]:
    """Histograms (..., C) with their totals, if any are known. That of a missing one is 0 unless given."""
    partly = np.isnan(counts).any(axis=-1) & ~np.isnan(counts).all(axis=-1)
    if partly.any():
        place = f" at step {np.argmax(partly)}" if counts.ndim > 1 else ""
        raise ValueError(f"counts is NaN in only some categories{place}. A histogram is missing whole or not at all.")
    sums = check_counts("counts", counts).sum(axis=-1)
    if totals is None:
        return {"counts": counts} | ({} if np.isnan(sums).all() else {"total": np.asarray(np.nan_to_num(sums))})
    if np.any(np.abs(sums - check_counts("total", totals)) > 0):
        raise ValueError("total differs from the sum of counts. It is needed only to simulate, so leave it out.")
    return {"counts": counts, "total": totals}


def _log_orders(counts: Array) -> Array:
    return gammaln(counts.sum(axis=-1) + 1.0) - gammaln(counts + 1.0).sum(axis=-1)
