"""Predicting hidden units of motor cortex from the others, which is known as co-smoothing.

The units above 1 Hz are fitted on the first 12,000 bins. In the rest, every fourth is hidden.
"""

from typing import Any

import numpy as np
from scipy import ndimage, stats

import neuropyro
from neuropyro.models import LatentDynamics, PoissonGLM

from .measure import save_figure, show, timed

DT = 0.05
QUIET: Any = {"progress": False}


def bits_per_spike(counts: np.ndarray, rates: np.ndarray) -> float:
    """Over each unit's mean rate in these very counts."""
    gain = stats.poisson.logpmf(counts, DT * rates) - stats.poisson.logpmf(counts, counts.mean(axis=0))
    return gain.sum() / counts.sum() / np.log(2)


def by_components(counts: np.ndarray, hidden: np.ndarray, split: int, width: float) -> np.ndarray:
    """Smoothing over `width` bins, 16 principal components, and Poisson regression."""
    smooth = ndimage.gaussian_filter1d(counts[:, ~hidden], width, axis=0)
    smooth -= smooth[:split].mean(axis=0)
    design = smooth @ np.linalg.eigh(np.cov(smooth[:split].T))[1][:, -16:]
    fit = neuropyro.fit(PoissonGLM(DT), {"design": design[:split], "counts": counts[:split, hidden]}, **QUIET)
    return np.exp(fit.params["intercept"] + design[split:] @ fit.params["weights"].T)


def run(quick: bool) -> None:
    counts = neuropyro.datasets.load("m1-stevenson")["StevensonV2"]["spikes"].T.astype(float)
    counts, split = counts[:, counts.mean(axis=0) > DT], 12_000
    if quick:
        counts, split = counts[:1500, :32], 1000
    hidden = np.arange(counts.shape[1]) % 4 == 0
    model = LatentDynamics(2 if quick else None, dt=DT)
    fit, seconds, _ = timed(lambda: neuropyro.fit(model, {"response": counts[:split]}, **QUIET))
    path = neuropyro.predict(fit, {"response": np.where(hidden, np.nan, counts[split:])}, draws=1)
    rates = {
        f"LatentDynamics, {fit.model.n_latents} latents, fitted in {seconds:.0f} s": path["rate"].values[:, hidden]
    }
    rates |= {f"components, smoothed over {w} bins": by_components(counts, hidden, split, w) for w in (1, 2, 4)}
    rows = [{"method": name, "bits": bits_per_spike(counts[split:, hidden], own)} for name, own in rates.items()]
    show("Bits for each spike of the hidden units", rows)
    save_figure(neuropyro.plot(fit), "latent_cortex")
