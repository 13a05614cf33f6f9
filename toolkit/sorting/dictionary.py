"""The templates at one time, in the forms that matching needs, and the prior on a spike."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .amplitudes import MAX_AMPLITUDE, MIN_AMPLITUDE, AmplitudeLaw
from .templates import Template

_PHASES = 64  # delays in a sample. With fewer, the largest spikes would leave a visible residual.
_PAIR_REACH, _SINGLE_REACH = 8e-4, 3.5e-4  # seconds that a spike may move in one step


class Dictionary:
    """K templates. A window is `width` samples of a trace, flattened, with a template at shift 0 in its middle.

    Attributes:
        shifts: (H) the grid of half samples on which shifts are searched.
        atoms: (K, H, window), each template at each.
        near: The part of `shifts` within which one spike is refitted.
    """

    def __init__(self, templates: Sequence[Template], time: float) -> None:
        self.frame = frame = templates[0].frame
        self.shapes = np.stack([template.at(time) for template in templates]).astype(np.float32)
        self.size, self.length, self.n_channels = self.shapes.shape
        self.variability = np.array([template.variability for template in templates])
        self.misfit = np.array([template.misfit for template in templates])
        self.reach = frame.samples(_PAIR_REACH) + 1
        self.width = self.length + 2 * self.reach
        self.core = slice(*((end + self.reach) * self.n_channels for end in (frame.core.start, frame.core.stop)))
        self.energy = np.sum(self.shapes.astype(float) ** 2, axis=(1, 2)) + 1e-9
        self.law = AmplitudeLaw(*np.array([t.law for t in templates]).T)._replace(size=np.sqrt(self.energy))

        fine = np.zeros((self.size, _PHASES, self.length + 4 * self.reach, self.n_channels), np.float32)
        moved = _delays(self.length) @ self.shapes.transpose(1, 0, 2).reshape(self.length, -1)
        moved = moved.reshape(_PHASES, self.length, self.size, -1).transpose(2, 0, 1, 3)
        fine[:, :, 2 * self.reach : -2 * self.reach] = moved
        self._windows = sliding_window_view(fine.reshape(self.size, _PHASES, -1), self.width * self.n_channels, axis=2)
        self.sharpness = np.sum((_PHASES * (moved[:, 1] - moved[:, 0])) ** 2, axis=(1, 2)) + 1e-9

        self.shifts = np.arange(-2 * self.reach + 2, 2 * self.reach - 1) / 2
        self.atoms = self.placed(np.arange(self.size)[:, None], self.shifts)
        middle, steps = len(self.shifts) // 2, 2 * frame.samples(_SINGLE_REACH)
        self.near = slice(middle - steps, middle + steps + 1)
        self._near_atoms = self.atoms[:, self.near].reshape(-1, self.atoms.shape[2])

    def placed(self, template: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Windows that hold these templates at these shifts, in samples."""
        ticks = np.round(np.clip(shift, -self.reach, self.reach) * _PHASES).astype(int)
        return self._windows[template, ticks % _PHASES, (self.reach - ticks // _PHASES) * self.n_channels]

    def best_shifts(self, windows: np.ndarray, wide: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For each window and template (N, K): the shift of greatest inner product, and that product."""
        atoms = self.atoms.reshape(-1, windows.shape[1]) if wide else self._near_atoms
        shifts = self.shifts if wide else self.shifts[self.near]
        products = (windows @ atoms.T).reshape(-1, len(shifts))
        top, rows = np.clip(products.argmax(axis=1), 1, len(shifts) - 2), np.arange(len(products))
        left, middle, right = (products[rows, top + step].astype(float) for step in (-1, 0, 1))
        slope, bend = (right - left) / 2, np.maximum(2 * middle - left - right, 1e-9)
        step = np.clip(slope / bend, -1, 1)
        peak = middle + step * slope - step**2 * bend / 2
        return (shifts[top] + step / 2).reshape(-1, self.size), peak.reshape(-1, self.size)

    def log_prior(self, template: np.ndarray, amplitude: np.ndarray, variance: Any, bursting: Any = False) -> Any:
        """What turns a least-squares fit's log likelihood ratio into the log odds of a spike, in noise of `variance`.

        The amplitude is integrated out, and so is the time, by Laplace's method under a Poisson prior.
        """
        intensity = sum(self.law.take(template).intensities(amplitude, bursting, variance)) / self.frame.rate
        curvature = np.sqrt(self.energy * self.sharpness)[template] * np.maximum(amplitude, MIN_AMPLITUDE) / variance
        return np.where(amplitude >= MIN_AMPLITUDE, np.log(2 * np.pi * intensity / curvature + 1e-300), -np.inf)

    def log_odds(self, products: np.ndarray, variance: Any, bursting: Any = False) -> tuple[np.ndarray, np.ndarray]:
        """From inner products (N, K): the log odds of a spike against none, and its amplitude."""
        amplitude = np.minimum(products / self.energy, MAX_AMPLITUDE)
        gain = amplitude * (products - amplitude * self.energy / 2)
        return gain / variance + self.log_prior(np.arange(self.size), amplitude, variance, bursting), amplitude

    def is_unusual(self, template: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """Whether amplitudes are over 3 sd from 1."""
        return (amplitude - 1) ** 2 > 9 * (self.law.spread[template] ** 2 + 1 / self.energy[template])

    @functools.cached_property
    def gram(self) -> np.ndarray:
        """(K H, K H), the atoms' inner products, which depend only on the difference of their shifts."""
        count = len(self.shifts)
        ends = self.atoms[:, 0] @ self.atoms.reshape(self.size * count, -1).T
        ends = ends.reshape(self.size, self.size, count)
        by_lag = np.concatenate([ends.transpose(1, 0, 2)[:, :, :0:-1], ends], axis=2)
        table = by_lag[:, :, np.arange(count) - np.arange(count)[:, None] + count - 1]
        return table.transpose(0, 2, 1, 3).reshape(self.size * count, -1)

    @functools.cached_property
    def added_variance(self) -> np.ndarray:
        """[j, k, lag]: the variance that a spike of j, by varying in shape, adds to the filter of k `lag` later.

        A spike is taken to vary where it is large. Negative lags count from the end.
        """
        power = fft.rfft(np.abs(self.shapes), 2 * self.length, axis=1).transpose(1, 0, 2)
        overlap = fft.irfft(power @ power.conj().transpose(0, 2, 1), axis=0).transpose(1, 2, 0)
        return 0.5 * self.variability[:, None, None] * overlap**2 / np.outer(self.energy, self.energy)[..., None]


@functools.cache
def _delays(length: int) -> np.ndarray:
    """(phases × length, length): matrices that delay a band-limited waveform by each fraction of a sample."""
    lags = np.arange(length)[:, None] - np.arange(length) - np.arange(_PHASES)[:, None, None] / _PHASES
    return np.sinc(lags).reshape(-1, length).astype(np.float32)
