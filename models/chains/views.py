"""A state with its credible bands, as panels."""

from typing import NamedTuple

import numpy as np

from ...inference.forward_backward.tree import depths
from ...inference.program.unconstrained import wrap
from ..core.panels import Bands, Panel
from .marginals import Marginals

QUANTILES = np.array([[0.025, 0.975], [0.25, 0.75]])


class View(NamedTuple):
    """What the state is, and the data on its scale."""

    quantity: str
    observed: np.ndarray
    axis: str = "step"
    circular: bool = False
    parents: np.ndarray | None = None
    x: np.ndarray | None = None


def exact_panels(view: View, mean: np.ndarray, sd: np.ndarray, marginals: Marginals) -> list[Panel]:
    """Bands from the exact quantiles."""
    mean, sd = mean.ravel(), sd.ravel()
    return bands(view, mean, np.array([marginals.quantile(q, mean, sd) for q in QUANTILES.ravel()]))


def sampled_panels(view: View, draws: np.ndarray) -> list[Panel]:
    """Bands from draws (draw, ...), which carry the uncertainty of the fields too."""
    mean = np.angle(np.exp(1j * draws).mean(axis=0)) if view.circular else draws.mean(axis=0)
    return bands(view, mean, np.quantile(mean + wrap(draws - mean) if view.circular else draws, QUANTILES, axis=0))


def ratio(counts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """counts / totals, and NaN where there is no total."""
    return counts / np.where(totals > 0, totals, np.nan)


def bands(view: View, mean: np.ndarray, quantiles: np.ndarray) -> list[Panel]:
    """The mean inside its bands, from the state's `QUANTILES`."""
    size = len(view.observed)
    x = np.arange(size) if view.parents is None else depths(view.parents)
    return [
        Bands(
            "Posterior mean, with 50% and 95% credible bands"
            + ". Dots are the data." * np.isfinite(view.observed).any().item(),
            view.axis if view.parents is None else "depth in the tree",
            view.quantity,
            x if view.x is None else view.x,
            mean.reshape(size, -1),
            quantiles.reshape(*QUANTILES.shape, size, -1),
            view.observed.reshape(size, -1),
            view.circular,
            view.parents,
        )
    ]
