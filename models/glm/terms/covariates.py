"""The terms that read a covariate."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference.numerics.runtime import static
from ...core.fields import check_count, check_number
from ...priors.base import Layout
from ...priors.local import Local
from ...priors.smooth import GaussianProcess, Smoothness
from .base import Sizes, Term, check_categories, indicators, standardising
from .designs import Design, Interpolated, Lagged

_SHORTEST_SPACE = 5  # below which an axis holds channels, such as a velocity's components, and not pixels


class Linear(Term):
    """A weight for each column of numbers or booleans, (T) or (T, P), or for each category but the first.

    Text and pandas' categoricals are categories. For (T) numbers the site is one number.

    Attributes:
        levels: The categories, in order. Give them to choose the first, or to treat numbers as categories.
    """

    levels: tuple[Any, ...] | None = static(default=None)

    is_causal: ClassVar = True

    def features(self, x: Any) -> Array:
        return x if self.levels is None else indicators(x, self.levels)[:, 1:]

    def validate(self) -> None:
        super().validate()
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(np.asarray(self.levels).tolist()))

    def check(self, name: str, x: np.ndarray) -> None:
        if self.levels is not None:
            check_categories(name, x, self.levels)

    def coordinates(self, ndim: int) -> dict[str, Any]:
        return super().coordinates(ndim) if self.levels is None else {"level": self.levels[1:]}


class Filter(Term):
    """A weight for each lag of a signal (T, ...), such as a sound or a movie. The site is (lag, ...), from lag 0.

    Before the start of a trial the signal counts as zero. A pass over the data costs O(T) for each weight, and no
    lagged copy of a large signal is stored.

    Attributes:
        lags: How many bins it spans.
    """

    lags: int = static()

    is_causal: ClassVar = True
    default: ClassVar = "~ Smoothness() along the lags, or Local() if there are spatial axes"

    def design(self, x: Array, ages: Array | None) -> Design:
        return Lagged(jnp.asarray(x, float), ages, self.lags)

    def validate(self) -> None:
        super().validate()
        check_count("lags", self.lags)

    def measured(self, x: np.ndarray) -> Self:
        return self._with(shape=(self.lags, *x.shape[1:]))

    def sizes(self, x: np.ndarray) -> Sizes:
        """Pixels share their unit, so that one which hardly varies is not given a vast weight."""
        unit, offset = standardising(x)
        return Sizes(np.mean(unit**-2.0) ** -0.5 if self._space else unit, offset)

    def default_prior(self, shape: tuple[int, ...], unit: Any) -> Any:
        return Local() if self._space else Smoothness()

    def layout(self, ndim: int) -> Layout:
        return Layout((-ndim, *self._space))

    def coordinates(self, ndim: int) -> dict[str, Any]:
        names = {1: [], 2: ["column"], 3: ["row", "column"]}.get(ndim, [f"axis_{place}" for place in range(1, ndim)])
        return {"lag": range(self.lags)} | dict.fromkeys(names)

    @property
    def reach(self) -> int:
        return self.lags - 1

    @property
    def _space(self) -> tuple[int, ...]:
        channels = (self.shape or ())[1:]
        return tuple(axis for axis in range(-len(channels), 0) if channels[axis] >= _SHORTEST_SPACE)


class Tuning(Term):
    """A smooth function of one covariate (T), or of two (T, 2). The site is its value at each point of a grid.

    Between points it is linear, and beyond the grid it is flat. Under the default prior its mean over the grid is zero.

    Attributes:
        period: That of a circular covariate, such as 2π. For two covariates it may be a pair, with None for a line.
        points: Of the grid along each axis: by default 64 for a curve, and 32 for a map.
        limits: The first and last point, (2) or (2, 2). By default the grid spans the fitted data, or one period.
    """

    period: Any = static(default=None)
    points: int | None = static(default=None)
    limits: Any = None

    is_causal: ClassVar = True
    default: ClassVar = "~ GaussianProcess()"

    def design(self, x: Array, ages: Array | None) -> Design:
        low, high = jnp.reshape(self.limits, (-1, 2)).T
        places = (jnp.reshape(x, (len(x), -1)) - low) / (high - low) * (self._points - 1)
        return Interpolated.at(places, (self._points,) * len(low), tuple(map(bool, self._periods(len(low)))))

    def validate(self) -> None:
        super().validate()
        periods = tuple(self.period) if np.ndim(self.period) else (self.period,)
        periods = tuple(None if period is None else check_number("period", period, 0) for period in periods)
        object.__setattr__(self, "period", periods if np.ndim(self.period) else periods[0])
        if self.points is not None:
            check_count("points", self.points, 3)
        if self.limits is not None and not (np.shape(self.limits) in ((2,), (1, 2), (2, 2)) and self._rises):
            raise ValueError(f"limits must be (low, high), or such a pair for each axis, but is {self.limits!r}.")

    def check(self, name: str, x: np.ndarray) -> None:
        count = math.prod(x.shape[1:])
        if x.ndim > 2 or count not in (1, 2) or len(self._periods(count)) != count:
            raise ValueError(
                f"{name} must have shape (bins) or (bins, 2), with any period for each, but has {x.shape}."
            )
        if self.limits is not None and np.size(self.limits) != 2 * count:
            raise ValueError(f"{name} has shape {x.shape}, but its grid has {np.size(self.limits) // 2} axes.")

    def measured(self, x: np.ndarray) -> Self:
        x = x.reshape(len(x), -1)
        least, first, last, most = np.quantile(x, [0, 0.005, 0.995, 1], axis=0)
        margin = np.where(last > first, (last - first) / 4, np.inf)  # so that a stray value cannot stretch the grid
        limits = np.stack([np.maximum(least, first - margin), np.minimum(most, last + margin)], axis=1)
        limits = limits + np.outer(least == most, [-1, 1]) if self.limits is None else np.reshape(self.limits, (-1, 2))
        term = self._with(points=self.points or (64 if len(limits) == 1 else 32), limits=np.array(limits, float))
        for pair, period, lowest in zip(term.limits, self._periods(len(limits)), least, strict=True):
            if period:
                low = pair[0] if self.limits is not None else -period / 2 * (lowest < 0)
                pair[:] = low, low + period * (1 - 1 / term._points)
        return term

    def sizes(self, x: np.ndarray) -> Sizes:
        return Sizes(1.0)

    def default_prior(self, shape: tuple[int, ...], unit: Any) -> Any:
        return GaussianProcess()

    def layout(self, ndim: int) -> Layout:
        spacing = np.squeeze([axis[1] - axis[0] for axis in self.grid])
        return Layout(tuple(range(-ndim, 0)), tuple(map(bool, self._periods(ndim))), spacing, centred=self.by is None)

    def coordinates(self, ndim: int) -> dict[str, Any]:
        return dict(zip(["grid"] if ndim == 1 else "xy", self.grid, strict=True))

    @property
    def grid(self) -> tuple[np.ndarray, ...]:
        """The points along each axis, once the term has met its data."""
        return tuple(np.linspace(low, high, self._points) for low, high in np.reshape(self.limits, (-1, 2)))

    @property
    def _points(self) -> int:
        return self.points or 0

    @property
    def _rises(self) -> bool:
        return bool(np.all(np.diff(self.limits) > 0))

    def _periods(self, count: int) -> tuple[float | None, ...]:
        return self.period if isinstance(self.period, tuple) else (self.period,) * count
