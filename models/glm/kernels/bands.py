"""The uncertainty of a fit's terms, by Laplace's approximation at its scales."""

from __future__ import annotations

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference.numerics.runtime import Values, compiled, to_numpy
from ...core.fields import is_prior
from ...priors.base import contract, expand
from ...priors.population import TermPrior
from . import cavities, tails
from .curvatures import Curvatures, wide_parts
from .evidence import STAND_IN, Problem, pooled_places

_DRAWS = 120, 2000  # the fewest and the most
_DRAWN_NUMBERS = 1e7
_EXACT_COST = 2e11  # operations, up to which every neuron gets its own curvature


def draws_around(problem: Problem, point: Values) -> Values:
    """Antithetic draws (draw, ...) of each inferred term's site, around a fit's `params` and `latents`.

    They are corrected in the `tails` of a low rate.
    """
    priors, rng = _priors(problem), np.random.default_rng(0)
    if not all(prior.can_fit for prior, _ in priors):
        return {}
    size = sum(np.size(point[prior.name]) for prior, _ in priors)
    pairs, drawn = int(np.clip(_DRAWN_NUMBERS / max(size, 1), *_DRAWS)) // 2, list[Values]()
    common = rng.normal(size=(pairs, len(pooled_places(problem.predictor))))
    coefficients, sd, dispersion, _ = to_numpy(read(problem, point))
    scales = {name: point[name] for prior, _ in priors for name in prior.scales}
    for neuron, root in enumerate(roots(problem, point)):
        normal = np.hstack([common, rng.normal(size=(pairs, len(root) - common.shape[1]))])
        normal = np.stack([normal, -normal], axis=1).reshape(2 * pairs, -1)
        laplace = tails.Laplace(neuron, coefficients[neuron], root, sd[neuron])
        drawn.append(_in_sites(priors, neuron, tails.offsets(problem, scales, dispersion, laplace, normal)))
    offsets = {prior.name: np.stack([own[prior.name] for own in drawn], axis=1) for prior, _ in priors}
    return {name: point[name] + own.reshape(2 * pairs, *np.shape(point[name])) for name, own in offsets.items()}


def standard_errors(problem: Problem, point: Values) -> Values:
    """The posterior sd of each inferred term's site."""
    priors = _priors(problem)
    each = [
        {name: np.sqrt(np.sum(rows**2, axis=0)) for name, rows in _in_sites(priors, neuron, root).items()}
        for neuron, root in enumerate(roots(problem, point))
    ]
    return {name: np.reshape([own[name] for own in each], np.shape(point[name])) for name in each[0]}


def _priors(problem: Problem) -> list[tuple[TermPrior, slice]]:
    pairs = zip(problem.predictor.parts, problem.predictor.slices, strict=True)
    return [(jax.device_get(part.prior), place) for part, place in pairs if part.prior.is_inferred]


def _in_sites(priors: list[tuple[TermPrior, slice]], neuron: int, rows: np.ndarray) -> Values:
    """Rows of one neuron's coefficients (K, D), as changes (K, ...) of its sites."""
    return {
        prior.name: expand(rows[:, place].reshape(len(rows), *prior.grid), prior.bases)
        * (1.0 if prior.mask is None else prior.mask[neuron])
        for prior, place in priors
    }


def roots(problem: Problem, point: Values) -> Iterator[np.ndarray]:
    """For each neuron, R such that zR is a change of its coefficients, for standard normal z.

    All neurons share the first entries of z, one for each pooled coefficient, which move the population's mean.
    """
    (coefficients, sd, dispersion, mean_sd), places = to_numpy(read(problem, point)), pooled_places(problem.predictor)
    posteriors = _posteriors(problem, coefficients, sd, dispersion)
    if not places.size:
        return (own.root * row for own, row in zip(posteriors, sd, strict=True))
    kept = list(posteriors)
    mean = cavities.posterior(np.sum([cavities.message(own, places) for own in kept], axis=0), mean_sd, whole=True)

    def with_mean(own: cavities.Posterior) -> np.ndarray:
        follows = (own.root[:, places] / own.sd[places]).T @ own.root
        return np.vstack([(mean.root * mean_sd) @ follows, own.root]) * own.sd

    return map(with_mean, kept)


def _posteriors(
    problem: Problem, coefficients: np.ndarray, sd: np.ndarray, dispersion: np.ndarray | None
) -> Iterator[cavities.Posterior]:
    predictor = problem.predictor
    is_cheap = 2 * predictor.n_neurons * predictor.length * predictor.size**2 < _EXACT_COST
    wide = () if is_cheap or predictor.n_neurons == 1 else wide_parts(predictor, problem.likelihood)
    source = Curvatures(predictor, problem.likelihood, wide)
    for neurons, count in source.batches(np.arange(predictor.n_neurons)):
        curvatures = np.asarray(source.at(neurons, coefficients, dispersion).curvature)
        for neuron, curvature in zip(neurons[:count], curvatures, strict=False):
            yield cavities.posterior(curvature, sd[neuron], whole=bool(pooled_places(predictor).size))


@compiled()
def read(problem: Problem, point: Values) -> tuple[Array, Array, Array | None, Array]:
    """The coefficients and their prior sd (M, D), the dispersions (M), and the prior sd of any population mean."""
    priors = [prior for _, prior in problem.predictor.parts]

    def coefficients(prior: TermPrior) -> Array:
        if not prior.is_inferred:
            return prior.mean({})
        xp = {axis: np if isinstance(basis, np.ndarray) else jnp for axis, basis in prior.bases.items()}
        inverses = {axis: xp[axis].linalg.pinv(basis).T for axis, basis in prior.bases.items()}
        return contract(point[prior.name], inverses).reshape(math.prod(prior.neurons), prior.size)

    def sd(prior: TermPrior) -> Array:
        return prior.rows(point[STAND_IN.format(prior.name)]) if prior.is_mixture else prior.sd(point)

    dispersion = point["dispersion"] if is_prior(problem.dispersion) else problem.dispersion
    means = [sd(prior.population)[0] for prior in priors if prior.population is not None]
    return (
        jnp.hstack([coefficients(prior) for prior in priors]),
        jnp.hstack([sd(prior) for prior in priors]),
        None if dispersion is None else priors[0].rows(dispersion)[:, 0],
        jnp.concatenate([jnp.zeros(0), *means]),
    )
