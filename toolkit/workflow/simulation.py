"""`simulate`, for a model or any NumPyro function."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ..data.covariates import blanked
from ..data.preparation import check_site_values, prepare, prepare_labelled, warn_of_doubts
from ..inference import Program
from ..inference.em.capabilities import grown_of
from ..inference.numerics.runtime import NeuropyroWarning, Values, float64, to_numpy
from ..inference.program.predictive import draw_sites
from ..inference.program.priors import unnormalised_sites
from ..models import Model
from ..models.core.fields import StructuredPrior, check_count, check_field, validate_field
from ..models.core.named_terms import HasTerms
from .runaways import warn_of_runaways
from .seeds import derived_seed


@float64()
def simulate(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    params: Mapping[str, Any] | None = None,
    seed: int | jax.Array = 0,
) -> dict[str, np.ndarray]:
    """Draw every site, from the prior or at the given `params`, and return them by name.

    Observations in `data` give only their shape and the scale of default priors: all are drawn afresh.
    Pass NaN where nothing else gives their size. A `GLM` feeds its spikes back, and warns if they run away.

    Args:
        model, data: As for `sample`.
        params: Values for some latent sites by name, or for a `GLM`'s terms, such as a `Fit`'s `params`.
        seed: A number is mixed with the model, the covariates and `params`, so that two conditions get independent
            noise. A `jax.random.key` is used as it is, for the same random numbers under different settings.

    Returns:
        An array for each site, shaped as the site and in its own unit.
    """
    is_key = isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    if not is_key:
        check_count("seed", seed, 0)
    if isinstance(model, HasTerms) and "response" not in (data or ()):
        model = _as_population(model, np.shape((params or {}).get("intercept")))
    model, data, labels = prepare_labelled(model, data)
    model, params, fixed = _with_weights(model, dict(params or {}), data)
    program = Program.bind(model, data)
    params = check_site_values("params", params, program)
    if tied := [name for name in params if program.site(name).joint]:
        raise ValueError(f"params cannot fix {tied[0]!r}, which is drawn together with the observations.")
    inputs = {name: value for name, value in program.data.items() if name not in program.names("observed")}
    key: Any = seed if is_key else jax.random.key(derived_seed(int(seed), program.function, inputs, params))
    program, sites = _drawn_untruncated(key, program, params)
    if by_mcmc := [name for name in unnormalised_sites(program) if name not in params and not program.site(name).joint]:
        message = f"{by_mcmc[0]} was drawn by MCMC, since its prior has no exact sampler on a graph with loops."
        warnings.warn(message, NeuropyroWarning, stacklevel=3)
    warn_of_doubts(model, sites, data | {name: sites[name] for name in program.names("observed")})
    for name in program.names("observed", discrete=True) if isinstance(model, HasTerms) else ():
        sites[name] = sites[name].astype(int)
        warn_of_runaways(model, sites[name][None])
    if labels.blank:  # where a covariate is missing, nothing can be drawn
        sites |= {name: blanked(sites[name], labels.blank) for name in program.names("observed")}
    given = {name: np.array(value, float) for name, value in fixed.items()}
    return given | {site.name: sites[site.name] for site in program.sites if site.name in sites} | sites


def _as_population(model: Any, shape: tuple[int, ...]) -> Any:
    """With no response, the shape of the intercept's prior says how many neurons there are."""
    is_due = model.intercept is None and len(shape) == len(model.copies) + 1
    return model.with_priors(intercept=dist.Normal(np.zeros(shape))) if is_due else model


def _with_weights(model: Any, params: Values, data: Values) -> tuple[Any, Values, Values]:
    """The model with any given terms or weights fixed, the params that are left, and those that were fixed."""
    fields = model.fields() if isinstance(model, Model) else {}
    terms = model.terms if isinstance(model, HasTerms) else {}
    fixed = {name: params[name] for name in params if name in terms or isinstance(fields.get(name), StructuredPrior)}
    parts = tuple(f"{name}_" for name in fixed)
    rest = {n: value for n, value in params.items() if n not in fixed and not n.startswith(parts)}
    for name in fixed.keys() & terms.keys():
        fixed[name] = validate_field(f"params[{name!r}]", fixed[name])
        shape = (*model.copies, *data["response"].shape[1:], *terms[name].shape)
        check_field(f"params[{name!r}]", fixed[name], shape, constraints.real)
    if fixed:
        model = model.fixed_at(fixed) if terms else prepare(dataclasses.replace(model, **fixed), data)[0]
    return model, rest, fixed


def _drawn_untruncated(key: Any, program: Program, given: Values) -> tuple[Program, Values]:
    """Draw every site. If the draw needs a wider truncation, draw again under that, with the parameters held."""
    sites = to_numpy(draw_sites(key, program, given))
    if (grown := grown_of(program, sites)) is None:
        return program, sites
    wider = Program.bind(grown, program.data)
    if any(wider.site(name).shape != value.shape for name, value in given.items()):  # they fix the truncation
        return program, sites
    held = {name: sites[name] for name in wider.names("latent") if wider.site(name).shape == sites[name].shape}
    return wider, to_numpy(draw_sites(key, wider, held))
