"""Forward-backward: the evidence, filter, smoother, path draws and best path of a discrete chain."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ..numerics.logspace import invert, log_sum, peak
from ..numerics.runtime import pytree
from . import passes
from .passes import Expected, Record, Stretch
from .transitions import Dense, Product, Restarting, Transition

_STRETCH_ENTRIES = 2**16  # in the tables of one stretch, which then stay in the cache
_WORTH_SCALING = 20_000  # matrix entries in all; fewer are done in logarithms alone, which compiles sooner


def _as_given(inputs: Any) -> Any:
    return inputs


def _states(inputs: Any, expected: Expected) -> Array:
    return expected.states


class Smoothing(NamedTuple):
    """Posterior expectations. All are zero if the evidence is."""

    log_evidence: Array
    steps: Any  # what `summarise` made of each step
    last: Array  # (K), the probabilities of the final state
    transition: Any  # the expected uses of each shared entry: for `Dense`, the counts of moves (K, K)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Chain:
    """Paths z₀ … z_T over K states, of weight start[z₀] · Π M_t[z_t, z_t₊₁] · end[z_T].

    Every weight is given by its logarithm, and −∞ is an exact zero. The cost is T steps of the
    transition. Tables are made a stretch at a time, so only `smooth`, `filter`, `viterbi` and gradients
    hold anything for each step and state, and nothing holds T × K × K.

    Attributes:
        start, end: (K).
        transition: The operator M.
        inputs: Float arrays with T rows. Zeros must be valid, since they stand in for absent steps.
        tabulate: From rows of `inputs` to the transition's tables, as a `jax.tree_util.Partial`.
        length: How many of the steps exist, for a batch of unequal lengths. By default all.
        repeated: Whether it will be run so often that even a short chain is worth the slower compiling of faster code.

    >>> import numpy as np
    >>> chain = Chain.hidden_markov(np.log([0.5, 0.5]), np.log([[0.9, 0.1], [0.2, 0.8]]), np.log([[0.8, 0.3]] * 2))
    >>> round(float(jnp.exp(chain.log_evidence())), 4)
    0.36
    """

    start: Array
    end: Array
    transition: Transition
    inputs: Any
    tabulate: Partial = dataclasses.field(default_factory=lambda: Partial(_as_given))
    length: Any = None
    repeated: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def hidden_markov(cls, initial: Any, moves: Any, likelihood: Any, length: Any = None, trial: Any = None) -> Chain:
        """An HMM from the logarithms of its initial law (K), moves (K, K) and likelihoods (T, K).

        A missing step has a row of zeros. With `length` ≥ 1, the later rows are never read. Wherever the labels `trial`
        (T) change, it starts afresh. The expected counts of moves then have those of the fresh starts as a last row.
        """
        initial, moves, likelihood = (jnp.asarray(array, float) for array in (initial, moves, likelihood))
        last = None if length is None else length - 1
        end, tables = likelihood[-1 if last is None else last], likelihood[:-1]
        if trial is None:
            return cls(initial, end, Dense(moves), tables, length=last)
        ends = (trial[1:] != trial[:-1])[:, None]
        tables = jnp.hstack([jnp.where(ends, -jnp.inf, tables), jnp.where(ends, tables, -jnp.inf)])
        return cls(initial, end, Restarting(jnp.vstack([moves, initial])), tables, length=last)

    @property
    def n_steps(self) -> int:
        """T."""
        return len(jax.tree.leaves(self.inputs)[0])

    @jax.jit
    def log_evidence(self) -> Array:
        """The log of the total weight. Its gradient is computed by the backward pass."""
        return _log_evidence(self)

    @jax.jit
    def filter(self) -> Filtered:
        """Run the forward pass once, for any number of path draws."""
        log_evidence, last, records = self._forward()
        tabulated = dataclasses.replace(self, inputs=self.tabulate(self._inputs()), tabulate=Partial(_as_given))
        return Filtered(tabulated, self._joined(jax.vmap(passes.log_messages)(records)), last, log_evidence)

    @jax.jit
    def smooth(self, summarise: Partial | None = None, weights: Array | None = None) -> Smoothing:
        """Run both passes, and keep `summarise(inputs, expected)` of each stretch, with a row for each step.

        `expected` has the probabilities `states` of z_t, which are kept by default, and the pairwise
        statistics `tables`. With `weights` (K), every expectation is multiplied by weights[z_T].
        """
        log_evidence, last, steps, shared = self._both_passes(summarise or _states, weights)
        return Smoothing(log_evidence, self._joined(steps), last, shared)

    @jax.jit
    def marginals(self) -> Array:
        """The probabilities (T + 1, K) of each state. Absent steps repeat the last."""
        smoothing = self.smooth()
        return jnp.concatenate([smoothing.steps, smoothing.last[None]])

    @jax.jit
    def viterbi(self) -> tuple[Array, Array]:
        """The heaviest path (T + 1) and its log weight, in O(T K²)."""

        def advance(best: Array, step: tuple[Any, Array]) -> tuple[Array, Array]:
            table = jax.tree.map(lambda rows: rows[0], self.tabulate(jax.tree.map(lambda row: row[None], step[0])))
            options = best[:, None] + self.transition.log_matrix(table)
            choices = jnp.where(step[1], options.argmax(axis=0), jnp.arange(len(best)))
            return jnp.where(step[1], options.max(axis=0), best), choices.astype(jnp.int32)

        best, choices = jax.lax.scan(advance, self.start, (self._inputs(), self._active()))
        last = jnp.argmax(best + self.end).astype(jnp.int32)
        _, path = jax.lax.scan(lambda state, row: (row[state], row[state]), last, choices, reverse=True)
        return jnp.append(path, last), jnp.max(best + self.end)

    def _active(self) -> Array:
        return jnp.arange(self.n_steps) < (self.n_steps if self.length is None else self.length)

    def _inputs(self) -> Any:
        if self.length is None:
            return self.inputs
        return jax.tree.map(lambda rows: jnp.where(self._active(), rows.T, 0.0).T, self.inputs)

    @property
    def _try_scaled(self) -> bool:
        entries = self.n_steps * len(self.start) ** 2 * (10 if self.repeated else 1)
        return isinstance(self.transition, Product) and entries > _WORTH_SCALING

    def _cut(self) -> tuple[Any, Array]:
        """The inputs as (stretch, step, ...), and which steps exist."""
        tables = jax.tree.leaves(jax.eval_shape(self.tabulate, self.inputs))
        width = max(len(self.start), *(math.prod(table.shape[1:]) for table in tables))
        entries = _STRETCH_ENTRIES // (4 if self.transition.is_small else 1)  # cheap steps wait for memory the most
        count = max(-(-self.n_steps // max(entries // width, 1)), 1)
        size = max(-(-self.n_steps // count), 1)

        def cut(rows: Array) -> Array:
            padding = [(0, count * size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
            return jnp.pad(rows, padding).reshape(count, size, *rows.shape[1:])

        return jax.tree.map(cut, (self._inputs(), self._active()))

    def _joined(self, tree: Any) -> Any:
        return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[: self.n_steps], tree)

    def _forward(self, keep: bool = True) -> tuple[Array, Array, Any]:
        """The log evidence, the log probabilities of the final state, and each stretch's record."""

        def advance(message: Array, steps: tuple[Any, Array]) -> tuple[Array, Any]:
            stretch = Stretch(self.transition, self.tabulate(steps[0]), steps[1])
            message, scale, record = passes.forward(stretch, message, self._try_scaled)
            return message, (scale, record if keep else None)

        message, (scales, records) = jax.lax.scan(advance, self.start - peak(self.start), self._cut())
        rest = log_sum(message + self.end)
        return peak(self.start) + scales.sum() + rest, message + self.end - peak(rest[None]), records

    def _both_passes(self, summarise: Any, weights: Array | None = None) -> tuple[Array, Array, Any, Any]:
        log_evidence, log_last, records = self._forward()
        last = jnp.exp(log_last) * (1.0 if weights is None else weights)

        def retreat(carry: tuple[Array, Any], steps: tuple[Any, Array, Record]) -> tuple[tuple[Array, Any], Any]:
            inputs, active, record = steps
            stretch = Stretch(self.transition, self.tabulate(inputs), active)
            expected = passes.backward(stretch, record, carry[0], self._try_scaled)
            shared = jax.tree.map(jnp.add, carry[1], expected.transition)
            return (expected.states[0], shared), summarise(inputs, expected)

        start = (last, jax.tree.map(jnp.zeros_like, self.transition))
        (_, shared), steps = jax.lax.scan(retreat, start, (*self._cut(), records), reverse=True)
        return log_evidence, last, steps, shared


