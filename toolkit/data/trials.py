"""Spikes cut into trials, and one neuron's trials counted in bins."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..models.core.fields import check_count
from .binning import bins_of
from .headings import heading
from .intervals import as_intervals, contains, overlap
from .spike_table import skip_numbers, spike_table, split
from .trains import WHOLE_NUMBERS, Trains, is_train, one_train, spike_trains
from .units import are_whole, one_time, seconds

_BINS = 300
_MAX_BINS = 1_000_000


def cut_trials(
    times: Any,
    trials: Any,
    *,
    align: str = "start_time",
    start: Any = None,
    stop: Any = None,
    observed: Any = None,
    time_unit: str | float | None = None,
) -> pd.DataFrame:
    """A table of `unit`, `time` and `trial`, with times counted from an event in each trial, for a raster or a PSTH.

    It lists every trial and unit, with or without a spike, and knows how long each trial was. So `bin_spikes` gives
    zeros for an empty trial, and NaN after the end of a short one.

    Args:
        times, observed, time_unit: The spikes of a whole session, as `bin_spikes` takes them.
        trials: A table with `start_time` and `stop_time`, as from `io.read_trials`, whose index labels the trials. Or
            pairs of a start and a stop, a pynapple `IntervalSet`, a Neo `Epoch`, or the time of one event in each.
        align: The table's column from which times count, such as "go_cue_time".
        start, stop: The window around that event, in seconds. By default each trial's own start and stop.

    Returns:
        A row for each spike in each trial, with its `unit`, `time` in seconds and `trial`.

    >>> cut_trials([0.5, 10.25, 30.75], [0, 10, 20, 30], start=0, stop=1).to_dict("list")
    {'unit': [0, 0, 0], 'time': [0.5, 0.25, 0.75], 'trial': [0, 1, 3]}
    """
    trains = spike_trains(times, time_unit=time_unit).within(observed)
    if any(axis.name == "trial" for axis in trains.axes):
        raise ValueError("times is already in trials.")
    if trains.may_be_steps:
        raise ValueError(WHOLE_NUMBERS)
    labels, windows = _windows(trials, align, start, stop)
    last_spike, events = max((own.max(initial=0) for own in trains.times), default=0), np.sort(windows[:, 0])
    if are_whole(events) and np.all(np.diff(events) >= 100) and events[-1] > 10 * last_spike > 0:
        raise ValueError(
            f"The trials run to {events[-1]:g} in whole numbers, and the spikes only to {last_spike:g} s. Give the "
            "trials in seconds, whatever time_unit is."
        )
    units = next((axis.labels for axis in trains.axes if axis.labels is not None), pd.RangeIndex(len(trains.times)))
    cut, sizes = [np.zeros(0)], np.zeros((len(units), len(labels)), int)
    for own, train in zip(sizes, trains.times, strict=True):
        train = np.sort(train).astype(float)
        first, last = np.searchsorted(train, windows[:, 1:].T - 4 * np.spacing(np.abs(windows[:, 1:].T)))
        own[:] = last - first
        rows = np.arange(own.sum()) + np.repeat(first - np.cumsum(own) + own, own)
        cut.append(np.round(train[rows] - np.repeat(windows[:, 0], own), 9))  # or one on an edge might slip a bin
    columns = {
        "unit": np.repeat(np.asarray(units), sizes.sum(axis=1)),
        "time": np.concatenate(cut),
        "trial": np.repeat(np.tile(np.asarray(labels), len(units)), sizes.ravel()),
    }
    return spike_table(columns, units=units, trials=labels, observed=trains.observed, trial_times=windows)


def _windows(trials: Any, align: str, start: Any, stop: Any) -> tuple[pd.Index, np.ndarray]:
    """The trials' labels, and (trials, 3): the event, start and stop of each."""
    trials = trials.to_dataframe() if hasattr(trials, "colnames") else trials  # pynwb's table
    if isinstance(trials, pd.DataFrame):
        if align not in trials:
            raise ValueError(f"align must be one of the columns {list(trials.columns)}, but is {align!r}.")
        names = [name for name in (align, "start_time", "stop_time") if name in trials]
        known = {name: _column_in_seconds(trials[name]) for name in names}
    elif is_train(trials) or hasattr(trials, "time_support"):
        known = {align: one_train(trials).times[0]}
    elif any(hasattr(trials, name) for name in ("durations", "tot_length", "left")) or np.ndim(trials) == 2:
        known = dict(zip(("start_time", "stop_time"), as_intervals("trials", trials).T, strict=True))
    else:
        known = {align: np.atleast_1d(seconds("trials", trials)[0])}
    if align not in known:
        raise ValueError(f"align must be 'start_time' or 'stop_time' for pairs of times, but is {align!r}.")
    ends = [known[align]]
    for name, given in (("start", start), ("stop", stop)):
        if given is None and f"{name}_time" not in known:
            raise ValueError(f"trials does not say when each trial {name}s. Pass {name}=, in seconds from its event.")
        ends.append(known[f"{name}_time"] if given is None else known[align] + one_time(name, given))
    windows = np.column_stack(ends)
    labels = trials.index if isinstance(trials, pd.DataFrame | pd.Series) else pd.RangeIndex(len(windows))
    if not labels.is_unique:
        raise ValueError("The index of trials repeats a label. Give each trial its own, as with reset_index().")
    if (wrong := ~(np.isfinite(windows).all(axis=1) & (windows[:, 1] < windows[:, 2]))).any():
        raise ValueError(
            f"Trial {labels[np.argmax(wrong)]} has no {align}, or does not stop after it starts. Leave it out."
        )
    return labels, windows


