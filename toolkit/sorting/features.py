"""Whiten waveforms by the noise, and reduce them by robust PCA (Sahani 1999, §5.6, §5.7.2)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, spatial, special

from .conditioning import thinned

MAX_FEATURES = 12
_MAX_EVENTS = 10_000  # from which noise and axes are estimated
_FLOOR = 0.05  # of the mean noise variance. Filtered-out frequencies hold only rounding and must not be raised.


class Features(NamedTuple):
    """Events (N, D), in which noise alone is N(0, I); and which events (N) those axes cannot represent.

    `whitener` makes the noise of a flattened waveform white, with all its values kept.
    """

    values: np.ndarray
    rejected: np.ndarray
    whitener: np.ndarray


def most_features(n_channels: int, n_events: int) -> int:
    """3 a channel plus 1, and fewer if there are too few events to fit a covariance."""
    return min(3 * n_channels + 1, MAX_FEATURES, max(n_events // 20, 2))


def neighbour_residuals(waveforms: np.ndarray) -> np.ndarray:
    """Samples of the noise where there is no trace: differences between like snippets, over √2.

    The largest tenth, which hold overlapping spikes and events with no like, are left out.
    """
    waveforms = thinned(waveforms, _MAX_EVENTS // 2)
    flat = waveforms.reshape(len(waveforms), -1)
    scores = flat @ np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)[2][:6].T
    # Not the very nearest, whose noise is alike too.
    _, alike = spatial.KDTree(scores).query(scores, k=[int(np.clip(len(flat) // 20, 2, 8))])
    residuals = (waveforms - waveforms[alike[:, 0]]) / np.sqrt(2)
    energy = np.sum(residuals**2, axis=(1, 2))
    return residuals[energy <= np.quantile(energy, 0.9)]


def noise_covariance(windows: np.ndarray) -> np.ndarray:
    """The covariance of flattened windows (n, samples, channels) of stationary noise: block Toeplitz."""
    n_windows, length, n_channels = windows.shape
    flat = windows.reshape(n_windows, -1).astype(np.float64)
    blocks = (flat.T @ flat / n_windows).reshape(length, n_channels, length, n_channels)
    by_lag = np.stack([np.diagonal(blocks, lag, 0, 2).mean(axis=-1) for lag in range(1 - length, length)])
    lags = np.arange(length) - np.arange(length)[:, None] + length - 1
    return by_lag[lags].transpose(0, 2, 1, 3).reshape(flat.shape[1], -1)


def extract(waveforms: np.ndarray, noise: np.ndarray, n_features: int | None = None) -> Features:
    """Project waveforms (N, samples, channels) on their main axes, once the `noise` covariance is white.

    There, PCA is close to the best linear discriminant. By default it keeps the axes whose variance
    noise could not reach (the Marchenko-Pastur edge, and at least 2), up to 3 a channel plus 1.
    """
    variances, axes = linalg.eigh(noise)
    floor = _FLOOR * variances.mean()
    whitener = axes / np.sqrt(np.maximum(variances, floor))
    flat = waveforms.reshape(len(waveforms), -1)
    sample = thinned(flat, _MAX_EVENTS) @ whitener
    model = _RobustNormal(sample)
    if n_features is None:
        edge = (1 + np.sqrt(np.sum(variances > floor) / len(sample))) ** 2
        most = most_features(waveforms.shape[2], len(sample))
        n_features = int(np.clip(np.sum(model.variances > max(1.2 * edge, 2.0)), 2, most))
    kept = model.axes[:, :n_features]
    kept = kept * np.sign(model.mean @ kept + 1e-300)
    # The floor left some directions below variance 1, so the kept ones are whitened again.
    left, turn = linalg.eigh((kept.T * np.minimum(variances / floor, 1.0)) @ kept)
    rewhitener = (turn / np.sqrt(np.maximum(left, 0.25))) @ turn.T
    values, rejected = [], []
    for start in range(0, len(flat), _MAX_EVENTS):
        events = flat[start : start + _MAX_EVENTS] @ whitener
        scores = events @ kept
        inside = np.sum(((events - model.mean) @ kept) ** 2, axis=1) + model.mean @ model.mean
        outside = np.sum(((events - model.mean) @ model.axes[:, n_features:]) ** 2, axis=1)
        values.append(scores @ rewhitener)
        rejected.append((model.membership(events) < 0.5) & (outside > inside))
    return Features(np.concatenate(values), np.concatenate(rejected), whitener)


class _RobustNormal:
    """The normal part of a normal-plus-uniform mixture, fitted by EM. Its axes are the robust components."""

    def __init__(self, events: np.ndarray) -> None:
        # A few huge artefacts would each take an axis and look typical, so the largest start outside.
        energy = np.sum((events - np.median(events, axis=0)) ** 2, axis=1)
        weights = (energy <= 9 * np.quantile(energy, 0.98, method="lower")).astype(float)
        for _ in range(4):
            self.mean = weights @ events / weights.sum()
            offsets = events - self.mean
            variances, axes = linalg.eigh((offsets.T * weights) @ offsets / weights.sum())
            self.variances, self.axes = np.maximum(variances[::-1], 1.0), axes[:, ::-1]  # never below the noise
            self.share = np.clip(weights.mean(), 0.5, 0.999)
            self.log_volume = np.log(np.maximum(np.ptp(offsets @ self.axes, axis=0), 6.0)).sum()
            weights = self.membership(events) + 1e-12

    def membership(self, events: np.ndarray) -> np.ndarray:
        distances = ((events - self.mean) @ self.axes) ** 2 @ (1 / self.variances)
        log_normal = -0.5 * (distances + np.log(2 * np.pi * self.variances).sum())
        return special.expit(special.logit(self.share) + log_normal + self.log_volume)
