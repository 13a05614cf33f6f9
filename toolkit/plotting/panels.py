"""How each kind of panel is drawn."""

import functools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse

from ..models import panels as kinds

_PALETTE = [colormaps["tab20"](i) for i in (0, 2, 4, 6, 8, 10, 12, 16, 18, 1, 3, 5, 7, 9, 11, 13, 17, 19)]
_NO_UNIT = (0.6, 0.6, 0.6, 1.0)


def colour(label: int) -> Any:
    """A unit's colour in every figure. Grey is kept for no unit."""
    return _NO_UNIT if label < 0 else _PALETTE[label % len(_PALETTE)]


def draw(panel: kinds.Panel, axes: Axes) -> None:
    """Draw one panel, with its title and labels."""
    _draw(panel, axes)
    axes.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
    axes.set_title(panel.title, fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)


@functools.singledispatch
def _draw(panel: kinds.Panel, axes: Axes) -> None:
    raise TypeError(f"There is no way to draw a {type(panel).__name__}.")


@_draw.register
def _clusters(panel: kinds.Clusters, axes: Axes) -> None:
    colours = [colour(label) for label in panel.labels]
    axes.scatter(panel.points[:, 0], panel.points[:, 1], s=5, c=colours, alpha=0.6, linewidths=0, rasterized=True)
    for unit, (center, cov) in enumerate(zip(panel.centers, panel.covariances, strict=True)):
        variances, directions = np.linalg.eigh(cov)
        width, height = 4 * np.sqrt(variances)  # two sd each way
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        axes.add_patch(Ellipse(center, width, height, angle=angle, fill=False, color=colour(unit)))
        axes.annotate(str(unit), center, ha="center", va="center", fontweight="bold", fontsize="small")
    # A few far outliers must not squeeze the units into a corner.
    shown = np.vstack([np.quantile(panel.points, [0.002, 0.998], axis=0, method="nearest"), panel.centers])
    low, high = shown.min(axis=0), shown.max(axis=0)
    margin = np.where(high > low, 0.12 * (high - low), 1.0)
    axes.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))


@_draw.register
def _histograms(panel: kinds.Histograms, axes: Axes) -> None:
    labels = np.unique(panel.labels)
    groups = [panel.values[panel.labels == label] for label in labels]
    axes.hist(groups, bins=60, stacked=True, color=[colour(label) for label in labels])


@_draw.register
def _quantiles(panel: kinds.Quantiles, axes: Axes) -> None:
    axes.loglog(panel.expected, panel.expected, color=_NO_UNIT, linewidth=1)
    axes.loglog(panel.expected, np.where(panel.observed > 0, panel.observed, np.nan), "k.", markersize=3)
    axes.minorticks_off()
