"""A first value for every latent site of a program that offers none."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.runtime import Values, compiled
from .binding import Program, log_terms
from .unconstrained import random_values

_TRIES = 32


@compiled("best", is_brief=True)
def random_start(key: Array, program: Program, best: bool = False) -> tuple[Values, Values]:
    """Try random values. Return the first with a finite density, or the `best`, and each site's health."""

    def attempt(attempt_key: Array) -> tuple[Values, Values, Array]:
        values = random_values(attempt_key, program)
        terms = log_terms(program.trace(values))
        faults = {name: jnp.sum(~jnp.isfinite(term)) for name, term in terms.items()}
        density = sum((jnp.where(jnp.isfinite(term), term, 0).sum() for term in terms.values()), jnp.zeros(()))
        return values, faults, density

    values, faults, density = jax.lax.map(attempt, jax.random.split(key, _TRIES))
    n_faults = sum(faults.values(), jnp.zeros(_TRIES, int))
    chosen = jnp.argmax(jnp.where(n_faults == n_faults.min(), density if best else 0.0, -jnp.inf))
    return jax.tree.map(lambda tried: tried[chosen], (values, faults))


def no_finite_start(program: Program, faults: Values) -> ValueError:
    """The error for a program whose density was not finite at any start."""
    sites = ", ".join(repr(name) for name, count in faults.items() if count) or "some site"
    checked = program.names("observed") if program.is_model else ()
    dirty = [name for name, array in program.data.items() if name not in checked and not np.isfinite(array).all()]
    hint = f" The data {dirty} hold NaN or infinite values; only observations may be NaN." if dirty else ""
    return ValueError(
        f"The log density of {sites} is not finite at any of {_TRIES} starting points. Check that the "
        f"observations lie in the support of their distribution, and that its parameters are valid.{hint}"
    )
