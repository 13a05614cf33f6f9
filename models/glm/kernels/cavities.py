"""One neuron's normal posterior, and what its likelihood says of each coefficient with the others integrated out.

A fit runs this in LAPACK on the host, because the size of its matrices changes from round to round.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from scipy.linalg import lapack

from ....inference.gibbs.stand_in import Normal, Surrogate

_FAINT = 1e-7  # the least prior variance, in squared standard errors, from which rounding lets a cavity be read
_ALWAYS_WHOLE = 1024  # coefficients
_LEFT_OUT = 1.0  # the total signal of those that may be taken as independent
_PROBES = 8


class Posterior(NamedTuple):
    """That of u, where the coefficients are mean + sd · u, under a likelihood of curvature H.

    Attributes:
        root: W (D, D), such that WᵀW is the covariance (I + sd H sd)⁻¹.
        sd: The prior's, raised where it is too faint.
        log_volume: Half the log determinant of that covariance.
        precision: Of each coefficient's cavity: its marginal posterior divided by its prior.
        overlap: From 0 to 1, the share of a coefficient's posterior variance that trades off against others.
    """

    root: np.ndarray
    sd: np.ndarray
    log_volume: float
    precision: np.ndarray
    overlap: np.ndarray


def posterior(curvature: np.ndarray, sd: np.ndarray, whole: bool = False) -> Posterior:
    """In O(K²D) for the K coefficients that matter. Unless `whole`, the faintest of very many count as independent."""
    diagonal = np.maximum(np.diagonal(curvature), 0.0)
    sd = np.maximum(sd, np.sqrt(_FAINT / np.where(diagonal > 1e-200, diagonal, np.inf)))
    signal = diagonal * sd**2
    order = np.argsort(signal)
    count = 0 if whole or len(sd) <= _ALWAYS_WHOLE else min(np.sum(np.cumsum(signal[order]) < _LEFT_OUT), len(sd) - 1)
    faint, kept = order[:count], np.sort(order[count:])
    block = curvature[np.ix_(kept, kept)] if count else curvature
    inverse = _inverse_root(block, sd[kept])
    left, probes = np.einsum("ij,ij->j", inverse, inverse), _probes(len(kept))
    between = np.mean((inverse.T @ (inverse @ probes) - left[:, None] * probes) ** 2, axis=1)
    precision, overlap = np.zeros((2, len(sd)))
    precision[kept] = np.where(signal[kept] > 0, (1 / left - 1) / (sd[kept] ** 2 + 1e-300), 0.0)
    overlap[kept] = between / np.maximum(left * (1 - left), 1e-300)
    log_volume, root = np.log(np.diagonal(inverse)).sum() - np.log1p(signal[faint]).sum() / 2, inverse
    if count:
        explained = (inverse * sd[kept]) @ curvature[np.ix_(kept, faint)]
        precision[faint] = diagonal[faint] - np.einsum("ij,ij->j", explained, explained)
        root = np.diag((1 + signal) ** -0.5)
        root[np.ix_(kept, kept)] = inverse
    return Posterior(root, sd, float(log_volume), np.maximum(precision, 0.0), np.clip(overlap, 0.0, 0.9))


def decorrelated(precision: Any, shift: Any, overlap: Any, sd: Any) -> tuple[Any, Any, Any]:
    """Factors and their weights, under which the evidence at this `sd` has its slope, and nearly its true curvature.

    Each of k copies of a column seems to have little of its own to say, and a step would overshoot k-fold. It is
    taken as 1 / k of a coefficient that says what they all do.
    """
    signal = precision * sd**2
    overlap = overlap * (signal > 1e-6)
    copies = 1 + overlap / signal.clip(1e-6)
    return precision * copies / (1 - overlap), shift * copies**0.5 / (1 - overlap), 1 / copies


def factors(surrogate: Surrogate, prior: Normal) -> Array:
    """Those (3, M, D) of a quadratic likelihood under a diagonal prior, about its mean, inside compiled code."""
    diagonal = jnp.diagonal(surrogate.curvature, axis1=1, axis2=2)
    sd = jnp.maximum(prior.root, jnp.where(diagonal > 1e-200, _FAINT / diagonal, 1e-200) ** 0.5)
    law, probes = surrogate.given(Normal(prior.mean, sd)), _probes(sd.shape[1])
    inverse = solve_triangular(law.factor, jnp.broadcast_to(jnp.eye(len(probes)), law.factor.shape), lower=True)
    left = jnp.sum(inverse**2, axis=1)
    between = jnp.mean((inverse.mT @ (inverse @ probes) - left[..., None] * probes) ** 2, axis=2)
    overlap = jnp.clip(between / jnp.maximum(left * (1 - left), 1e-300), 0.0, 0.9)
    precision, shift = jnp.maximum(1 / left - 1, 0.0) / sd**2, law.units(0 * law.centre) / left / sd
    return jnp.stack(decorrelated(precision, shift, overlap, sd))


def message(own: Posterior, places: np.ndarray) -> np.ndarray:
    """The curvature of the log evidence in the prior means of the coefficients at `places`."""
    columns, inverse_sd = own.root[:, places], 1 / np.where(own.sd[places] > 0, own.sd[places], np.inf)
    return (np.eye(len(places)) - columns.T @ columns) * np.outer(inverse_sd, inverse_sd)


def _inverse_root(curvature: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor, with a ridge just above rounding for directions that only a vague prior holds."""
    for ridge in (1e-13, 1e-10, 1e-7, 1e-4):
        precision = curvature * sd
        precision *= sd[:, None]
        precision.flat[:: len(sd) + 1] = (1 + np.diagonal(precision)) * (1 + ridge)
        root, fault = lapack.dpotrf(precision.T, lower=False, overwrite_a=True)
        if not fault:
            return lapack.dtrtri(root, lower=False, overwrite_c=True)[0].T
    return np.full_like(curvature, np.nan)


@functools.cache
def _probes(size: int) -> np.ndarray:
    """Signs, whose products with a matrix estimate the norms of its rows (Hutchinson 1990)."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES))
