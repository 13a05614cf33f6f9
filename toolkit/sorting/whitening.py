"""A short filter that makes the noise white over time and channels (Sahani 1999, §5.6)."""

import numpy as np
from scipy import fft, ndimage, signal

from .conditioning import thinned

_WINDOW = 8e-3  # seconds: the filter's length
_QUIET = 4.5  # noise sd, which a window of noise alone stays within
_FLOOR = 0.01  # of the mean power. What an earlier filter or a common reference removed must not be raised again.


def whitening_filter(scaled: np.ndarray, live: np.ndarray, rate: float, band: tuple[float, float]) -> np.ndarray:
    """Taps (lags, channels, channels) with no phase shift, from the spectrum of the windows that hold no spike."""
    length, n_channels = 2 * max(round(_WINDOW * rate / 2), 4), scaled.shape[1]
    count = len(scaled) // length
    windows = scaled[: count * length].reshape(count, length, n_channels)
    loudness = np.abs(windows).reshape(count, -1).max(axis=1)
    loudness[~live[: count * length].reshape(count, length).all(axis=1)] = np.finfo(np.float32).max
    loudness = np.maximum(loudness, ndimage.maximum_filter1d(loudness, 3) / 5)  # a large spike rings on
    alive = np.sort(loudness[loudness < 1e30] if np.any(loudness < 1e30) else loudness)
    enough = alive[min(max(len(alive) // 10, 20 * n_channels), len(alive) - 1)]
    quiet = windows[thinned(np.flatnonzero(loudness <= max(_QUIET, enough)), 6000)]

    taper = signal.windows.hann(length, sym=False)
    spectra = fft.rfft(quiet * (taper / np.linalg.norm(taper))[:, None], axis=1).transpose(1, 2, 0)
    powers, axes = np.linalg.eigh(spectra @ spectra.conj().transpose(0, 2, 1) / len(quiet))
    # Beyond the band the gain is held, since undoing the band-pass would make every spike ring.
    low, high = np.ceil(band[0] * length / rate), np.floor(band[1] * length / rate)
    held = np.clip(np.arange(len(powers)), low, max(low, high)).astype(int).clip(max=len(powers) - 1)
    powers, axes = powers[held], axes[held]
    # Fading out below the Nyquist frequency lets waveforms be shifted by fractions of a sample.
    fade = np.sin(np.pi / 2 * np.clip((0.48 - fft.rfftfreq(length)) / 0.08, 0, 1)) ** 2
    gains = fade[:, None] / np.sqrt(np.maximum(powers, _FLOOR * powers.mean() + 1e-12))
    taps = fft.irfft((axes * gains[:, None]) @ axes.conj().transpose(0, 2, 1), length, axis=0)
    return (fft.fftshift(taps, axes=0) * taper[:, None, None]).astype(np.float32)


def whitened(scaled: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """A trace (samples, channels) through the filter, by overlap-save."""
    length = len(taps)
    tile = fft.next_fast_len(6 * length, real=True)
    hop = tile - length + 1
    padded = np.pad(scaled, ((length // 2 - 1, tile), (0, 0)))
    tiles = np.lib.stride_tricks.sliding_window_view(padded, tile, axis=0)[::hop]
    spectra = fft.rfft(taps, tile, axis=0) @ np.ascontiguousarray(fft.rfft(tiles).transpose(2, 1, 0))
    result = fft.irfft(spectra, tile, axis=0)[length - 1 :].transpose(2, 0, 1)
    return result.reshape(-1, scaled.shape[1])[: len(scaled)]
