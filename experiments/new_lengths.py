"""What a new length costs beside a repeat, and the compiling and memory of a loop over 200 units."""

import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import neuropyro
from neuropyro import models

from .measure import isolated, show

Call = Callable[[], Any]
QUIET = {"progress": False}


def glm_data(length: int) -> dict[str, np.ndarray]:
    """A neuron that follows a sound and a heading."""
    rng = np.random.default_rng(length)
    sound, heading = rng.normal(size=length), np.cumsum(rng.normal(0, 0.3, length)) % (2 * np.pi)
    drive = np.convolve(sound, 0.3 * np.sin(np.arange(10) / 3))[:length] + 0.5 * np.cos(heading)
    return {"sound": sound, "heading": heading, "response": rng.poisson(0.2 * np.exp(drive))}


def design_data(length: int) -> dict[str, np.ndarray]:
    """A neuron with 20 covariates."""
    rng = np.random.default_rng(length)
    design = rng.normal(size=(length, 20))
    return {"design": design, "counts": rng.poisson(0.2 * np.exp(design @ (0.2 * np.sin(np.arange(20)))))}


def mixture_data(length: int) -> dict[str, np.ndarray]:
    """The first events of one long recording of three units, so that the search is as hard at each length."""
    rng = np.random.default_rng(0)
    return {"features": (7 * np.eye(3)[np.arange(20 * 3000) % 3] + rng.standard_t(8, (20 * 3000, 3)))[:length]}


def chain_data(length: int) -> dict[str, Any]:
    """The first steps of a probability that swings slowly."""
    successes = np.random.default_rng(0).binomial(5, 0.5 + 0.4 * np.sin(np.arange(20 * 1000) / 20))
    return {"successes": successes[:length], "trials": 5}


def rate_data(length: int) -> dict[str, Any]:
    """The first steps of a rate that does."""
    return {"counts": np.random.default_rng(0).poisson(2 + np.sin(np.arange(20 * 1000) / 20))[:length]}


def spike_trains(length: int) -> list[np.ndarray]:
    """Twenty trials of `length` milliseconds."""
    trains = np.sort(np.random.default_rng(0).uniform(0, 20, (20, 600)), axis=1)
    return [train[train < length / 1000] for train in trains]


TERMS = {"sound": models.Filter(10), "heading": models.Tuning(2 * np.pi, points=24), "history": models.History(8)}
GLM, POISSON = models.GLM(TERMS, dt=0.01), models.PoissonGLM(dt=0.01)

short_sample = functools.partial(neuropyro.sample, chains=2, draws=250, warmup=250)
"""An eighth of the default work, beside which any compiling would show more."""


def on(verb: Any, model: Any, make: Callable[[int], Any]) -> Callable[[int], Call]:
    """A verb of a model, on the data of each length."""
    return lambda length: functools.partial(verb, model, make(length), **QUIET)


def after_fit(verb: Any, model: Any, make: Callable[[int], Any]) -> Callable[[int], Call]:
    """A verb of a fit. Both the fitted and the new data have the new length."""
    return lambda length: functools.partial(verb, neuropyro.fit(model, make(length), **QUIET), make(length + 1))


CASES: dict[str, tuple[int, Callable[[int], Call]]] = {
    "GLM fit": (5000, on(neuropyro.fit, GLM, glm_data)),
    "GLM sample": (5000, on(short_sample, GLM, glm_data)),
    "GLM predict": (5000, after_fit(neuropyro.predict, GLM, glm_data)),
    "GLM score": (5000, after_fit(neuropyro.score, GLM, glm_data)),
    "PoissonGLM fit": (5000, on(neuropyro.fit, POISSON, design_data)),
    "PoissonGLM sample": (5000, on(short_sample, POISSON, design_data)),
    "PoissonGLM predict": (5000, after_fit(neuropyro.predict, POISSON, design_data)),
    "PoissonGLM score": (5000, after_fit(neuropyro.score, POISSON, design_data)),
    "mixture fit, size given": (3000, on(neuropyro.fit, models.MixtureSorter(3), mixture_data)),
    "mixture fit, size chosen": (3000, on(neuropyro.fit, models.MixtureSorter(), mixture_data)),
    "mixture sample": (3000, on(short_sample, models.MixtureSorter(3), mixture_data)),
    "chain smooth": (1000, on(neuropyro.smooth, models.BetaBinomialChain(50), chain_data)),
    "chain fit": (1000, on(neuropyro.fit, models.GammaPoissonChain(40, coupling=10.0), rate_data)),
    "chain sample": (1000, on(short_sample, models.BetaBinomialChain(50), chain_data)),
    "smooth_rate": (1000, lambda length: functools.partial(neuropyro.smooth_rate, spike_trains(length), **QUIET)),
}


def counted(call: Call) -> tuple[float, int]:
    """The seconds that a call takes, and the number of functions that it compiles."""
    names: list[str] = []

    def listen(event: str, _: float, **details: Any) -> None:
        names.extend([details["fun_name"]] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    began = time.perf_counter()
    call()
    seconds = time.perf_counter() - began
    jax.monitoring.unregister_event_duration_listener(listen)
    return seconds, len(names)


def ratios(name: str, scale: int, n_lengths: int) -> dict[str, Any]:
    """Each length within 1% of the first, run once and then again."""
    length, prepared = scale * CASES[name][0], CASES[name][1]
    first = counted(prepared(length))[0]
    lengths = np.round(length * (1 + np.linspace(-0.01, 0.01, n_lengths))).astype(int).tolist()
    new, repeat = np.array([[counted(call), counted(call)] for call in map(prepared, lengths)]).swapaxes(0, 1)
    times = {"first_s": first, "new_s": np.median(new[:, 0]), "repeat_s": np.median(repeat[:, 0])}
    ratio = np.median(new[:, 0] / repeat[:, 0])
    return {"work": name, "length": length, **times, "ratio": ratio, "compiled": int(new[:, 1].sum())}


def loop(name: str, n_units: int) -> dict[str, Any]:
    """Units whose lengths range from half the usual one to one and a half times it, in a random order."""
    length, prepared = CASES[name]
    lengths = np.random.default_rng(0).choice(np.arange(length // 2, 3 * length // 2), n_units, replace=False)
    rows = []
    for each in lengths.tolist():
        rows.append((counted(prepared(each))[1], _resident_mb()))
    compiled, memory = np.array(rows).T
    found = {"work": name, "units": n_units, "that_compiled": np.count_nonzero(compiled)}
    return found | {"mb_halfway": memory[n_units // 2], "mb_at_end": memory[-1]}


def _resident_mb() -> float:
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmRSS:")[1].split()[0]) / 1000 if status.exists() else np.nan


def run(quick: bool) -> None:
    """Print the tables."""
    warnings.simplefilter("ignore", neuropyro.NeuropyroWarning)
    names = [name for name in CASES if not quick or name.startswith("chain s")]
    for scale in (1,) if quick else (1, 10):
        show("A new length within 1% of one already run", [ratios(name, scale, 2 if quick else 4) for name in names])
    loops = ["chain smooth"] if quick else ["GLM fit", "PoissonGLM fit", "mixture fit, size given", "chain smooth"]
    show("Units of different lengths in a loop", [isolated(loop, name, 20 if quick else 200) for name in loops])
