"""The main benchmarks' calls on JAX's default device, such as a GPU, and on the same machine's CPU."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import neuropyro
from neuropyro.models import BetaBinomialChain, CosinePotential, LatentDynamics, PoissonGLM, VonMisesMap

from . import chain_speed, gibbs_speed, glm_speed, latent_speed, switching_speed
from .measure import isolated, show, timed
from .simulations import shoham_mixture

_SHORT: dict[str, Any] = {"chains": 2, "draws": 250, "progress": False, "diagnose": False, "log_likelihood": False}

Call = Callable[[], float]
"""It returns one number of the result, which must agree between devices to within rounding or Monte Carlo error."""


def _fitting(model: Any, data: dict[str, Any]) -> Call:
    return lambda: neuropyro.fit(model, data, progress=False).log_likelihood


def _sampling(model: Any, data: dict[str, Any], **options: Any) -> Call:
    return lambda: float(neuropyro.sample(model, data, **_SHORT | options)["sample_stats"]["lp"].mean())


def _chain() -> Call:
    data = chain_speed.counts(10_000)
    return lambda: neuropyro.smooth(BetaBinomialChain(chain_speed.RANK), data).log_evidence


def _map() -> Call:
    rows, columns = np.indices((256, 256)) - 127.5
    angles = np.random.default_rng(0).vonmises(np.arctan2(rows, columns), 2.0)
    return _sampling(VonMisesMap(CosinePotential(3.0), concentration=2.0), {"angles": angles}, warmup=30, draws=120)


TASKS: dict[str, Callable[[], Call]] = {
    "fit a GLM, a million bins": lambda: _fitting(PoissonGLM(glm_speed.DT), glm_speed.simulated(10**6, 0.8)),
    "sample a GLM, 5,000 bins": lambda: _sampling(PoissonGLM(glm_speed.DT), glm_speed.simulated(5000, 0.8)),
    "sample a mixture, 1,000 events": lambda: _sampling(
        gibbs_speed.MODEL, {"features": shoham_mixture(np.random.default_rng(0), 5).features}
    ),
    "sample a 256 × 256 map": _map,
    "smooth a chain, 10,000 steps": _chain,
    "fit latent dynamics, 10,000 bins": lambda: _fitting(
        LatentDynamics(5, dt=latent_speed.DT), {"response": latent_speed.trials(10_000)[0]}
    ),
    "fit hidden states, 3,000 choices": lambda: _fitting(*switching_speed.simulated_choices(3000)),
}


def measure(task: str, platform: str) -> dict[str, Any]:
    os.environ["NEUROPYRO_CACHE"] = "off"
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    call = TASKS[task]()
    cold, warm = timed(call), timed(call)
    row = {"device": jax.devices()[0].device_kind, "cold_s": cold.seconds, "warm_s": warm.seconds}
    return row | {"result": f"{warm.result:.4f}"}


def run(quick: bool) -> None:
    for task in list(TASKS)[: 1 if quick else None]:
        show(task, [isolated(measure, task, platform) for platform in ("default", "cpu")])
