"""Which unit is which: across draws and chains, and between a fit and priors given unit by unit."""

from __future__ import annotations

import itertools
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ...inference import Program, climb
from ...inference.em.steps import into_support
from ...inference.numerics.matching import matching_orders
from ...inference.numerics.runtime import Values, to_numpy
from ..core.fields import expanded, is_family, is_prior, shape_of, unwrapped
from .base import UNIT_SITES, MixtureFields
from .em import MixtureSteps

_VOTERS = 2000  # events that decide each draw's permutation


def align_units(model: MixtureFields, draws: Values, features: np.ndarray) -> Values:
    """Renumber the units of each draw (draw, ...) to agree with the others, and by their first feature.

    If the fields tell the units apart, their numbers already mean something and are left alone.
    """
    n_units, seen = model.n_units or 1, np.flatnonzero(~np.isnan(features).any(axis=1))
    if n_units == 1 or len(seen) == 0 or not _exchangeable(model, features.shape[1]):
        return draws
    return renumbered(draws, n_units, seen, UNIT_SITES, "center")


def renumbered(draws: Values, n_units: int, voters: np.ndarray, sites: tuple[str, ...], place: str) -> Values:
    """Match `label` on the events `voters` across draws, with `sites` moving too. Order by `place`[:, 0]."""
    orders = matching_orders(draws["label"][:, voters[:: max(len(voters) // _VOTERS, 1)]], n_units)
    rows = np.arange(len(orders))[:, None]
    if place in draws:
        orders = orders[:, np.argsort(np.median(draws[place][rows, orders, 0], axis=0))]
    aligned = {name: draws[name][rows, orders] for name in sites if name in draws}
    background = np.broadcast_to(n_units + np.arange(2), (len(orders), 2))
    numberings = np.hstack([np.argsort(orders, axis=1), background]).astype(draws["label"].dtype)
    for label, numbers in zip(draws["label"], numberings, strict=True):
        label[:] = numbers.take(label)  # in place, since the labels may be most of memory
    return draws | aligned


def assign_units(model: MixtureFields, found: Values, features: np.ndarray) -> Values:
    """A start for the model from components found under other priors.

    They are numbered by their first feature, or swapped in pairs to suit fields given unit by unit.
    """
    steps = MixtureSteps.of(Program.bind(model, {"features": features}), use_prior=True)

    def arranged(order: Any) -> Values:
        params = {name: found[name][order] if name in UNIT_SITES else found[name] for name in steps.sites}
        return params if set(steps.sites) == set(steps.closed_form) else to_numpy(into_support(steps, params))

    if not is_prior(model.center):
        return arranged(slice(None))
    order = np.argsort(found["center"][:, 0])
    if _exchangeable(model, features.shape[1]):
        return arranged(order)
    steps = jax.device_put(steps)
    best, improved = climb(steps, arranged(order), max_iter=1).objective[-1], True
    while improved:
        improved = False
        for pair in itertools.combinations(range(len(order)), 2):
            swapped = order.copy()
            swapped[list(pair)] = order[list(pair[::-1])]
            if (value := climb(steps, arranged(swapped), max_iter=1).objective[-1]) > best + 1e-9:
                order, best, improved = swapped, value, True
    return arranged(order)


def _exchangeable(model: MixtureFields, n_features: int) -> bool:
    """Whether renumbering the units leaves every field as it is."""
    shapes = model.site_shapes(n_features)
    return all(is_exchangeable(getattr(model, name), shapes[name]) for name in shapes if model.has_unit_axis(name))


def is_exchangeable(field: Any, shape: tuple[int, ...]) -> bool:
    """Whether a field that fills `shape` treats all rows alike."""
    if is_family(field, dist.Dirichlet):
        field = unwrapped(field).concentration
    if len(shape_of(field)) < len(shape):
        return True
    if not is_prior(field):
        return not np.ptp(np.asarray(field), axis=0).any()
    prior = expanded(field, shape)
    transform = dist.biject_to(prior.support)
    value = transform(np.random.default_rng(0).normal(size=transform.inverse_shape(shape)))
    rolled = np.roll(value, 1, axis=0)
    return bool(prior.support(rolled).all() and np.isclose(prior.log_prob(value), prior.log_prob(rolled), rtol=1e-10))
