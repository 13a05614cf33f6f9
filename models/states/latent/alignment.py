"""Fixing the sign, order and rotation of the latents, as far as the priors leave them open."""

from __future__ import annotations

from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy.optimize import linear_sum_assignment

from ....inference.numerics.runtime import Values
from ...core.fields import is_family, is_prior, shape_of, unwrapped
from .priors import Relevance
from .problem import SCALE

_EVEN = dist.Normal, dist.Laplace, dist.StudentT, dist.Cauchy, dist.Logistic


def aligned(draws: Values, loading: Any, timescale: Any, name: str) -> Values:
    """The draws (draw, ...), each under whichever symmetry of the model brings its loading nearest to the others'.

    Each latent then raises the neurons' predictors on average. The slowest is first. If all have one fixed timescale
    any rotation is a symmetry, and they are the principal axes of the loading, the strongest first.

    Args:
        loading, timescale: The fields.
        name: That of the latents' site.
    """
    law = unwrapped(loading)
    if not (isinstance(law, Relevance) or (is_family(law, *_EVEN) and not np.any(law.loc))):
        return draws
    can_swap = all(_is_alike(field) for field in (timescale, law.scale if isinstance(law, Relevance) else loading))
    can_turn = can_swap and is_family(law, dist.Normal) and not is_prior(timescale)
    loadings, size = draws["loading"], draws["loading"].shape[2]
    turns, reference = np.eye(size)[None], loadings[0]
    for _ in range(3 * (len(loadings) > 1)):
        products = loadings.swapaxes(1, 2) @ reference
        turns = _rotations(products) if can_turn else _swaps(products, can_swap)
        reference = np.mean(loadings @ turns, axis=0)
    if can_turn:
        turns = turns @ np.linalg.eigh(reference.T @ reference)[1][:, ::-1]
    elif can_swap:
        ranks = np.log(draws["timescale"][:, None]) @ abs(turns) if "timescale" in draws else reference[:, None] ** 2
        turns = turns[:, :, np.argsort(-ranks.mean(axis=(0, 1)))]
    turns = turns * np.where(np.mean(loadings @ turns, axis=(0, 1)) < 0, -1.0, 1.0)
    scalars = {own: (draws[own][:, None] @ abs(turns))[:, 0] for own in ("timescale", SCALE) if own in draws}
    return draws | scalars | {own: draws[own] @ turns for own in ("loading", name) if own in draws}


def _is_alike(field: Any) -> bool:
    """Whether every latent has the same prior, or the same fixed value."""
    return shape_of(unwrapped(field))[-1:] in ((), (1,)) or not (is_prior(field) or np.ptp(field, axis=-1).any())


def _rotations(products: np.ndarray) -> np.ndarray:
    """By Procrustes."""
    left, _, right = np.linalg.svd(products)
    return left @ right


def _swaps(products: np.ndarray, can_swap: bool) -> np.ndarray:
    """Signed permutations, or signs alone."""
    size = products.shape[1]
    places = [linear_sum_assignment(-abs(own))[1] for own in products] if can_swap else np.arange(size)
    return np.eye(size)[np.asarray(places)] * np.where(products < 0, -1.0, 1.0)
