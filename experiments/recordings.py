"""The pipeline on the two public raw recordings, and on simulations with known spikes."""

import numpy as np
from scipy import ndimage, signal

import neuropyro
from neuropyro.sorting import accuracy, simulate_recording
from neuropyro.sorting.conditioning import condition, robust_sd
from neuropyro.sorting.detection import detect

from .measure import show, timed


def standardised(voltage: np.ndarray) -> np.ndarray:
    return (voltage - np.median(voltage, axis=0)) / robust_sd(voltage)


def share_near(times: np.ndarray, others: np.ndarray) -> float:
    """The share of `times` within 1 ms of one of `others`."""
    return float(np.mean(np.searchsorted(others, times + 1e-3) > np.searchsorted(others, times - 1e-3)))


def locust() -> None:
    data = neuropyro.datasets.load("locust-demo")
    sorting, seconds, compiling = timed(lambda: neuropyro.sort(data.recording, rate=data.rate, progress=False))
    print(f"{sorting}\n{seconds:.0f} s, of which {compiling:.0f} s compiling")
    # Pouzat's detector: a 5-sample average, thresholded at 4 sd and summed over channels.
    smooth = standardised(ndimage.uniform_filter1d(standardised(data.recording), 5, axis=0))
    theirs = signal.find_peaks(np.where(smooth > 4, smooth, 0).sum(axis=1), distance=15)[0] / data.rate
    trace, rows = condition(data.recording, data.rate, (300, 6000)), []
    for threshold in (4.5, 4.0):
        ours = detect(trace.scaled, trace.live, data.rate, "auto", threshold)[0] / data.rate
        shares = {"also_his": share_near(ours, theirs), "his_found": share_near(theirs, ours)}
        rows.append({"threshold": threshold, "events": len(ours)} | shares)
    show(f"Against Pouzat's detector, which finds {len(theirs)} events", rows)


def purkinje() -> None:
    data = neuropyro.datasets.load("purkinje-cell-attached")
    sorting = neuropyro.sort(data.recording, rate=data.rate, progress=False)
    peaks = signal.find_peaks(-standardised(data.recording)[:, 0], height=8, distance=30)[0] / data.rate
    print(f"\n{sorting}\nShortest interval {1e3 * np.diff(sorting.times).min():.2f} ms.")
    print(f"Of the {len(peaks)} troughs beyond 8 sd, {share_near(peaks, sorting.times):.1%} are found.")


def simulations(count: int) -> None:
    rows = []
    for seed in range(100, 100 + count):
        n_units = 3 + seed % 4
        truth = simulate_recording(n_units, seed=seed)
        sorting = neuropyro.sort(truth.voltage, rate=truth.rate, progress=False)
        scores = accuracy(sorting, truth.times, truth.labels)["accuracy"]
        rows.append({"neurons": n_units, "units": sorting.n_units, "accuracy": scores.mean(), "worst": scores.min()})
    show("Simulated tetrodes", rows)


def run(quick: bool) -> None:
    if not quick:
        locust()
        purkinje()
    simulations(1 if quick else 4)
