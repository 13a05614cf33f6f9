"""NUTS on a NumPyro program by NumPyro, BlackJAX and nutpie: the peers of every sampling benchmark.

Which is the fastest depends on the program. nutpie adapts in the fewest gradients but calls each from Python, and the
other two run whole chains as compiled code. So a benchmark runs them all, and its ratio is against the best.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, init_to_uniform
from numpyro.infer.util import initialize_model

from neuropyro.inference.numerics.runtime import usable_cores

from .measure import timed

SAMPLERS = ("NumPyro", "BlackJAX", "nutpie")

Chains = Callable[[], Any]


def set_up(chains: int = 4) -> None:
    """Turn on float64, and a device for each of NumPyro's chains. Call it first, in an `isolated` process."""
    numpyro.set_host_device_count(chains)
    numpyro.enable_x64()


def sample(
    sampler: str,
    program: Callable[[], Any],
    *,
    draws: int,
    warmup: int,
    chains: int = 4,
    dense: bool = False,
    start: Any = init_to_uniform,
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Run one of `SAMPLERS` on all cores.

    Args:
        sampler: Its name.
        program: A NumPyro function of no arguments.
        draws, warmup, chains: As for `neuropyro.sample`.
        dense: Whether the mass matrix is dense. nutpie's is then diagonal plus low-rank.
        start: One of NumPyro's `init_to_...` strategies.

    Returns:
        A row with the `sampler`, its `seconds` without compiling and its `compile_s`; and the draws by site, as
        (chain, draw, ...), deterministic sites included.
    """
    name = f"{sampler} NUTS{', dense' * dense}"
    if sampler == "NumPyro":
        kernel = NUTS(program, init_strategy=start, dense_mass=dense)
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, num_chains=chains, progress_bar=False)
        found, seconds, compiling = timed(lambda: (mcmc.run(jax.random.key(0)), mcmc.get_samples(True))[1])
        return {"sampler": name, "seconds": seconds - compiling, "compile_s": compiling}, jax.device_get(found)

    began = time.perf_counter()
    model = initialize_model(jax.random.split(jax.random.key(0), chains), program, init_strategy=start)
    positions = [ravel_pytree({n: z[chain] for n, z in model.param_info.z.items()}) for chain in range(chains)]
    points, unravel = np.array([point for point, _ in positions]), positions[0][1]
    prepare = {"BlackJAX": _blackjax, "nutpie": _nutpie}[sampler]
    run = prepare(lambda point: -model.potential_fn(unravel(point)), points, draws, warmup, dense)
    compiling, (found, seconds, _) = time.perf_counter() - began, timed(run)
    sites = jax.jit(jax.vmap(jax.vmap(lambda point: model.postprocess_fn(unravel(point)))))(found)
    return {"sampler": name, "seconds": seconds, "compile_s": compiling}, jax.device_get(sites)


def with_ratios(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each row with its ESS a second, and the ratio of that to the best peer's, which is any row of NUTS or HMC."""
    rows = [row | {"ess_per_s": row["ess"] / row["seconds"]} for row in rows]
    best = np.nanmax([row["ess_per_s"] for row in rows if "NUTS" in row["sampler"] or "HMC" in row["sampler"]])
    return [row | {"ratio": row["ess_per_s"] / best} for row in rows]


def _blackjax(log_density: Any, points: np.ndarray, draws: int, warmup: int, dense: bool) -> Chains:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    def chain(key: jax.Array, point: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, is_mass_matrix_diagonal=not dense, adaptation_info_fn=get_filter_adapt_info_fn()
        )
        (state, tuning), _ = adaptation.run(first, point, warmup)
        step = blackjax.nuts(log_density, **tuning).step

        def draw(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            state, _ = step(key, state)
            return state, state.position

        return jax.lax.scan(draw, state, jax.random.split(second, draws))[1]

    keys = list(jax.random.split(jax.random.key(1), len(points)))
    compiled = jax.jit(chain).lower(keys[0], points[0]).compile()

    def run() -> np.ndarray:
        with ThreadPoolExecutor(usable_cores()) as pool:
            return np.array(list(pool.map(lambda key, point: np.asarray(compiled(key, point)), keys, points)))

    return run


def _nutpie(log_density: Any, points: np.ndarray, draws: int, warmup: int, dense: bool) -> Chains:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    compiled = jax.jit(jax.value_and_grad(log_density)).lower(points[0]).compile()

    def with_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(point)
        return float(value), np.asarray(gradient)

    model = from_pyfunc(
        points.shape[1],
        lambda: with_gradient,
        lambda *seeds: lambda point: {"point": np.array(point)},
        [np.dtype(float)],
        [points.shape[1:]],
        ["point"],
        make_initial_point_fn=lambda seed: points[seed % len(points)],
    )
    settings = {"draws": draws, "tune": warmup, "chains": len(points), "cores": usable_cores(), "seed": 1}
    options = {"low_rank_modified_mass_matrix": dense, "save_warmup": False, "progress_bar": False}
    return lambda: nutpie.sample(model, **settings, **options)["posterior"]["point"].values
