"""Timing, compile time and peak memory, measured the same way for the library and its peers."""

import inspect
import multiprocessing
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from neuropyro.results.containers import arviz

os.environ["NEUROPYRO_CACHE"] = "off"  # so that no benchmark is spared a compilation by an earlier run

_SCRIPT = """from __future__ import annotations
import pickle, sys, time
{source}
with open("arguments", "rb") as file:
    arguments = pickle.load(file)
result, answered = {name}(*arguments), time.time()
if sys.argv[1] == "twice":
    {name}(*arguments)
warm = time.time() - answered
import resource
{peak}
with open("outcome", "wb") as file:
    pickle.dump((answered, warm, _peak_bytes(), result), file)
"""


class Timed(NamedTuple):
    """A result, its wall time, and the part of that spent tracing and compiling."""

    result: Any
    seconds: float
    compile_seconds: float


def timed(function: Callable[[], Any]) -> Timed:
    """Run `function` once."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile"):
            spans.append((time.perf_counter() - seconds, time.perf_counter()))

    jax.monitoring.register_event_duration_secs_listener(listen)
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    seconds = time.perf_counter() - start
    jax.monitoring.unregister_event_duration_listener(listen)
    compiling, reached = 0.0, start
    for begin, end in sorted(spans):  # traces nest, so overlaps count once
        compiling, reached = compiling + max(end - max(begin, reached), 0.0), max(reached, end)
    return Timed(result, seconds, compiling)


def isolated(function: Callable[..., dict[str, Any]], *args: Any) -> dict[str, Any]:
    """Run `function` in a fresh process, and add that process's peak resident memory to its row."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def from_scratch(
    function: Callable[..., Any], *args: Any, jax_cache: bool = False, second: bool = True
) -> dict[str, Any]:
    """Time a user's script from the start of Python to its answer.

    Args:
        function: The script. Its source is run alone, so it imports all that it needs in its body. It must return
            what it computed, and not leave it to JAX to finish.
        args: Its arguments. They and its result are pickled, so keep them to NumPy's types and Python's.
        jax_cache: Whether to turn on JAX's persistent cache, as a peer's user could.
        second: False leaves out the second process, for a peer that keeps nothing between processes.

    Returns:
        The seconds of a first process with an empty cache (`cold`), of a second process (`second`) and of a second
        call in one process (`warm`); the first process's `peak_gb`; and its `result`.
    """
    script = _SCRIPT.format(
        source=inspect.getsource(function), name=function.__name__, peak=inspect.getsource(_peak_bytes)
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.py").write_text(script, "utf-8")
        Path(folder, "arguments").write_bytes(pickle.dumps(args))
        environment = with_empty_cache(folder, jax_cache)

        def process(calls: str) -> tuple[float, float, int, Any]:
            began = time.time()
            subprocess.run([sys.executable, "script.py", calls], cwd=folder, env=environment, check=True)
            answered, *rest = pickle.loads(Path(folder, "outcome").read_bytes())
            return answered - began, *rest

        cold, warm, peak, result = process("once" if second else "twice")
        later, warm = process("twice")[:2] if second else (cold, warm)
    return {"cold": cold, "second": later, "warm": warm, "peak_gb": peak / 1e9, "result": result}


def with_empty_cache(folder: str, jax_cache: bool = False) -> dict[str, str]:
    """The environment of a user who has run nothing yet, and whose caches are in `folder`."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_COMPILATION_CACHE")}
    if jax_cache:
        environment |= {
            "JAX_COMPILATION_CACHE_DIR": f"{folder}/jax-cache",
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
    return environment | {"NEUROPYRO_CACHE": f"{folder}/cache"}


def mixing(draws: dict[str, np.ndarray]) -> dict[str, float]:
    """The smallest bulk ESS and the largest R-hat of draws (chain, draw, ...)."""
    dataset = xr.Dataset({n: (("chain", "draw", n + "_"), np.reshape(d, (*d.shape[:2], -1))) for n, d in draws.items()})
    ess, rhat = arviz().ess(dataset), arviz().rhat(dataset)
    return {"ess": min(float(ess[n].min()) for n in draws), "r_hat": max(float(rhat[n].max()) for n in draws)}


def show(title: str, rows: Any) -> pd.DataFrame:
    """Print a table."""
    table = pd.DataFrame(rows)
    print(f"\n{title}\n{table.to_string(index=False, float_format=lambda x: f'{x:.4g}')}", flush=True)
    return table


def _with_peak(function: Callable[..., dict[str, Any]], *args: Any) -> dict[str, Any]:
    return function(*args) | {"peak_gb": _peak_bytes() / 1e9}


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status") as status:  # there, `ru_maxrss` starts at the parent's
        return 1024 * int(status.read().split("VmHWM:")[1].split()[0])


def best_of(function: Callable[[], Any], repeats: int = 7) -> dict[str, float]:
    """The shortest of several runs, and the compile time of a first one."""
    first = timed(function)
    return {"seconds": min(timed(function).seconds for _ in range(repeats)), "compile_s": first.compile_seconds}


def save_figure(figure: Any, name: str) -> None:
    """Write a figure under `experiments/figures`, which git ignores."""
    path = Path(__file__).parent / "figures" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote experiments/figures/{path.name}")
