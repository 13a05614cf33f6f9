"""A fit's terms as they would be with some bins left out, at the scales that it learnt."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from ....inference.numerics.runtime import Values, to_numpy
from ...priors.base import expand
from . import bands, cavities, newton
from .curvatures import Curvatures, take
from .evidence import Problem

_TOLERANCE, _MOST_STEPS = 1e-6, 25


def refitted(problem: Problem, point: Values, likelihoods: list[Any]) -> list[Values]:
    """The sites at `point`, moved to their mode under each of some other `likelihoods`, as with other weights.

    The prior is shifted so that `point` is the mode of the `problem` itself. So it may as well be a posterior mean or
    a pooled estimate. One curvature for each neuron preconditions all the climbs, whose steps cost O(TD + D²).
    """
    coefficients, sd, dispersion, _ = to_numpy(bands.read(problem, point))
    predictor, whole, likelihoods = jax.device_put((problem.predictor, problem.likelihood, likelihoods))
    source = Curvatures(predictor, whole, ())
    changes = np.zeros((len(likelihoods), *coefficients.shape))
    for neurons, _ in source.batches(np.arange(predictor.n_neurons)):
        here, own = coefficients[neurons], take(dispersion, neurons)
        value, slope, curvatures = source.at(neurons, coefficients, dispersion)
        pairs = zip(np.asarray(curvatures), sd[neurons], strict=True)
        roots = jax.device_put(np.stack([cavities.posterior(*pair).root for pair in pairs]))
        prior = here - sd[neurons] ** 2 * np.asarray(slope), sd[neurons]
        for change, likelihood in zip(changes, likelihoods, strict=True):
            peak = newton.climb(
                predictor, likelihood, neurons, own, (here, value), prior, roots, _TOLERANCE, _MOST_STEPS
            )
            change[neurons] = np.asarray(peak.coefficients) - here
    parts = zip(jax.device_get([part.prior for part in predictor.parts]), predictor.slices, strict=True)
    inferred = [(prior, place) for prior, place in parts if prior.is_inferred]

    def moved(change: np.ndarray) -> Values:
        sites = {p.name: expand(change[:, place].reshape(p.neurons + p.grid), p.bases) for p, place in inferred}
        return point | {name: point[name] + np.asarray(own) for name, own in sites.items()}

    return [moved(change) for change in changes]


def with_offset(problem: Problem, offset: Any, weights: Any = None) -> Problem:
    """With an `offset` (T, M) added to the predictor, and each bin counted by its `weights` (T)."""
    weights = None if weights is None else 1.0 * weights[:, None]
    return problem._replace(likelihood=dataclasses.replace(problem.likelihood, offset=offset, weights=weights))
