"""Is a model a NumPyro program like any other, and do the verbs follow that program?"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs, Predictive
from numpyro.infer.reparam import CircularReparam
from numpyro.infer.util import log_density

from ..inference import Program
from ..inference.numerics.runtime import Values, compiled, float64, to_numpy, widen
from ..inference.program.padding import NO_PADDING
from ..models import Model
from ..models.core.padding import padded
from ..results.containers import arviz
from ..workflow.evidence import evidence
from ..workflow.sampling import sample
from .reference import (
    Z_LIMIT,
    bound,
    log_likelihoods,
    posterior_weights,
    prior_draws,
    private_copy,
    require,
    require_close,
    weighted_mean,
)

_DRAWS = 100_000
_STARTS = 30


@float64()
def check_program(model: Model, data: Mapping[str, Any], *, seed: int = 0) -> str:
    """Run the model under NumPyro's own `Predictive`, `log_density` and `MCMC`, with none of its blocks.

    If it is `Paddable`, its density must not change when it is padded.

    Args:
        model, data, seed: As for `check_contract`.

    Returns:
        What was found, in words. A failure raises `ContractError`.
    """
    program, model = bound(model, data), widen(model)  # a prior made on import may hold float32
    data = private_copy(data)
    observed, (first, second) = program.names("observed"), jax.random.split(jax.random.key(seed))
    hidden = dict(data) | {name: np.full_like(data[name], np.nan, float) for name in observed if name in data}
    simulated = compiled()(lambda key: Predictive(model, num_samples=3)(key, **hidden))(first)
    for name in observed:
        # A joint law may draw a list of events, whose rows after the last are NaN.
        drawn = np.asarray(simulated[name], float)
        drawn = drawn[~np.isnan(drawn)] if program.site(name).joint else drawn
        require(
            drawn.size > 0 and np.isfinite(drawn).all(), f"Given NaN for {name}, it simulates none. Use observe for it."
        )

    values = {name: simulated[name][0] for name in program.names("latent")}
    densities = compiled()(lambda values: (log_density(model, (), data, values)[0], program.log_density(values)))
    found, expected = densities(values)
    require_close(found, expected, "NumPyro's log_density")
    longer_model, longer_data, padding = padded(program.function, program.data)
    if padding is not NO_PADDING:
        longer = Program.bind(longer_model, longer_data)
        found = compiled()(Program.log_density)(longer, padding.extended(to_numpy(values)))
        require_close(found, expected, "With its data padded, the log density")

    @compiled()  # or NumPyro compiles each operation of its set-up alone
    def run(key: Array) -> Values:
        nuts = NUTS(handlers.reparam(model, _unwrapping))
        kernel = DiscreteHMCGibbs(nuts) if program.names("latent", discrete=True) else nuts
        mcmc = MCMC(kernel, num_warmup=100, num_samples=50, progress_bar=False)
        mcmc.run(key, **data)
        return mcmc.get_samples()

    # NumPyro starts discrete sites at one draw from their prior, which the data may rule out.
    for key in jax.random.split(second, _STARTS):
        draws = run(key)
        stuck = [name for name in program.names("latent", discrete=False) if not np.ptp(draws[name], axis=0).any()]
        if not stuck:
            break
    require(not stuck, f"NumPyro's MCMC never moves {', '.join(stuck)}. Its gradient may be NaN.")
    return "It runs under NumPyro's Predictive, log_density and MCMC."


def _unwrapping(site: Values) -> CircularReparam | None:
    """NumPyro's NUTS wants angles to be unwrapped."""
    support = site["fn"].support
    support = support.base_constraint if isinstance(support, constraints.independent) else support
    return CircularReparam() if support is constraints.circular and not site["is_observed"] else None


@float64()
def check_prior(model: Model, data: Mapping[str, Any], field: str, prior: Any, *, seed: int = 0) -> str:
    """Give a field a prior that its block cannot use, and check that the posterior follows that prior.

    Args:
        model, data, seed: As for `check_contract`.
        field, prior: The field's name, and a NumPyro distribution for it.

    Returns:
        What was found, in words. A failure raises `ContractError`.
    """
    model = dataclasses.replace(model, **{field: prior})
    program = bound(model, data)
    draws = prior_draws(program, _DRAWS, seed)
    squares = np.mean(np.reshape(draws[field], (_DRAWS, -1)) ** 2, axis=1)
    expected, expected_error = weighted_mean(posterior_weights(log_likelihoods(program, draws)), squares)

    options: dict[str, Any] = {"init": {field: draws[field][0]}, "diagnose": False, "progress": False}
    posterior = sample(model, data, chains=2, warmup=300, seed=seed, **options)["posterior"]
    kernel = json.loads(posterior.attrs["kernels"])[field]
    require(kernel == "NUTS", f"A block claims {field} under a {type(prior).__name__} prior. Leave it to NUTS there.")
    found = np.mean(posterior[field].values.reshape(2, posterior.sizes["draw"], -1) ** 2, axis=2)
    error = np.hypot(found.std() / np.sqrt(float(arviz().ess(found, method="mean"))), expected_error)
    result = f"Under a {type(prior).__name__} prior, the mean of {field}² is {found.mean():.4g}"
    require(abs(found.mean() - expected) < Z_LIMIT * error, f"{result}, but should be {expected:.4g} ± {error:.2g}.")
    return f"{result}, against {expected:.4g} ± {error:.2g} from the program."


@float64()
def check_ladder(model: Model, data: Mapping[str, Any], *, seed: int = 0) -> str:
    """Check that `evidence`, which runs the blocks at every temperature, gives the mean likelihood under the prior.

    Args:
        model, data, seed: As for `check_contract`.

    Returns:
        What was found, in words. A failure raises `ContractError`.
    """
    program = bound(model, data)
    logs = log_likelihoods(program, prior_draws(program, _DRAWS, seed))
    weights = posterior_weights(logs)
    expected = logs.max() - np.log(_DRAWS * weights.max())
    found = evidence(model, data, tempering=6, chains=2, draws=400, warmup=100, seed=seed, progress=False)
    error = np.hypot(found.stderr, weights.std() * np.sqrt(_DRAWS))
    result = f"The ladder's log evidence is {found.log_evidence:.3f}"
    require(
        abs(found.log_evidence - expected) < 4 * error < 0.5, f"{result}, but should be {expected:.3f} ± {error:.3f}."
    )
    return f"{result}, against {expected:.3f} ± {error:.3f} from the program."
