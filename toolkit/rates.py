"""From spike times over trials to a smoothed rate."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from .inference.runtime import NeuropyroWarning
from .models import GammaPoissonChain
from .models.fields import check_count, check_number, real_array
from .smoothing import Smoothed, smooth
from .spike_times import plain_times, unobserved
from .verbs import fit

_BINS = 300
_MAX_BINS = 1_000_000


def smooth_rate(
    times: Any,
    trials: Any = None,
    *,
    n_trials: int | None = None,
    start: float | None = None,
    stop: float | None = None,
    dt: float | None = None,
    progress: bool = True,
) -> Smoothed:
    """The firing rate in hertz over a trial, with exact credible bands.

    The spikes of all trials are counted in half-open bins and smoothed by a `GammaPoissonChain`, whose
    smoothness, mean, spread and rank are chosen by evidence. The bands take those as known, and the trials
    as Poisson with one rate. The result has `times`, `mean` and `interval()`, and `plot` draws it.

    Args:
        times: Seconds from each trial's start: a list with an array for each trial, or one array. A pynapple `Ts` or
            `Tsd` is one array, and a `TsGroup`, as from `compute_perievent`, is a list of trials.
        trials: With one array, the trial of each spike, by any label. By default there is one trial.
        n_trials: The number of trials, if some have no spike and so no label.
        start, stop: The window. By default from 0, or the first spike if earlier, to the last spike.
        dt: The width of a bin. By default the window is cut into 300. A last bin may be narrower.
        progress: Whether to show a progress bar.
    """
    spikes, n_trials = _pooled(plain_times(times), trials, n_trials)
    edges = _edges(spikes, start, stop, dt)
    if gaps := unobserved(times, edges[0], edges[-1]):
        message = f"{gaps:g} s lie between the epochs of the time support, and are counted as having no spike."
        warnings.warn(message, NeuropyroWarning, stacklevel=2)
    # The slack puts a time that equals an edge, but for rounding, in the later bin.
    slack = 1e-9 * (edges[1] - edges[0])
    bins = np.searchsorted(edges, spikes + slack, side="right") - 1
    if stop is None:
        bins = np.minimum(bins, len(edges) - 2)
    counts = np.bincount(bins[(bins >= 0) & (bins < len(edges) - 1)], minlength=len(edges) - 1)
    if len(spikes) and not counts.any():
        raise ValueError(
            f"No spike lies between {edges[0]:g} and {edges[-1]:g} s: they run from {spikes.min():g} to "
            f"{spikes.max():g}. Times must be in seconds from the start of each trial."
        )
    data = {"counts": counts, "exposure": n_trials * np.diff(edges)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "At rank")  # the rank is raised below, with the fields fixed
        fitted = fit(GammaPoissonChain(), data, progress=progress)
    fixed = GammaPoissonChain(fitted.model.rank, **fitted.params)
    if fixed.doubts({}, data):
        fixed = dataclasses.replace(fixed, rank=2 * fitted.model.rank)
    return dataclasses.replace(smooth(fixed, data), search=fitted.search, times=(edges[:-1] + edges[1:]) / 2)


def _pooled(times: Any, trials: Any, n_trials: int | None) -> tuple[np.ndarray, int]:
    """All spike times, and the number of trials."""
    if isinstance(times, list | tuple) and any(np.ndim(trial) for trial in times):
        if trials is not None:
            raise ValueError("times is already a list of trials, so leave trials out.")
        spikes, found = np.concatenate([real_array("times", trial).ravel() for trial in times]), len(times)
    else:
        spikes, found = real_array("times", times), 1
        if spikes.ndim != 1:
            raise ValueError(f"times must be one array of spike times or a list of them, but has shape {spikes.shape}.")
        if trials is not None:
            if np.shape(trials) != spikes.shape:
                raise ValueError(
                    f"trials needs a label for each of {len(spikes)} spikes, but has shape {np.shape(trials)}."
                )
            labels = np.unique(trials)
            found = max(len(labels), 1)
            if n_trials is None and labels.dtype.kind in "iu" and len(labels) and np.ptp(labels) >= found:
                message = (
                    f"trials skips some numbers, and {found} trials are counted. If others had no spike, pass n_trials."
                )
                warnings.warn(message, NeuropyroWarning, stacklevel=3)
    if not np.isfinite(spikes).all():
        raise ValueError("times must be finite, but holds NaN or infinity.")
    if len(spikes) > 10 and not np.any(spikes % 1):
        message = (
            "Every spike time is a whole number, so they may be samples or milliseconds. They are taken as seconds."
        )
        warnings.warn(message, NeuropyroWarning, stacklevel=3)
    if n_trials is not None:
        check_count("n_trials", n_trials, found)
    return spikes, n_trials or found


def _edges(spikes: np.ndarray, start: float | None, stop: float | None, dt: float | None) -> np.ndarray:
    if stop is None and not len(spikes):
        raise ValueError("There are no spikes to tell the length of a trial. Pass stop.")
    start = spikes.min(initial=0.0) if start is None else check_number("start", start, -np.inf)
    stop = check_number("stop", spikes.max() if stop is None else stop, start)
    dt = (stop - start) / _BINS if dt is None else check_number("dt", dt, 0)
    if (n_bins := max(np.ceil((stop - start) / dt - 1e-9), 1)) > _MAX_BINS:
        raise ValueError(f"dt = {dt:g} s gives {n_bins:,.0f} bins, and at most {_MAX_BINS:,} are allowed.")
    return np.append(start + dt * np.arange(n_bins), stop)
