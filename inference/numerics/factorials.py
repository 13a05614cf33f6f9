"""Log factorials and what is built on them, quicker than by the gamma function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlogy


def log_factorial(counts: Array) -> Array:
    """log counts!. Small counts are looked up, as the gamma function costs more than the rest of a likelihood."""
    large = jnp.maximum(counts, 16.0) + 1
    stirling = (large - 0.5) * jnp.log(large) - large + np.log(2 * np.pi) / 2 + _stirling_series(large)
    small = jnp.take(gammaln(jnp.arange(1.0, 17.0)), counts.astype(jnp.int32), mode="clip")
    return jnp.where(counts < 16, small, stirling)


def poisson_quantile(level: Array, mean: Array) -> Array:
    """The count at which a Poisson law passes `level`, adding up from 7 sd below its mean in O(1 + √mean) steps."""
    first = jnp.floor(jnp.maximum(mean - 7 * jnp.sqrt(mean), 0.0))
    chance = jnp.exp(xlogy(first, mean) - mean - log_factorial(first))

    def is_short(count: Array, chance: Array, total: Array) -> Array:
        return (total < level) & ((count < mean) | (chance > 1e-17))  # rounding may keep the total below a level

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (count, chance, total), more = state, is_short(*state)
        chance = jnp.where(more, chance * mean / (count + 1), chance)
        return count + more, chance, total + more * chance

    return jax.lax.while_loop(lambda state: is_short(*state).any(), step, (first, chance, chance))[0]


def _stirling_series(x: Array) -> Array:
    square = 1 / x**2
    return (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188)))) / x


def stirling_gap(x: Array) -> Array:
    """log Γ(x) - (x - ½) log x + x - ½ log 2π. Below 10, the recurrence of Γ takes x up to where the series holds."""
    small = jnp.minimum(x, 10.0)
    product = small * (small + 1) * (small + 2) * (small + 3) * (small + 4)
    product *= (small + 5) * (small + 6) * (small + 7) * (small + 8) * (small + 9)
    lifted = (small + 9.5) * jnp.log(small + 10) - (small - 0.5) * jnp.log(small) - 10 - jnp.log(product)
    return _stirling_series(jnp.where(x < 10, x + 10, x)) + jnp.where(x < 10, lifted, 0.0)
