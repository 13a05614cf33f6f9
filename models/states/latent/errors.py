"""The uncertainty of a fit with latents.

Given the latents, the terms have the errors of a `GLM`'s. But a latent could also mimic a slow covariate, and that
doubt is added. Without it, the error of a slow covariate's weight can be many times too small.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ....inference.numerics.runtime import Values, compiled, to_numpy
from ...glm.kernels import bands
from ...glm.kernels.evidence import Problem
from ...priors.base import expand
from . import size
from .em import given_latents, observed_bins, strengths
from .problem import LatentProblem
from .symmetries import Shifts, shifted_parts
from .variational import LatentPath


def draws_around(problem: LatentProblem, point: Values) -> Values:
    """A fit's sites as draws (draw, ...): many of the intercept and the terms, and one of all else."""
    draws = {name: np.asarray(value)[None] for name, value in point.items()}
    if not any(prior.is_inferred for _, prior in problem.regression.predictor.parts):
        return draws
    regression, loading, roots = _at_fit(problem, point)
    found, normals = bands.draws_around(regression, point), None
    for name, root in to_numpy(roots).items():
        if normals is None:
            normals = np.random.default_rng(1).normal(size=(len(found[name]), *root.shape[:2]))
        found[name] += np.einsum("md,nd...->nm...", loading, np.einsum("ndp,dp...->nd...", normals, root))
    return draws | found


def standard_errors(problem: LatentProblem, point: Values, flat: Values) -> Values:
    """Of the intercept, the terms and the timescales. `flat` has the `intercept` at the mean response."""
    errors = {}
    if any(prior.is_inferred for _, prior in problem.regression.predictor.parts):
        regression, loading, roots = _at_fit(problem, point)
        errors = bands.standard_errors(regression, point)
        for name, root in to_numpy(roots).items():
            errors[name] = np.sqrt(errors[name] ** 2 + np.tensordot(np.square(loading), np.sum(root**2, axis=1), 1))
    if "timescale" in point:
        loading, _, information = to_numpy(strengths(problem, point | {"intercept": flat["intercept"]}))
        steps, signals = point["timescale"] / np.asarray(problem.dt), size.signals(loading, information)
        errors["timescale"] = point["timescale"] * size.timescale_errors(signals, steps, observed_bins(problem))
    return errors


def _at_fit(problem: LatentProblem, point: Values) -> tuple[Problem, Any, Values]:
    coefficients, sd, *_ = bands.read(problem.regression, point)
    values = {name: point[name] for name in ("loading", "dispersion", *problem.laws) if name in point}
    return _given_fit(problem, values, coefficients, sd)


@compiled()
def _given_fit(problem: LatentProblem, values: Values, coefficients: Array, sd: Array) -> tuple[Problem, Array, Values]:
    """The regression given the latents, the loading, and by site how a unit of each latent's shifts moves it."""
    values, predictor = values | problem.read(values) | {"coefficients": coefficients}, problem.regression.predictor
    prior, loading, roots = problem.path(values["timescale"]), values["loading"], {}
    path = LatentPath.of(problem.responses(values), prior, problem.drive(coefficients), loading)
    if (shifts := Shifts.of(problem)) is not None:
        factors = shifts.roots(prior, loading, sd)
        inverses, end = solve_triangular(factors, jnp.zeros_like(factors) + jnp.eye(factors.shape[1]), lower=True), 0
        for columns, term in (predictor.parts[index] for index in shifted_parts(predictor)):
            rows = inverses[:, :, end : (end := end + columns.size)]
            roots[term.name] = expand(rows.reshape(*rows.shape[:2], *term.grid), term.bases)
    return given_latents(problem, values, path.marginals), loading, roots
