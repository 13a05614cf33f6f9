"""The recording of each lesson. Where one cannot be had, a simulation of the same shape stands in, and says so."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, special, stats

import neuropyro
from neuropyro.datasets import Dataset, DataUnavailableError
from neuropyro.models import Morphology
from neuropyro.sorting import simulate_recording


def _found(name: str) -> Dataset | None:
    try:
        data = neuropyro.datasets.load(name)
    except DataUnavailableError as error:
        print(
            f"This is a simulation, NOT the recording {name}. Where the lesson's text and figures speak of a real "
            f"neuron or map, what you see is made up, and its numbers will differ.\n{error}"
        )
        return None
    print(f"From the data set {name}. {data.credit}")
    return data


def receptor() -> tuple[np.ndarray, np.ndarray]:
    """10 s of an auditory receptor: its spike times, and the sound's log amplitude in each millisecond, in sd."""
    if data := _found("grasshopper"):
        spikes = neuropyro.io.read_spikes(data.files["grasshopper_spike_times1.txt"], rate=1e6)
        sound = np.log(data["grasshopper_stimulus1"][:, 1]).reshape(-1, 20).mean(axis=1)
        return spikes["time"].to_numpy(), stats.zscore(sound)
    rng = np.random.default_rng(0)
    sound = stats.zscore(signal.sosfiltfilt(signal.butter(8, 200, fs=1000, output="sos"), rng.normal(size=10_000)))
    steps, last = [], -10
    for step, chance in enumerate(0.12 * np.exp(1.2 * np.roll(sound, 6))):
        if step - last > 3 and rng.random() < 1 - np.exp(-chance):
            steps.append(last := step)
    return (np.array(steps) + rng.random(len(steps))) / 1000, sound


def tetrode() -> tuple[np.ndarray, float]:
    """20 s of voltage (samples, 4), with the spikes' larger peak upwards, and its sampling rate."""
    if data := _found("locust-demo"):
        return np.asarray(data.recording), float(data.rate)
    return -simulate_recording(8, duration=20.0, rate=15_000.0).voltage, 15_000.0


def tetrode_peaks(count: int) -> np.ndarray:
    """(count, 4): the peak of each of the first spikes on each channel, whitened by the noise between spikes."""
    voltage, _ = tetrode()
    scaled = (voltage - np.median(voltage, axis=0)) / stats.median_abs_deviation(voltage, scale="normal")
    peaks = signal.find_peaks(scaled.max(axis=1), height=4.0, distance=20)[0][:count]
    noise = np.cov(scaled[np.abs(scaled).max(axis=1) < 4.0].T)
    variances, directions = np.linalg.eigh(noise)
    return scaled[peaks] @ (directions / np.sqrt(variances)) @ directions.T


def odour_trials() -> list[np.ndarray]:
    """One olfactory neuron's spike times on each of 20 trials, from 2 s before the odour's valve opens to 3 s after."""
    if data := _found("star-cockroach"):
        spikes = data["CAL1V"].query("unit == 1")
        trials = [times.to_numpy() - 4.49 for _, times in spikes.groupby("trial")["time"]]
    else:
        rng, trials = np.random.default_rng(0), []
        for _ in range(20):
            times = np.sort(rng.uniform(-2, 3, rng.poisson(400)))
            rate = 7 + 73 * (times > 0.25) * np.exp(-(((times - 0.5) / 0.6) ** 2))
            trials.append(times[rng.random(len(times)) < rate / 80])
    return [times[(times >= -2) & (times < 3)] for times in trials]


def morphology() -> Morphology:
    """An interneuron's dendrites, in micrometres."""
    if data := _found("swc"):
        return neuropyro.io.read_swc(data.files["Pvalb_469628681_m.swc"])
    rng, points = np.random.default_rng(0), np.arange(300)
    parents = np.where(points % 20 == 1, rng.integers(np.maximum(points // 2, 1)), points - 1)
    headings = np.repeat(rng.uniform(0, 2 * np.pi, 15), 20)[points - 1] + rng.normal(0, 0.3, 300)
    positions = np.zeros((300, 3))
    for point in points[1:]:
        positions[point, :2] = positions[parents[point], :2] + 5 * np.array([np.cos(h := headings[point]), np.sin(h)])
    return Morphology(parents, positions, np.where(points, 0.3, 5.0), np.where(points, 3, 1), points + 1)


def orientation_map() -> np.ndarray:
    """Preferred orientations in radians on 40 × 40 pixels."""
    if data := _found("orimap"):
        return data["dsmap_widefield"]["orientation"][70:190:3, 70:190:3].astype(float)
    rng = np.random.default_rng(0)
    rows, columns = np.indices((40, 40)) / 7
    return np.angle(np.cos(rows + columns / 4) + 1j * np.sin(columns) + rng.normal(0, 0.3, (40, 40, 2)) @ [1, 1j]) / 2


def reaches() -> tuple[np.ndarray, np.ndarray]:
    """120 reaches: 40 motor neurons' spike counts in the first second, in sd; and the target's x in centimetres."""
    if data := _found("m1-stevenson"):
        recorded = data["StevensonV2"]
        counts = np.stack([recorded["spikes"][:, at : at + 20].sum(axis=1) for at in recorded["startBins"][:120] - 1])
        across = 100 * recorded["targets"][0, :120]
        return stats.zscore(counts[:, counts.mean(axis=0) > 2][:, :40].astype(float)), across - across.mean()
    rng = np.random.default_rng(0)
    directions, preferred = rng.integers(8, size=(120, 1)) * np.pi / 4, rng.uniform(0, 2 * np.pi, 40)
    counts = rng.poisson(15 * np.exp(rng.exponential(0.12, 40) * np.cos(directions - preferred)))
    return stats.zscore(counts), 10 * np.cos(directions[:, 0])


def head_direction() -> dict[str, np.ndarray]:
    """The `heading` in radians and 19 thalamic cells' `response`, in bins of 50 ms."""
    if data := _found("head-direction"):
        return data.binned(dt=0.05)
    rng = np.random.default_rng(0)
    heading = np.cumsum(signal.lfilter([1.0], [1.0, -0.9], rng.normal(0, 0.03, 40_000))) % (2 * np.pi)
    slip = signal.lfilter([1.0], [1.0, -0.98], rng.normal(0, 0.05, 40_000))  # shared by all the cells
    rates = 1 + 40 * np.exp(3 * (np.cos((heading + slip)[:, None] - rng.uniform(0, 2 * np.pi, 19)) - 1))
    return {"heading": heading, "response": rng.poisson(0.05 * rates)}


def choices() -> dict[str, Any]:
    """Mice in a virtual maze: each choice as the `response`, its covariates as `task`, and its session as `trial`."""
    names = ["cues", "laser", *(f"choice -{back}" for back in range(1, 7)), "last rewarded"]
    if data := _found("mouse-choices"):
        lengths = np.diff(data["direct_sessions"]).astype(int)
        task, response, session = data["direct_x"][:, 1:], data["direct_y"].ravel(), np.repeat(np.arange(266), lengths)
    else:
        rng, session = np.random.default_rng(0), np.repeat(np.arange(100), 200)
        task = np.column_stack([rng.normal(size=20_000), rng.choice([-1.0, 1.0], (20_000, 8))])
        state = np.cumsum(rng.random(20_000) < 0.01) % 3
        response = 1.0 * (
            rng.random(20_000) < special.expit((task[:, :3] * [2.0, -1.0, 0.8])[np.arange(20_000), state])
        )
    return {"task": pd.DataFrame(task, columns=names), "response": response, "trial": session}
