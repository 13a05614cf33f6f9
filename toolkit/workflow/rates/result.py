"""What `smooth_rate` and `contrast` return."""

import dataclasses
import functools
import importlib.metadata
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from ...inference.numerics.runtime import Values
from ...models.chains import views
from ...models.core.fields import check_number, real_array
from ...models.core.panels import Curves, Panel
from .averaging import resampled
from .counts import WindowCount, difference, window_count

_NAMES = ("first", "second")
_AXES = {
    "edges": ("edge",),
    "counts": ("time", "trial"),
    "exposure": ("time", "trial"),
    "mean": ("time",),
    "draws": ("draw", "time"),
}


class _Curve:
    """Summaries of draws (draw, T) of a function of time."""

    draws: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation in hertz (T)."""
        return self.draws.std(axis=0)

    def quantile(self, q: Any) -> np.ndarray:
        """Quantiles in hertz, shaped as `q` and then (T)."""
        q = real_array("q", q)
        if not np.all((q >= 0) & (q <= 1)):
            raise ValueError(f"q must be between 0 and 1, but is {q}.")
        return np.quantile(self.draws, q, axis=0)

    def interval(self, probability: float = 0.95) -> np.ndarray:
        """The lower and upper ends (2, T) of the central band, which holds at each time separately."""
        tail = (1 - check_number("probability", probability, 0, 1)) / 2
        return self.quantile([tail, 1 - tail])


@dataclasses.dataclass(eq=False, repr=False)
class SmoothedRate(_Curve):
    """The mean firing rate over trials, in T bins.

    Attributes:
        edges: (T + 1) Of the bins, in seconds.
        counts, exposure: (T, trial) The spikes, and the seconds that were observed.
        mean: (T) The rate in hertz.
        draws: (draw, T) Independent draws of the whole curve, for the uncertainty of a peak, a latency and the like.
    """

    edges: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    mean: np.ndarray
    draws: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """The middle of each bin in seconds (T)."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def data(self) -> Values:
        """`counts` and `exposure` summed over trials, as a `GammaPoissonChain` takes them."""
        return {"counts": self.counts.sum(axis=1), "exposure": self.exposure.sum(axis=1)}

    def count(self, start: float, stop: float) -> WindowCount:
        """The mean number of spikes that a trial has between two times in seconds, with Student's interval.

        It comes from each trial's own count, so nothing leaks in from outside the window but for a bin that the
        window cuts, which counts in proportion. Time that fewer than two trials observed is taken from the draws.
        """
        return window_count(start, stop, self.edges, self.counts, self.exposure, self.draws)

    def pdf(self, grid: Any) -> np.ndarray:
        """The density of the rate in each bin, from its draws by a Gaussian kernel: (T), and then shaped as `grid`."""
        grid = real_array("grid", grid)
        if not np.isfinite(grid).all():
            raise ValueError("grid must be finite, but holds NaN or infinity.")
        width, density = self.sd * len(self.draws) ** -0.2, np.zeros((len(self.mean), grid.size))
        for index in np.flatnonzero(grid >= 0):
            # The kernels are reflected at zero, so that no mass is lost below it.
            kernels = sum(np.exp(-(((self.draws + x) / width) ** 2) / 2) for x in (-grid.flat[index], grid.flat[index]))
            density[:, index] = np.mean(kernels, axis=0) / (width * np.sqrt(2 * np.pi))
        return density.reshape(-1, *grid.shape)

    def panels(self) -> list[Panel]:
        """What `plot` draws."""
        view = views.View("rate (Hz)", views.ratio(*self.data.values()), "time (s)", x=self.times)
        return views.bands(view, self.mean, self.quantile(views.QUANTILES))

    def to_dataset(self) -> xr.Dataset:
        """Everything, with named axes and the times as a coordinate."""
        arrays = {name: (axes, getattr(self, name)) for name, axes in _AXES.items()}
        attrs = {"inference_library": "neuropyro", "inference_library_version": importlib.metadata.version("neuropyro")}
        return xr.Dataset(arrays, {"time": self.times}, attrs)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """The inverse of `to_dataset`."""
        return cls(**{name: dataset[name].values for name in _AXES})

    def __repr__(self) -> str:
        n_trials = self.counts.shape[1]
        return (
            f"Rate from {self.counts.sum():,.0f} spikes in {n_trials:,} trial{'s' * (n_trials != 1)}: "
            f"{self.mean.min():.3g} to {self.mean.max():.3g} Hz, in {len(self.mean):,} bins from {self.edges[0]:g} to "
            f"{self.edges[-1]:g} s"
        )


