"""The law of responses that depend on earlier ones. Its density is conditional, and its draws feed spikes back."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .base import Family, Response


class Loop(NamedTuple):
    """One term's path from earlier responses to the linear predictor of M neurons."""

    filters: Array  # (condition, lag, M, source), from lag 1; or (condition, lag, M) for each neuron's own past
    condition: Array  # (T) which filters each bin takes
    centre: Any = 0.0  # taken from each response first
    ceiling: Any = None  # on each response before that

    def push(self, recent: Array, age: Array, condition: Array) -> Array:
        """(M) from the `recent` responses (lag, M), of which the first `age` lie within the trial."""
        filters = self.filters[condition]
        recent = recent if self.ceiling is None else jnp.minimum(recent, self.ceiling)
        inputs = jnp.where(jnp.arange(len(filters))[:, None] < age, recent[: len(filters)] - self.centre, 0.0)
        return (filters * inputs).sum(axis=0) if filters.ndim == 2 else (filters * inputs[:, None]).sum(axis=(0, 2))


class Feedback(Response):
    """Responses (T) or (T, M), each of a `Family` given the ones before it in its trial.

    `log_prob` is by bin, and is for the responses from which `predictor` was made. `sample` draws bin after bin, in
    O(T L M) for L lags, or O(T L M²) with coupling. A train that runs away is held at the family's ceiling.

    Args:
        predictor: η, given the observed past.
        drive: The part of η that does not depend on the past.
        loops: What makes the rest.
        ages: (T) the number of bins since each one's trial began.
    """

    pytree_data_fields = ("drive", "loops", "ages")  # type: ignore[assignment]

    def __init__(self, family: Family, predictor: Array, drive: Array, loops: tuple[Loop, ...], ages: Array) -> None:
        self.drive, self.loops, self.ages = drive, loops, ages
        super().__init__(family, predictor)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if sample_shape:
            return jax.vmap(lambda key: self.sample(key, sample_shape[1:]))(jax.random.split(key, sample_shape[0]))
        return self.completed(key, jnp.full(self.batch_shape, jnp.nan))[0]

    def completed(self, key: Array, known: Array) -> tuple[Array, Array]:
        """The `known` responses with each NaN drawn in its turn, and the η that they make."""
        drive, known = (jnp.broadcast_to(a, self.batch_shape).reshape(len(self.ages), -1) for a in (self.drive, known))

        def step(recent: Array, now: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
            noise, drive, known, age, conditions = now
            push = sum(loop.push(recent, age, own) for loop, own in zip(self.loops, conditions, strict=True))
            predictor = self.family.held(drive + push)
            response = jnp.where(jnp.isnan(known), self.family.from_noise(noise, predictor), known)
            return jnp.concatenate([response[None], recent[:-1]]), (response, predictor)

        recent = jnp.zeros((max(loop.filters.shape[1] for loop in self.loops), drive.shape[1]))
        noise = self.family.noise(key, drive.shape)
        steps = noise, drive, known, self.ages, [loop.condition for loop in self.loops]
        response, predictor = jax.lax.scan(step, recent, steps)[1]
        return response.reshape(self.batch_shape), predictor.reshape(self.batch_shape)
