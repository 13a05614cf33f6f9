"""Smoothly changing shares of several categories, seen through counts."""

import math
from typing import Any, ClassVar

import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import constraints

from ...inference.numerics.runtime import Values
from ..core.fields import Field, check_field, observe, site
from . import checks, views
from .base import Likelihood, LowRankModel
from .multinomial import Histogram, multinomial_likelihood, with_totals
from .priors.dirichlet import DirichletPath

_SEARCHED_STATES = 1000


class DirichletChain(LowRankModel):
    """Shares of C categories that change smoothly from step to step (Smith 2013, §2.4.1).

    The data are `counts` (T, C), with a row of NaN where missing. To simulate, `total`, a number or (T),
    gives the sum of each row.

    Args:
        rank: R. The correlation time is about R / Σa steps. None chooses it by evidence.
        a: A number or (C). Every state is Dirichlet(a) a priori.

    Cost: O(T K²) time and O(K² + T K) memory, for K = (R + C − 1 choose R) auxiliary states.
    """

    a: Field = 1.0

    observed: ClassVar = "counts"
    covariates: ClassVar = {"total": "counts"}
    dims: ClassVar = {"a": ("category",), "total": ("time",)} | dict.fromkeys(("state", "counts"), ("time", "category"))
    equations: ClassVar = (
        "state[0] ~ Dirichlet(a);  z[t] ~ Multinomial(rank, state[t])",
        "state[t + 1] ~ Dirichlet(a + z[t])",
        "counts[t] ~ Multinomial(total[t], state[t])",
    )

    def __call__(self, counts: Any, total: Any = None) -> Array:
        """The program. Pass `counts` as NaN, with their `total`, to simulate them."""
        state = numpyro.sample("state", self.prior({"counts": counts}))
        with numpyro.plate("time", len(counts)):
            return observe("counts", Histogram(state, total), counts)

    def prior(self, data: Values) -> DirichletPath:
        n_steps, n_categories = np.shape(data["counts"])
        return DirichletPath(n_steps, self.size, site("a", self.a, (n_categories,))).ended_at(self.length)

    def padded_observation(self, data: Values) -> str:
        return self.observed

    def likelihood(self, data: Values) -> Likelihood:
        return multinomial_likelihood(data["counts"])

    def check(self, data: Values) -> Values:
        counts = checks.check_series("counts", data["counts"], ("steps", "categories"))
        if counts.shape[1] < 2:
            raise ValueError(f"counts needs at least 2 categories as columns, but has shape {counts.shape}.")
        check_field("a", self.a, counts.shape[1:], constraints.positive, optional=False)
        total = None if data.get("total") is None else checks.check_by_step("total", data["total"], len(counts))
        data = with_totals(counts, total)
        self.require_memory(data)
        return data

    def entries(self, data: Values) -> tuple[float, float]:
        n_categories = data["counts"].shape[1]
        states, cells = (_n_histograms(total, n_categories) for total in (self.size, 2 * self.size))
        return states**2 + cells * n_categories, states

    def quick_rank(self, data: Values) -> int:
        ranks = range(2, 513)
        return max((r for r in ranks if _n_histograms(r, data["counts"].shape[1]) <= _SEARCHED_STATES), default=1)

    def view(self, data: Values) -> views.View:
        return views.View("share", views.ratio(data["counts"], data["counts"].sum(axis=1, keepdims=True)))

    def guess(self, data: Values) -> Values:
        sums = np.nansum(data["counts"], axis=0) + 1
        return {"a": sums / sums.mean()}


def _n_histograms(total: int, n_categories: int) -> float:
    return float(min(math.comb(total + n_categories - 1, n_categories - 1), 10**100))
