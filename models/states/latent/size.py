"""How many latents the data support, and where the next ones should start. All is in NumPy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_FEWEST_BLOCKS = 16
_FAINT = 0.05  # of an eigenvalue's excess. A column of zeros is a saddle that EM would never leave.


class Births(NamedTuple):
    """Candidate latents, the clearest first: their `loading` (M, K), and how many of them stand `clear` of noise."""

    loading: np.ndarray
    timescale: float  # in bins
    clear: int


def births(residuals: np.ndarray, information: np.ndarray, count: int, has_memory: bool) -> Births:
    """By the method of moments: the leading eigenvectors of the residuals' correlations, in O(T M²).

    A slow latent may be too weak to show in single bins. So they are summed in blocks of 1, 4, 16, ... bins, and the
    length is taken at which the eigenvalues rise furthest above those of noise (Marchenko and Pastur 1967).

    Args:
        residuals: The slope (T, M) of each log likelihood in its predictor.
        information: Its mean curvature (M).
        count: K.
    """
    size, width, found = residuals.shape[1], 1, []
    while width == 1 or (has_memory and len(residuals) >= _FEWEST_BLOCKS):
        blocks, mean = len(residuals), residuals.mean(axis=0)
        cov = residuals.T @ residuals / blocks - np.outer(mean, mean)
        sd = np.sqrt(np.maximum(np.diag(cov), width * information / 4) + 1e-300)
        values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        level, chosen = np.median(values), np.arange(count) % size
        values, vectors = values[::-1][chosen], vectors[:, ::-1][:, chosen]
        ratios = values / (max(level, 1.0) * (1 + (np.sqrt(size) + 1.5) / np.sqrt(blocks)) ** 2)
        above = np.maximum(ratios, 1.0)
        gain = blocks * np.sum(above - 1 - np.log(above)) / 2
        sizes = np.outer(sd / (width * information + 1e-300), np.sqrt(np.maximum(values - level, _FAINT)))
        found.append((gain, ratios[0], Births(sizes * vectors, 2.0 * width, int(np.sum(ratios > 1)))))
        residuals, width = residuals[: blocks // 4 * 4].reshape(-1, 4, size).sum(axis=1), 4 * width
    return max(found, key=lambda each: each[:2])[2]


def evidence(loading: np.ndarray, decay: np.ndarray, information: np.ndarray, bins: float) -> np.ndarray:
    """The log likelihood (D) that each latent is expected to gain, for each of the loadings that it costs.

    It is Whittle's approximation, for the part of its loadings that the other latents' do not span. The strongest
    pattern in pure noise gains about 1.
    """
    signal = signals(loading, information)
    middle = 1 + decay**2 + signal * (1 - decay**2)
    spent = np.log((middle + np.sqrt(np.maximum(middle**2 - 4 * decay**2, 0.0))) / 2)
    return bins * (signal - spent) / 2 / len(loading)


def signals(loading: np.ndarray, information: np.ndarray) -> np.ndarray:
    """What one bin tells of each latent (D), as a precision, if it knows nothing of the others."""
    gram = loading.T * information @ loading
    sd = np.sqrt(np.diag(gram)) + 1e-100
    return sd**2 / np.diag(np.linalg.inv(gram / np.outer(sd, sd) + 1e-9 * np.eye(len(sd))))


def timescale_errors(signal: np.ndarray, timescale: np.ndarray, bins: float) -> np.ndarray:
    """The standard error (D) of each log timescale in bins, by Whittle's information, with its `signal` unknown too."""
    edges = np.geomspace(np.pi / (bins + 1), np.pi, 200)[:, None]
    decay, cos = np.exp(-1 / timescale), np.cos((edges[1:] + edges[:-1]) / 2)
    spectrum = (1 - decay**2) / (1 + decay**2 - 2 * decay * cos)
    slope = -(2 * decay + 2 * (decay - cos) * spectrum) / (1 - decay**2) * decay / timescale
    share = signal * spectrum / (1 + signal * spectrum)
    weights = share**2 * np.diff(edges, axis=0) * bins / (2 * np.pi)
    mean = np.sum(weights * slope, axis=0) / (weights.sum(axis=0) + 1e-300)
    return (np.sum(weights * (slope - mean) ** 2, axis=0) + 1e-300) ** -0.5
