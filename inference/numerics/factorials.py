"""Log factorials and what is built on them, quicker than by the gamma function."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy


def log_factorials(counts: Array) -> Array:
    """log counts!, and 0 for NaN. Where all are small they are looked up, at a tenth of the cost of any series."""
    table, is_large = gammaln(jnp.arange(1.0, 65.0)), jnp.any(counts >= 64)
    return jax.lax.cond(
        is_large, lambda: gammaln(jnp.nan_to_num(counts) + 1.0), lambda: table[jnp.nan_to_num(counts).astype(jnp.int32)]
    )


def poisson_quantile(level: Array, mean: Array) -> Array:
    """The count at which a Poisson law passes `level`, adding up from 7 sd below its mean in O(1 + √mean) steps."""
    first = jnp.floor(jnp.maximum(mean - 7 * jnp.sqrt(mean), 0.0))
    chance = jnp.exp(xlogy(first, mean) - mean - log_factorials(first))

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
