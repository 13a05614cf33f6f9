"""The figure of a comparison: the scores, and each model's terms, or else each prior against its posterior."""

import collections
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..checking.comparison import Comparison
from ..models.core.named_terms import HasTerms
from ..models.core.panels import Panel
from ..results.containers import to_groups
from ..results.diagnostics import unwrapped, watched_names
from ..results.posterior import model_and_data, period_of
from ..workflow.prediction.terms import term_summaries
from .palette import colour
from .panels import draw, draw_kind, plain
from .terms import term_panels

_MOST_SCALARS, _MOST_VECTORS, _MOST_COLUMNS = 3, 2, 4
_GAP = "nats from the best, ± 2 errors"
_LEVELS = (0.05, 0.5, 0.95)
_PRIOR_REACH = 1.0  # how far the axes follow a prior beyond the posteriors, in their own spans

Spans = dict[str, tuple[np.ndarray, np.ndarray | None]]
"""By model, the quantiles (3, element) of a site's posterior and of any prior."""


@dataclass(frozen=True)
class Ranking(Panel):
    """Each model's gap to the best."""

    comparison: Comparison


def compared_terms(comparison: Comparison) -> list[Panel]:
    """The ranking, and each named term under all the models that have it. Empty if a model has no named terms."""
    names, alike = _ranked_names(comparison), collections.defaultdict(list)
    models = [model_and_data(posterior)[0] for posterior in comparison.posteriors.values()]
    if not models or not all(isinstance(model, HasTerms) for model in models):
        return []
    for name in names:
        for site, term in term_summaries(comparison.posteriors[name]).items():
            own = [f"{name}, {label}" for label in term["condition"].values] if "condition" in term.dims else [name]
            term = term.assign_coords(condition=own) if "condition" in term.dims else term.expand_dims(condition=own)
            axes = tuple((dim, *term[dim].values) for dim in term["mean"].dims if dim != "condition")
            alike[site, axes, term["mean"].attrs["units"]].append(term)
    panels = [panel for terms in alike.values() for panel in term_panels(xr.concat(terms, "condition"))]
    return [Ranking(_ranked_by(comparison), _GAP, "", comparison), *panels] if panels else []


def comparison_figure(comparison: Comparison) -> Figure:
    """The scores and the shared scalar sites in one row, and each shared array in rows below."""
    names, sites = _ranked_names(comparison), _shared_sites(comparison)
    scalars = [site for site, spans in sites.items() if all(own.shape[1] == 1 for own, _ in spans.values())]
    vectors = [site for site in sites if site not in scalars][:_MOST_VECTORS]
    heights = [1.5 + 0.35 * len(names), *(2.7 * -(-len(sites[site]) // _MOST_COLUMNS) for site in vectors)]
    figure = plt.figure(figsize=(11 if sites else 6, sum(heights)), layout="constrained")
    top, *below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    row = top.subplots(1, 1 + len(scalars[:_MOST_SCALARS]), squeeze=False, sharey=True)[0]
    draw(Ranking(_ranked_by(comparison), _GAP, "", comparison), row[0])
    for axes, site in zip(row[1:], scalars, strict=False):
        _scalar(axes, site, sites[site], names)
    for part, site in zip(below, vectors, strict=True):
        count = len(sites[site])
        grid = part.subplots(-(-count // _MOST_COLUMNS), min(count, _MOST_COLUMNS), squeeze=False, sharey=True).ravel()
        for axes, name in zip(grid, sites[site], strict=False):
            _vector(axes, name, *sites[site][name], colour(names.index(name)))
        for axes in grid[count:]:
            axes.set_visible(False)
        grid[0].set(ylabel=plain(site), ylim=_limits(sites[site], _PRIOR_REACH / 4))
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    if sites:
        figure.supxlabel("Grey: 90% of the prior. Colour: 90% of the posterior, and its median.", fontsize="small")
    return figure


def _shared_sites(comparison: Comparison) -> dict[str, Spans]:
    found: dict[str, Spans] = collections.defaultdict(dict)
    for name, posterior in comparison.posteriors.items():
        groups = to_groups(posterior)
        for site in watched_names(posterior):
            draws = groups["posterior"][site]
            if draws.dtype.kind == "f" and site in groups.get("prior", ()) and draws.size:
                own, prior = unwrapped(draws.values, period_of(draws)), groups["prior"][site].values
                found[site][name] = _quantiles(own), _quantiles(prior)
            elif draws.dtype.kind == "f" and draws.ndim < 4 and 0 < draws[0, 0].size <= 2000:
                found[site][name] = _quantiles(unwrapped(draws.values, period_of(draws))), None
    ranked = sorted(found.items(), key=lambda item: -len(item[1]))
    return {site: spans for site, spans in ranked if len(spans) >= min(2, len(comparison.posteriors))}


def _quantiles(draws: np.ndarray) -> np.ndarray:
    return np.quantile(draws.reshape(draws.shape[0] * draws.shape[1], -1), _LEVELS, axis=0, method="nearest")


def _limits(spans: Spans, reach: float) -> tuple[float, float]:
    """A vague prior runs off the edge, so that it does not flatten the posteriors."""
    own = np.hstack([posterior for posterior, _ in spans.values()])
    both = np.hstack([own, *(prior for _, prior in spans.values() if prior is not None)])
    span = np.ptp(own) or 1.0
    low, high = max(np.nanmin(both), own.min() - reach * span), min(np.nanmax(both), own.max() + reach * span)
    return low - 0.04 * span, high + 0.04 * span


def _ranked_names(comparison: Comparison) -> list[str]:
    return [name for name in comparison.index if name in comparison.posteriors or not comparison.posteriors]


def _ranked_by(comparison: Comparison) -> str:
    return "Log evidence" if comparison.ranked_by == "evidence" else "Predictive score"


@draw_kind.register
def _ranking(panel: Ranking, axes: Axes) -> None:
    comparison, names = panel.comparison, _ranked_names(panel.comparison)
    axes.axvline(0, color="0.6", linewidth=0.8)
    for place, name in enumerate(names):
        gap, error = comparison.loc[name, ["diff", "diff_se"]]
        if np.isfinite(gap + error):
            axes.errorbar(-gap, place, xerr=2 * error, fmt="o", color=colour(place), capsize=3)
    axes.set_yticks(range(len(names)), [plain(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _scalar(axes: Axes, site: str, spans: Spans, names: list[str]) -> None:
    for name, (own, prior) in spans.items():
        place = names.index(name)
        if prior is not None:
            axes.hlines(place, prior[0], prior[2], color="0.85", linewidth=12)
        axes.hlines(place, own[0], own[2], color=colour(place), linewidth=3)
        axes.plot(own[1], place, "o", color=colour(place))
    axes.set_xlim(_limits(spans, _PRIOR_REACH))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set_xlabel(plain(site))


def _vector(axes: Axes, name: str, own: np.ndarray, prior: np.ndarray | None, shade: Any) -> None:
    index, crowded = np.arange(own.shape[1]), own.shape[1] > 60
    if prior is not None:
        axes.bar(index, prior[2] - prior[0], 1.0, prior[0], color="0.88", linewidth=0)
    axes.vlines(index, own[0], own[2], color=shade, alpha=0.6, linewidth=0.7 if crowded else 2)
    axes.plot(index, own[1], ".", color=shade, markersize=2 if crowded else 5)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    axes.set_xlabel("element")
    axes.set_title(plain(name), fontsize="medium")
