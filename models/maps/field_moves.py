"""The moves of a Gaussian field's `white` noise and of the phase's `units` (2, N), under data that pull on those."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...inference.numerics.circle import cos_sin, dot, mean_vector, normal_pair, reflect_parts, resample, uniforms
from ...inference.numerics.fused_loops import stored
from .modes import Modes, joined, parts

_REFLECTIONS = 6, 16  # the fewest and the most in one update, on average
_SPARE_WORK, _MOST_SPARE = 6e5, 80  # more passes, on a map so small that they are cheap: sites times passes, and passes
_RETRIED = 16  # sites for each that is drawn again at once, after a first rejection


def update(key: Array, modes: Modes, roughness: Any, units: Array, white: Array, data: Array) -> tuple[Array, Array]:
    """Gibbs and then overrelaxed moves of f and of z = f / roughness + ε, by turns. Returns new units and white.

    Given f the sites are independent, and given z so are the modes. No move has a test that spans the map, so a
    pinwheel, where the likelihood is singular, slows nothing but itself.
    """
    keys = jax.random.split(key, 6)
    gain = modes.sd / roughness
    share, field = gain**2 / (1 + gain**2), modes.to_field(gain * modes.from_white(white))
    centre, shape = parts(modes.crop(field)).reshape(2, -1), modes.crop(field).shape
    radii = _draw_radii(keys[0], dot(centre, units))
    units = resample(uniforms(keys[1], units.shape), units, radii * centre + data)
    first, second = (joined(normal_pair(key, field.shape)) for key in keys[2:4])
    rough, pulls = modes.paste(field + first, joined(radii * units).reshape(shape)), joined(data).reshape(shape)
    amplitudes = _scaled(share, modes.from_field(rough)) + _scaled(jnp.sqrt(share), modes.from_white(parts(second)))

    def mirror(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rough, amplitudes = carry
        field, uniform = modes.to_field(amplitudes), uniforms(jax.random.fold_in(keys[4], index), shape)
        sites = stored(lambda: _mirror_sites(uniform, modes.crop(rough), modes.crop(field), pulls))
        rough = modes.paste(field + field - rough, sites)
        return rough, _scaled(2 * share, modes.from_field(rough)) - amplitudes

    # The passes that turn the modes which the data hold by half a cycle. A random number of them cannot resonate.
    reach = jnp.clip(1.5 / (roughness * jnp.sqrt(jnp.sqrt(dot(data, data)).mean() + 1e-30)), *_REFLECTIONS)
    # No datum holds the field's modulus, or the field beyond the map. A mode of those takes about its gain in passes,
    # and until it turns it drags on the phase at corners and pinwheels.
    reach = jnp.maximum(reach, jnp.minimum(gain.max() / 2, min(_SPARE_WORK / modes.cost, _MOST_SPARE)))
    count = jnp.floor(reach * (0.5 + jax.random.uniform(keys[5]))).astype(int)
    rough, amplitudes = jax.lax.fori_loop(0, count, mirror, (rough, amplitudes))
    sites = parts(modes.crop(rough)).reshape(2, -1)
    return sites / jnp.sqrt(dot(sites, sites)), modes.to_white(_scaled(1 / gain, amplitudes))


def expected(key: Array, centre: Array, units: Array, data: Array) -> Array:
    """Each unit vector's mean given `centre`, which is f / roughness, and a draw of its radius."""
    return mean_vector(stored(lambda: _draw_radii(key, dot(centre, units)) * centre + data))


def start(modes: Modes, units: Array) -> Array:
    """White noise that suits a phase."""
    blank = jnp.zeros(modes.sd.shape, joined(units).dtype)
    shown = modes.paste(blank, joined(1.25 * units).reshape(modes.crop(blank).shape))  # the mean radius
    return modes.to_white(modes.sd / (modes.sd**2 + 1) * modes.from_field(shown))


def _scaled(factor: Array, numbers: Array) -> Array:
    """XLA would make the factor complex first."""
    return joined((factor * numbers.real, factor * numbers.imag)) if jnp.iscomplexobj(numbers) else factor * numbers


def _mirror_sites(uniform: Array, rough: Array, field: Array, pulls: Array) -> Array:
    """Mirror each z in the line of its pull, and then its radius in that radius's mode, with a Metropolis test.

    A radius has the density ∝ r exp(−(r − along)² / 2), where `along` is the field's part in the direction of z.
    """
    radii, centre = jnp.sqrt(rough.real**2 + rough.imag**2), (field.real, field.imag)
    pull = radii * centre[0] + pulls.real, radii * centre[1] + pulls.imag
    units = reflect_parts((rough.real * (1 / radii), rough.imag * (1 / radii)), pull)
    mode = _mode_of_radii(along := dot(centre, units))
    moved = 2 * mode - radii
    radii = jnp.where(uniform * radii < moved * jnp.exp((radii - moved) * (mode - along)), moved, radii)
    return joined((radii * units[0], radii * units[1]))


def _mode_of_radii(along: Array) -> Array:
    total = jnp.sqrt(along**2 + 4) + jnp.abs(along)
    return jnp.where(along > 0, total / 2, 2 / total)


def _draw_radii(key: Array, along: Array) -> Array:
    """Exact draws of the radii, by rejection. Few fail at first, so those are gathered before they are drawn again."""
    size = len(along) // _RETRIED + 16

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        (sites,) = jnp.nonzero(state[1] == 0, size=size, fill_value=len(along))
        own, own_key = along.at[sites].get(mode="fill", fill_value=1e3), jax.random.fold_in(key, state[0])
        found = _until_drawn(functools.partial(propose, own_key, own), jnp.zeros_like(own))
        return state[0] + 1, state[1].at[sites].set(found, mode="drop")

    def propose(key: Array, along: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        radii = _propose_radii(jax.random.fold_in(key, state[0]), along)
        return state[0] + 1, jnp.where(state[1] == 0, radii, state[1])

    return _until_drawn(retry, stored(lambda: _propose_radii(jax.random.fold_in(key, 0), along)))


def _until_drawn(step: Any, radii: Array) -> Array:
    """The cap only ends the loop where the field is NaN."""
    return jax.lax.while_loop(lambda state: ~state[1].all() & (state[0] < 200), step, (jnp.ones((), int), radii))[1]


def _propose_radii(key: Array, along: Array) -> Array:
    """From a normal law, or a gamma law where `along` is small. One that is rejected is 0."""
    (first, second, test), mode = uniforms(key, (3, *along.shape)), _mode_of_radii(along)
    logs = stored(lambda: -jnp.log(first * jnp.where(along > 1, 1.0, second)))
    normal = 1 + jnp.sqrt(2 * logs) * cos_sin(second)[0] / mode  # in units of the mode
    peak = (along + jnp.sqrt(along**2 + 8)) / 2
    gamma = logs * peak / 2
    chance = jnp.exp(jnp.where(along > 1, 1 - normal, -((gamma - peak) ** 2) / 2))
    is_kept = test < jnp.where(along > 1, normal, 1.0) * chance
    return jnp.where(is_kept, jnp.where(along > 1, normal * mode, gamma), 0.0)
