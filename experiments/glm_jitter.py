"""Recovering spike-time jitter (Paninski 2009, §7): in simulations, and in a grasshopper's auditory receptor."""

import itertools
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


def grasshopper(number: int, added: float, seed: int = 0) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The first 8 s and the last 2, in 1 ms bins with 20 lags of the log amplitude, after adding jitter."""
    files = neuropyro.datasets.load("grasshopper")
    times = neuropyro.io.read_spikes(files.files[f"grasshopper_spike_times{number}.txt"], rate=1e6)["time"].values
    times = np.sort(times + added * np.random.default_rng(seed).normal(size=len(times)))
    counts = neuropyro.bin_spikes(times[(times >= 0) & (times < 10)], dt=1e-3, start=0, stop=10)
    stimulus = np.log(files[f"grasshopper_stimulus{number}"][:, 1]).reshape(len(counts), -1).mean(axis=1)
    design = neuropyro.design.lagged((stimulus - stimulus.mean()) / stimulus.std(), 20)
    return {"design": design[:8000], "counts": counts[:8000]}, {"design": design[8000:], "counts": counts[8000:]}


def recorded_row(number: int, link: str) -> dict[str, Any]:
    """Added jitter is found as the excess variance, either afresh or with the filter held at the original's."""
    seen, held_out = grasshopper(number, 0.0)
    fit, plain = (neuropyro.fit(kind(1e-3, link=link), seen, **QUIET) for kind in (JitteredGLM, PoissonGLM))
    save_figure(neuropyro.plot(fit), f"grasshopper_{number}_{link}")
    row = {"file": number, "link": link, "jitter (ms)": 1e3 * fit.params["jitter"]}
    row |= {"bits": neuropyro.bits_per_spike(fit, held_out), "plain bits": neuropyro.bits_per_spike(plain, held_out)}
    models = {"afresh": JitteredGLM(1e-3, link=link), "held": JitteredGLM(1e-3, fit.params["weights"], link=link)}
    for (name, model), added in itertools.product(models.items(), (1, 2)):
        found = [
            neuropyro.fit(model, grasshopper(number, 1e-3 * added, s)[0], **QUIET).params["jitter"] for s in range(3)
        ]
        row[f"+{added} ms, {name}"] = 1e3 * np.sqrt(max(np.mean(found) ** 2 - fit.params["jitter"] ** 2, 0))
    return row


def run(quick: bool) -> None:
    seeds, n_bins = (1, 20_000) if quick else (3, 200_000)
    show("Simulations, in bins", [simulated_row(jitter, s, n_bins) for jitter in (0, 2, 3, 4, 5) for s in range(seeds)])
    show("Grasshopper", [recorded_row(number, link) for number in (1, 2)[: 2 - quick] for link in ("exp", "softplus")])
