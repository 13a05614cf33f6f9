"""`LatentDynamics` against Elephant's GPFA (Yu et al. 2009), on the same simulated trials of 100 neurons.

GPFA gets counts that are already binned, and its own default settings. Each fit runs in a fresh process.
"""

import contextlib
import io
from typing import Any

import numpy as np
from scipy.signal import lfilter

import neuropyro
from neuropyro.models import LatentDynamics

from .measure import isolated, show, timed

DT, NEURONS, TRIAL = 0.02, 100, 100
TIMESCALES = np.array([1.0, 0.5, 0.25, 0.12, 0.06])


def trials(bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Counts (bins, neurons) at about 10 Hz, and their latents."""
    rng, decays = np.random.default_rng(0), np.exp(-DT / TIMESCALES)
    loading, intercept = rng.normal(0, 0.3, (NEURONS, len(decays))), rng.normal(2.0, 0.5, NEURONS)
    new = rng.normal(size=(len(decays), bins // TRIAL, TRIAL))
    new[..., 1:] *= np.sqrt(1 - decays**2)[:, None, None]
    latent = np.stack([lfilter([1], [1, -a], own).ravel() for a, own in zip(decays, new, strict=True)], axis=1)
    return rng.poisson(DT * np.exp(intercept + latent @ loading.T)), latent


def explained(truth: np.ndarray, found: np.ndarray) -> float:
    """The share of the true latents' variance that a linear map of those found explains."""
    return 1 - np.linalg.lstsq(np.c_[found, np.ones(len(found))], truth)[1].sum() / truth.var(axis=0).sum() / len(truth)


def ours(bins: int) -> dict[str, Any]:
    counts, latent = trials(bins)
    model, data = LatentDynamics(len(TIMESCALES), dt=DT), {"response": counts, "trial": np.arange(bins) // TRIAL}
    cold, warm = (timed(lambda: neuropyro.fit(model, data, progress=False)) for _ in range(2))
    row = {"method": "LatentDynamics", "bins": bins, "cold_s": cold.seconds, "warm_s": warm.seconds}
    return row | {"explained": explained(latent, warm.result.latents["latent"])}


def gpfa(bins: int) -> dict[str, Any]:
    from elephant.gpfa import gpfa_core

    counts, latent = trials(bins)
    rows = [(TRIAL, np.sqrt(own).T) for own in counts.reshape(-1, TRIAL, NEURONS)]
    sequences = np.array(rows, dtype=[("T", int), ("y", "O")])

    def fit() -> np.ndarray:
        params = gpfa_core.fit(sequences, x_dim=len(TIMESCALES), bin_width=1e3 * DT)[0]
        return np.hstack(list(gpfa_core.exact_inference_with_ll(sequences, params)[0]["latent_variable"])).T

    with contextlib.redirect_stdout(io.StringIO()):
        found, seconds, _ = timed(fit)  # it compiles nothing
    return {"method": "GPFA", "bins": bins, "cold_s": seconds, "warm_s": seconds, "explained": explained(latent, found)}


def run(quick: bool) -> None:
    jobs = [(ours, 1000)] if quick else [(fit, bins) for bins in (10_000, 100_000) for fit in (ours, gpfa)]
    show("Five latents of 100 neurons", [isolated(*job) for job in jobs])
