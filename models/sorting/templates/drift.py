"""How a unit's waveform changes over a recording: a random walk along a few axes."""

import numpy as np
from scipy import linalg, sparse

_MAX_AXES = 4
_EVIDENCE = 4.0  # nats, which a walk must gain over a constant
_VARIANCES = np.geomspace(1e-3, 1e6, 28)  # variances of the walk's slowest mode, over that of the noise


def nearest(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The index of the knot nearest to each time."""
    return np.searchsorted((knots[1:] + knots[:-1]) / 2, times)


def wander(offsets: np.ndarray, weights: np.ndarray, times: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The posterior mean (knots, D) of the slow part of whitened `offsets` (N, D) from a mean waveform.

    Each axis takes the variance of greatest marginal likelihood, which is zero unless the data show drift. In the
    eigenvectors of the walk's precision the modes are independent, so each is simply shrunk. Cost: O(N D + knots³).
    """
    path = np.zeros((len(knots), offsets.shape[1]), np.float32)
    seen, index = np.unique(nearest(knots, times), return_inverse=True)
    if len(seen) < 2 or len(offsets) < 2 * len(seen):
        return path
    shares = sparse.csc_array((weights.astype(np.float32), index, np.arange(len(index) + 1)))
    counts = np.bincount(index, weights) + 1e-9
    means = shares @ offsets / counts[:, None]
    axes = np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2][: min(_MAX_AXES, len(seen) - 1)].T
    scatter = weights @ ((offsets @ axes.astype(np.float32)) - (means @ axes)[index]) ** 2 / weights.sum()
    # The axes were chosen for their variance, so noise alone reaches the edge of its spectrum along them.
    noise = np.maximum(scatter, 1.0) + (1 + np.sqrt(offsets.shape[1] / len(seen))) ** 2 - 1

    steps = np.diff(np.eye(len(seen)), axis=0) / np.sqrt(np.diff(knots[seen]))[:, None]
    precision, modes = linalg.eigh(steps.T @ steps, np.diag(counts))
    precision, modes = np.maximum(precision[1:], 1e-300), modes[:, 1:]  # the first mode is the constant
    loadings = (modes.T * counts) @ means @ axes
    signal = _VARIANCES[:, None] * precision[0] / precision
    evidence = 0.5 * (signal / (1 + signal) @ (loadings**2 / noise) - np.log1p(signal).sum(axis=1, keepdims=True))
    chosen = signal[evidence.argmax(axis=0)].T * (evidence.max(axis=0) > _EVIDENCE)
    walks = modes @ (loadings * chosen / (1 + chosen))
    path += np.stack([np.interp(knots, knots[seen], walk) for walk in walks.T], axis=1) @ axes.T
    return path
