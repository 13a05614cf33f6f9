"""The MCMC driver: run a sweep in compiled stretches, one thread per core."""

import collections
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from ..numerics.runtime import (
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
from ..program.binding import Program, log_terms, staged, staged_shapes
from ..program.labels import marginal_log_density
from ..program.padding import NO_PADDING, Padding
from ..program.pointwise import pointwise_of
from ..program.random_start import no_finite_start, random_start
from .capabilities import KnowsStart, averages_of, probabilities_of, unkept_of
from .nuts import NutsOptions
from .replica_exchange import ExchangeState, build_step, first_state
from .sweep import Plan, SweepState, plan_sweep, spare_key

_STRETCH_SECONDS = 0.3  # between returns to Python, for the progress bar and Ctrl-C
_BUFFER_BYTES = 4e6
_BUFFER_DRAWS = 250
_TRIAL_SWEEPS = 30

State = SweepState | ExchangeState


class Draws(NamedTuple):
    """NumPy arrays by name, each (chain, draw, ...). `averages` are over each half of a chain: (chain, 2, ...)."""

    posterior: Values
    stats: Values
    log_likelihood: Values
    log_prior: Values
    averages: Values


class Progress(NamedTuple):
    """How far one chain has come."""

    state: State
    sums: tuple[Values, Values]  # of the program's `averaged`, over each half of the chain
    warmed: int = 0
    kept: int = 0


class Run:
    """Chains that each keep `draws` states after `warmup` sweeps, with `stride` × `thin` sweeps between them.

    Running means take in every `thin`-th state. Chains begin at `start`, which may be a list by chain, or at random.
    The draws depend on the seed alone, not on threads, timing or pauses. Independent draws need no warm-up or
    thinning, and are made many at a time. Any `padding` of the program's data is cut from each draw as it is kept.
    """

    def __init__(
        self,
        program: Program,
        plan: Plan,
        *,
        chains: int,
        draws: int,
        warmup: int,
        thin: int = 1,
        stride: int = 1,
        seed: int = 0,
        start: Values | list[Values] | None = None,
        log_likelihood: bool = True,
        padding: Padding = NO_PADDING,
    ) -> None:
        kept = draw_layout(program, plan, log_likelihood, chains * draws, padding)._replace(averages={})
        layout, self.padding = draw_layout(program, plan, log_likelihood, 0), padding
        capacity = int(np.clip(_BUFFER_BYTES // bytes_of(layout), 1, _BUFFER_DRAWS))
        self.output = jax.tree.map(lambda a: np.empty((chains, draws, *a.shape), a.dtype), kept)
        if plan.independent:
            warmup, thin, start = 0, 1, {}
            capacity = math.ceil(draws / math.ceil(draws / (4 * capacity)))  # larger batches share more work
        self.plan, self.log_likelihood, self.capacity = plan, log_likelihood, capacity
        self.draws, self.warmup, self.thin, self.stride = draws, warmup, thin, stride
        self.zeros = jax.tree.map(lambda a: jax.device_put(np.zeros(a.shape, a.dtype)), layout.averages)
        shapes = staged_shapes(program) if plan.staged else program  # so that the sweep compiles while that does
        state = shapes_of(first_state, shapes_of(_chain_keys, seed, 0)[1], shapes, plan, {})
        compile_only(_advance, shapes, state, self.zeros, 0, 0, 0, *self._static)
        self.program = staged(jax.device_put(program)) if plan.staged else jax.device_put(program)
        if start is None and isinstance(self.program.kernel, KnowsStart):
            start = self.program.kernel.start
        starts: Any = start if isinstance(start, list) else [start] * chains
        states = (_first_state(self.program, plan, starts[chain], seed, chain) for chain in range(chains))
        self.chains = [Progress(state, (self.zeros, self.zeros)) for state in states]

    def finish(self, progress: bool = False, watch: Callable[[], Any] = lambda: None) -> Draws:
        """Run to the end, calling `watch` from this thread a few times a second.

        The chains take turns on the cores, so they are about level if that raises, or on Ctrl-C.
        """
        waiting = collections.deque((chain, _Pace()) for chain, at in enumerate(self.chains) if at.kept < self.draws)
        cancelled, n_threads = threading.Event(), min(len(waiting), usable_cores())

        @float64()
        def work(bar: tqdm) -> None:
            while not cancelled.is_set():
                try:
                    chain, pace = waiting.popleft()
                except IndexError:
                    return
                began, sweeps = time.perf_counter(), self._stretch(chain, pace.sweeps)
                pace.record(sweeps, time.perf_counter() - began)
                with bar.get_lock():
                    bar.update(sweeps)
                if self.chains[chain].kept < self.draws:
                    waiting.append((chain, pace))

        gap = self.thin * self.stride
        done, total = sum(at.warmed + at.kept * gap for at in self.chains), self.warmup + self.draws * gap
        with (
            tqdm(
                total=len(self.chains) * total, initial=done, desc="sampling", unit="sweep", disable=not progress
            ) as bar,
            single_threaded_blas(),
            ThreadPoolExecutor(max(n_threads, 1)) as pool,
        ):
            try:
                running = {pool.submit(work, bar) for _ in range(n_threads)}
                while running:
                    ended, running = wait(running, _STRETCH_SECONDS, FIRST_EXCEPTION)
                    for future in ended:
                        future.result()
                    watch()
            finally:
                cancelled.set()
        return self.result()

    @property
    def finished(self) -> bool:
        """Whether every chain has all its draws."""
        return all(at.kept == self.draws for at in self.chains)

    def double(self) -> None:
        """Ask a finished run for as many draws again, which `finish` then makes."""
        self.output = jax.tree.map(lambda rows: np.concatenate([rows, np.empty_like(rows)], axis=1), self.output)
        self.chains = [at._replace(sums=(jax.tree.map(jnp.add, *at.sums), self.zeros)) for at in self.chains]
        self.draws *= 2

    def result(self) -> Draws:
        """As many draws as every chain has."""
        half, least = -(-self.draws // 2), min(at.kept for at in self.chains)
        counts = np.array([[min(at.kept, half), max(at.kept - half, 0)] for at in self.chains]) * self.stride
        averages = {}
        for name in self.zeros:
            sums = np.array([[np.asarray(part[name]) for part in at.sums] for at in self.chains])
            means = (sums.T / np.maximum(counts, 1).T).T
            averages[name] = np.where(counts.T > 0, means.T, means[:, :1].T).T  # an empty half repeats the first
        return jax.tree.map(lambda rows: rows[:, :least], self.output)._replace(
            averages=self.padding.trimmed(averages, 2)
        )

    @property
    def _static(self) -> tuple[Plan, bool, int]:
        return self.plan, self.log_likelihood, self.capacity

    def _stretch(self, chain: int, sweeps: int) -> int:
        """Advance a chain by about so many sweeps, and return how many."""
        at, gap, half = self.chains[chain], self.thin * self.stride, -(-self.draws // 2)
        if at.warmed < self.warmup:
            sweeps = min(sweeps, self.warmup - at.warmed)
            state = jax.block_until_ready(_advance(self.program, at.state, self.zeros, 1, sweeps, 1, *self._static))[0]
            self.chains[chain] = at._replace(state=state, warmed=at.warmed + sweeps)
            return sweeps
        later = at.kept >= half or not self.zeros
        wanted = self.capacity if self.plan.independent else max(sweeps // gap, 1)
        count = min(wanted, self.capacity, (self.draws if later else half) - at.kept)
        state, sums, buffer = _advance(
            self.program, at.state, at.sums[later], count, self.thin, self.stride, *self._static
        )
        for target, source in zip(jax.tree.leaves(self.output), jax.tree.leaves(buffer), strict=True):
            target[chain, at.kept : at.kept + count] = np.asarray(source)[tuple(map(slice, (count, *target.shape[2:])))]
        self.chains[chain] = Progress(
            state, (at.sums[0], sums) if later else (sums, at.sums[1]), at.warmed, at.kept + count
        )
        return count * gap


def run_chains(program: Program, plan: Plan, *, progress: bool = False, **settings: Any) -> Draws:
    """Run chains to their end, one to a core.

    Args:
        program: A model or function, bound to its data.
        plan: From `plan_sweep`.
        progress: Whether to show a progress bar.
        settings: `chains`, `draws` and `warmup`, and optionally `thin`, `seed` and `log_likelihood`, as for `sample`;
            and `start`, values by site or a list of them by chain.

    Returns:
        `Draws`, whose `posterior`, `stats`, `log_likelihood` and `log_prior` hold arrays (chain, draw, ...) by name.
    """
    return Run(program, plan, **settings).finish(progress)


def best_start(
    program: Program, options: NutsOptions, starts: list[Values], seed: int, log_likelihood: bool = False
) -> Values:
    """Run a short chain from each start, and return the latent values at which the most probable one ended.

    With the `options` and `log_likelihood` of the run to come, the two share their compiled code.
    """
    if len(starts) == 1:
        return starts[0]
    half = _TRIAL_SWEEPS // 2
    settings: Any = {"draws": half, "warmup": half, "seed": seed + 1, "log_likelihood": log_likelihood}
    ends = run_chains(program, plan_sweep(program, options), chains=len(starts), start=starts, **settings)
    best = np.argmax(np.nan_to_num(ends.stats["lp"].mean(axis=1), nan=-np.inf))
    return widen({name: ends.posterior[name][best, -1] for name in program.names("latent")})


def draw_layout(
    program: Program, plan: Plan, log_likelihood: bool, n_draws: int, padding: Padding = NO_PADDING
) -> Draws:
    """Blanks shaped as one draw and the averages, less any `padding`. Raises if `n_draws` would not fit in memory."""
    shapes = shapes_of(_first_draw, program, plan, log_likelihood)
    layout = Draws(*jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape), shapes))
    layout = Draws(*map(padding.trimmed, layout))
    remedy = "Keep fewer draws. thin= spaces them out."
    require_memory(n_draws * bytes_of(layout), f"{n_draws:,} draws", remedy)
    return layout


def bytes_of(layout: Draws) -> int:
    """The size of one draw."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(layout._replace(averages={})))


class _Pace:
    """How many sweeps fit in one stretch, judged from the last."""

    sweeps = 1

    def record(self, sweeps: int, seconds: float) -> None:
        self.sweeps = int(np.clip(sweeps * _STRETCH_SECONDS / max(seconds, 1e-6), 1, 10 * sweeps))


def _first_state(program: Program, plan: Plan, start: Values | None, seed: int, chain: int) -> State:
    start_key, key = _chain_keys(seed, chain)
    if start is None:
        start, faults = random_start(start_key, program)
        # A random label may be impossible where the sum over labels is not.
        if any(faults.values()) and not np.isfinite(_log_density(program, start, plan)):
            raise no_finite_start(program, faults)
    return first_state(key, program, plan, start)


@compiled(is_brief=True)
def _chain_keys(seed: int, chain: int) -> tuple[Array, Array]:
    first, second = jax.random.split(jax.random.fold_in(jax.random.key(seed, impl="philox4x32"), chain))
    return first, second


@compiled("plan")
def _log_density(program: Program, values: Values, plan: Plan) -> Array:
    return marginal_log_density(program, values, plan.summed, 1.0)


def _recorder(program: Program, plan: Plan, log_likelihood: bool) -> Callable[[State], Draws]:
    pointwise = pointwise_of(program, plan.summed)
    probabilities = probabilities_of(program)

    def narrow(name: str, value: Array) -> Array:
        """Labels are most of a posterior, and two bytes hold each."""
        states = program.site(name).states
        return value.astype(jnp.int16) if states and max(map(abs, states)) < 2**15 else value

    def record(state: State) -> Draws:
        trace = program.trace(state.values)
        posterior = {
            name: narrow(name, value) for name, value in state.values.items() if name not in unkept_of(program)
        }
        posterior |= {name: jnp.asarray(trace[name]["value"]) for name in program.names("deterministic")}
        posterior |= {f"{name}_probability": p for name, p in probabilities(spare_key(state), state.values).items()}
        terms = {name: term.sum() for name, term in log_terms(trace).items()}
        stats, log_prior = state.stats | {"lp": sum(terms.values())}, {n: terms[n] for n in program.names("latent")}
        return Draws(posterior, stats, pointwise(state.values) if log_likelihood else {}, log_prior, {})

    return record


@compiled("plan", "log_likelihood")
def _first_draw(program: Program, plan: Plan, log_likelihood: bool) -> Draws:
    state = first_state(jax.random.key(0), program, plan, {})
    statistics = averages_of(program)
    averages = statistics(state.key, state.values) if statistics else {}
    return _recorder(program, plan, log_likelihood)(state)._replace(averages=averages)


@compiled("plan", "log_likelihood", "capacity")
def _advance(
    program: Program,
    state: State,
    sums: Values,
    n_draws: int,
    gap: int,
    stride: int,
    plan: Plan,
    log_likelihood: bool,
    capacity: int,
) -> tuple[State, Values, Draws]:
    """Record `n_draws` ≤ `capacity` states, each after `stride` rounds of `gap` sweeps and an addition to `sums`.

    Warm-up is one draw with a long gap.
    """
    sweep, record = build_step(program, plan), _recorder(program, plan, log_likelihood)
    statistics = averages_of(program)

    if plan.independent:
        states = jax.vmap(lambda ahead: sweep(state._replace(iteration=state.iteration + ahead)))(jnp.arange(capacity))
        return state._replace(iteration=state.iteration + n_draws), sums, jax.lax.map(record, states)

    def spaced(state: State) -> State:
        return jax.lax.fori_loop(0, gap, lambda _, state: sweep(state), state)

    def summed(_: Array, carry: tuple[State, Values]) -> tuple[State, Values]:
        state = spaced(carry[0])
        return state, jax.tree.map(jnp.add, carry[1], statistics(spare_key(state), state.values))  # type: ignore[misc]

    def draw(index: Array, carry: tuple[State, Values, Any]) -> tuple[State, Values, Any]:
        state, sums = jax.lax.fori_loop(0, stride, summed, carry[:2]) if statistics else (spaced(carry[0]), carry[1])
        return state, sums, jax.tree.map(lambda buffer, value: buffer.at[index].set(value), carry[2], record(state))

    buffer = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), jax.eval_shape(record, state))
    return jax.lax.fori_loop(0, n_draws, draw, (state, sums, buffer))
