"""How much of the scatter between neighbours belongs to the map, and how much is the noise of its measurement.

Covariances hardly tell the two apart, but the likelihood does. The map's own roughness is largest where its field is
weak, as near a pinwheel, and the noise is the same everywhere. So both are learnt by stochastic EM (Celeux and Diebolt
1985), with the smooth field as the missing data and each site's phase integrated out.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from ...inference.numerics.circle import TURN, dot, quick_units, to_units
from ...inference.numerics.runtime import compile_only, compiled, to_numpy
from ...inference.numerics.splitmix import quick_key
from . import field_moves
from .gaussian import GaussianField
from .graph import Graph
from .laws import log_radial_integral
from .modes import Modes

_SETTLING, _STEPS, _AVERAGED = 2, 36, 12
_SWEEPS, _ENOUGH_SITES = (2, 4), 60_000  # the fewest and the most in a step, and the sites that its histogram needs
_LEAST_ROUGHNESS = 0.05  # any less is lost in the noise, and only slows the sampler
_ANGLES = TURN * np.fft.fftfreq(256)
_MODULI = np.geomspace(0.03, 5.0, 32)


def roughness_and_noise(
    field: GaussianField, graph: Graph, angles: Any, phase: Any, start: np.ndarray, priors: tuple[Any, ...], key: Array
) -> np.ndarray:
    """Estimate `roughness` and `concentration`, at the cost of 75 to 150 sweeps.

    Args:
        field: With its other fields fixed.
        angles, phase: (N), on a whole turn: the data, with NaN where missing, and where the chain starts.
        start: The first estimates of the two.
        priors: Theirs, or none.
    """
    point, path = np.log(start), []
    compile_only(_loss, point, np.zeros((len(_MODULI), len(_ANGLES))), priors)
    modes, state = _start(field, graph, phase)
    n_sweeps = int(np.clip(round(_ENOUGH_SITES / (1 + np.sum(~np.isnan(angles)))), *_SWEEPS))
    for step in range(-_SETTLING, _STEPS):
        state, counts = _expect(key, _SETTLING + step, modes, angles, point, state, n_sweeps)
        if step >= 0:
            point = optimize.minimize(
                lambda point, counts: to_numpy(_loss(point, counts, priors)),
                point,
                (counts,),
                "L-BFGS-B",
                jac=True,
                bounds=[(np.log(_LEAST_ROUGHNESS), None), (None, None)],
            ).x
            path.append(point)
    return np.exp(np.mean(path[-_AVERAGED:], axis=0))


@compiled()
def _start(field: GaussianField, graph: Graph, phase: Array) -> tuple[Modes, tuple[Array, Array]]:
    modes, units = field.modes(graph), to_units(phase)
    return modes, (units, field_moves.start(modes, units))


@compiled("n_sweeps")
def _expect(key: Array, step: int, modes: Modes, angles: Array, point: Array, state: Any, n_sweeps: int) -> Any:
    """Some sweeps, and their mean histogram of the sites, by the field's modulus and its angle from the data."""
    present, data = ~jnp.isnan(angles), quick_units(jnp.nan_to_num(angles) / TURN)

    def sweep(state: tuple[Array, Array], key: Array) -> tuple[Any, Array]:
        state = field_moves.update(key, modes, jnp.exp(point[0]), *state, jnp.exp(point[1]) * present * data)
        smooth = modes.field(state[1])
        turn = jnp.arctan2(smooth[0] * data[1] - smooth[1] * data[0], dot(smooth, data))
        steps = jnp.log(dot(smooth, smooth) / _MODULI[0] ** 2) / (2 * np.log(_MODULI[1] / _MODULI[0]))
        row = jnp.clip(jnp.round(steps), 0, len(_MODULI) - 1).astype(int)
        column = jnp.round(turn / _ANGLES[1]).astype(int) % len(_ANGLES)
        return state, jnp.zeros((len(_MODULI), len(_ANGLES))).at[row, column].add(present)

    state, counts = jax.lax.scan(sweep, state, jax.random.split(jax.random.fold_in(quick_key(key), step), n_sweeps))
    return state, counts.mean(axis=0)


@compiled()
@jax.value_and_grad
def _loss(point: Array, counts: Array, priors: tuple[Any, ...]) -> Array:
    """Given the field, an angle is a projected normal one plus von Mises noise. The two laws are convolved."""
    values = jnp.exp(point)
    centres = jnp.asarray(_MODULI)[:, None] / values[0]
    rough = jax.nn.softmax(log_radial_integral(centres * np.cos(_ANGLES)) - (centres * np.sin(_ANGLES)) ** 2 / 2)
    noise = jax.nn.softmax(values[1] * np.cos(_ANGLES[:, None] - _ANGLES))
    log_prior = sum(prior.log_prob(value) for prior, value in zip(priors, values, strict=False))
    return -jnp.sum(counts * jnp.log(rough @ noise + 1e-300)) - log_prior
