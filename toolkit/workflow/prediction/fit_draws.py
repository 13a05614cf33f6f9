"""The doubt about a `Fit`, as draws from which bands are made."""

import dataclasses
from typing import Any, cast

import numpyro.distributions as dist

from ...data.preparation import bind, prepare
from ...inference import NutsOptions, Program, plan_sweep
from ...inference.em.driver import steps_for
from ...inference.em.monte_carlo import needs_sampling
from ...inference.em.standard_errors import laplace_draws
from ...inference.mcmc.capabilities import starts_of
from ...inference.mcmc.driver import run_chains
from ...inference.numerics.runtime import Values
from ...inference.program.binding import suited
from ...inference.program.padding import Padding
from ...models.core.fields import is_prior
from ...models.core.named_terms import HasTerms
from ...models.core.padding import padded
from ...models.glm.base import RateModel
from ...models.priors.population import FLAT
from ...results.fit import Fit
from ..seeds import derived_seed

_DRAWS = 2000
_WARMUP = 300


def draws_about(fit: Fit, model: Any) -> Values:
    """Draws (draw, ...) of the sites of `model`, which is the fit's own. A site that is held has one draw.

    They come from Laplace's approximation, or from MCMC where `fit` itself needed that, as under a sparse prior.
    """
    model, data, padding = padded(*prepare(model, fit.data))
    program = bind(model, data)
    if needs_sampling(program):
        return padding.trimmed(_sampled(program, fit, padding), 1)
    if isinstance(model, HasTerms):
        if fit.method == "ml":
            flat = [name for name in ("intercept", *model.terms) if name in fit.params]
            model = cast(Any, model).fixed_at(dict.fromkeys(flat, dist.Normal(0.0, FLAT)))
        return padding.trimmed(model.draws_around(padding.extended(fit.latents | fit.params), data), 1)
    if not isinstance(model, RateModel):
        return laplace_draws(steps_for(program, fit.method == "map"), fit.params, _DRAWS)
    if fit.method == "ml":  # the default priors are then all but flat, and keep collinear columns finite
        ignored = [name for name in ("weights", "intercept") if is_prior(model.fields().get(name))]
        defaults: Values = dict.fromkeys(ignored)
        model = dataclasses.replace(model, **defaults).resolve(padding.real(data))
    return model.draws_around(fit.latents | fit.params, data)


def _sampled(program: Program, fit: Fit, padding: Padding) -> Values:
    program = suited(program)
    start = next(iter(starts_of(program, 0)), {}) | fit.params
    settings: Values = {"chains": 2, "draws": _DRAWS // 2, "warmup": _WARMUP, "log_likelihood": False, "start": start}
    seed = derived_seed(0, program.function, padding.real(program.data))
    draws = run_chains(program, plan_sweep(program, NutsOptions(_WARMUP)), seed=seed, **settings).posterior
    return {name: value.reshape(_DRAWS, *value.shape[2:]) for name, value in draws.items()}
