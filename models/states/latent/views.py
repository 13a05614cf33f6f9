"""The figure of latent dynamics."""

import numpy as np

from ....inference.numerics.runtime import Values
from ...core.panels import Curves, Image, Intervals, Panel

_MOST_SHOWN, _MOST_BINS = 8, 600
_SPACING = 6.0  # sd between two latents' traces
_ENDS = [0.025, 0.975]


class Traces(Curves):
    """Curves over time, in a wide panel."""

    width = 2.8


def panels(draws: Values, loading: np.ndarray, timescale: np.ndarray, dt: float | None) -> list[Panel]:
    """The strongest latents over the first bins, every loading, and the timescales. Each array is (draw, ...)."""
    mean, size, unit = loading.mean(axis=0), loading.shape[2], "bins" if dt is None else "s"
    shown = np.sort(np.argsort(-np.sum(mean**2, axis=0))[:_MOST_SHOWN])
    paths = draws["latent"][:, :_MOST_BINS, shown] - _SPACING * np.arange(len(shown))
    if "latent_sd" in draws:
        band = paths + np.multiply.outer([-1.96, 1.96], draws["latent_sd"][0, :_MOST_BINS][:, shown])
    else:
        band = np.quantile(paths, _ENDS, axis=0)
    title = "Latents" if len(shown) == size else f"The strongest {len(shown)} of {size} latents"
    times, names = (dt or 1) * np.arange(paths.shape[1]), tuple(map(str, shown))
    bounds = np.quantile(timescale, _ENDS, axis=0) if len(timescale) > 1 else None
    return [
        Traces(f"{title}, 95% bands", f"time ({unit})", "sd, offset", times, paths.mean(axis=0), names, band),
        Image("Loadings", "neuron", "latent", mean.T, "for each sd of a latent"),
        Intervals(
            "Timescales" + ", 95% intervals" * (bounds is not None), "latent", unit, np.median(timescale, 0), bounds
        ),
    ]
