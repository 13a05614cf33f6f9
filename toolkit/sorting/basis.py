"""The few axes that hold nearly all of any spike's whitened waveform, and so all that tells neurons apart."""

from typing import NamedTuple

import numpy as np

from .templates import Frame, Template

_COURSES = 8  # time courses on each channel
_QUIETEST = 0.25  # the least variance of the noise along an axis. What the filters removed must not be raised again.
_WIDTHS = np.array([1.2e-4, 2.5e-4, 5e-4])  # seconds, of the peaks that stand for neurons not yet seen


class Basis(NamedTuple):
    """Orthonormal `axes` (samples, channels, D), and the mean and variance (D) along them of a spike of size 1."""

    axes: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    def features(self, waveforms: np.ndarray) -> np.ndarray:
        """(N, D), of whitened waveforms (N, samples, channels)."""
        axes = self.axes.reshape(-1, self.axes.shape[2])
        return waveforms.reshape(len(waveforms), len(axes)) @ axes

    @property
    def slope(self) -> np.ndarray:
        """(D, D), which takes features to their change over a sample."""
        lags = np.arange(len(self.axes))[:, None] - np.arange(len(self.axes))
        derivative = (np.where(lags % 2, -1, 1) * (lags != 0) / np.where(lags, lags, 1)).astype(np.float32)  # of sinc
        return self.features(derivative @ self.axes.transpose(2, 0, 1))


def noise_colour(scatter: np.ndarray, count: int) -> np.ndarray:
    """(D, D), the symmetric root of the features' covariance, from their scatter over so many windows of noise."""
    prior = 10 * len(scatter)  # windows, by which it is taken to be white
    variances, axes = np.linalg.eigh((scatter + prior * np.eye(len(scatter))) / (count + prior))
    return ((axes * np.sqrt(np.maximum(variances, _QUIETEST))) @ axes.T).astype(np.float32)


def basis_of(templates: list[Template], frame: Frame, n_channels: int, fewest: int) -> Basis:
    """They span the templates, those a little earlier or later, and their time courses on any other channel."""
    lags = frame.offsets[:, None] / np.maximum(_WIDTHS * frame.rate, 0.7)
    stock = np.hstack([(1 - lags**2) * np.exp(-(lags**2) / 2), lags * np.exp(-(lags**2) / 2)])
    shapes = np.reshape([t.shape / t.size for t in templates], (-1, len(lags), n_channels))
    weights = np.array([min(t.count / 200, 1) * min(t.size / 10, 1) for t in templates]) ** 2
    weights = weights / max(weights.sum(), 1e-9)
    seen = shapes * np.sqrt(weights)[:, None, None]
    seen = np.concatenate([seen, 0.5 * np.gradient(seen, axis=1)])
    columns = np.hstack([seen.transpose(1, 0, 2).reshape(len(lags), -1), 0.02 * stock / np.linalg.norm(stock, axis=0)])
    powers, courses = np.linalg.eigh(columns @ columns.T)
    count = max(_COURSES, -(-fewest // n_channels))
    powers, courses = np.abs(powers[::-1][:count]), courses[:, ::-1][:, :count]

    known = np.einsum("klc,lj->kjc", seen, courses).reshape(len(seen), len(powers) * n_channels)
    anywhere = np.diag(powers.repeat(n_channels)) / (4 * n_channels)
    variance, turn = np.linalg.eigh(known.T @ known + anywhere)
    size = max(24, 3 * len(templates), fewest)
    variance, turn = variance[::-1][:size] / variance.sum(), turn[:, ::-1][:, :size]
    axes = np.einsum("lj,jcd->lcd", courses, turn.reshape(len(powers), n_channels, -1))
    mean = 0.9 * np.einsum("k,klc,lcd->d", weights, shapes, axes, optimize=True)
    variance = np.maximum(variance - mean**2, 0.3 * variance)
    return Basis(*(np.ascontiguousarray(field, np.float32) for field in (axes, mean, variance)))
