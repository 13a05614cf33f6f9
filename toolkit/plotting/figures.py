"""Whole figures: a model's panels, a sorting, and the fallbacks for a plain function."""

import itertools
import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from ..checking.calibration import Calibration
from ..checking.comparison import Comparison
from ..checking.predictive_checks import PredictiveCheck
from ..inference.numerics.runtime import float64
from ..models import Model
from ..models.core.capabilities import HasRank, ShowsDraws
from ..models.core.hidden_path import HasHiddenPath
from ..models.core.named_terms import HasTerms
from ..models.core.panels import Bands, Clusters, Curves, Panel, Scores
from ..results.containers import is_posterior, to_groups
from ..results.fit import Fit, contents
from ..results.ladder import ladder_panels
from ..results.posterior import model_and_data, pooled_draws, posterior_means
from ..sorting.result import REFRACTORY, Sorting
from ..workflow.decoding import Decoded
from ..workflow.evidence import Evidence
from ..workflow.prediction.terms import term_summaries
from ..workflow.rates import RateContrast, SmoothedRate
from ..workflow.smoothing import Smoothed
from . import maps  # noqa: F401  it registers its panels
from .comparison import compared_terms, comparison_figure
from .palette import colour
from .panels import draw
from .summaries import banded_curves, derived_curves, predicted_curves, rescaled_intervals
from .terms import term_panels

_MAX_TRACES = 8
_MAX_DOTS = 20_000
_UNITS_A_ROW = 6
_PANELS_A_ROW = 5
_PANEL_SIZE = 3.6  # inches


def figure_of(result: Any, panels_a_row: int = _PANELS_A_ROW) -> Figure:
    """See `neuropyro.plot`."""
    if isinstance(result, Sorting):
        return _sorting(result)
    if isinstance(result, Comparison):
        terms = compared_terms(result)
        return _rows(_wrapped(terms, panels_a_row)) if terms else comparison_figure(result)
    if rows := _panel_rows(result, panels_a_row):
        return _rows(rows)
    return _traces(result, [*derived_curves(result), *ladder_panels(result)])


def draw_in(result: Any, ax: Any) -> Figure:
    """Draw a result's panels in a user's axes, and return their figure."""
    axes = list(np.ravel(np.array(ax, object)))
    if not axes or not all(isinstance(each, Axes) for each in axes):
        raise TypeError(f"ax must be matplotlib axes, or a list of them, but is a {type(ax).__name__}.")
    rows = [] if isinstance(result, Sorting | Comparison) else _panel_rows(result, _PANELS_A_ROW)
    if not (panels := [panel for row in rows for panel in row]):
        raise ValueError("This result lays out a whole figure of its own, so it takes no ax.")
    if len(panels) != len(axes):
        raise ValueError(
            f"This result has {len(panels)} panel{'s' * (len(panels) > 1)}, but ax holds {len(axes)}. Pass a list "
            "with axes for each panel, or leave ax out."
        )
    for panel, each in zip(panels, axes, strict=True):
        draw(panel, each)
    return axes[0].figure.figure  # the root, if they lie in a subfigure


def _panel_rows(result: Any, panels_a_row: int) -> list[list[Panel]]:
    """Empty for a posterior whose model declares no panel."""
    if isinstance(result, xr.Dataset) and "predicted" in result.attrs:
        return [[panel] for panel in predicted_curves(result)]
    if isinstance(result, xr.Dataset):
        return _wrapped(term_panels(result), panels_a_row) if "term" in result.attrs else [[banded_curves(result)]]
    if isinstance(result, pd.DataFrame):
        return [[rescaled_intervals(result)]]
    if isinstance(result, Decoded):
        return [[panel] for panel in result.panels()]
    if isinstance(result, SmoothedRate | RateContrast):
        return [result.panels()]
    if isinstance(result, Calibration | PredictiveCheck):
        return _wrapped(result.panels() if isinstance(result, Calibration) else result.curves, min(panels_a_row, 4))
    if isinstance(result, Evidence):
        if result.posterior is None:
            raise ValueError("This evidence is exact, so it has no ladder to plot.")
        return [ladder_panels(result.posterior)]
    if not (isinstance(result, Fit | Smoothed) or is_posterior(result)):
        raise TypeError(f"plot takes what one of neuropyro's verbs returned, but got a {type(result).__name__}.")
    if panels := _panels(result) + _size_curve(result):
        return [*_wrapped(panels, panels_a_row), ladder_panels(result) if is_posterior(result) else []]
    return [[_objective(result)]] if isinstance(result, Fit) else []


