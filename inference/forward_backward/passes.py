"""Forward and backward passes over one stretch of a chain, in the cheapest arithmetic that is exact there.

A stretch is first tried with weights scaled to at most 1. Underflow then adds an absolute error near
the smallest float to each product. If every entry of every message stays far above that, all have full
relative precision. If not, as under hard zeros or extreme likelihoods, the stretch is done in logarithms.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.fused_loops import one_kernel
from ..numerics.logspace import log, peak
from .transitions import Product, Transition, sum_of


class Stretch(NamedTuple):
    """C steps: their log tables (C, ...), and which of them exist (C)."""

    transition: Transition
    tables: Any
    active: Array


class Record(NamedTuple):
    """What the backward pass needs of the forward one."""

    first: Array  # the log message that came in (K)
    messages: Array  # (C, K) before each step, as scaled weights or as logarithms
    totals: Array  # (C) by which each step's weights were divided, if they are scaled
    last: Array  # (K) and the weights after the last step
    scaled: Array


class Expected(NamedTuple):
    """Posterior expectations over a stretch: the gradients of the log evidence."""

    states: Array  # (C, K), the probability of each state before each step
    tables: Any  # (C, ...), how often each entry of each table is used
    transition: Any  # the same for the shared arrays, over all steps


def forward(stretch: Stretch, log_message: Array, try_scaled: bool) -> tuple[Array, Array, Record]:
    """Return the next log message, with its peak at 0; the log of the factor taken out; and the record."""
    if not try_scaled:
        return _log_forward(stretch, log_message)
    attempt = _scaled_forward(stretch, log_message)
    return jax.lax.cond(attempt[2].scaled, lambda: attempt, lambda: _log_forward(stretch, log_message))


def backward(stretch: Stretch, record: Record, last: Array, try_scaled: bool) -> Expected:
    """Carry the probabilities `last` of the final state back through the stretch."""
    if not try_scaled:
        return _log_backward(stretch, record, last)
    return jax.lax.cond(record.scaled, _scaled_backward, _log_backward, stretch, record, last)


def log_messages(record: Record) -> Array:
    """The log message (C, K) before each step, up to a constant."""
    return jnp.where(record.scaled, jnp.concatenate([record.first[None], log(record.messages[1:])]), record.messages)


def looped(step: Callable[..., Any], transition: Transition, first: Array, rows: Any, reverse: bool = False) -> Any:
    """A scan of `step(transition, carry, row)`. For a small transition it is one piece of native code."""

    def scan(transition: Transition, first: Array, rows: Any) -> Any:
        return jax.lax.scan(functools.partial(step, transition), first, rows, reverse=reverse)

    if not transition.is_small:
        return scan(transition, first, rows)
    fused = jax.custom_jvp(one_kernel(scan))  # which has no derivative of its own, as a Hessian needs
    fused.defjvp(lambda primals, tangents: jax.jvp(scan, primals, tangents))
    return fused(transition, first, rows)


def _log_step(active: Array, transition: Transition, table: Any, log_message: Array) -> Array:
    return jnp.where(active, transition.log_push(log_message, table), log_message)


def _log_forward(stretch: Stretch, log_message: Array) -> tuple[Array, Array, Record]:
    def step(before: Array, inputs: tuple[Any, Array]) -> tuple[Array, Any]:
        after = _log_step(inputs[1], stretch.transition, inputs[0], before)
        return after - peak(after), (before, peak(after))

    last, (messages, peaks) = jax.lax.scan(step, log_message, (stretch.tables, stretch.active))
    return last, peaks.sum(), Record(log_message, messages, peaks, last, jnp.array(False))


def _log_backward(stretch: Stretch, record: Record, last: Array) -> Expected:
    """In logarithms, the adjoint of a message is the posterior of its state, which cannot overflow."""

    def step(carry: tuple[Array, Any], inputs: tuple[Any, Array, Array]) -> tuple[tuple[Array, Any], Any]:
        table, before, active = inputs
        _, adjoint = jax.vjp(functools.partial(_log_step, active), stretch.transition, table, before)
        shared, entries, states = adjoint(carry[0])
        return (states, jax.tree.map(jnp.add, carry[1], shared)), (states, entries)

    start = (last, jax.tree.map(jnp.zeros_like, stretch.transition))
    inputs = (stretch.tables, record.messages, stretch.active)
    (_, shared), (states, tables) = jax.lax.scan(step, start, inputs, reverse=True)
    return Expected(states, tables, shared)


def exponentiated(transition: Transition, tables: Array) -> tuple[Product, Array, Array]:
    """The transition and tables as weights of at most 1, and the log of what that takes out of each step."""
    peaks, shared = peak(tables, axis=1), sum(map(peak, jax.tree.leaves(transition)))
    weights = jax.tree.map(lambda array: jnp.exp(array - peak(array)), transition)
    return weights, jnp.exp(tables - peaks[:, None]), peaks + shared


def is_exact(weights: Array, n_states: int) -> Array:
    """Whether scaled `weights` all lie so far above the smallest float that underflow has cost them nothing."""
    limits = jnp.finfo(weights.dtype)
    return jnp.all(weights > 100 * n_states**2 * float(limits.tiny / limits.eps))


def _pushed(transition: Product, before: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
    after = jnp.where(inputs[1], transition.push(before, inputs[0]), before)
    total = sum_of(jnp.unstack(after)) if transition.is_small else after.sum()
    return after * (1 / total), (before, total)


def _pulled(transition: Product, ratio: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    return jnp.where(inputs[1], transition.pull(ratio, inputs[0]), ratio) * inputs[2], ratio


def _scaled_forward(stretch: Stretch, log_message: Array) -> tuple[Array, Array, Record]:
    transition, tables, peaks = exponentiated(stretch.transition, stretch.tables)
    last, (before, totals) = looped(_pushed, transition, jnp.exp(log_message), (tables, stretch.active))
    exact = is_exact(before[1:] * totals[:-1, None], len(last)) & is_exact(last * totals[-1], len(last))
    log_last = jnp.log(last)
    total = jnp.sum(jnp.log(totals) + jnp.where(stretch.active, peaks, 0.0)) + peak(log_last)
    return log_last - peak(log_last), total, Record(log_message, before, totals, last, exact)


def _scaled_backward(stretch: Stretch, record: Record, last: Array) -> Expected:
    """Carry each posterior divided by its message. The forward check has bounded that ratio."""
    transition, tables, _ = exponentiated(stretch.transition, stretch.tables)
    rows = tables, stretch.active, 1 / record.totals
    first, ratios = looped(_pulled, transition, last / record.last, rows, reverse=True)
    after = jnp.where(stretch.active[:, None], ratios * rows[2][:, None], 0.0)
    shared, entries = transition.gradients(record.messages, tables, after)
    states = record.messages * jnp.concatenate([first[None], ratios[:-1]])
    return Expected(states, tables * entries, jax.tree.map(jnp.multiply, transition, shared))
