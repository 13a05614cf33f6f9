"""Recovering spike-time jitter (Paninski 2009, §7): in simulations, and in a grasshopper's auditory receptor."""

from typing import Any

import numpy as np

import neuropyro
from neuropyro.models import JitteredGLM, PoissonGLM

from .measure import save_figure, show

FILTER = 0.55 * np.sin(np.arange(20) / 2) * np.exp(-np.arange(20) / 8)
QUIET: Any = {"progress": False}


def simulated_row(jitter: float, seed: int, n_bins: int) -> dict[str, float]:
    """White noise in 1 ms bins, with 20,000 spikes in 200,000 of them."""
    rng = np.random.default_rng(seed)
    design = neuropyro.design.lagged(rng.normal(size=n_bins), len(FILTER))
    rate = np.exp(design @ FILTER)
    times = np.repeat(np.arange(n_bins), rng.poisson(0.1 * rate / rate.mean()))
    times = times + rng.random(len(times)) + jitter * rng.normal(size=len(times))
    data = {"design": design, "counts": np.histogram(times, n_bins, (0, n_bins))[0]}
    fit, plain = (neuropyro.fit(kind(1e-3), data, **QUIET).params for kind in (JitteredGLM, PoissonGLM))
    errors = [np.sum((params["weights"] - FILTER) ** 2) for params in (fit, plain)]
    return {"jitter": jitter, "seed": seed, "found": 1e3 * fit["jitter"], "error": errors[0], "plain error": errors[1]}


def grasshopper(number: int, added: float, dt: float = 5e-4) -> dict[str, Any]:
    """Fit the first 8 s and score the last 2, on the log amplitude through 20 splines over 20 ms."""
    files = neuropyro.datasets.load("grasshopper")
    times = neuropyro.io.read_spikes(files.files[f"grasshopper_spike_times{number}.txt"], rate=1e6)["time"].values
    times = np.sort(times + added * np.random.default_rng(number).normal(size=len(times)))
    counts = neuropyro.bin_spikes(times[(times >= 0) & (times < 10)], dt=dt, start=0, stop=10)
    stimulus = np.log(files[f"grasshopper_stimulus{number}"][:, 1]).reshape(len(counts), -1).mean(axis=1)
    basis = neuropyro.design.splines(40, 20)
    design = neuropyro.design.lagged((stimulus - stimulus.mean()) / stimulus.std(), 40, basis=basis)
    seen, held_out = ({"design": design[rows], "counts": counts[rows]} for rows in (slice(16_000), slice(16_000, None)))
    fit, plain = (neuropyro.fit(kind(dt), seen, **QUIET) for kind in (JitteredGLM, PoissonGLM))
    if added == 1e-3:
        save_figure(neuropyro.plot(fit), f"grasshopper_{number}")
    return {
        "file": number,
        "added (ms)": 1e3 * added,
        "jitter (ms)": 1e3 * fit.params["jitter"],
        "stderr": 1e3 * fit.stderr()["jitter"],
        "bits, jittered": neuropyro.bits_per_spike(fit, held_out),
        "bits, plain": neuropyro.bits_per_spike(plain, held_out),
        "rescaling p": neuropyro.time_rescaling(fit, held_out)["pvalue"][0],
    }


def run(quick: bool) -> None:
    seeds, n_bins = (1, 20_000) if quick else (3, 200_000)
    show("Simulations, in bins", [simulated_row(jitter, s, n_bins) for jitter in (0, 2, 3, 4, 5) for s in range(seeds)])
    rows = [grasshopper(number, added) for number in (1, 2)[: 2 - quick] for added in (0.0, 1e-3, 2e-3)]
    own = {row["file"]: row["jitter (ms)"] for row in rows if not row["added (ms)"]}
    show("Grasshopper", [row | {"expected": np.hypot(own[row["file"]], row["added (ms)"])} for row in rows])