def _column_in_seconds(column: pd.Series) -> np.ndarray:
    times, stated = seconds(str(column.name), column)
    if np.isnan(rate := 1 if stated else heading(column.name).rate or 1):
        raise ValueError(f"The column {column.name!r} of trials is not in seconds. Convert it, and rename it.")
    return times.astype(float) / rate


class TrialCounts(NamedTuple):
    """One neuron's R trials in T bins.

    Attributes:
        edges: (T + 1) seconds. The last bin may be narrower than the rest.
        counts: (T, R) the spikes in the time that was observed.
        exposure: (T, R) that time in seconds, which may be zero.
    """

    edges: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray


def trial_counts(
    times: Any,
    trials: Any = None,
    *,
    n_trials: int | None = None,
    start: Any = None,
    stop: Any = None,
    dt: Any = None,
    time_unit: str | float | None = None,
) -> TrialCounts:
    """See `smooth_rate` for the arguments."""
    if isinstance(times, np.ndarray) and times.ndim == 2 and times.size > 4 and np.isin(times, (0, 1)).all():
        raise ValueError(
            "times holds only 0 and 1, so it looks like a raster of bins. For a row a trial in bins of dt, pass "
            "[(np.flatnonzero(row) + 0.5) * dt for row in raster], with start=0 and stop=raster.shape[1] * dt."
        )
    trains = _one_neuron(times, trials, n_trials, time_unit)
    if trains.may_be_steps:
        raise ValueError(WHOLE_NUMBERS)
    if n_trials is not None:
        check_count("n_trials", n_trials, len(trains.times))
    empty = max((n_trials or 1) - len(trains.times), 0)
    shared = trains.observed[0] if len({repr(own) for own in trains.observed}) == 1 else None
    observed = trains.observed + [shared] * empty
    spikes = [own[contains(spans, own)] for own, spans in zip(trains.times, trains.observed, strict=True)]
    pooled = np.concatenate([[], *spikes])
    edges = _edges(pooled, observed, start, stop, dt)
    counts = np.zeros((len(edges) - 1, len(observed)), int)
    for column, own in enumerate(spikes):
        bins = bins_of(own, edges[1] - edges[0], edges[0]).astype(int)
        inside = (bins >= 0) & (own <= edges[-1] if stop is None else own < edges[-1] - 1e-9 * (edges[1] - edges[0]))
        counts[:, column] = np.bincount(np.minimum(bins[inside], len(counts) - 1), minlength=len(counts))
    exposure = np.column_stack([overlap(spans, edges) for spans in observed])
    unseen = exposure < 1e-6 * (edges[1] - edges[0])  # a bin that a stretch only touches
    counts[unseen], exposure[unseen] = 0, 0.0
    if len(pooled) and not counts.any():
        raise ValueError(
            f"No spike lies between {edges[0]:g} and {edges[-1]:g} s: they run from {pooled.min():g} to "
            f"{pooled.max():g}. Times must be in seconds from the start of each trial."
        )
    if unseen.all():
        raise ValueError(f"Nothing was observed between {edges[0]:g} and {edges[-1]:g} s.")
    return TrialCounts(edges, counts, exposure)