class Filtered(NamedTuple):
    """The forward pass of a chain."""

    chain: Chain  # with its tables as its inputs
    messages: Array  # (T, K): the log weight of z_t before step t, up to a constant
    last: Array  # (K): log p(z_T)
    log_evidence: Array

    def draw(self, key: Array) -> Array:
        """One path (T + 1) from the posterior, in O(T K). Under `vmap`, each path beyond K costs O(T log K)."""
        uniform = jax.random.uniform(key, (self.chain.n_steps + 1,), self.last.dtype)
        last, steps = invert(uniform[-1], self.last), (uniform[:-1], self.messages, self.chain.inputs)
        path = jax.lax.scan(
            functools.partial(_retreat, self.chain.transition), last, (*steps, self.chain._active()), reverse=True
        )[1]
        return jnp.append(path, last)


def _retreat(transition: Transition, following: Array, step: tuple[Array, Array, Any, Array]) -> tuple[Array, Array]:
    state = jnp.where(step[3], _draw_back(step[0], following, transition, *step[1:3]), following)
    return state, state


@jax.custom_batching.custom_vmap
def _draw_back(uniform: Array, following: Array, transition: Transition, log_message: Array, table: Any) -> Array:
    return transition.draw_back(uniform, log_message, table, following)


@_draw_back.def_vmap
def _draw_many_back(n_paths: int, batched: Any, *arguments: Any) -> tuple[Array, bool]:
    """Many paths share one step's cumulative weights, in which each then bisects its own column."""
    uniform, following, transition, log_message, table = arguments
    size = log_message.shape[-1]
    if n_paths < size or any(jax.tree.leaves(batched[2:])):
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        return jax.vmap(_draw_back.fun, axes, axis_size=n_paths)(*arguments), True
    weights = (log_message[:, None] + transition.log_matrix(table)).T
    cumulative = jnp.cumsum(jnp.exp(weights - peak(weights, 1)[:, None]), axis=1)
    level, state = uniform * cumulative[following, -1], jnp.zeros(n_paths, following.dtype)

    def bisect(state: Array, stride: Array) -> tuple[Array, None]:
        ahead = jnp.minimum(state + stride, size - 1)
        return jnp.where(cumulative[following, ahead - 1] <= level, ahead, state), None

    return jax.lax.scan(bisect, state, 2 ** jnp.arange(size.bit_length(), dtype=state.dtype)[::-1])[0], True


@jax.custom_jvp
def _log_evidence(chain: Chain) -> Array:
    return chain._forward(keep=False)[0]


@_log_evidence.defjvp
def _differentiate(primals: tuple[Chain], tangents: tuple[Chain]) -> tuple[Array, Any]:
    """The gradient in each log weight is its expected number of uses."""
    chain, change = primals[0], tangents[0]

    def through_tables(inputs: Any, expected: Expected) -> tuple[Array, Any]:
        adjoint = jax.vjp(lambda tabulate, rows: tabulate(rows), chain.tabulate, inputs)[1]
        return expected.states[0], adjoint(expected.tables)

    log_evidence, last, (firsts, (settings, inputs)), shared = chain._both_passes(through_tables)
    settings = jax.tree.map(lambda parts: parts.sum(axis=0), settings)
    gradient = jax.tree.leaves((firsts[0], last, shared, settings, chain._joined(inputs)))
    changed_inputs = dataclasses.replace(chain, inputs=change.inputs)._inputs()
    changes = jax.tree.leaves((change.start, change.end, change.transition, change.tabulate, changed_inputs))
    return log_evidence, sum(jnp.sum(slope * step) for slope, step in zip(gradient, changes, strict=True))
