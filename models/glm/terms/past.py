"""The terms that read earlier responses."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference.numerics.runtime import Values, static
from ...core.fields import check_count
from ...priors.base import Layout
from ...priors.shrinkage import GroupHorseshoe
from ...priors.smooth import LogSmoothness
from ..observations.base import seen_and_total
from ..observations.feedback import Loop
from .base import Sizes, Term, indicators
from .designs import Design, Lagged

_SATURATED = 5  # bins in a row


class PastResponse(Term):
    """A filter on the responses, from lag 1.

    Attributes:
        lags: How many bins it spans.
        typical: By neuron, what stands for a response that is missing: by default its mean in the fitted data.
        centre: By neuron, what is taken from each response: 0 for counts, and that mean for the normal family.
        ceiling: By neuron, the most spikes that count in one bin: by default twice the most that were fitted, and at
            least 4. The rate is exponential in them, so a burst of artefacts in new data would swamp every prediction.
    """

    lags: int = static()
    typical: Any = dataclasses.field(default=None, kw_only=True)
    centre: Any = dataclasses.field(default=None, kw_only=True)
    ceiling: Any = dataclasses.field(default=None, kw_only=True)

    reads_response: ClassVar = True

    def signal(self, response: Array) -> Array:
        """What the filter reads."""
        filled = jnp.where(jnp.isnan(response), self.typical, response)
        return (filled if self.ceiling is None else jnp.minimum(filled, self.ceiling)) - self.centre

    def saturated(self, response: np.ndarray) -> np.ndarray:
        """By neuron, whether a simulation stayed above the `ceiling`, which alone then held it, for several bins."""
        totals = np.cumsum(response > (np.inf if self.ceiling is None else np.asarray(self.ceiling)), axis=0)
        return np.any(totals[_SATURATED:] - totals[:-_SATURATED] == _SATURATED, axis=0)

    def loop(self, weights: Array, data: Values) -> Loop:
        """The term at a value of its site, as a simulation feeds responses back through it."""
        length, neurons = len(data["response"]), math.prod(data["response"].shape[1:])
        weights = weights * (1.0 if self.mask() is None else self.mask())
        weights = jnp.broadcast_to(weights, (neurons, *(self.shape or ())))
        if self.by is None:
            weights, condition = weights[:, None], jnp.zeros(length, int)
        else:
            condition = indicators(data[self.by], self.conditions or ()).argmax(axis=1)
        return Loop(jnp.moveaxis(weights, (1, -1), (0, 1)), condition, self.centre, self.ceiling)

    def validate(self) -> None:
        super().validate()
        check_count("lags", self.lags)
        if self.of is not None:
            raise ValueError(f"{type(self).__name__} reads the response. For the past of {self.of!r}, use Filter.")

    def measured(self, x: np.ndarray) -> Self:
        seen, total = seen_and_total(x)
        mean = total / np.maximum(seen, 1)
        typical = mean if self.typical is None else self.typical
        is_capped = self.ceiling is None and self.centre is None and np.any(mean)
        ceiling = 2 * np.fmax.reduce(x, initial=2.0) if is_capped else self.ceiling
        return self._with(typical=typical, ceiling=ceiling, centre=0.0 if self.centre is None else self.centre)

    def sizes(self, x: np.ndarray) -> Sizes:
        """A weight is the effect of one spike, unless bins hold many."""
        filled = np.where(np.isnan(x), self.typical, x) if np.isnan(x.sum()) else x
        centred = (filled - self.centre if np.any(self.centre) else filled).ravel()
        size = math.sqrt(np.einsum("t,t->", centred, centred) / len(centred))
        return Sizes(1 / (size or 1.0) if np.any(self.centre) else 1 / max(size, 1.0))

    def layout(self, ndim: int) -> Layout:
        return Layout((-1,), log_basis=True)

    @property
    def reach(self) -> int:
        return self.lags


class History(PastResponse):
    """A filter on each neuron's own past response. The site is (lag), from lag 1.

    A missing response counts as the neuron's mean, and the time before a trial as silent.

    Attributes:
        lags: How many bins it spans.
    """

    is_causal: ClassVar = True
    default: ClassVar = "~ LogSmoothness()"

    def design(self, x: Array, ages: Array | None) -> Design:
        return Lagged(self.signal(x), ages, self.lags, first=1, own=x.ndim == 2)

    def default_prior(self, shape: tuple[int, ...], unit: Any) -> Any:
        return LogSmoothness()

    def coordinates(self, ndim: int) -> dict[str, Any]:
        return {"lag": range(1, self.lags + 1)}


class Coupling(PastResponse):
    """Filters on the past responses of the other neurons. The site is (neuron, source, lag), from lag 1.

    A neuron's filter on itself has no effect: that is `History`.

    Attributes:
        lags: How many bins it spans.
    """

    is_causal: ClassVar = True
    default: ClassVar = "~ GroupHorseshoe()"

    def design(self, x: Array, ages: Array | None) -> Design:
        return Lagged(self.signal(x), ages, self.lags, first=1, lag_last=True)

    def check(self, name: str, x: np.ndarray) -> None:
        if x.ndim != 2 or x.shape[1] < 2:
            raise ValueError(f"Coupling needs a response (bins, neurons) with two or more, but it has shape {x.shape}.")

    def default_prior(self, shape: tuple[int, ...], unit: Any) -> Any:
        return GroupHorseshoe()

    def coordinates(self, ndim: int) -> dict[str, Any]:
        return {"source": None, "lag": range(1, self.lags + 1)}

    def mask(self) -> Any:
        count = (self.shape or ())[-2]
        return 1 - np.eye(count).reshape(count, *[1] * (self.by is not None), count, 1)
