"""What the low-rank models share: a site `state` that is integrated out exactly, and its wiring to the drivers."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from ...inference import Program, Steps
from ...inference.forward_backward.hankel_moments import MOST_STATES
from ...inference.numerics.fused_loops import can_fuse
from ...inference.numerics.runtime import Values, compiled, require_memory, static, to_numpy, widen
from ...inference.program.binding import temper
from ..core.fields import check_count, is_prior
from ..core.padding import Paddable, padded
from ..core.panels import Panel
from ..core.smoothable import Smoothable
from . import ranks, views
from .kernels import EvidenceSteps, StateKernel
from .marginals import Marginals
from .priors.base import LowRankPrior, Moments

_MOST_WORK = 1e10  # numbers in one pass, past which a search takes minutes
_PASSES_A_FIT = 40
_TABLES = 64  # the fewest that are looked up
_MOST_WORKING = 3e7  # numbers in one step, which take 2 GB


class Likelihood(NamedTuple):
    """log p(observations | state) = Σ natural · s(state) + log_constant, with missing steps as zeros."""

    natural: Array
    log_constant: Array


class LowRankModel(Smoothable, Paddable):
    """A low-rank prior on `state`, with conjugate observations. Subclasses define `prior` and `likelihood`."""

    rank: int | None = static(default=None)

    observed: ClassVar[str]
    """The name of the observed site."""
    has_ladder: ClassVar = False
    """Whether the prior is a `LadderPath`."""
    starts_at_mode: ClassVar = True

    def prior(self, data: Values) -> LowRankPrior:
        """The law of `state`. A field with a prior becomes a site here."""
        raise NotImplementedError

    def likelihood(self, data: Values) -> Likelihood:
        """The observations in the prior's own terms. Every field must be fixed."""
        raise NotImplementedError

    def view(self, data: Values) -> views.View:
        """How to draw the state and the data."""
        raise NotImplementedError

    def guess(self, data: Values) -> Values:
        """Where a fit starts each field."""
        raise NotImplementedError

    def entries(self, data: Values) -> tuple[float, float]:
        """How many numbers one step works on, and how many are kept for each step."""
        return (self.size + 1.0) ** 2, self.size + 1.0

    @property
    def has_size(self) -> bool:
        return self.rank is not None

    @property
    def size(self) -> int:
        """The rank, which must be known by now."""
        if self.rank is None:
            raise ValueError(f"{type(self).__name__} needs a rank here. Give one, or let fit choose it.")
        return self.rank

    @property
    def free(self) -> tuple[str, ...]:
        """The fields that have priors."""
        return tuple(name for name, field in self.fields().items() if is_prior(field))

    def at(self, values: Values) -> Self:
        """This model with the fields that have priors fixed at `values`."""
        return self._with(**{name: values[name] for name in self.free}) if self.free else self

    def log_evidence(self, data: Values, beta: Any = 1.0) -> Array:
        """log ∫ p(state) · p(observations | state)^β, for fixed fields. It keeps nothing by step and state."""
        natural, log_constant = self.likelihood(data)
        return temper(log_constant, beta) + self.prior(data).graph(beta * natural).log_evidence()

    def moments(self, data: Values) -> Moments:
        """The exact log evidence, mean and sd as NumPy arrays, for fixed fields."""
        model, data, padding = padded(*widen((self, data)))
        log_evidence, mean, sd = to_numpy(_looked_up(model, data) or _moments(model, data))
        return Moments(log_evidence, *(padding.trimmed({"state": each})["state"] for each in (mean, sd)))

    def marginals(self, data: Values) -> Marginals:
        """The exact posterior law of each element of the state, for fixed fields."""
        self.require_memory(data, "Quantiles and densities", copies=4)
        model, data, padding = padded(*widen((self, data)))
        marginals = jax.device_get(_marginals(model, data))  # a step may have several rows
        return jax.tree.map(lambda rows: rows[: len(rows) * padding.length // padding.size], marginals)

    def require_memory(self, data: Values, what: str = "Inference", copies: float = 1) -> None:
        """Refuse at once a rank that is too large."""
        if self.rank is not None:
            (working, kept), shape = self.entries(data), np.shape(data[self.observed][: self.length])
            task = f"{what} with rank {self.rank:,} on data of shape {shape}"
            require_memory(8 * (8 * working + copies * kept * shape[0]), task, "Choose a lower rank.")

    def validate(self) -> None:
        if self.rank is not None:
            check_count("rank", self.rank)

    def staged(self, data: Values) -> StateKernel:
        return StateKernel(self, None if self.free else self.prior(data).graph(self.likelihood(data).natural).filter())

    def em_steps(self, program: Program, use_prior: bool) -> Steps:
        return EvidenceSteps(program, use_prior)

    def choose_size(self, data: Values, score: Callable[[Any], tuple[float, Values]], sizes: Any) -> Self | None:
        if self.has_size:
            return None
        affordable = functools.partial(self.can_afford, data=data)
        best = ranks.best_rank(lambda r: score(self.with_rank(r, data))[0], sizes, self.quick_rank(data), affordable)
        return self.with_rank(best, data)

    def with_rank(self, rank: int, data: Values) -> Self:
        """This model at a rank, with its defaults filled in."""
        model = self._with(rank=int(rank)).resolve(data)
        model.require_memory(data)
        return model

    def quick_rank(self, data: Values) -> int:
        """The highest rank that is quick. The search goes past it only for a large gain."""
        return 64

    def can_afford(self, rank: int, data: Values) -> bool:
        """Whether a search may try this rank unasked."""
        try:
            model = self.with_rank(rank, data)
        except ValueError:  # it would not fit in memory
            return False
        working = model.entries(data)[0]
        work = working * len(data[self.observed][: self.length]) * (_PASSES_A_FIT if model.free else 1)
        return working <= _MOST_WORKING and work <= _MOST_WORK

    def panels(self, params: Values, data: Values) -> list[Panel]:
        model = self.at(params).resolve(data)
        _, mean, sd = model.moments(data)
        return views.exact_panels(self.view(data), mean, sd, model.marginals(data))

    def exact_panels(self, smoothed: Any) -> list[Panel]:
        view = self.view(smoothed.data)
        if smoothed.times is not None:
            view = view._replace(quantity="rate (Hz)", axis="time (s)", x=smoothed.times)
        return views.exact_panels(view, smoothed.mean, smoothed.sd, smoothed.marginals)

    def posterior_panels(self, draws: Values, data: Values) -> list[Panel]:
        return views.sampled_panels(self.view(data), draws["state"])


def _looked_up(model: LowRankModel, data: Values) -> Moments | None:
    """Counts take few values, so their steps can share a few tables. None if they do not, or if that is not exact."""
    if not (model.has_ladder and can_fuse() and model.size < MOST_STATES and len(data[model.observed]) >= 4 * _TABLES):
        return None
    natural, log_constant = jax.device_get(_likelihood(model, data))
    which, distinct = pd.factorize(natural[:, 0] + 1j * natural[:, 1])
    size = _TABLES * 4 ** math.ceil(math.log2(max(len(distinct) / _TABLES, 1)) / 2)  # so that few sizes are compiled
    if 4 * size > len(which):
        return None
    distinct = np.resize(np.column_stack([distinct.real, distinct.imag]), (size, 2))
    moments, is_exact = jax.device_get(_moments_by_lookup(model, data, distinct, which))
    return moments._replace(log_evidence=moments.log_evidence + log_constant) if is_exact else None


@compiled()
def _likelihood(model: LowRankModel, data: Values) -> Likelihood:
    return model.likelihood(data)


@compiled()
def _moments_by_lookup(model: Any, data: Values, distinct: Any, which: Any) -> tuple[Moments, Array]:
    return model.prior(data).moments_by_lookup(distinct, which)


@compiled()
def _moments(model: LowRankModel, data: Values) -> Moments:
    natural, log_constant = model.likelihood(data)
    moments = model.prior(data).moments(natural)
    return moments._replace(log_evidence=moments.log_evidence + log_constant)


@compiled()
def _marginals(model: LowRankModel, data: Values) -> Marginals:
    return model.prior(data).marginals(model.likelihood(data).natural)
