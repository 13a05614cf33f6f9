"""The numerical M-step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.runtime import Values
from ..program.binding import Program
from ..program.unconstrained import flattened

_MAX_STEPS = 200


def ascend(objective: Callable[[Values], Array], program: Program, params: Values, names: tuple[str, ...]) -> Values:
    """Raise `objective` over the sites `names` by L-BFGS, and never lower it.

    The search is unconstrained but has no Jacobian term, so the mode is that of the sites' own space.
    """
    import optax  # few models come here, and it is slow to import

    start, values_at = flattened(program, params, names)

    def loss(point: Array) -> Array:
        value = -objective(values_at(point))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    optimizer = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, state, count, _ = carry
        value, gradient = value_and_grad(point, state=state)
        update, state = optimizer.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
        gain = value - optax.tree_utils.tree_get(state, "value")
        moved = jnp.where(gain >= 0, point + update, point)
        return moved, state, count + 1, gain > 1e-14 * (1 + jnp.abs(value))

    carry = (start, optimizer.init(start), jnp.zeros((), int), jnp.array(True))
    point = jax.lax.while_loop(lambda carry: carry[3] & (carry[2] < _MAX_STEPS), step, carry)[0]
    return values_at(point)
