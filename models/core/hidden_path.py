"""What a model of named terms tells the verbs, if a hidden path through time also drives its responses."""

from typing import Any, Protocol, runtime_checkable

from jax import Array

from ...inference.numerics.runtime import Values
from .panels import Panel


class HiddenPath(Protocol):
    """The path's law given some responses, at one value of every other site. It is a pytree."""

    def draw(self, key: Array) -> Array:
        """One path."""

    def rate(self) -> Array:
        """The mean of each response over that law, in hertz for counts."""

    def log_terms(self, key: Array) -> Array:
        """Terms (T) that sum to log p(responses), with the path summed out. NaN joins a bin to the one before it."""


@runtime_checkable
class HasHiddenPath(Protocol):
    """For new data its path is inferred afresh, from whichever responses are not NaN."""

    @property
    def path_site(self) -> str:
        """The name of the path's site."""

    def inferred(self, values: Values, data: Values) -> HiddenPath:
        """At the other sites in `values`. Both arguments may be traced."""

    def law(self, values: Values, data: Values) -> Any:
        """That of each response given those before it, where `values` also holds one path."""

    def path_panels(self, draws: Values, data: Values) -> list[Panel]:
        """The figure that goes before the terms', from draws (draw, ...). A fit comes as one draw."""
