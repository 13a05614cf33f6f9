"""What a model may offer the MCMC driver, by defining a method. No offer changes the posterior."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from jax import Array

from ..numerics.runtime import Values
from ..program.binding import Program

Statistics = Callable[[Array, Values], Values]
"""A function from a key and latent values to arrays by name."""


@runtime_checkable
class HasStarts(Protocol):
    """A model that samples faster than it fits."""

    def starts(self, data: Values, seed: int) -> list[Values]:
        """Values of the latent sites to start from. Of several, short chains pick the best."""


@runtime_checkable
class KnowsStart(Protocol):
    """A kernel that has found its way to the posterior while it was staged."""

    @property
    def start(self) -> Values | None:
        """Values of the latent sites, for chains that are given no others."""


@runtime_checkable
class StartsAtMode(Protocol):
    """A model whose chains would stay in poor modes after a random start."""

    @property
    def starts_at_mode(self) -> bool:
        """Whether chains should start from the EM estimate."""


@runtime_checkable
class Preconditioned(Protocol):
    """A model whose posterior is nearly normal about that estimate."""

    @property
    def preconditioned(self) -> bool:
        """Whether NUTS should take its mass matrix from the curvature there, and not adapt it."""


@runtime_checkable
class HasProbabilities(Protocol):
    """A model or kernel with Rao-Blackwellised estimates for its binary sites."""

    def probabilities(self, data: Values) -> Statistics:
        """P(site = 1 | the rest), by site. A posterior holds these as `<site>_probability`."""


@runtime_checkable
class HasAverages(Protocol):
    """A model or kernel with statistics that are too large to keep for each draw."""

    def averaged(self, data: Values) -> Statistics | None:
        """Those statistics. A posterior holds their running means in the group `averages`."""


@runtime_checkable
class HasUnkept(Protocol):
    """A model with latent sites that are large and mean little."""

    @property
    def unkept(self) -> tuple[str, ...]:
        """The sites that a posterior leaves out. The pointwise log likelihood must not need them."""


def starts_of(program: Program, seed: int) -> list[Values]:
    """The model's own starts, if it has any."""
    return program.function.starts(program.data, seed) if isinstance(program.function, HasStarts) else []


def unkept_of(program: Program) -> tuple[str, ...]:
    """The latent sites that a posterior leaves out."""
    return program.function.unkept if isinstance(program.function, HasUnkept) else ()


def probabilities_of(program: Program) -> Statistics:
    """The Rao-Blackwellised probabilities, of which there may be none."""
    offer = program.offering(HasProbabilities)
    return offer.probabilities(program.data) if offer else lambda key, values: {}


def averages_of(program: Program) -> Statistics | None:
    """The statistics of which running means are kept, if there are any."""
    offer = program.offering(HasAverages)
    return offer.averaged(program.data) if offer else None
