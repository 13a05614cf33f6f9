"""Filter a recording, measure its noise, and set aside channels that add nothing."""

from typing import NamedTuple

import numpy as np
from scipy import signal

_MAD_TO_SD = 1.4826
_MAX_RANGE = 1e8
_COPY = 0.99999  # the correlation above which a channel is a copy of another


class Channels(NamedTuple):
    """Which channels are used, by their original numbers. Why each other one is not."""

    used: list[int]
    dropped: dict[int, str]


class Trace(NamedTuple):
    """A filtered recording (samples, channels) in noise sd, each channel's noise sd, and its live samples."""

    scaled: np.ndarray
    noise: np.ndarray
    live: np.ndarray


def condition(recording: np.ndarray, rate: float, band: tuple[float, float]) -> Trace:
    """Band-pass with no phase shift, and divide by a robust sd, which spikes hardly change.

    Stretches where a channel is constant, as in padding or a dropout, would pull its noise to zero,
    and are left out of the estimate. A channel that never moves has noise 0.
    """
    sections = signal.butter(3, band, "bandpass", fs=rate, output="sos")
    scaled, noise = np.zeros(recording.shape, np.float32), np.zeros(recording.shape[1])
    live = np.zeros(len(recording), bool)
    for channel in range(recording.shape[1]):
        voltage = recording[:, channel].astype(np.float64)
        moving = _moving(voltage, round(0.005 * rate))
        if moving.any():
            # Even padding, since odd padding turns the noise of the first sample into a step.
            filtered = signal.sosfiltfilt(sections, voltage - voltage[0], padtype="even", padlen=round(0.02 * rate))
            noise[channel] = robust_sd(filtered[moving])
        if noise[channel] > 0:
            if np.abs(filtered).max() > _MAX_RANGE * noise[channel]:
                raise ValueError(
                    f"Channel {channel} has values over {_MAX_RANGE:g} times its noise sd, which no amplifier "
                    "gives. Check the type that the file was read with; a simulation needs some noise."
                )
            scaled[:, channel] = filtered / noise[channel]
            live |= moving
    return Trace(scaled, noise, live)


def robust_sd(values: np.ndarray) -> np.ndarray:
    """The sd along axis 0 of normal values with the same median absolute deviation."""
    values = thinned(values, 1_000_000)
    return _MAD_TO_SD * np.median(np.abs(values - np.median(values, axis=0)), axis=0)


def thinned(array: np.ndarray, most: int) -> np.ndarray:
    """At most `most` evenly spaced rows."""
    return array[:: max(-(-len(array) // most), 1)]


def usable_channels(samples: np.ndarray, alive: np.ndarray) -> Channels:
    """Drop dead channels and copies, either of which would make the noise covariance singular."""
    samples = thinned(samples, 200_000).astype(np.float64)
    samples = samples - samples.mean(axis=0)
    samples /= np.maximum(np.linalg.norm(samples, axis=0), np.finfo(float).tiny)
    correlation, channels = samples.T @ samples, Channels([], {})
    for channel in range(samples.shape[1]):
        originals = [other for other in channels.used if abs(correlation[channel, other]) > _COPY]
        if not alive[channel]:
            channels.dropped[channel] = "is constant"
        elif originals:
            channels.dropped[channel] = f"is a copy of channel {originals[0]}"
        else:
            channels.used.append(channel)
    return channels


def _moving(voltage: np.ndarray, block: int) -> np.ndarray:
    """Whether each sample lies in a block in which the voltage changes."""
    starts = np.arange(0, len(voltage), block)
    changes = np.maximum.reduceat(voltage, starts) > np.minimum.reduceat(voltage, starts)
    return np.repeat(changes, block)[: len(voltage)]
