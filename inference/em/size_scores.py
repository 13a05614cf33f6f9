"""Scores for comparing numbers of components, each in nats and larger for better (Sahani 1999, §1.3)."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from .climb import Climb
from .components import Components
from .standard_errors import laplace_log_evidence

Score = Callable[[Climb], float]

SCORES = ("likelihood-ratio", "cheeseman-stutz", "bic", "laplace", "heldout")
"""The first is the default, under which components that make one mode are joined. The others are as in their papers."""

_LEVEL = 1e-4
"""The nominal level at which a component must be significant. It is this small because the search tries
many, and because χ² is only an approximation for mixtures."""

_LEAST_PRICE = 1.25
"""Nats for each parameter. A needless component of many parameters gains up to 1 each, not the ½ of χ²."""


def build_score(name: str, family: Components, rng: np.random.Generator) -> tuple[Components, Score]:
    """Return the data to search on, and the score of a fit to them.

    The evidence approximations add log K!, since K components have that many equivalent modes.
    """
    n_free = family.n_free() + 1
    price = max(special.chdtri(n_free, _LEVEL) / 2, _LEAST_PRICE * n_free)

    def modes(at: Climb) -> float:
        return math.lgamma(family.count(at.params) + 1)

    def likelihood_ratio(at: Climb) -> float:
        return at.log_likelihood - family.count(at.params) * price

    def bic(at: Climb) -> float:
        n_parameters = family.count(at.params) * (family.n_free() + 1)
        return at.log_likelihood - 0.5 * n_parameters * math.log(max(family.n_points, 2))

    def cheeseman_stutz(at: Climb) -> float:
        return at.log_likelihood + family.complete_occam_factor(at) + modes(at)

    def laplace(at: Climb) -> float:
        return laplace_log_evidence(family.steps(family.count(at.params)), at.params) + modes(at)

    if name == "heldout":
        training, test = family.divided(rng)
        return training, lambda at: test.converge(at.params, max_iter=1).log_likelihood
    scores = {
        "likelihood-ratio": likelihood_ratio,
        "cheeseman-stutz": cheeseman_stutz,
        "bic": bic,
        "laplace": laplace,
    }
    return family, scores[name]
