"""Sorting with tuning against sorting first and fitting after (Paninski 2009, §6), on two overlapping clusters."""

import numpy as np
import pandas as pd

import neuropyro
from neuropyro.models import MixtureSorter, PoissonGLM, TunedSorter

from .measure import save_figure, show

DT, N_BINS, N_EVENTS = 0.02, 8000, 2000


def trial(separation: float, seed: int) -> dict[str, float]:
    """Two cosine-tuned units that prefer directions 120° apart."""
    rng, preferred = np.random.default_rng(seed), np.array([0.0, 2 * np.pi / 3])
    weights, angle = 1.2 * np.column_stack([np.cos(preferred), np.sin(preferred)]), rng.uniform(0, 2 * np.pi, N_BINS)
    design = np.column_stack([np.cos(angle), np.sin(angle)])
    rates = np.exp(design @ weights.T).ravel()
    bins, unit = np.divmod(np.sort(rng.choice(len(rates), N_EVENTS, p=rates / rates.sum())), 2)
    features = rng.normal(size=(N_EVENTS, 2)) + np.outer(unit, [separation, 0.0])
    data = {"times": DT * (bins + rng.random(N_EVENTS)), "features": features, "design": design}

    tuned = neuropyro.fit(TunedSorter(DT, 2), data, progress=False)
    first = (
        neuropyro.fit(MixtureSorter(2), {"features": features}, progress=False).latents["label"][:, :2].argmax(axis=1)
    )
    after = neuropyro.fit(PoissonGLM(DT), tuned.model.binned(data, np.eye(2)[first]), progress=False)
    if (separation, seed) == (2.0, 0):
        save_figure(neuropyro.plot(tuned), "tuned_sorting")
    row = {"separation": separation}
    for name, label, fit in (("tuned", tuned.latents["label"][:, :2].argmax(axis=1), tuned), ("after", first, after)):
        order = np.array([0, 1] if np.mean(label == unit) > 0.5 else [1, 0])
        row[f"errors, {name}"] = np.mean(order[label] != unit)
        row[f"depth, {name}"] = np.linalg.norm(fit.params["weights"], axis=1).mean() / 1.2
    return row


def run(quick: bool) -> None:
    rows = pd.DataFrame(
        [trial(separation, seed) for separation in (1.0, 2.0, 3.0) for seed in range(1 if quick else 8)]
    )
    show("Label errors, and tuning depth over the true one", rows.groupby("separation").mean().reset_index())
