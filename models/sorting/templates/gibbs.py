"""The template sorter's Gibbs sampler.

A spike is (1 + spread · gain) · template + variability · deviation, where its gain and deviation are standard normal.
Each update takes a spike's window with all the others subtracted, which is what matching hands to `em` in `sort`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from ....inference import Block
from ....inference.gibbs.slice_sampling import redraw_scalar
from ....inference.numerics.draws import categorical
from ....inference.numerics.runtime import Values
from ...core.fields import is_family, is_prior, unwrapped
from .densities import log_density


def label_weights(values: Values) -> Array:
    """(K + 2), the prior on a label."""
    return jnp.append(values["origin"][0] * values["proportion"], values["origin"][1:])


def by_label(values: Values) -> tuple[Array, Array, Array]:
    """The template, spread and variability of each of the K + 2 labels."""
    template, spread = jnp.pad(values["template"], ((0, 2), (0, 0), (0, 0))), jnp.pad(values["spread"], (0, 2))
    return template, spread, jnp.concatenate([values["variability"], jnp.stack([values["unknown"], 0.0])])


def spikes_of(values: Values) -> Array:
    """(N, L, channels), each event's waveform."""
    template, spread, variability = (field[values["label"]] for field in by_label(values))
    return (1 + spread * values["gain"])[:, None, None] * template + variability[:, None, None] * values["deviation"]


def superposed(spikes: Array, onsets: Any, n_samples: int) -> Array:
    """(samples, channels), the sum of waveforms (N, L, channels) that begin at `onsets` (N)."""
    samples = jnp.asarray(onsets)[:, None] + jnp.arange(spikes.shape[1])
    return jnp.zeros((n_samples, spikes.shape[2])).at[samples].add(spikes)