@dataclasses.dataclass(eq=False, repr=False)
class RateContrast(_Curve):
    """The rate in one condition less the rate in another, in hertz.

    Attributes:
        first, second: The two rates.
        names: Of their conditions, for the figure.
        times: (T) The first's, where the second has a rate too.
        mean, draws: (T) and (draw, T), of first − second.
    """

    first: SmoothedRate
    second: SmoothedRate
    names: tuple[str, str] = _NAMES

    def __post_init__(self) -> None:
        first, second = self.first, self.second
        shared = (first.times >= second.edges[0]) & (first.times <= second.edges[-1])
        if not shared.any():
            raise ValueError(
                f"The rates share no time: the first runs from {first.edges[0]:g} to {first.edges[-1]:g} s, and the "
                f"second from {second.edges[0]:g} to {second.edges[-1]:g} s. Count both from the start of a trial."
            )
        self.times = first.times[shared]
        aligned = functools.partial(resampled, old=second.times, new=self.times)
        n_draws = min(len(first.draws), len(second.draws))
        self.mean = first.mean[shared] - aligned(second.mean)
        # Rolled, so that even conditions with the very same spikes are paired independently.
        self.draws = first.draws[:n_draws, shared] - aligned(np.roll(second.draws[:n_draws], 1, axis=0))

    def count(self, start: float, stop: float) -> WindowCount:
        """How many more spikes a trial has in the first condition between two times, with Welch's interval."""
        return difference(self.first.count(start, stop), self.second.count(start, stop))

    def panels(self) -> list[Panel]:
        """What `plot` draws."""
        rates, title = (self.first, self.second), f"{' − '.join(self.names)}, 95% band"
        lines = np.column_stack([resampled(rate.mean, rate.times, self.times) for rate in rates])
        bands = np.stack([resampled(rate.interval(), rate.times, self.times) for rate in rates], axis=-1)
        mean, band = self.mean[:, None], self.interval()[..., None]
        return [
            Curves("Rates, with 95% bands", "time (s)", "rate (Hz)", self.times, lines, self.names, bands),
            Curves(title, "time (s)", "difference (Hz)", self.times, mean, (), band, 0 * mean),
        ]

    def __repr__(self) -> str:
        lower, upper = self.interval()
        return (
            f"Contrast of two rates: {self.mean.min():+.3g} to {self.mean.max():+.3g} Hz. Its 95% band is above zero "
            f"in {np.sum(lower > 0):,} of {len(lower):,} bins, and below in {np.sum(upper < 0):,}"
        )


def contrast(first: SmoothedRate, second: SmoothedRate, *, names: Sequence[str] = _NAMES) -> RateContrast:
    """How the firing rate differs between two conditions with separate trials, allowing for how trials vary.

    Args:
        first, second: What `smooth_rate` returned for each. Their bins need not agree.
        names: Of the two conditions, for the figure.

    Returns:
        A `RateContrast`, with the `times`, `mean`, `draws` and `interval()` of first − second in hertz. `plot` draws
        it, and its `count(start, stop)` gives the difference in spikes a trial in a window.
    """
    for name, rate in (("first", first), ("second", second)):
        if not isinstance(rate, SmoothedRate):
            raise TypeError(f"{name} must be what smooth_rate returned, but is a {type(rate).__name__}.")
    if np.shape(names) != (2,):
        raise ValueError(f"names must be two names, one for each condition, but is {names!r}.")
    return RateContrast(first, second, (str(names[0]), str(names[1])))
