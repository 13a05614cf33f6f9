"""`decode` on three recordings, against the best Bayes decoder of a sliding window."""

import itertools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

import neuropyro
from neuropyro.models import GLM, Linear, Term, Tuning

from .measure import isolated, show

WINDOWS = 0.1, 0.2, 0.4, 0.8, 1.6, 3.2  # seconds
_SCORED = 3000  # bins, evenly spread, at which the two decoders are compared


class Task(NamedTuple):
    """The covariate is `x`. Errors are reported in its units times `scale`."""

    model: GLM
    data: dict[str, np.ndarray]
    fitted: np.ndarray
    scale: float = 1.0

    def split(self) -> tuple[dict[str, np.ndarray], ...]:
        return tuple({name: rows[own] for name, rows in self.data.items()} for own in (self.fitted, ~self.fitted))


def head_direction(split: str = "first half", every: int = 1) -> Task:
    """In degrees. With `every` of 2, half the cells."""
    cells = neuropyro.datasets.load("head-direction").binned(0.01)
    order = np.arange(len(cells["heading"]))
    fitted = {"first half": order < len(order) // 2, "second half": order >= len(order) // 2}
    fitted["alternate minutes"] = order // 6000 % 2 == 0
    trial = cells["trial"] + np.cumsum(np.diff(fitted[split], prepend=False))
    data = {"x": cells["heading"], "response": cells["response"][:, ::every], "trial": trial}
    return Task(GLM({"x": Tuning(2 * np.pi)}, dt=0.01), data, fitted[split], 180 / np.pi)


def linear_track(split: str = "even minutes", dt: float = 0.05, every: int = 1, axes: Any = slice(2)) -> Task:
    """In pixels."""
    run = {name: np.asarray(rows) for name, rows in neuropyro.datasets.load("linear-track").binned(dt).items()}
    seconds = dt * (np.arange(len(run["response"])) + 0.5)
    fitted = {
        "even minutes": seconds // 60 % 2 == 0,
        "odd minutes": seconds // 60 % 2 == 1,
        "first half": seconds < 470,
    }
    trial = np.cumsum(np.diff(fitted[split], prepend=False))
    data = {"x": run["position"][:, axes], "response": run["response"][:, ::every], "trial": trial}
    return Task(GLM({"x": Tuning()}, dt=dt), data, fitted[split])


def reaching(term: Term, every: int = 1) -> Task:
    """In centimetres a second. The hand lags the spikes by 100 ms."""
    file = neuropyro.datasets.load("m1-stevenson")["StevensonV2"]
    data = {"x": 100 * file["handVel"][:2, 2:].T, "response": file["spikes"][::every, :-2].T}
    return Task(GLM({"x": term}, dt=0.05), data, np.arange(len(data["x"])) < 12_000)


def mean_error(task: Task, found: np.ndarray, truth: np.ndarray) -> float:
    misses = (found - truth).reshape(len(truth), -1)
    misses = misses if task.scale == 1 else np.angle(np.exp(1j * misses))
    return task.scale * float(np.linalg.norm(misses, axis=1).mean())


def windowed(task: Task, bins: np.ndarray) -> Iterator[dict[str, float]]:
    """Smoothed histograms for tuning and occupancy, and independent Poisson counts, at each smoothing and window."""
    (fitted, held), is_angle, dt = task.split(), task.scale != 1, float(task.model.dt)
    x, truth = fitted["x"].reshape(len(fitted["x"]), -1), held["x"][bins].reshape(len(bins), -1)
    shape = (60,) if x.shape[1] == 1 else (32, 32)
    low, size = (np.zeros(1), 2 * np.pi / 60) if is_angle else (x.min(axis=0), np.ptp(x, axis=0) / shape[0])
    fitted_cells, cells = (
        np.ravel_multi_index(((own - low) // size).astype(int).T, shape, "clip") for own in (x, truth)
    )
    sums = np.zeros((np.prod(shape), fitted["response"].shape[1] + 1))
    np.add.at(sums, fitted_cells, np.column_stack([fitted["response"], np.ones(len(x))]))
    centres = low + size * (np.indices(shape).reshape(len(shape), -1).T + 0.5)
    totals, trial = (
        np.cumsum(np.pad(held["response"], ((1, 0), (0, 0))), axis=0),
        held.get("trial", np.zeros(len(held["x"]))),
    )
    for width, window in itertools.product((0.5, 1, 2), WINDOWS):
        mode, half = "wrap" if is_angle else "constant", round(window / dt / 2)
        smooth = ndimage.gaussian_filter(sums.reshape(*shape, -1), width, axes=range(len(shape)), mode=mode)
        smooth = smooth.reshape(sums.shape) + sums.sum(axis=0) / len(x) + 1e-9  # one bin of the mean, in every cell
        rates = smooth[:, :-1] / smooth[:, -1:]
        first = np.maximum(bins - half, np.searchsorted(trial, trial[bins]))
        last = np.minimum(bins + half + 1, np.searchsorted(trial, trial[bins], "right"))
        logs = (totals[last] - totals[first]) @ np.log(rates.T) - np.outer(last - first, rates.sum(axis=1))
        laws = np.exp(logs := special.log_softmax(logs + np.log(smooth[:, -1]), axis=1))
        means = np.angle(laws @ np.exp(1j * centres)) if is_angle else laws @ centres
        own = logs[np.arange(len(bins)), cells]
        yield {
            "error": min(mean_error(task, found, truth) for found in (means, centres[laws.argmax(axis=1)])),
            "log_density": own.mean() - np.log(size).sum(),
            "coverage": np.mean(np.sum(laws * (logs > own[:, None]), axis=1) < 0.9),
        }


def compared(task: Task) -> dict[str, float]:
    """The peer's smoothing, window and estimate are the best for each measure, on the very bins that are scored."""
    fitted, held = task.split()
    fit, truth = neuropyro.fit(task.model, fitted, progress=False), held.pop("x")
    decoded = neuropyro.decode(fit, held, "x")
    bins = np.arange(0, len(truth), max(len(truth) // _SCORED, 1))
    peers = list(windowed(task, bins))
    best = min(peers, key=lambda row: row["error"])
    return {
        "error": mean_error(task, decoded.mean, truth),
        "window_error": best["error"],
        "covers_90": decoded.contains(truth, 0.9).mean(),
        "covers_50": decoded.contains(truth, 0.5).mean(),
        "window_covers_90": best["coverage"],
        "log_density": decoded.log_prob(truth)[bins].mean(),
        "window_log_density": max(row["log_density"] for row in peers),
    }


def speed(name: str, repeats: int = 1) -> dict[str, Any]:
    """Seconds of recording for each second of work, with the held-out data repeated."""
    task = {"angle": head_direction, "position": linear_track}[name]()
    fitted, held = task.split()
    held = {key: np.concatenate([rows] * repeats) for key, rows in held.items()}
    fit, row = neuropyro.fit(task.model, fitted, progress=False), dict[str, Any](covariate=name, repeats=repeats)
    for label, nudge in (("cold", 0.0), ("warm", 1e-9), ("learnt", 0.0)):  # another estimate is learnt from anew
        fit.params["intercept"], start = fit.params["intercept"] + nudge, time.perf_counter()
        found = neuropyro.decode(fit, held, "x").mean
        row[label] = len(found) * float(task.model.dt) / (time.perf_counter() - start)
    return row


TASKS = {
    "heading, first half": head_direction,
    "position, even minutes": linear_track,
    "velocity": lambda: reaching(Tuning(points=10)),
    "heading, second half": lambda: head_direction("second half"),
    "heading, alternate minutes": lambda: head_direction("alternate minutes"),
    "heading, half the cells": lambda: head_direction(every=2),
    "position, odd minutes": lambda: linear_track("odd minutes"),
    "position, first half": lambda: linear_track("first half"),
    "position, half the cells": lambda: linear_track(every=2),
    "position, 200 ms": lambda: linear_track(dt=0.2),
    "position along x, 20 ms": lambda: linear_track(dt=0.02, axes=0),
    "velocity, a fifth of the cells": lambda: reaching(Tuning(points=10), 5),
    "velocity, linear": lambda: reaching(Linear()),
}


def run(quick: bool) -> None:
    tasks = {"position along x": lambda: linear_track(dt=0.2, axes=0)} if quick else TASKS
    show("Held-out behaviour", [{"task": name} | compared(task()) for name, task in tasks.items()])
    if not quick:
        sizes = itertools.product(("angle", "position"), (1, 10))
        show("Times real time", [isolated(speed, *size) for size in sizes])
