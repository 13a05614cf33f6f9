"""Recordings with known spikes, and SpikeInterface's comparison with the truth."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import probeinterface
import spikeinterface.core as si
from scipy import signal
from spikeinterface import comparison, generation

import neuropyro
from neuropyro.sorting.conditioning import band_passed, robust_sd

RATE = 30_000.0
REPORTED_SEEDS = range(100, 110)  # the sorter's constants were chosen on seeds under 10
PARTLY_KNOWN = ("bursts", "locust")  # cases with neurons that are not scored


class Case(NamedTuple):
    """A SpikeInterface recording in memory, its true sorting, and any true templates (units, samples, channels)."""

    recording: Any
    truth: Any
    templates: np.ndarray | None = None


def generated(seed: int, n_channels: int = 4, n_units: int = 8, duration: float = 120.0) -> Case:
    """SpikeInterface's own generator, with its defaults."""
    probe = {} if n_channels > 1 else {"probe": _probe(1)}
    recording, truth = si.generate_ground_truth_recording(
        [duration], RATE, num_channels=n_channels, num_units=n_units, seed=seed, **probe
    )
    return Case(_in_memory(recording.get_traces(), RATE, recording.get_probe()), truth, recording.templates)


def drifting(seed: int, n_channels: int = 4, n_units: int = 8, duration: float = 120.0) -> Case:
    """Neurons that move 20 µm along the probe, which is its pitch, and back."""
    motion = {"drift_mode": "zigzag", "non_rigid_gradient": None, "t_start_drift": 0.0, "t_end_drift": None}
    path = {"displacement_sampling_frequency": 5.0, "drift_start_um": [0, 10], "drift_stop_um": [0, -10]}
    _, recording, truth = generation.generate_drifting_recording(
        num_units=n_units,
        duration=duration,
        sampling_frequency=RATE,
        probe=_probe(n_channels),
        generate_displacement_vector_kwargs=path
        | {"drift_step_um": 1, "motion_list": [motion | {"period_s": duration}]},
        seed=seed,
    )
    return Case(_in_memory(recording.get_traces(), RATE, _probe(n_channels)), truth)


def hybrid(seed: int, n_units: int = 3) -> Case:
    """`locust-demo` with known units added, which fire at 10 Hz and vary in size by 10%.

    Each has the mean waveform of some of the recording's own large spikes, with the channels in another
    order, and a peak of 6 to 14 noise sd. The recording is turned over, so that the peers' default sign suits it.
    """
    data, rng = neuropyro.datasets.load("locust-demo"), np.random.default_rng(seed)
    voltage = -np.asarray(data.recording, float)
    noise, offsets = robust_sd(voltage), np.arange(-20, 41)
    scaled = (voltage - np.median(voltage, axis=0)) / noise
    depth = scaled.min(axis=1)
    inner = np.arange(50, len(depth) - 50)
    peaks = inner[(depth[inner] < -7) & (depth[inner] == depth[inner[:, None] + np.arange(-15, 16)].min(axis=1))]
    taper, trains = np.minimum(1, np.minimum(offsets + 20, 40 - offsets) / 8)[:, None], {}
    for unit in range(n_units):
        alike = peaks[np.argsort(np.linalg.norm(scaled[peaks] - scaled[rng.choice(peaks)], axis=1))[:30]]
        shape = np.roll(scaled[alike[:, None] + offsets].mean(axis=0) * taper, unit % 3 + 1, axis=1)
        shape *= rng.uniform(6, 14) / -shape.min() * noise
        samples = np.cumsum(3e-3 + rng.exponential(0.1, 400)) * data.rate + 50
        trains[unit] = np.round(samples[samples < len(voltage) - 50]).astype(int)
        for sample in trains[unit]:
            delay = np.exp(-2j * np.pi * np.fft.rfftfreq(len(shape)) * rng.uniform(-0.5, 0.5))[:, None]
            delayed = np.fft.irfft(np.fft.rfft(shape, axis=0) * delay, len(shape), axis=0)
            voltage[sample + offsets] += rng.normal(1, 0.1) * delayed
    truth = si.NumpySorting.from_unit_dict(trains, data.rate)
    return Case(_in_memory(voltage.astype(np.float32), data.rate, _probe(4)), truth)


