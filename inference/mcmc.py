"""The MCMC driver: run a sweep in compiled stretches, one thread per core."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from .exchange import ExchangeState, build_step, first_state
from .labels import marginal_log_density
from .nuts import NutsOptions
from .pointwise import pointwise_log_likelihood
from .program import Program
from .runtime import (
    Values,
    compile_only,
    compiled,
    float64,
    require_memory,
    shapes_of,
    single_threaded_blas,
    usable_cores,
    widen,
)
from .start import no_finite_start, random_start
from .sweep import Plan, SweepState, plan_sweep, spare_key

_STRETCH_SECONDS = 0.3  # between returns to Python, for the progress bar and Ctrl-C
_BUFFER_BYTES = 4e6
_BUFFER_DRAWS = 250
_RACE_SWEEPS = 30

State = SweepState | ExchangeState


class Draws(NamedTuple):
    """NumPy arrays by name, each (chain, draw, ...)."""

    posterior: Values
    stats: Values
    log_likelihood: Values


def run_chains(
    program: Program,
    plan: Plan,
    *,
    chains: int,
    draws: int,
    warmup: int,
    thin: int = 1,
    seed: int = 0,
    start: Values | list[Values] | None = None,
    log_likelihood: bool = True,
    progress: bool = False,
) -> Draws:
    """Keep `draws` states of each chain, `thin` sweeps apart, after `warmup` sweeps.

    Chains begin at `start`, which may be a list by chain, or at random. The draws depend on the seed alone,
    not on threads or timing. Independent draws need no warm-up or thinning, and are made many at a time.
    """
    layout = draw_layout(program, plan, log_likelihood, chains * draws)
    capacity = int(np.clip(_BUFFER_BYTES // _n_bytes(layout), 1, _BUFFER_DRAWS))
    output = jax.tree.map(lambda a: np.empty((chains, draws, *a.shape), a.dtype), layout)
    program = jax.device_put(program)
    if plan.staged:
        program = staged(program)
    if plan.independent:
        warmup, thin, start = 0, 1, {}
        capacity = math.ceil(draws / math.ceil(draws / (4 * capacity)))  # larger batches share more work
    starts: Any = start if isinstance(start, list) else [start] * chains
    states = [_first_state(program, plan, starts[chain], seed, chain) for chain in range(chains)]

    def advance(state: State, n_draws: int, gap: int) -> tuple[State, Draws]:
        return jax.block_until_ready(_advance(program, state, n_draws, gap, plan, log_likelihood, capacity))

    compile_only(_advance, program, states[0], 0, 0, plan, log_likelihood, capacity)  # before the threads ask
    cancelled = threading.Event()

    @float64()
    def run(chain: int, bar: tqdm) -> None:
        state, pace, warmed, kept = states[chain], _Pace(), 0, 0
        while kept < draws and not cancelled.is_set():
            if warmed < warmup:
                sweeps = min(pace.sweeps, warmup - warmed)
                state, _ = advance(state, 1, sweeps)
                warmed += sweeps
            else:
                count = min(capacity if plan.independent else max(pace.sweeps // thin, 1), capacity, draws - kept)
                state, buffer = advance(state, count, thin)
                for target, source in zip(jax.tree.leaves(output), jax.tree.leaves(buffer), strict=True):
                    target[chain, kept : kept + count] = np.asarray(source)[:count]
                kept, sweeps = kept + count, count * thin
            pace.record(sweeps)
            with bar.get_lock():
                bar.update(sweeps)

    total = chains * (warmup + draws * thin)
    with (
        tqdm(total=total, desc="sampling", unit="sweep", disable=not progress) as bar,
        single_threaded_blas(),
        ThreadPoolExecutor(min(chains, usable_cores())) as pool,
    ):
        try:
            for future in [pool.submit(run, chain, bar) for chain in range(chains)]:
                future.result()
        finally:
            cancelled.set()
    return output


def race(
    program: Program, options: NutsOptions, starts: list[Values], seed: int, log_likelihood: bool = False
) -> Values:
    """Run a short chain from each start, and return the latent values at which the most probable one ended.

    With the `options` and `log_likelihood` of the run to come, the two share their compiled code.
    """
    if len(starts) == 1:
        return starts[0]
    half = _RACE_SWEEPS // 2
    settings: Any = {"draws": half, "warmup": half, "seed": seed + 1, "log_likelihood": log_likelihood}
    ends = run_chains(program, plan_sweep(program, options), chains=len(starts), start=starts, **settings)
    best = np.argmax(np.nan_to_num(ends.stats["lp"].mean(axis=1), nan=-np.inf))
    return widen({name: ends.posterior[name][best, -1] for name in program.names("latent")})


def draw_layout(program: Program, plan: Plan, log_likelihood: bool, n_draws: int) -> Draws:
    """The shapes of one draw. Raises if `n_draws` of them would not fit in memory."""
    layout = shapes_of(_first_draw, program, plan, log_likelihood)
    remedy = "Keep fewer draws (thin= spaces them out), or pass log_likelihood=False."
    require_memory(n_draws * _n_bytes(layout), f"{n_draws:,} draws", remedy)
    return layout


class _Pace:
    """How many sweeps fit in one stretch, judged from the last."""

    def __init__(self) -> None:
        self.sweeps = 1
        self._clock = time.perf_counter()

    def record(self, sweeps: int) -> None:
        last, self._clock = self._clock, time.perf_counter()
        self.sweeps = int(np.clip(sweeps * _STRETCH_SECONDS / max(self._clock - last, 1e-6), 1, 10 * sweeps))


def _n_bytes(layout: Draws) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(layout))


def _first_state(program: Program, plan: Plan, start: Values | None, seed: int, chain: int) -> State:
    start_key, key = _chain_keys(seed, chain)
    if start is None:
        start, faults = random_start(start_key, program)
        # A random label may be impossible where the sum over labels is not.
        if any(faults.values()) and not np.isfinite(_log_density(program, start, plan)):
            raise no_finite_start(program, faults)
    return first_state(key, program, plan, start)


@jax.jit
def _chain_keys(seed: int, chain: int) -> tuple[Array, Array]:
    first, second = jax.random.split(jax.random.fold_in(jax.random.key(seed, impl="philox4x32"), chain))
    return first, second


def suited(program: Program) -> Program:
    """The program with the kernels that suit its data."""
    if program.hooks is not program.function:
        return program
    return dataclasses.replace(program, function=program.hooks.suited(program.data))


@compiled()
def staged(program: Program) -> Program:
    """The program with the work done that a whole run can share."""
    return dataclasses.replace(program, function=program.hooks.staged(program.data))


@compiled("plan")
def _log_density(program: Program, values: Values, plan: Plan) -> Array:
    return marginal_log_density(program, values, plan.summed, 1.0)


def _recorder(program: Program, plan: Plan, log_likelihood: bool) -> Callable[[State], Draws]:
    pointwise = program.hooks.pointwise(program.data) or (
        lambda values: pointwise_log_likelihood(program, values, plan.summed)
    )
    probabilities = program.hooks.probabilities(program.data)

    def narrow(name: str, value: Array) -> Array:
        """Labels are most of a posterior, and two bytes hold each."""
        states = program.site(name).states
        return value.astype(jnp.int16) if states and max(map(abs, states)) < 2**15 else value

    def record(state: State) -> Draws:
        trace = program.trace(state.values)
        posterior = {name: narrow(name, value) for name, value in state.values.items()}
        posterior |= {name: jnp.asarray(trace[name]["value"]) for name in program.names("deterministic")}
        posterior |= {f"{name}_probability": p for name, p in probabilities(spare_key(state), state.values).items()}
        stats = state.stats | {"lp": program.log_density(state.values)}
        return Draws(posterior, stats, pointwise(state.values) if log_likelihood else {})

    return record


@compiled("plan", "log_likelihood")
def _first_draw(program: Program, plan: Plan, log_likelihood: bool) -> Draws:
    return _recorder(program, plan, log_likelihood)(first_state(jax.random.key(0), program, plan, {}))


@compiled("plan", "log_likelihood", "capacity")
def _advance(
    program: Program,
    state: State,
    n_draws: int,
    gap: int,
    plan: Plan,
    log_likelihood: bool,
    capacity: int,
) -> tuple[State, Draws]:
    """Record `n_draws` ≤ `capacity` states, `gap` sweeps apart. Warm-up is one draw with a long gap."""
    sweep, record = build_step(program, plan), _recorder(program, plan, log_likelihood)

    if plan.independent:
        states = jax.vmap(lambda ahead: sweep(state._replace(iteration=state.iteration + ahead)))(jnp.arange(capacity))
        return state._replace(iteration=state.iteration + n_draws), jax.lax.map(record, states)

    def draw(index: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        state = jax.lax.fori_loop(0, gap, lambda _, state: sweep(state), carry[0])
        return state, jax.tree.map(lambda buffer, value: buffer.at[index].set(value), carry[1], record(state))

    buffer = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), jax.eval_shape(record, state))
    return jax.lax.fori_loop(0, n_draws, draw, (state, buffer))
