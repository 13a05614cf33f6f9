"""On-line EM (Sahani 1999, §5.12): one pass against batch EM, and forgetting against a static fit under drift."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import neuropyro
from neuropyro.models import BurstSorter, MixtureSorter
from neuropyro.models.sorting.views import hard_labels
from neuropyro.plotting import colour

from .bursting_cells import PEAKS, label_errors, simulate
from .measure import save_figure, show

BATCH = 200


def clusters(seed: int, n_events: int, apart: float, drift: float) -> tuple[dict[str, Any], np.ndarray]:
    """Four units in a row, at 200 Hz in all. They move along it by `drift` sd."""
    rng = np.random.default_rng(seed)
    truth = rng.choice(4, n_events, p=[0.4, 0.3, 0.2, 0.1])
    features = rng.normal(size=(n_events, 4))
    features[:, 0] += apart * truth + np.linspace(0, drift, n_events)
    return {"times": np.cumsum(rng.exponential(1 / 200, n_events)), "features": features}, truth


def bursting(seed: int, n_events: int, drift: float) -> tuple[dict[str, Any], np.ndarray]:
    times, features, truth, _ = (column[:n_events] for column in simulate(seed, n_events / 20))
    towards = (PEAKS[0] - PEAKS[1]) / np.linalg.norm(PEAKS[0] - PEAKS[1])
    return {"times": times, "features": features + np.linspace(0, drift, n_events)[:, None] * towards}, truth


def compared(model: Any, data: dict[str, Any], truth: np.ndarray, memory: float | None) -> dict[str, np.ndarray]:
    """Every event's label by each method. A stream starts from a fit to the first tenth."""
    whole = {name: values for name, values in data.items() if name in model.dims}
    batch = neuropyro.fit(model, whole, tol=1e-7, progress=False)
    first = neuropyro.fit(model, {name: values[: len(truth) // 10] for name, values in whole.items()}, progress=False)
    found = {"batch": hard_labels(batch.latents["label"], model.n_units)}
    if memory is None:  # to tell a poor start from a poor pass
        resumed = neuropyro.fit(first.model, whole, init=first.params, tol=1e-7, progress=False)
        found["batch from the first fit"] = hard_labels(resumed.latents["label"], model.n_units)
    options: dict[str, Any] = {"first fit held": {"learn": False}, "on-line": {}}
    for name, settings in (options | ({"forgetting": {"memory": memory}} if memory else {})).items():
        stream, starts = neuropyro.Stream(first, **settings), range(0, len(truth), BATCH)
        parts = [stream.update(data["features"][at : at + BATCH], data["times"][at : at + BATCH]) for at in starts]
        found[name] = np.concatenate([part.labels for part in (*parts, stream.flush())])
    return found


def run(quick: bool) -> None:
    size, seeds = (4000, range(1)) if quick else (20_000, range(10))
    cases = {
        "Stationary clusters 4 sd apart": (MixtureSorter(4), lambda seed: clusters(seed, size, 4.0, 0.0), None),
        "Stationary clusters 3 sd apart": (MixtureSorter(4), lambda seed: clusters(seed, size, 3.0, 0.0), None),
        "Clusters 6 sd apart that drift by 5": (MixtureSorter(4), lambda seed: clusters(seed, size, 6.0, 5.0), 5.0),
        "Stationary bursting cells": (BurstSorter(3), lambda seed: bursting(seed, size // 4, 0.0), None),
        "Bursting cells that drift by 5 sd": (BurstSorter(3), lambda seed: bursting(seed, size // 4, 5.0), 15.0),
    }
    for title, (model, make, memory) in cases.items():
        rows = []
        for seed in seeds:
            data, truth = make(seed)
            found = compared(model, data, truth, memory)
            rows.append({"seed": seed} | {name: label_errors(labels, truth) for name, labels in found.items()})
            if memory and seed == 0 and model.n_units == 4:
                draw(data, found)
        print(show(f"{title}: wrong labels", rows).drop(columns="seed").mean().round(4).to_dict())


def draw(data: dict[str, Any], found: dict[str, np.ndarray]) -> None:
    figure, row = plt.subplots(1, len(found), figsize=(13, 3.4), sharey=True, layout="constrained")
    for axes, (name, labels) in zip(row, found.items(), strict=True):
        axes.scatter(data["times"], data["features"][:, 0], 1, [colour(label) for label in labels], linewidths=0)
        axes.set(title=name, xlabel="time (s)")
    row[0].set_ylabel("feature 0 (noise sd)")
    save_figure(figure, "online_drift")