def blocks(fields: Values, shapes: dict[str, tuple[int, ...]], voltage: Any, onsets: Any, beta: Any) -> list[Block]:
    """The spikes always, and each other site where its prior allows."""
    fixed = {name: jnp.broadcast_to(field, shapes[name]) for name, field in fields.items() if not is_prior(field)}
    weight, voltage, onsets = beta * ~jnp.isnan(voltage), jnp.nan_to_num(voltage), jnp.asarray(onsets)
    n_units, length, _ = shapes["template"]
    samples = onsets[:, None] + jnp.arange(length)

    def residual_of(values: Values) -> Array:
        return voltage - superposed(spikes_of(values), onsets, len(voltage))

    def spikes(key: Array, values: Values) -> Values:
        values = fixed | values
        return _redraw_spikes(key, values, residual_of(values), weight, onsets)

    def shares(name: str) -> Block:
        def draw(key: Array, values: Values) -> Values:
            counts = jnp.bincount(values["label"], length=n_units + 2)
            counts = counts[:-2] if name == "proportion" else jnp.append(counts[:-2].sum(), counts[-2:])
            return {name: jax.random.dirichlet(key, fields[name].concentration + counts)}

        return Block((name,), draw)

    def template(key: Array, values: Values) -> Values:
        values, prior = fixed | values, unwrapped(fields["template"])
        mean, sd = (jnp.broadcast_to(x, shapes["template"]) for x in (prior.loc, prior.scale))
        return {"template": _redraw_templates(key, values, residual_of(values), weight, samples, mean, sd)}

    def scale(name: str) -> Block:
        """The voltage is linear in each unit's scale, so its likelihood is a parabola."""

        def draw(key: Array, values: Values) -> Values:
            values = fixed | values
            steps = values["deviation"]
            if name == "spread":
                steps = values["gain"][:, None, None] * by_label(values)[0][values["label"]]

            def move(residual: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
                key, unit, old = each
                step = superposed(steps * (values["label"] == unit)[:, None, None], onsets, len(voltage))
                slope, bend = jnp.sum(weight * step * residual), jnp.sum(weight * step**2)
                new = redraw_scalar(
                    key, unwrapped(fields[name]), old, lambda x: (x - old) * (slope - (x - old) * bend / 2)
                )
                return residual - (new - old) * step, new

            units = jax.random.split(key, n_units), jnp.arange(n_units), values[name]
            return {name: jax.lax.scan(move, residual_of(values), units)[1]}

        return Block((name,), draw)

    found = [Block(("label", "gain", "deviation"), spikes)]
    found += [shares(name) for name in ("origin", "proportion") if type(fields[name]) is dist.Dirichlet]
    found += [Block(("template",), template)] * is_family(fields["template"], dist.Normal)
    shared = (
        name for name in ("spread", "variability") if is_prior(fields[name]) and not unwrapped(fields[name]).shape()
    )
    return found + [scale(name) for name in shared]


def _redraw_spikes(key: Array, values: Values, residual: Array, weight: Array, onsets: Array) -> Values:
    """One event at a time: its label with its gain and deviation integrated out, and then those."""
    template, spread, variability = by_label(values)
    shape, template = template.shape[1:], template.reshape(len(template), -1)
    first, second, third = jax.random.split(key, 3)

    def move(residual: Array, each: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        key, start, old, gain, deviation = each
        window = (jax.lax.dynamic_slice(residual, (start, 0), shape) + old).ravel()
        root = jnp.sqrt(jax.lax.dynamic_slice(weight, (start, 0), shape)).ravel()  # which makes the noise's variance 1
        offsets, stretch = root * (window - template), root * spread[:, None] * template
        variances = 1 + (root * variability[:, None]) ** 2
        label = categorical(key, jnp.log(label_weights(values)) + log_density(offsets, variances, stretch))
        offset, stretch, variances = offsets[label], stretch[label], variances[label]
        precision = 1 + jnp.sum(stretch**2 / variances)
        gain = jnp.sum(stretch * offset / variances) / precision + gain / jnp.sqrt(precision)
        deviation = root * variability[label] * (offset - gain * stretch) / variances + deviation / jnp.sqrt(variances)
        left = window - (1 + spread[label] * gain) * template[label] - variability[label] * deviation
        residual = jax.lax.dynamic_update_slice(residual, left.reshape(shape), (start, 0))
        return residual, (label, gain, deviation.reshape(shape))

    normals = jax.random.normal(second, onsets.shape), jax.random.normal(third, (len(onsets), template.shape[1]))
    events = jax.random.split(first, len(onsets)), onsets, spikes_of(values), *normals
    label, gain, deviation = jax.lax.scan(move, residual, events)[1]
    return {"label": label.astype(values["label"].dtype), "gain": gain, "deviation": deviation}


def _redraw_templates(
    key: Array, values: Values, residual: Array, weight: Array, samples: Array, mean: Array, sd: Array
) -> Array:
    """One lag of one unit at a time, on all channels. Lags depend on each other only where spikes overlap."""
    n_units, length, n_channels = mean.shape
    amplitude = 1 + by_label(values)[1][values["label"]] * values["gain"]
    onsets = samples[:, 0]

    def unit_moved(residual: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
        own = amplitude * (values["label"] == each[0])
        together = jnp.zeros(len(residual)).at[onsets].add(own)[onsets]  # events may share their onset

        def lag_moved(residual: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
            rows, old, mean, sd, normal = each
            bend = (own * together) @ weight[rows]
            precision = bend + sd**-2
            new = (own @ (weight[rows] * residual[rows]) + bend * old + mean / sd**2) / precision
            new += normal / jnp.sqrt(precision)
            return residual.at[rows].add(own[:, None] * (old - new)), new

        return jax.lax.scan(lag_moved, residual, (samples.T, *each[1:]))

    normals = jax.random.normal(key, (n_units, length, n_channels))
    return jax.lax.scan(unit_moved, residual, (jnp.arange(n_units), values["template"], mean, sd, normals))[1]
