"""What the EM loop asks of each kind of EM: exact, direct, Monte Carlo or stochastic."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from ..numerics.runtime import Values, static
from ..program.binding import Program

Record = Callable[[Any], None]
"""Takes the objective of one iteration, or those of several."""


class Iterations(abc.ABC):
    """A run of EM under way. It knows how to move and whether it has converged; `climb` decides when it stops."""

    @abc.abstractmethod
    def advance(self, most: int, record: Record) -> bool:
        """Make from 1 to `most` iterations, `record` their objectives, and say whether the run has converged.

        An iteration whose objective is not finite must be the last, and must not move the estimate.
        """

    @abc.abstractmethod
    def result(self) -> tuple[Values, Any, float]:
        """The estimate, with its statistics and its log likelihood."""


@dataclasses.dataclass
class Averages:
    """The statistics of an E-step by sampling, each by site."""

    find_latents: Callable[[], Values]
    stderr: Values  # of the parameters

    @functools.cached_property
    def latents(self) -> Values:
        """Posterior means of the sites that were integrated out. They may take a run of their own, so they wait."""
        return self.find_latents()


@dataclasses.dataclass(frozen=True, eq=False)
class SampledSteps(abc.ABC):
    """EM whose E-step is MCMC, as a pytree. It knows no log likelihood, and its statistics are `Averages`."""

    program: Program
    use_prior: bool = static()

    @property
    def sites(self) -> tuple[str, ...]:
        """The parameters: the continuous sites that are not marked `infer={"hidden": True}`."""
        return tuple(name for name in self.program.names("latent", False) if not self.program.site(name).hidden)

    @abc.abstractmethod
    def iterations(self, start: Values, tol: float, seed: int) -> Iterations:
        """A run from `start`, which may leave any site out. With `tol` = 0 it never converges."""
