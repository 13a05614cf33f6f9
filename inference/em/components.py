"""What a mixture tells the EM driver so that it can grow, prune and count its components."""

from __future__ import annotations

import abc
from typing import Any, ClassVar

import numpy as np

from ..numerics.runtime import Values
from ..program.binding import Program
from .climb import Climb, climb
from .steps import UNRELAXED, Relaxation, Steps

_MIN_GAIN = 0.02  # nats in four iterations: for each thousand points, enough to rank candidates
ROUGH_ITER = 120


class Components(abc.ABC):
    """Exchangeable components, in any number. `params` are NumPy arrays, with components on axis 0."""

    weight_site: ClassVar[str]
    """The mixing weights. A component of weight 0 must have no effect, and keep weight 0 under EM."""

    component_sites: tuple[str, ...]
    """Every parameter that has one entry per component."""

    size: int | None
    """The number of components wanted, or None to choose it."""

    max_size: int
    n_points: int

    needs_search: bool
    """False where one start is as good as any: a single component, fixed places or no data."""

    relaxes_exactly: bool
    """Whether `relaxed` is the model itself, so that relaxation is worth its time by default."""

    @abc.abstractmethod
    def steps(self, capacity: int, toll: float = 0.0) -> Steps:
        """MAP-EM for `capacity` components, each charged `toll` points in the M-step of the weights."""

    @abc.abstractmethod
    def seeded(self, size: int, rng: np.random.Generator) -> Values:
        """A start with `size` components spread over the data."""

    @abc.abstractmethod
    def splits(self, at: Climb, component: int, rng: np.random.Generator) -> list[Values]:
        """Starts in which one component is two, the most promising first."""

    @abc.abstractmethod
    def births(self, at: Climb, rng: np.random.Generator) -> list[Values]:
        """Starts with a new component where the data are explained worst."""

    @abc.abstractmethod
    def one_mode(self, at: Climb) -> list[tuple[int, int]]:
        """The pairs of components that make one mode between them, the nearest first."""

    @abc.abstractmethod
    def merged(self, at: Climb, first: int, second: int) -> Values:
        """A start in which two components are one."""

    @abc.abstractmethod
    def critical_betas(self, at: Climb) -> np.ndarray:
        """The β above which each component would rather be two (Sahani 1999, eq. 3.24)."""

    @abc.abstractmethod
    def shaken(self, params: Values, beta: float, rng: np.random.Generator) -> Values:
        """`params` with coincident components moved slightly apart."""

    @abc.abstractmethod
    def relaxed(self) -> Components:
        """The form of the model to relax: one whose components have a fixed width."""

    @abc.abstractmethod
    def released(self, relaxed: Values) -> Values:
        """A start for this model from the parameters of `relaxed()`."""

    @abc.abstractmethod
    def divided(self, rng: np.random.Generator) -> tuple[Components, Components]:
        """The same model on a training part of the data, and on the rest."""

    @abc.abstractmethod
    def thinned(self, most: int, rng: np.random.Generator) -> Components:
        """The same model on `most` of its points."""

    @abc.abstractmethod
    def n_free(self) -> float:
        """The effective number of free parameters of one component, without its weight."""

    @abc.abstractmethod
    def complete_occam_factor(self, at: Climb) -> float:
        """log p(θ) − log p(θ | data, expected labels), at the estimate θ."""

    @abc.abstractmethod
    def adopt(self, found: Values, program: Program) -> tuple[Any, Values]:
        """The model of `program` with as many components as were `found`, and a start for its own sites."""

    def informed(self, at: Climb) -> Components | None:
        """The model under a prior learnt from the components so far, for a second look; or None."""
        return None

    def count(self, params: Values) -> int:
        """How many components `params` has."""
        return len(params[self.weight_site])

    def select(self, params: Values, indices: Any) -> Values:
        """`params` with only the given components, reweighted to sum to 1."""
        chosen = params | {name: params[name][indices] for name in self.component_sites}
        weights = chosen[self.weight_site] + np.finfo(float).tiny
        return chosen | {self.weight_site: weights / weights.sum()}

    def padded(self, params: Values) -> Values:
        """`params` with empty components up to a multiple of 8, so that few sizes need compiling."""
        count = self.count(params)
        capacity = -(-count // 8) * 8
        padded = self.select(params, np.minimum(np.arange(capacity), count - 1))
        return padded | {self.weight_site: np.pad(params[self.weight_site], (0, capacity - count))}

    def converge(
        self, params: Values, relaxation: Relaxation = UNRELAXED, toll: float = 0.0, max_iter: int = ROUGH_ITER
    ) -> Climb:
        """Run EM roughly. The `stats` of the result keep their padding."""
        count, padded = self.count(params), self.padded(params)
        steps = self.steps(self.count(padded), toll)
        end = climb(
            steps, padded, relaxation, max_iter=max_iter, tol=0, min_gain=_MIN_GAIN * max(self.n_points / 1000, 1)
        )
        return end._replace(params=end.params | {name: end.params[name][:count] for name in self.component_sites})
