"""Sorters for cells whose spikes vary (Sahani 1999, §5.9–5.11), against the plain mixture."""

from typing import Any

import numpy as np

import neuropyro
from neuropyro.models import BurstSorter, HierarchicalSorter, MixedSorter, MixtureSorter, RefractorySorter
from neuropyro.models.sorting.views import hard_labels

from .bursting_cells import PEAKS, label_errors, simulate
from .measure import save_figure, show


def labels_of(model: Any, data: dict[str, Any], **options: Any) -> tuple[np.ndarray, neuropyro.Fit]:
    fit = neuropyro.fit(model, data, tol=1e-7, progress=False, **options)
    return hard_labels(fit.latents["label"], len(fit.params["center"])), fit


def bursts(seed: int, model: Any, longest: tuple[int, ...], name: str) -> dict[str, Any]:
    """The first 1200 events, so that every seed shares compiled code."""
    times, features, truth, _ = (column[:1200] for column in simulate(seed, 90.0, longest=longest))
    plain, _ = labels_of(MixtureSorter(), {"features": features}, score="bic")
    told, _ = labels_of(MixtureSorter(len(PEAKS)), {"features": features})
    found, fit = labels_of(model, {"times": times, "features": features})
    if seed == 0:
        save_figure(neuropyro.plot(fit), name)
    return {
        "seed": seed,
        "mixture_units": plain.max() + 1,
        "mixture": label_errors(plain, truth),
        "mixture_best_merged": label_errors(plain, truth, one_to_one=False),
        "mixture_told_3": label_errors(told, truth),
        "units": fit.model.size,
        "kinds": " ".join(sorted(fit.model.unit_kinds)),
        "errors": label_errors(found, truth),
    }


def bent(seed: int) -> dict[str, Any]:
    """Two clusters that are skewed and bent, and a round one."""
    rng = np.random.default_rng(seed)
    truth, along = rng.integers(3, size=1500), rng.gamma(2.0, 2.0, 1500)
    curve = (truth < 2)[:, None] * np.stack([along, 0.06 * along**2], axis=1)
    features = np.array([[0.0, 0.0], [-3.0, 8.0], [9.0, -5.0]])[truth] + curve + rng.normal(size=(1500, 2))
    plain, _ = labels_of(MixtureSorter(), {"features": features}, score="bic")
    found, fit = labels_of(HierarchicalSorter(), {"features": features})
    if seed == 0:
        save_figure(neuropyro.plot(fit), "bent_clusters")
    errors = {"mixture": label_errors(plain, truth), "units": fit.model.size, "errors": label_errors(found, truth)}
    return {"seed": seed, "mixture_units": plain.max() + 1} | errors


def close_pairs(seed: int) -> dict[str, Any]:
    """Two like cells at 60 Hz, each silent for 3 ms after a spike."""
    rng = np.random.default_rng(seed)
    trains = np.cumsum(0.003 + rng.exponential(1 / 60, (2, 1200)), axis=1).ravel()
    order = np.argsort(trains)[:2000]
    times, truth = trains[order], order // 1200
    features = 3.0 * truth[:, None] * [1, 0] + rng.normal(size=(2000, 2))
    crowded = np.minimum(np.diff(times, prepend=-1), np.diff(times, append=np.inf)) < 0.003
    plain, _ = labels_of(MixtureSorter(2), {"features": features})
    found, _ = labels_of(RefractorySorter(2, refractory=0.003), {"times": times, "features": features})
    errors = {
        "mixture": label_errors(plain[crowded], truth[crowded]),
        "errors": label_errors(found[crowded], truth[crowded]),
    }
    return {"seed": seed, "crowded": crowded.mean()} | errors


def run(quick: bool) -> None:
    seeds = range(1 if quick else 10)
    tables = {
        "BurstSorter on three bursting cells": lambda seed: bursts(seed, BurstSorter(), (5,), "bursting_cells"),
        "MixedSorter, where the second does not burst": lambda seed: bursts(
            seed, MixedSorter(), (5, 1, 4), "mixed_cells"
        ),
        "HierarchicalSorter on bent clusters": bent,
        "RefractorySorter, on spikes within 3 ms of another": close_pairs,
    }
    for title, row in tables.items():
        print(show(title, map(row, seeds)).drop(columns="seed").mean(numeric_only=True).round(4).to_dict())