def _one_neuron(times: Any, trials: Any, n_trials: int | None, time_unit: Any) -> Trains:
    """With one array `trials` labels its spikes, and with a table it lists the trials."""
    if isinstance(times, pd.DataFrame):
        if trials is None and n_trials is not None and "trial" in times:
            trials = times["trial"].unique()
        found = spike_trains(times, trials=trials, time_unit=time_unit)
    elif trials is None:
        found = spike_trains(times, time_unit=time_unit)
    else:
        found = _by_label(times, trials, n_trials, time_unit)
    if (count := next((n for n, a in zip(found.shape, found.axes, strict=True) if a.name == "unit"), 1)) != 1:
        raise ValueError(f"times holds {count} units, where one is needed. Select one, as in spikes[spikes.unit == 1].")
    return found


def _by_label(times: Any, trials: Any, n_trials: int | None, time_unit: Any) -> Trains:
    if isinstance(times, pd.Series) and isinstance(trials, pd.Series) and not times.index.equals(trials.index):
        if not (times.index.is_unique and len(times) == len(trials) and times.index.isin(trials.index).all()):
            raise ValueError("times and trials have different indices. Take both from the same rows of a table.")
        trials = trials[times.index]
    if (pooled := spike_trains(times, time_unit=time_unit)).shape:
        raise ValueError("times is already a list of trials, so leave trials out.")
    if np.shape(trials) != pooled.times[0].shape:
        raise ValueError(
            f"trials needs a label for each of {len(pooled.times[0])} spikes, but has shape {np.shape(trials)}."
        )
    codes, labels = pd.factorize(np.asarray(trials), sort=True)
    if np.any(codes < 0):
        raise ValueError(f"trials has no label for spike {np.argmin(codes)}.")
    listed = len(times.attrs.get("trials", labels)) if isinstance(times, pd.Series) else len(labels)
    if n_trials is None and (skip_numbers(pd.Index(labels)) or listed > len(labels)):
        raise ValueError(
            f"Only {len(labels)} trials have a spike, and their labels leave others out. Pass n_trials=, the number "
            "that there were, with or without a spike."
        )
    return Trains(split(pooled.times[0], codes, labels.shape), pooled.observed * len(labels), pooled.stated)


def _edges(spikes: np.ndarray, observed: list[Any], start: Any, stop: Any, dt: Any) -> np.ndarray:
    """By default they span what was observed; or if that is not known, from 0 to the last spike."""
    known = np.zeros(0) if any(own is None for own in observed) else np.concatenate(observed).ravel()
    first, last = known.min(initial=np.inf), known.max(initial=-np.inf)
    if stop is None and not (len(spikes) or np.isfinite(last)):
        raise ValueError("There are no spikes to tell the length of a trial. Pass stop.")
    start = one_time("start", (first if np.isfinite(first) else spikes.min(initial=0.0)) if start is None else start)
    stop = one_time("stop", (last if np.isfinite(last) else spikes.max()) if stop is None else stop, start)
    dt = (stop - start) / _BINS if dt is None else one_time("dt", dt, 0)
    if (n_bins := max(np.ceil((stop - start) / dt - 1e-9), 1)) > _MAX_BINS:
        raise ValueError(f"dt = {dt:g} s gives {n_bins:,.0f} bins, and at most {_MAX_BINS:,} are allowed.")
    return np.append(start + dt * np.arange(n_bins), stop)
