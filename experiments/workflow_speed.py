"""`calibrate` against a loop of NumPyro's NUTS.

The peer keeps one `MCMC` object with `jit_model_args`, and draws until its mean ESS is the library's. Without a
progress bar NumPyro compiles again for each run and never frees the code, so that loop is timed on a tenth of the
data sets and scaled. With a bar it compiles once, and takes each step from Python.
"""

import io
import sys
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

from neuropyro import calibrate  # loaded on first use otherwise, which would be timed

from .measure import isolated, show, timed

WARMUP = 300


def regression(design: np.ndarray, response: np.ndarray) -> None:
    weights = numpyro.sample("weights", dist.Normal().expand(design.shape[1:]))
    numpyro.sample(
        "response", dist.Normal(design @ weights, numpyro.sample("noise", dist.LogNormal(0.0, 0.5))), obs=response
    )


def library(design: np.ndarray, count: int) -> dict[str, Any]:
    data = {"design": design, "response": np.full(len(design), np.nan)}
    run = timed(lambda: calibrate(regression, data, datasets=count, warmup=WARMUP, progress=False))
    ess = run.result.table["ess"].drop("log likelihood").min()
    return {"method": "calibrate", "seconds": run.seconds, "compile_s": run.compile_seconds, "ess": ess}


def peer(design: np.ndarray, count: int, draws: int, bar: bool) -> dict[str, Any]:
    numpyro.enable_x64()
    sys.stderr = io.StringIO()  # drawing the bar on a terminal would only slow the peer
    mcmc = MCMC(NUTS(regression), num_warmup=WARMUP, num_samples=draws, progress_bar=bar, jit_model_args=True)
    rng = np.random.default_rng(0)

    def one(seed: int) -> np.ndarray:
        response = design @ rng.normal(size=design.shape[1]) + rng.lognormal(0, 0.5) * rng.normal(size=len(design))
        mcmc.run(jax.random.key(seed), design, response)
        return np.column_stack(list(mcmc.get_samples().values()))

    first, rest = timed(lambda: one(0)), timed(lambda: [one(seed) for seed in range(1, count if bar else count // 10)])
    scale = (count - 1) / len(rest.result)
    return {
        "method": "NUTS loop" + ", with a bar" * bar,
        "seconds": first.seconds + scale * rest.seconds,
        "compile_s": first.compile_seconds + scale * rest.compile_seconds,
        "ess": np.mean([effective_sample_size(each[None]) for each in rest.result], axis=0).min(),
    }


def run(quick: bool) -> None:
    design, count = np.random.default_rng(0).normal(size=(50, 5)), 20 if quick else 200
    ours = isolated(library, design, count)
    draws = int(100 * ours["ess"] / isolated(peer, design, 20, 100, True)["ess"])
    rows = [ours, isolated(peer, design, count, draws, False), isolated(peer, design, count, draws, True)]
    for row in rows:
        row["ratio"] = (row["seconds"] - row["compile_s"]) / (ours["seconds"] - ours["compile_s"])
        row["ratio_with_compiling"] = row["seconds"] / ours["seconds"]
    show(f"{count} regressions of 50 points on 5 predictors", rows)
