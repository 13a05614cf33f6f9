"""Scores for comparing numbers of components, each in nats and larger for better (Sahani 1999, §1.3)."""

import math
from collections.abc import Callable

import numpy as np

from .components import Components
from .em import Climb
from .information import laplace_log_evidence

Score = Callable[[Climb], float]

SCORES = ("cheeseman-stutz", "bic", "laplace", "heldout")


def build_score(name: str, family: Components, rng: np.random.Generator) -> tuple[Components, Score]:
    """Return the data to search on, and the score of a fit to them.

    The evidence approximations add log K!, since K components have that many equivalent modes.
    """

    def modes(at: Climb) -> float:
        return math.lgamma(family.count(at.params) + 1)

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
    return family, {"bic": bic, "cheeseman-stutz": cheeseman_stutz, "laplace": laplace}[name]
