"""The default call of `sample` on sparse regressions, against the best NUTS on the same posterior.

The peers are hand-written and use four chains on all cores. The horseshoe's is non-centred NUTS. The
spike-and-slab's is `DiscreteHMCGibbs(NUTS, modified=True)`.
"""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

import neuropyro
from neuropyro import models

from . import nuts
from .measure import isolated, mixing, show, timed

N_TRUE = 10


def simulated(n: int, p: int, correlation: float, seed: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Predictors that follow an autoregression across columns, ten weights of size 0.5 to 2, and unit noise."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(n, p))
    for column in range(1, p):
        design[:, column] = correlation * design[:, column - 1] + np.sqrt(1 - correlation**2) * design[:, column]
    weights = np.zeros(p)
    weights[rng.choice(p, N_TRUE, replace=False)] = rng.choice([-1, 1], N_TRUE) * rng.uniform(0.5, 2, N_TRUE)
    return {"design": design, "response": design @ weights + rng.normal(size=n)}, weights


def horseshoe_program(design: np.ndarray, response: np.ndarray) -> None:
    scale = numpyro.sample("weights_scale", dist.HalfCauchy(1.0))
    with numpyro.plate("predictor", design.shape[1]):
        local, unit = numpyro.sample("local", dist.HalfCauchy(1.0)), numpyro.sample("unit", dist.Normal())
    weights = numpyro.deterministic("weights", scale * local * unit)
    numpyro.sample(
        "response", dist.Normal(design @ weights, numpyro.sample("noise", dist.HalfNormal(2.0))), obs=response
    )


def slab_program(design: np.ndarray, response: np.ndarray) -> None:
    with numpyro.plate("predictor", design.shape[1]):
        included = numpyro.sample("included", dist.Bernoulli(N_TRUE / design.shape[1]))
        weights = numpyro.deterministic("weights", included * numpyro.sample("slab", dist.Normal()))
    numpyro.sample(
        "response", dist.Normal(design @ weights, numpyro.sample("noise", dist.HalfNormal(2.0))), obs=response
    )


def library(kind: str, data: dict[str, np.ndarray], draws: int, repeat: bool = True) -> dict[str, Any]:
    inclusion = N_TRUE / data["design"].shape[1]
    prior = models.Horseshoe(dist.HalfCauchy(1.0)) if kind == "horseshoe" else models.SpikeAndSlab(inclusion, 1.0)
    model = models.SparseRegression(prior, dist.HalfNormal(2.0), 0.0)
    first = timed(lambda: neuropyro.sample(model, data, draws=draws, warmup=draws, progress=False))
    last = timed(lambda: neuropyro.sample(model, data, draws=draws, warmup=draws, progress=False)) if repeat else first
    posterior = last.result["posterior"]
    kept = {name: posterior[name].values for name in ("weights", "weights_scale") if name in posterior}
    seconds = last.seconds - last.compile_seconds
    return {"sampler": "neuropyro", "seconds": seconds, "compile_s": first.compile_seconds, "draws": kept}


def peer(kind: str, data: dict[str, np.ndarray], draws: int, sampler: str) -> dict[str, Any]:
    nuts.set_up()
    if kind == "horseshoe":
        row, samples = nuts.sample(sampler, lambda: horseshoe_program(**data), draws=draws, warmup=draws)
        return row | {"draws": {name: samples[name] for name in ("weights", "weights_scale") if name in samples}}
    kernel = DiscreteHMCGibbs(NUTS(slab_program), modified=True)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, num_chains=4, progress_bar=False)

    def call() -> Any:
        mcmc.run(jax.random.key(0), **data)
        return mcmc.get_samples(group_by_chain=True)

    samples, seconds, compiling = timed(call)
    kept = {name: np.asarray(samples[name]) for name in ("weights", "weights_scale") if name in samples}
    return {"sampler": type(kernel).__name__, "seconds": seconds - compiling, "compile_s": compiling, "draws": kept}


def compare(kind: str, n: int, p: int, correlation: float, seed: int, draws: int, peer_draws: int) -> None:
    """Score the true weights, with the global scale or with the weights whose inclusion is in doubt."""
    data, truth = simulated(n, p, correlation, seed)
    samplers = nuts.SAMPLERS if kind == "horseshoe" else ["NumPyro"]  # the others take no discrete site
    rows = [isolated(library, kind, data, draws), *(isolated(peer, kind, data, peer_draws, name) for name in samplers)]
    included = np.mean(rows[0]["draws"]["weights"] != 0, axis=(0, 1))
    scored = (truth != 0) | ((included > 0.1) & (included < 0.9))
    for row in rows:
        kept = row.pop("draws")
        row |= mixing(kept | {"weights": kept["weights"][..., scored]})
    show(f"{kind}, n = {n:,}, p = {p:,}, correlation {correlation}, seed {seed}", nuts.with_ratios(rows))


def run(quick: bool) -> None:
    if quick:
        compare("horseshoe", 50, 100, 0.0, 0, 100, 100)
        compare("spike-and-slab", 30, 40, 0.9, 0, 100, 100)
        return
    for correlation, seed in [(0.9, 0), (0.9, 1), (0.9, 2), (0.8, 1), (0.5, 0)]:
        compare("spike-and-slab", 100, 200, correlation, seed, 1000, 1000)
    compare("horseshoe", 200, 1000, 0.0, 0, 1000, 1000)
