"""A tuning curve as the mean response that it stands for, and how long the data spent at each point of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference.numerics.runtime import Values, compiled
from .base import indicators

_STEPS = 12


@compiled("name")
def mean_responses(model: Any, name: str, centre: Values, draws: Values, data: Values) -> tuple[Array, Array, Array]:
    """The mean in one bin along the term `name`: at the `centre`, and at each of the `draws`. Add the bins spent there.

    The other terms are held at one level for each neuron and condition: that at which the curve, over the bins that
    were observed, gives the model's own mean response. A draw moves that level as it moves their share of η.
    """
    term, neurons = model.terms[name], np.shape(data["response"])[1:]
    others = {"intercept", *model.terms} - {name}
    rest, pull_rest = jax.vjp(lambda values: model.predictor(values, data, others), centre)
    own, pull_own = jax.vjp(lambda values: model.predictor(values, data, [name]), centre)
    family = model.observation.of(model.dt, model.value("dispersion", centre))
    seen = 1.0 * ~jnp.isnan(data["response"])

    def with_slope(predictor: Array, bins: Array) -> tuple[Array, Array]:
        mean, slope = jax.jvp(family.mean, (predictor,), (jnp.ones_like(predictor),))
        return jnp.sum(bins * mean, axis=0), bins * slope

    def level_of(condition: Array) -> tuple[Array, Values]:
        bins = seen * condition.reshape(-1, *[1] * len(neurons))
        bins += 1e-12 * jnp.reshape(model.real_rows(len(seen)), (-1, *[1] * len(neurons)))  # a neuron may have none
        total, weights = with_slope(rest + own, bins)
        weights /= weights.sum(axis=0) + 1e-300

        def newton(_: int, level: Array) -> Array:
            found, slopes = with_slope(level + own, bins)
            return level + jnp.clip((total - found) / (slopes.sum(axis=0) + 1e-300), -2, 2)

        return jax.lax.fori_loop(0, _STEPS, newton, jnp.sum(weights * rest, axis=0)), pull_rest(weights)[0]

    conditions = jnp.ones((1, len(seen))) if term.by is None else indicators(data[term.by], term.conditions).T
    levels, gradients = jax.lax.map(level_of, conditions)

    def curve(values: Values) -> Array:
        moves = [
            (gradients[site] * (values[site] - centre[site])).reshape(*levels.shape, -1).sum(-1) for site in centre
        ]
        level, shape = (levels + sum(moves)).reshape(len(levels), 1, -1), values[name].shape
        predictor = jnp.moveaxis(values[name].reshape(level.shape[2], len(levels), -1), 0, -1) + level
        return jnp.moveaxis(family.mean(predictor), -1, 0).reshape(shape)

    count = max(len(rows) for rows in draws.values())
    at_draws = jax.lax.map(
        lambda row: curve({site: draws[site][row % len(draws[site])] for site in centre}), jnp.arange(count)
    )
    return curve(centre), at_draws, pull_own(seen)[0][name]