def bursting(seed: int, rate: float, duration: float = 120.0) -> Case:
    """A tetrode that breaks the sorter's assumptions. Only its 6 nearest neurons are scored.

    They peak at 6 to 20 noise sd, and fire bursts 3 to 10 ms apart in which spikes shrink by up to 45% and widen by
    up to 25%. Every spike varies in size, in width and from channel to channel. Another 150 neurons, of which the
    smaller are the commoner, fire with them at a theta rhythm, and the noise is correlated and strongest when slow.
    """
    rng, probe = np.random.default_rng(seed), _probe(4)
    places = np.column_stack([rng.uniform(-15, 35, (156, 2)), rng.uniform(5, 30, 156)])
    shapes = generation.generate_templates(probe.contact_positions, places, 60_000.0, 1.5, 3.5, seed=seed)
    peaks = np.r_[rng.uniform(6, 20, 6), np.minimum(rng.pareto(2.0, 150) + 1, 6)]
    white = rng.normal(size=(round(duration * rate), 5))
    voltage = signal.lfilter([1.0], [1.0, -np.exp(-2000 / rate)], white[:, 1:] + 0.7 * white[:, :1], axis=0)
    voltage = voltage + rng.normal(size=voltage.shape) * np.sqrt(rate / 20_000)
    voltage /= robust_sd(band_passed(voltage, rate, (300, min(6000, 0.45 * rate))))
    offsets, trains = np.arange(-round(1.5e-3 * rate), round(3.5e-3 * rate)), {}
    for unit, (shape, peak) in enumerate(zip(shapes, peaks, strict=True)):
        starts = np.cumsum(0.06 + rng.exponential(1 / rng.uniform(2, 7), round(8 * duration)))
        starts = starts[rng.random(len(starts)) < 0.6 + 0.4 * np.cos(2 * np.pi * 8 * starts)]
        place = np.arange(5) + np.zeros((len(starts), 1))
        times = starts[:, None] + np.cumsum(rng.uniform(3e-3, 5e-3 + 1e-3 * place), axis=1)
        fired = (place < rng.geometric(0.6, (len(starts), 1))) & (times < duration - 0.01)
        times, tiredness = times[fired], (1 - 0.55 ** place[fired])[:, None] * rng.uniform(0.4, 1)
        samples = np.round(times * rate).astype(int)[:, None] + offsets
        lags = (samples / rate - times[:, None]) / (1 + 0.25 * tiredness + rng.normal(0, 0.03, tiredness.shape))
        sizes = (1 - 0.45 * tiredness) * rng.normal(1, 0.06, tiredness.shape) * rng.normal(1, 0.03, (len(times), 4))
        for channel, course in enumerate((shape * peak / -shape.min()).T):
            spikes = np.interp(lags, np.arange(len(course)) / 60_000 - 1.5e-3, course, 0, 0)
            np.add.at(voltage[:, channel], samples, sizes[:, [channel]] * spikes)
        trains[unit] = np.round(times * rate).astype(int)
    truth = si.NumpySorting.from_unit_dict({unit: trains[unit] for unit in range(6)}, rate)
    return Case(_in_memory(voltage.astype(np.float32), rate, probe), truth)


CASES = {
    "tetrode": generated,
    "1 channel": lambda seed, **size: generated(seed, 1, 3, **size),
    "16 channels": lambda seed, duration=60.0: generated(seed, 16, 16, duration),
    "drift": drifting,
    "bursts": lambda seed, **size: bursting(seed, rate=(20_000.0, 12_500.0)[seed % 2], **size),
    "locust": lambda seed, **_: hybrid(seed),
}


def as_sorting(times: np.ndarray, labels: np.ndarray, rate: float) -> Any:
    """Labelled times in seconds, as SpikeInterface's sorting."""
    trains = {int(unit): np.round(times[labels == unit] * rate).astype(int) for unit in np.unique(labels[labels >= 0])}
    return si.NumpySorting.from_unit_dict(trains, rate)


def compared(truth: Any, found: Any) -> Any:
    """SpikeInterface's comparison, at its defaults."""
    return comparison.compare_sorter_to_ground_truth(truth, found, exhaustive_gt=True)


def scores(truth: Any, found: Any) -> dict[str, float]:
    """Mean accuracy over true units, how many pass 0.8, and the sorted units that match none or repeat another."""
    if not found.get_num_units():
        return {"accuracy": 0.0, "above_0.8": 0, "false": 0, "redundant": 0}
    result = compared(truth, found)
    accuracy = pd.to_numeric(result.get_performance()["accuracy"])
    counts = {"false": result.count_false_positive_units(), "redundant": result.count_redundant_units()}
    return {"accuracy": float(accuracy.mean()), "above_0.8": int((accuracy > 0.8).sum())} | counts


def _probe(n_channels: int) -> Any:
    columns = min(n_channels, 2)
    probe = probeinterface.generate_multi_columns_probe(columns, n_channels // columns, xpitch=20, ypitch=20)
    probe.set_device_channel_indices(np.arange(n_channels))
    return probe


def _in_memory(voltage: np.ndarray, rate: float, probe: Any) -> Any:
    recording = si.NumpyRecording([voltage], rate)
    recording.set_probe(probe)
    recording.set_channel_gains(1.0)
    recording.set_channel_offsets(0.0)
    return recording
