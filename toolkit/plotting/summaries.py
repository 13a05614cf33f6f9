"""Panels for the tables and arrays that summarise a result."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from ..models.core.panels import Bands, Curves, Panel
from ..results.containers import to_groups
from ..results.diagnostics import derived_names

_MOST_NAMED, _MOST_CURVES = 8, 4
_KS_LIMIT = 1.36  # of √n times the Kolmogorov-Smirnov statistic, at 95%


def banded_curves(summary: xr.Dataset) -> Panel:
    """What `filters` returns, or any other `mean` with its `lower` and `upper`, along its last axis."""
    if not {"mean", "lower", "upper"} <= set(summary) or not summary["mean"].ndim or "period" in summary.attrs:
        raise TypeError(
            "plot takes a Dataset of curves with mean, lower and upper, as filters returns, but this one has "
            f"{', '.join(map(str, summary.data_vars))}. For a map of angles, plot its posterior or its Fit."
        )
    mean = summary["mean"]
    *others, along = mean.dims
    lines, *bands = (summary[name].values.reshape(-1, mean.shape[-1]).T for name in ("mean", "lower", "upper"))
    names = tuple(
        ", ".join(f"{dim} {mean[dim].values[place]}" for dim, place in zip(others, index, strict=True))
        for index in np.ndindex(mean.shape[:-1])
    )
    named = names if others and len(names) <= _MOST_NAMED else ()
    quantity = mean.attrs.get("units") or summary.attrs.get("units", "mean")
    return Curves("", str(along), quantity, mean[along].values, lines, named, np.stack(bands))


def predicted_curves(prediction: xr.Dataset) -> list[Panel]:
    """What `predict` returns for one observed site, along its rows, with a panel for each of its first columns."""
    centre = "rate" if prediction.attrs["dt"] else "mean"  # elsewhere a `rate` is the draws of a site of that name
    if centre not in prediction or not prediction[centre].ndim:
        raise TypeError("plot takes a prediction of one observed site, with a value for each row.")
    names = (centre, *(f"rate_{end}" if f"rate_{end}" in prediction else end for end in ("lower", "upper")))
    (along, *others), attrs = prediction[centre].dims, prediction.attrs
    x, xlabel = prediction[along].values, str(along)
    if attrs["dt"] and x.dtype.kind == "i":
        x, xlabel = (x + 0.5) * attrs["dt"], "time from the first bin (s)"
    ylabel, shape = "rate (Hz)" if centre == "rate" else f"mean of {attrs['predicted']}", prediction[centre].shape
    title = f"Prediction, with its {100 * attrs['probability']:g}% band"
    panels: list[Panel] = []
    for index in itertools.islice(np.ndindex(shape[1:]), _MOST_CURVES):
        mean, *band = (prediction[name].values[:, *index, None] for name in names)
        own = "".join(f", {dim} {prediction[dim].values[at]}" for dim, at in zip(others, index, strict=True))
        panels.append(Bands(title + own, xlabel, ylabel, x, mean, np.stack(band)[None], np.full(mean.shape, np.nan)))
    return panels


def rescaled_intervals(table: pd.DataFrame) -> Panel:
    """What `time_rescaling` returns. Each curve is scaled by √n, so that one pair of limits serves every unit."""
    shares = table.attrs.get("shares", {})
    if not len(table) or not {"n_intervals", "pvalue"} <= set(table) or not set(table.index) <= set(shares):
        raise TypeError("plot takes the table of time_rescaling, or some of its rows, but got another DataFrame.")
    found = np.array([shares[unit] for unit in table.index]).T
    levels = np.linspace(0, 1, len(found))
    excess = (found - levels[:, None]) * np.sqrt(table["n_intervals"].to_numpy(float))
    names = tuple(f"unit {unit}: p = {pvalue:.2g}" for unit, pvalue in table["pvalue"].items())
    labels = "Time rescaling, with 95% limits", "quantile of the law", "√n × excess of intervals below"
    limits = np.tile([-_KS_LIMIT, _KS_LIMIT], (len(levels), 1))
    reach = 1.1 * max(np.abs(np.nan_to_num(excess)).max(), _KS_LIMIT)
    named = names if len(names) <= _MOST_NAMED else ()
    return Curves(*labels, levels, excess, named, guides=limits, limits=(-reach, reach * (1.2 + 0.15 * len(named))))


def derived_curves(posterior: object) -> list[Panel]:
    """A function's deterministic vectors, each with its 95% band."""
    draws = to_groups(posterior)["posterior"]
    sites = [draws[name] for name in derived_names(posterior) if draws[name].ndim == 3 and draws[name].shape[2] > 1]
    panels: list[Panel] = []
    for site in sites[:_MOST_CURVES]:
        values, along = site.values.astype(float)[..., None], site.dims[2]
        labels, bands = (f"{site.name}, with its 95% band", str(along), str(site.name)), [0.025, 0.975]
        panels.append(
            Curves(*labels, site[along].values, values.mean(axis=(0, 1)), bands=np.quantile(values, bands, axis=(0, 1)))
        )
    return panels
