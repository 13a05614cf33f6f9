"""A smooth log rate over a trial, as a Gaussian process in a Fourier basis (Sahani 1999, §6.2)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_PERIOD = 1.5  # trials. The padding keeps a trial's end from leaking into its start.


@functools.cache
def basis(n_bins: int, n_modes: int) -> np.ndarray:
    """(T, B) cosines and sines by turns, from a constant upwards, with none faster than the bins can show."""
    order = np.arange(1, min(n_modes, int(_PERIOD * n_bins)) + 1)
    return np.cos(
        2 * np.pi * np.outer(np.arange(n_bins) / (_PERIOD * n_bins), order // 2) - np.pi / 2 * (order % 2) * (order > 1)
    )


def frequencies(n_bins: int, n_modes: int, dt: Any) -> Any:
    """Of those modes, in radians a second."""
    return 2 * np.pi * (np.arange(1, basis(n_bins, n_modes).shape[1] + 1) // 2) / (_PERIOD * n_bins * dt)


def mode_sd(amplitude: Any, length_scale: Any, frequencies: Array) -> Array:
    """(B), for the covariance amplitude² exp(−lag² / (2 length_scale²))."""
    powers = -0.5 * (frequencies * length_scale) ** 2 - np.log(2) * (np.arange(len(frequencies)) == 0)
    twice = jax.nn.logsumexp(powers, b=jnp.ones(len(powers)).at[0].set(2.0)) - np.log(2)
    return amplitude * jnp.exp((powers - twice) / 2)
