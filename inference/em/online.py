"""On-line EM: each window of events adds its statistics to fading sums, and an M-step follows (Sahani 1999, §5.12)."""

from __future__ import annotations

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.runtime import Values, compiled
from .exact import m_step
from .steps import UNRELAXED, Steps


@dataclasses.dataclass(frozen=True, eq=False)
class OnlineSteps(Steps):
    """Steps whose statistics are sums over events.

    A window is data of a fixed length, filled out with NaN. Its first `count` events are absorbed. Any others are
    the limited look-ahead of a model whose events depend on each other, and come again in the next window.
    """

    looks_ahead: ClassVar[bool] = False

    @property
    def model(self) -> Any:
        """The model, with its priors."""
        return self.program.function

    @property
    @abc.abstractmethod
    def n_labels(self) -> tuple[int, int]:
        """How many labels an event can have: without any background, and with it."""

    @abc.abstractmethod
    def merged(self, old: Any, new: Any, decay: Any) -> Any:
        """The statistics decay · old + new."""

    def on(self, window: Values) -> Self:
        """These steps for other data."""
        return dataclasses.replace(self, program=dataclasses.replace(self.program, data=window))

    def lasting(self, stats: Any) -> Any:
        """The statistics of a batch, without anything that grows with it."""
        return stats

    def at_rest(self) -> Any:
        """What is known of any hidden state before the first window."""
        return None

    def expect_window(self, params: Values, hidden: Any, count: Any) -> tuple[Any, Array, Any]:
        """The statistics of the absorbed events, each event's label probabilities, and the hidden state after."""
        return self.expect(params, UNRELAXED)[0], self.latents(params)["label"], hidden


class Learner(NamedTuple):
    """All that is kept of the past. Its size is constant."""

    params: Values
    stats: Any
    hidden: Any


@compiled()
def begin(steps: OnlineSteps, params: Values) -> Learner:
    """Start from an estimate, with the weight of the data that gave it."""
    return Learner(params, steps.lasting(steps.expect(params, UNRELAXED)[0]), steps.at_rest())


@compiled("learn")
def absorb(
    steps: OnlineSteps, learner: Learner, window: Values, count: Any, decay: Any, learn: bool = True
) -> tuple[Learner, Array]:
    """One step of incremental EM (Neal and Hinton 1998), in which the past keeps the share `decay` of its weight.

    Return the window's label probabilities too, under the parameters as they were. A step that would leave a
    parameter without a finite value changes none.
    """
    steps = steps.on(window)
    new, probabilities, hidden = steps.expect_window(learner.params, learner.hidden, count)
    if not learn:
        return learner._replace(hidden=hidden), probabilities
    stats = steps.merged(learner.stats, new, decay)
    moved = m_step(steps, learner.params, stats), stats
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(moved)]).all()
    params, stats = jax.tree.map(lambda new, old: jnp.where(finite, new, old), moved, tuple(learner[:2]))
    return Learner(params, stats, hidden), probabilities
