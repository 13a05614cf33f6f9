"""Forward-backward for a point that walks on a grid in one of several hidden modes, such as still or running left."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.runtime import compiled, pytree

_STRETCH = 256  # steps whose messages are held at once. Being fixed, it lets every length share compiled code.
_BALANCING_ROUNDS = 100


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class GridWalk:
    """A Markov chain over V modes and the K = Gᴰ cells of a grid.

    With probability `jump` it starts afresh. Otherwise it goes from mode v in cell i to mode w in cell j with
    probability leave[v, i] · switches[v, w] · Π shifts[axis][w, i[axis], j[axis]] · enter[w, j]. So a step costs
    O(V K (V + D G)), where a dense matrix would cost O(V² K²).

    Attributes:
        occupancy: (V, K) The law of a first step.
        switches: (V, V).
        shifts: (V, G, G) for each axis.
        leave, enter: (V, K).
        jump: Above zero, so that no observation is impossible.
    """

    occupancy: Any
    switches: Any
    shifts: tuple[Any, ...]
    leave: Any
    enter: Any
    jump: Any

    @classmethod
    def balanced(cls, occupancy: Any, switches: Any, shifts: tuple[Any, ...], jump: float) -> GridWalk:
        """The walk nearest to those moves that keeps the `occupancy`, by Sinkhorn's scaling.

        That gives it walls where the occupancy is nil, and a drift back from where it is low.
        """
        free, enter = cls(occupancy, switches, shifts, 1.0, 1.0, 0.0), np.sqrt(occupancy)
        for _ in range(_BALANCING_ROUNDS):
            enter = occupancy / free.pushed(occupancy / free.pulled(enter))
        return cls(occupancy, switches, shifts, 1 / free.pulled(enter), enter, np.float64(jump))

    def pushed(self, law: Any) -> Any:
        """A law (V, K), one step later."""
        moved = self.enter * along_axes(self.switches.T @ (self.leave * law), self.shifts)
        return (1 - self.jump) * moved + self.jump * self.occupancy * law.sum()

    def pulled(self, function: Any) -> Any:
        """The expectation (V, K) of a function of the next state."""
        moved = self.switches @ along_axes(self.enter * function, [shift.swapaxes(1, 2) for shift in self.shifts])
        return (1 - self.jump) * self.leave * moved + self.jump * (self.occupancy * function).sum()

    def marginals(self, log_likelihood: np.ndarray, starts: np.ndarray, power: float = 1.0) -> np.ndarray:
        """The posterior (S, K) of each step's cell, given likelihoods (S, K) that are raised to `power`.

        The walk begins anew at the `starts` (S). Each stretch is filtered twice, so no message is kept for each step.
        """
        walk, found = jax.device_put(self), np.empty(log_likelihood.shape)
        stretches = [slice(first, first + _STRETCH) for first in range(0, len(found), _STRETCH)]

        def steps(stretch: slice) -> tuple[np.ndarray, np.ndarray]:
            rows = log_likelihood[stretch]
            weights, fresh = np.ones((_STRETCH, rows.shape[1])), np.ones(_STRETCH, bool)
            weights[: len(rows)] = np.exp(np.maximum(power * (rows - rows.max(axis=1, keepdims=True)), -300.0))
            fresh[: len(rows)] = starts[stretch]
            return weights, fresh

        messages = [walk.occupancy]
        following: Any = np.ones(self.occupancy.shape)
        for stretch in stretches[:-1]:
            messages.append(_filtered(walk, messages[-1], steps(stretch)).block_until_ready())
        for stretch in reversed(stretches):
            following, cells = _smoothed(walk, messages.pop(), following, steps(stretch))
            found[stretch] = np.asarray(cells)[: len(found[stretch])]
        return found


def along_axes(values: Any, matrices: Any) -> Any:
    """Rows (N, K) on a grid, multiplied along each axis by its matrix (G, G), or by one for each row (N, G, G)."""
    for matrix in matrices:  # each axis in turn goes from first to last
        values = values.reshape(len(values), matrix.shape[-1], -1).swapaxes(1, 2) @ matrix
    return values.reshape(len(values), -1)


def _advance(walk: GridWalk, message: Array, weights: Array, is_start: Array) -> Array:
    joint = jnp.where(is_start, walk.occupancy, walk.pushed(message)) * weights
    return joint / joint.sum()


@compiled()
def _filtered(walk: GridWalk, message: Array, steps: tuple[Any, Any]) -> Array:
    return jax.lax.scan(lambda before, step: (_advance(walk, before, *step), None), message, steps)[0]


@compiled()
def _smoothed(walk: GridWalk, message: Array, following: Any, steps: tuple[Any, Any]) -> tuple[Array, Array]:
    def retreat(after: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        filtered, weights, is_start = step
        cells, later = jnp.sum(filtered * after, axis=0), after * weights
        return jnp.where(is_start, 1.0, walk.pulled(later / later.max())), cells / cells.sum()

    messages = jax.lax.scan(lambda before, step: (_advance(walk, before, *step),) * 2, message, steps)[1]
    return jax.lax.scan(retreat, following, (messages, *steps), reverse=True)
