"""Between a switching GLM's sites and the point and prior that its kernels work on."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ....inference.gibbs.stand_in import Normal
from ....inference.numerics.logspace import log
from ....inference.numerics.runtime import Values, compiled, numpy_for
from ...core.fields import StructuredPrior, is_family, is_prior, unwrapped
from ...glm.kernels.fitting import problem_of
from ...glm.kernels.prior_moves import Priors
from ...priors.base import WeightPrior, contract
from ...priors.population import TermPrior
from ...priors.ridge import Ridge
from .em import CHAIN, Prior
from .likelihood import Likelihood

_NEVER = -1e30  # the logarithm of an exact zero, as a number that EM can extrapolate


@compiled("flat")
def likelihood_of(model: Any, data: Values, flat: bool = False) -> Likelihood:
    """With its designs stored where that pays. If `flat`, the priors of its terms are left out."""
    return Likelihood.of(problem_of(model, data, flat), data.get("trial"), model.length)


def priors_of(likelihood: Likelihood) -> Priors:
    """Those of the intercept and the terms, whose rows run over (state, neuron)."""
    return Priors(tuple(prior for _, prior in likelihood.problem.predictor.parts))


def prior_of(model: Any, coefficients: Any, use_prior: bool = True) -> Prior:
    """With those of the model's other priors that the kernels can use."""
    size, found = model.size, {}
    for name, shape in zip(CHAIN, ((size, size), (size,)), strict=True):
        if is_family(field := model.fields()[name], dist.Dirichlet):
            concentration = unwrapped(field).concentration if use_prior else 1.0
            found[name] = numpy_for(concentration).broadcast_to(concentration, shape)
    is_free = is_prior(model.dispersion) and not unwrapped(model.dispersion).event_dim
    return Prior(coefficients, found, unwrapped(model.dispersion) if is_free else None)


def point_with(model: Any, values: Values, coefficients: Array) -> Values:
    """The point that has these `coefficients` (K M, D), and the other sites as in `values`."""
    size = model.size
    point = {"coefficients": coefficients.reshape(size, -1, coefficients.shape[-1])}
    for name, shape in zip(CHAIN, ((size, size), (size,)), strict=True):
        point[name] = jnp.maximum(log(jnp.broadcast_to(model.value(name, values), shape)), _NEVER)
    if model.observation.has_dispersion:
        dispersion = jnp.asarray(model.value("dispersion", values), float)
        rows = dispersion.reshape(-1, 1) if dispersion.size == size and len(coefficients) == size else dispersion
        point["dispersion"] = jnp.log(jnp.broadcast_to(rows, point["coefficients"].shape[:2]))
    return point


@compiled()
def point_of(model: Any, priors: Priors, params: Values) -> Values:
    """From the sites that a fit shows. A term that they lack is zero."""

    def coefficients(prior: TermPrior) -> Array:
        if prior.name not in params:
            return prior.rows(0.0) if prior.is_inferred else prior.mean({})
        inverses = {axis: numpy_for(basis).linalg.pinv(basis).T for axis, basis in prior.bases.items()}
        return contract(params[prior.name], inverses).reshape(math.prod(prior.neurons), prior.size)

    return point_with(model, params, jnp.hstack([coefficients(prior) for prior in priors.terms]))


@compiled()
def sites_at(model: Any, priors: Priors, point: Values) -> Values:
    """The inverse of `point_of`, for the sites that are inferred."""
    sites = {name: jax.nn.softmax(point[name]) for name in CHAIN if is_prior(model.fields()[name])}
    if is_prior(model.dispersion):
        sites["dispersion"] = jnp.exp(point["dispersion"]).reshape(priors.terms[0].neurons)
    return sites | {prior.name: prior.weights(own) for prior, own in _by_term(priors, point) if prior.is_inferred}


@compiled()
def latent_sites_at(model: Any, priors: Priors, point: Values, scales: Values) -> Values:
    """Those, with the sites from which structured priors make their terms, at any `scales` or else at typical ones."""
    values = priors.typical() | scales
    for prior, own in _by_term(priors, point):
        values |= prior.stored(values, own) if prior.is_normal else {}
    rows = point["coefficients"].reshape(priors.n_neurons, -1)
    return sites_at(model, priors, point) | values | priors.others(rows)


@compiled()
def typical_law(priors: Priors) -> Normal:
    """That of the coefficients (K, M, D) at typical scales. Under a prior that is not normal, the sd is 0."""
    values, size = priors.typical(), priors.terms[0].neurons[0]
    pairs = [(p.mean(values), p.sd(values)) if p.is_normal else (p.rows(0.0),) * 2 for p in priors.terms]
    return Normal(*(jnp.hstack(each).reshape(size, priors.n_neurons // size, -1) for each in zip(*pairs, strict=True)))


def is_exchangeable(model: Any, neurons: tuple[int, ...]) -> bool:
    """Whether renumbering the states leaves every field as it is."""
    fields = [(model.intercept, len(neurons)), (model.dispersion, len(neurons))]
    fields += [(term.prior, len(neurons) + len(term.shape)) for term in model.terms.values()]
    for field, ndim in fields:
        is_foreign = isinstance(field, StructuredPrior) and not isinstance(field, WeightPrior | Ridge)
        if is_foreign or (is_prior(field) and unwrapped(field).event_dim > ndim):
            return False
        if any(np.ndim(leaf) > ndim and np.ptp(np.asarray(leaf), axis=0).any() for leaf in jax.tree.leaves(field)):
            return False
    return all(_is_symmetric(model.fields()[name], (model.size,) * (2 - place)) for place, name in enumerate(CHAIN))


def _is_symmetric(field: Any, shape: tuple[int, ...]) -> bool:
    if field is None or (is_prior(field) and not is_family(field, dist.Dirichlet)):
        return field is None
    table = np.broadcast_to(unwrapped(field).concentration if is_prior(field) else field, shape)
    is_own = np.eye(len(table), dtype=bool) if table.ndim == 2 else np.ones(shape, bool)
    return all(len(np.unique(table[part])) < 2 for part in (is_own, ~is_own))


def _by_term(priors: Priors, point: Values) -> list[tuple[TermPrior, Array]]:
    rows, edges = point["coefficients"].reshape(priors.n_neurons, -1), np.cumsum([p.size for p in priors.terms])
    return list(zip(priors.terms, jnp.split(rows, edges[:-1], axis=1), strict=True))