def _wrapped(panels: list[Panel], panels_a_row: int) -> list[list[Panel]]:
    """Rows of even length; or where some panels are wide, rows that are filled in turn."""
    if max(panel.width for panel in panels) <= Bands.width:
        length = math.ceil(len(panels) / math.ceil(sum(min(panel.width, 1.5) for panel in panels) / panels_a_row))
        return [panels[start : start + length] for start in range(0, len(panels), length)]
    rows: list[list[Panel]] = [[]]
    for panel in panels:
        if sum(each.width for each in (*rows[-1], panel)) > panels_a_row + 1.2:
            rows.append([])
        rows[-1].append(panel)
    return rows


def _rows(rows: list[list[Panel]]) -> Figure:
    rows = [row for row in rows if row]
    width = max(sum(panel.width for panel in row) for row in rows)
    figure = plt.figure(figsize=(_PANEL_SIZE * width, _PANEL_SIZE * len(rows)), layout="constrained")
    for part, row in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
        _row(part, row, spare=width - 2 * sum(panel.width for panel in row))
    return figure


@float64()
def _panels(result: Any) -> list[Panel]:
    if isinstance(result, Smoothed):
        return result.panels()
    if isinstance(result.model if isinstance(result, Fit) else model_and_data(result)[0], HasTerms):
        model, data, draws = contents(result)
        path = model.path_panels(draws, data) if isinstance(model, HasHiddenPath) else []
        return path + [panel for term in term_summaries(result).values() for panel in term_panels(term)]
    if isinstance(result, Fit):
        return (
            result.model.panels(result.latents | result.params, result.data) if isinstance(result.model, Model) else []
        )
    model, data = model_and_data(result)
    if model is None:
        return []
    panels = model.posterior_panels(pooled_draws(result), data) if isinstance(model, ShowsDraws) else None
    return panels or model.panels(posterior_means(result), data)


def _size_curve(result: Any) -> list[Panel]:
    """The likelihood or evidence at each size that was fitted in full."""
    tried = result.search.query("move == 'fit'").sort_values("size") if isinstance(result, Fit | Smoothed) else []
    if len(tried) < 2:
        return []
    sizes, scores = (tried[name].to_numpy() for name in ("size", "log_likelihood"))  # type: ignore[call-overload]
    size = result.model.size
    if isinstance(result.model, HasRank):
        return [Scores("Evidence by rank", "rank", "log evidence", sizes, scores, size)]
    return [Scores("Fit by size", "size", "log likelihood", sizes, scores, size)]


def _row(figure: FigureBase, panels: list[Panel], spare: float = 0.0) -> None:
    """Any `spare` width is left blank, so that a short row is not stretched out of shape."""
    widths = [panel.width for panel in panels] + [spare] * (spare > 0)
    grid = figure.add_gridspec(1, len(widths), width_ratios=widths)
    for panel, axes in [(panel, figure.add_subplot(grid[place])) for place, panel in enumerate(panels)]:
        draw(panel, axes)


def _objective(fit: Fit) -> Panel:
    iterations = np.arange(1, len(fit.objective) + 1)
    return Curves(f"EM: {fit.reason}", "iteration", "objective (nats)", iterations, fit.objective[:, None])


def _traces(posterior: Any, below: list[Panel]) -> Figure:
    sites = sorted(to_groups(posterior)["posterior"].values(), key=lambda site: site.size)
    sites = [site for site in sites if site.name not in {panel.ylabel for panel in below}]
    elements = list(itertools.islice(((s, i) for s in sites for i in np.ndindex(s.shape[2:])), _MAX_TRACES))
    heights = [0.3 + 1.6 * len(elements)] + [_PANEL_SIZE] * bool(below)
    figure = plt.figure(figsize=(max(9, _PANEL_SIZE * len(below)), sum(heights)), layout="constrained")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    grid = parts[0].subplots(len(elements), 2, width_ratios=(1, 2), squeeze=False)
    if below:
        _row(parts[1], below)
    for (site, index), (left, right) in zip(elements, grid, strict=True):
        draws = site.values[(..., *index)].astype(float)
        for number, chain in enumerate(draws):
            left.hist(chain, np.histogram_bin_edges(draws, 30), histtype="step", density=True, color=colour(number))
            right.plot(chain, linewidth=0.4, color=colour(number))
        name = f"{site.name}{list(index) or ''}"
        left.set(xlabel=name, ylabel="density", yticks=[])
        left.locator_params("x", nbins=4)
        right.set(xlabel="draw", ylabel=name)
        for axes in (left, right):
            axes.spines[["top", "right"]].set_visible(False)
    return figure


