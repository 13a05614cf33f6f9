"""Filter a recording, measure its noise, and set aside channels that add nothing."""

from typing import NamedTuple

import numpy as np
from scipy import signal

_MAD_TO_SD = 1.4826
_MAX_RANGE = 1e8
_COPY = 0.99999  # the correlation above which a channel is a copy of another


class Channels(NamedTuple):
    """Which channels are used, by their places. Why each other one is not, by its original number."""

    used: list[int]
    dropped: dict[int, str]


class Conditioned(NamedTuple):
    """A filtered recording (samples, channels) in noise sd, each channel's noise sd, and its live samples."""

    scaled: np.ndarray
    noise: np.ndarray
    live: np.ndarray


def condition(recording: np.ndarray, rate: float, band: tuple[float, float]) -> Conditioned:
    """Filter and scale a recording (samples, channels) that fits in memory."""
    voltage = np.asarray(recording, np.float64)
    return standardised(band_passed(voltage, rate, band), is_moving(voltage, rate))


def band_passed(voltage: np.ndarray, rate: float, band: tuple[float, float]) -> np.ndarray:
    """Voltage (samples, channels), filtered with no phase shift."""
    sections = signal.butter(3, band, "bandpass", fs=rate, output="sos")
    # Even padding, since odd padding turns the noise of the first sample into a step.
    return signal.sosfiltfilt(sections, (voltage - voltage[0]).T, padtype="even", padlen=round(0.02 * rate)).T


def standardised(filtered: np.ndarray, moving: np.ndarray, names: np.ndarray | None = None) -> Conditioned:
    """Divide each channel by a robust sd, which spikes hardly change.

    Stretches where a channel is not `moving`, as in padding or a dropout, would pull its noise to zero,
    and are left out of the estimate. A channel that hardly ever moves while others do has noise 0.
    """
    noise, counts = np.zeros(filtered.shape[1]), moving.sum(axis=0)
    for channel in np.flatnonzero(counts > 0.1 * counts.max()):
        noise[channel] = robust_sd(filtered[moving[:, channel], channel])
    return Conditioned(in_noise_sd(filtered, noise, names), noise, moving[:, noise > 0].sum(axis=1) > 0)


def in_noise_sd(filtered: np.ndarray, noise: np.ndarray, names: np.ndarray | None = None) -> np.ndarray:
    """As float32, and 0 on a channel with no noise. `names` are the channels' numbers, for the error."""
    scaled = filtered / np.where(noise > 0, noise, np.inf)
    if max(scaled.max(), -scaled.min()) > _MAX_RANGE:
        channel = np.abs(scaled).max(axis=0).argmax()
        raise ValueError(
            f"Channel {channel if names is None else names[channel]} has values over {_MAX_RANGE:g} times its noise "
            "sd, which no amplifier gives. Check the type that the file was read with; a simulation needs some noise."
        )
    return np.ascontiguousarray(scaled, np.float32)


def robust_sd(values: np.ndarray) -> np.ndarray:
    """The sd along axis 0 of normal values with the same median absolute deviation."""
    values = thinned(values, 1_000_000)
    return _MAD_TO_SD * np.median(np.abs(values - np.median(values, axis=0)), axis=0)


def thinned(array: np.ndarray, most: int) -> np.ndarray:
    """At most `most` evenly spaced rows."""
    return array[:: max(-(-len(array) // most), 1)]


def usable_channels(samples: np.ndarray, alive: np.ndarray, names: np.ndarray | None = None) -> Channels:
    """Drop dead channels and copies, either of which would make the noise covariance singular."""
    names = np.arange(samples.shape[1]) if names is None else names
    samples = thinned(samples, 200_000).astype(np.float64)
    samples = samples - samples.mean(axis=0)
    samples /= np.maximum(np.linalg.norm(samples, axis=0), np.finfo(float).tiny)
    correlation, channels = samples.T @ samples, Channels([], {})
    for channel in range(samples.shape[1]):
        originals = [other for other in channels.used if abs(correlation[channel, other]) > _COPY]
        if not alive[channel]:
            channels.dropped[int(names[channel])] = "is constant"
        elif originals:
            channels.dropped[int(names[channel])] = f"is a copy of channel {names[originals[0]]}"
        else:
            channels.used.append(channel)
    return channels


def is_moving(voltage: np.ndarray, rate: float) -> np.ndarray:
    """Whether each value (samples, channels) lies in a stretch of 5 ms in which its channel changes."""
    length = round(0.005 * rate)
    changes = np.diff(voltage.T, prepend=voltage[:1].T) != 0
    changes[:, ::length] = False
    stretches = np.logical_or.reduceat(changes, np.arange(0, max(len(voltage) - 1, 1), length), axis=1)
    return np.pad(stretches.repeat(length, axis=1), ((0, 0), (0, 1)), "edge")[:, : len(voltage)].T
