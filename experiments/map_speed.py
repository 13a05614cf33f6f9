"""The two low-rank kernels against NUTS with `CircularReparam`, at R = 5, coupling 5 and concentration 2.

Mixing is judged on each site's angle about its circular mean. NUTS spends half its run adapting, and the
kernels, which have nothing to adapt, a tenth on warm-up. Then the cost of a sweep by size, and a 512 × 512 map.
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer.reparam import CircularReparam

import neuropyro
from neuropyro.inference.program.unconstrained import wrap
from neuropyro.models import LowRankPotential, VonMisesMap
from neuropyro.results.posterior import circular_mean

from . import nuts
from .maps import error, noisy, one_pinwheel, pinwheel_map
from .measure import isolated, mixing, show, timed


def circular_mixing(draws: np.ndarray) -> dict[str, float]:
    return mixing({"phase": wrap(draws - circular_mean(draws, 2 * np.pi))})


def library(angles: np.ndarray, sampler: str, draws: int) -> dict[str, Any]:
    model = VonMisesMap(LowRankPotential(5, 5.0, sampler), 2.0)
    run = timed(
        lambda: neuropyro.sample(
            model, {"angles": angles}, draws=draws, warmup=draws // 10, diagnose=False, progress=False
        )
    )
    row = {"sampler": sampler, "compile_s": run.compile_seconds, "seconds": run.seconds - run.compile_seconds}
    return row | circular_mixing(run.result["posterior"]["phase"].values)


def peer(angles: np.ndarray, draws: int, sampler: str) -> dict[str, Any]:
    nuts.set_up()
    centres = 2 * np.pi * np.arange(6) / 6

    @numpyro.handlers.reparam(config={"phase": CircularReparam()})
    def program() -> None:
        phase = numpyro.sample("phase", dist.VonMises(angles, 2.0).to_event())  # the likelihood, as it is symmetric
        bumps = jnp.exp(
            5.0 * (jnp.cos(phase)[..., None] * np.cos(centres) + jnp.sin(phase)[..., None] * np.sin(centres))
        )
        edges = (bumps[1:] * bumps[:-1], bumps[:, 1:] * bumps[:, :-1])
        numpyro.factor("prior", sum(jnp.log(edge.sum(axis=-1)).sum() for edge in edges))

    start = numpyro.infer.init_to_value(values={"phase_unwrapped": angles})
    row, samples = nuts.sample(sampler, program, draws=draws, warmup=draws, start=start)
    return row | circular_mixing(samples["phase"])


def by_size(size: int, draws: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    truth, model = pinwheel_map(size, 40, rng), VonMisesMap(LowRankPotential(5, 5.0), 2.0)
    data = {"angles": noisy(truth, 2.0, rng)}
    run = timed(lambda: neuropyro.sample(model, data, draws=draws, warmup=draws // 10, progress=False))
    seconds, sweeps = run.seconds - run.compile_seconds, 4 * (draws + draws // 10)
    row = {
        "size": size,
        "draws": 4 * draws,
        "kept": run.result["posterior"]["phase"][..., 0, 0].size,
        "seconds": seconds,
    }
    row["error"] = error(neuropyro.phase_map(run.result)["mean"].values, truth)
    return row | {"ns_per_edge_and_sweep": 1e9 * seconds / sweeps / (2 * size * (size - 1))}


def run(quick: bool) -> None:
    size, draws, rng = (12, 50, np.random.default_rng(0)) if quick else (50, 1000, np.random.default_rng(0))
    for name, truth in {"one pinwheel": one_pinwheel(size), "many": pinwheel_map(size, 25, rng)}.items():
        angles = noisy(truth, 2.0, rng)
        rows = [isolated(library, angles, "edges", 2 * draws)]
        rows += [isolated(library, angles, "columns", draws // 4)] if name == "one pinwheel" else []
        rows += [isolated(peer, angles, draws // 2, sampler) for sampler in nuts.SAMPLERS]
        show(name, nuts.with_ratios(rows))
    show("By size", [isolated(by_size, side, 10 if quick else 60) for side in ((16, 32) if quick else (160, 512))])