def _sorting(sorting: Sorting) -> Figure:
    title = f"{sorting.n_units} units in {len(sorting.labels):,} events ({np.sum(sorting.labels < 0):,} in none, grey)"
    if sorting.n_units == 0:
        figure = plt.figure(figsize=(6, 2))
        figure.text(0.5, 0.5, f"No unit was found among {len(sorting.labels):,} events", ha="center")
        return figure
    n_rows, depth = -(-sorting.n_units // _UNITS_A_ROW), 1 if sorting.times is None else 2
    n_columns, panels = -(-sorting.n_units // n_rows), [] if sorting.posterior is None else _panels(sorting.posterior)
    if panels and not any(isinstance(panel, Clusters) for panel in panels) and sorting.features.shape[1] > 1:
        panels = [_clusters(sorting), *panels]
    heights = [_PANEL_SIZE] * bool(panels) + [2.4] * bool(sorting.duration) + [1.7 * depth * n_rows]
    figure = plt.figure(figsize=(max(14, _PANEL_SIZE * len(panels)), sum(heights)), layout="constrained")
    figure.suptitle(title)
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    if panels:
        _row(parts[0], panels)
    if sorting.duration:
        _peaks_over_time(parts[-2].subplots(), sorting)
    grid = parts[-1].subplots(depth * n_rows, n_columns, squeeze=False)
    for unit in range(n_rows * n_columns):
        row, column = divmod(unit, n_columns)
        cells = grid[depth * row : depth * (row + 1), column]
        for axes in cells:
            axes.set_visible(unit < sorting.n_units)
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize="small")
        if unit < sorting.n_units:
            _template(cells[0], sorting, unit)
            if sorting.times is not None:
                _intervals(cells[1], sorting.times[sorting.labels == unit], unit)
    return figure


def _clusters(sorting: Sorting) -> Clusters:
    points, labels = sorting.features[:, :2], sorting.labels
    owners = np.flatnonzero(sorting.quality["n_spikes"] > 2)
    centers = np.reshape([points[labels == unit].mean(axis=0) for unit in owners], (-1, 2))
    covariances = np.reshape([np.cov(points[labels == unit].T) for unit in owners], (-1, 2, 2))
    some = slice(None, None, -(-len(points) // _MAX_DOTS))
    return Clusters("Clusters", "feature 0", "feature 1", points[some], labels[some], centers, covariances, owners)


def _peaks_over_time(axes: Axes, sorting: Sorting) -> None:
    """Each spike's peak on its unit's best channel, which shows drift and bursts. Masked stretches are shaded."""
    rows = np.flatnonzero(sorting.labels >= 0)
    rows = rows[:: max(-(-len(rows) // _MAX_DOTS), 1)]
    labels, best = sorting.labels[rows], np.abs(sorting.templates).max(axis=1).argmax(axis=1)
    peaks = np.abs(sorting.amplitudes[rows, best[labels]]) / sorting.noise[best[labels]]
    axes.scatter(np.asarray(sorting.times)[rows], peaks, 3, [colour(unit) for unit in labels], linewidths=0)
    if sorting.masked is not None and len(sorting.masked):
        spans = [(start, stop - start) for start, stop in sorting.masked]
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color="0.8", zorder=0, label="masked")
        axes.legend(loc="upper right", fontsize="small")
    axes.set(xlim=(0, sorting.duration), xlabel="time (s)", ylabel="peak (noise sd)")
    axes.spines[["top", "right"]].set_visible(False)


def _template(axes: Axes, sorting: Sorting, unit: int) -> None:
    """The channels side by side, on one scale for all units."""
    _, length, n_channels = sorting.templates.shape
    channels = np.arange(n_channels)
    if sorting.groups is not None and "group" in sorting.quality:
        channels = channels[sorting.groups == sorting.quality["group"][unit]]
    for place, channel in enumerate(channels):
        axes.plot(
            place + np.linspace(-0.45, 0.45, length),
            sorting.templates[unit, :, channel],
            color=colour(unit),
        )
    span = f"{1e3 * length / sorting.rate:.1f} ms" if sorting.rate else f"{length} samples"
    low, high = sorting.templates.min(), sorting.templates.max()
    step = -(-len(channels) // 8)
    axes.set_xticks(range(0, len(channels), step), [str(channel) for channel in channels[::step]])
    axes.set_ylabel("voltage (as input)", fontsize="small")
    axes.set_xlabel(f"channel ({span} each)", fontsize="small")
    if high > low:
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    quality = sorting.quality.loc[unit]
    axes.set_title(f"unit {unit}: {quality['n_spikes']:.0f} spikes, SNR {quality['snr']:.1f}", fontsize="small")


def _intervals(axes: Axes, times: np.ndarray, unit: int) -> None:
    edges = np.geomspace(0.5, 1e4, 44)
    axes.hist(np.clip(1e3 * np.diff(np.sort(times)), edges[0], edges[-1]), edges.tolist(), color=colour(unit))
    axes.axvline(1e3 * REFRACTORY, color="k", linestyle=":", linewidth=1)
    axes.set_xscale("log")
    axes.set_ylabel("count", fontsize="small")
    axes.set_xticks([1, 10, 100, 1000], ["1", "10", "100", "1000"])
    axes.minorticks_off()  # hundreds of ticks would take seconds to lay out
    axes.set_xlabel("interval (ms)", fontsize="small")
