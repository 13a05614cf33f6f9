"""What independent normal jitter does to binned spikes: it convolves their rate."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from .counts import Counts, rate_of


def shares(jitter: Any, reach: int) -> Array:
    """The chance (2 reach + 1) that a spike, anywhere in its bin, is moved by each number of bins. `jitter` is in bins.

    That is a second difference of the twice integrated normal density.
    """
    jitter = jnp.maximum(jitter, 1e-12)
    depth = jnp.minimum(np.abs(np.arange(-reach - 1.0, reach + 2)) / jitter, 30.0)
    ramp = jitter * (jnp.exp(-(depth**2) / 2) / math.sqrt(2 * math.pi) - depth * ndtr(-depth))
    return jnp.maximum(jnp.diff(ramp, 2) + (np.arange(2 * reach + 1) == reach), 1e-200)


class Layout(NamedTuple):
    """How far a spike can move, in bins, and how many trials there are. Static."""

    reach: int
    n_trials: int

    def convolve(self, kernel: Array, rows: Array, trial: Array | None) -> Array:
        """Σ kernel[t − s] rows[..., s] within each trial. Unlike a Fourier transform, it keeps small rates exact."""
        reach, n_bins = self.reach, rows.shape[-1]
        length = n_bins + reach * (self.n_trials - 1)
        size = -(-length // reach) * reach + 2 * reach
        if self.n_trials == 1:
            spaced = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(reach, size - reach - n_bins)])
        else:  # with a gap between trials that no spike can cross
            places = jnp.arange(n_bins) + reach * jnp.cumsum(jnp.diff(trial, prepend=trial[:1]) != 0)  # type: ignore[arg-type, index]
            spaced = jnp.zeros((*rows.shape[:-1], size)).at[..., places + reach].set(rows)
        tiles, lags = (
            spaced.reshape(*rows.shape[:-1], -1, reach),
            np.arange(reach) - np.arange(-reach, 2 * reach)[:, None],
        )
        before, here, after = jnp.split(
            jnp.where(np.abs(lags) <= reach, kernel[np.clip(lags + reach, 0, 2 * reach)], 0.0), 3
        )
        summed = tiles[..., :-2, :] @ before + tiles[..., 1:-1, :] @ here + tiles[..., 2:, :] @ after
        summed = summed.reshape(*rows.shape[:-1], -1)
        return summed[..., :n_bins] if self.n_trials == 1 else summed[..., places]

    def blur(self, kernel: Array, rows: Array, trial: Array | None) -> Array:
        """The same as a weighted mean. Spikes from beyond a trial's ends are taken to come at the rate just inside."""
        return self.convolve(kernel, rows, trial) / self.convolve(kernel, jnp.ones(rows.shape[-1]), trial)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class JitteredCounts(Counts):
    """As `Counts`, after jitter."""

    kernel: Any = None
    trial: Any = None
    layout: Layout = dataclasses.field(default=Layout(1, 1), metadata={"static": True})

    def log_means(self, predictor: Array) -> Array:
        return jnp.log(self.dt * self.layout.blur(self.kernel, rate_of(self.link, predictor), self.trial) + 1e-300)

    def information(self, design: Array, predictor: Array, thorough: Any) -> Array:
        """Fisher's, which is positive everywhere."""
        rate, slope = jax.jvp(lambda eta: rate_of(self.link, eta), (predictor,), (jnp.ones_like(predictor),))
        blurred = self.layout.blur(self.kernel, jnp.vstack([rate, slope, design.T * slope]), self.trial)
        weights = jnp.where(jnp.isnan(self.counts), 0.0, self.beta * self.dt / (blurred[0] + 1e-300))
        return (blurred[1:] * weights) @ blurred[1:].T
