"""`sort` and `sort_waveforms`."""

import dataclasses
import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ..data.traces import as_trace
from ..inference.numerics.runtime import NeuropyroWarning
from ..models import Model
from ..models.core.fields import check_number
from ..system.jobs import Job, all_results, check_executor, run_jobs
from . import checks
from .blocks import Blocks
from .from_snippets import sort_snippets
from .from_trace import sort_group
from .groups import channel_groups, combined
from .result import Sorting
from .stages import checked_stages


def sort(
    recording: Any,
    *,
    rate: float | None = None,
    n_units: int | None = None,
    sign: str = "auto",
    threshold: float = 4.5,
    band: tuple[float, float] = (300.0, 6000.0),
    n_features: int | None = None,
    model: Model | str | None = None,
    drift: bool = True,
    groups: Any = None,
    chunk: float = 10.0,
    executor: Executor | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Sorting:
    """Find the spikes in a raw recording, overlapping ones included, and assign them to units.

    Time is linear in the recording's length, and only the results are held in memory.

    Args:
        recording: (samples, channels) of any real type and unit: an array, a mapped file, what `io.read_recording`
            returns, a SpikeInterface recording, or a series of pynapple or Neo.
        rate: Samples a second. Required unless the recording states it.
        n_units: The number of units in each group, or None to choose it.
        sign: The peak to detect: "negative", "positive", "both", or "auto" for the better of the first two.
        threshold: In noise sd. Templates are learnt from the events that pass it, and then find smaller spikes too.
        band: The pass band in hertz.
        n_features: How many principal components to keep, or None for those above the noise.
        model: None for the template model alone. Or a sorter that then sorts its spikes again, or that sorter's name:
            "mixture", "hierarchical", "refractory", "burst", "mixed" or "renewal".
        drift: Whether templates follow slow change, where their spikes show any.
        groups: Channels to sort separately, up to 64 at a time: a label for each channel, or lists of channel numbers.
            By default they are the recording's own groups, or else all channels together.
        chunk: Seconds to read at a time. It changes no result.
        executor: Where the groups are sorted.
        seed: It fixes the result.
        progress: Whether to show progress bars.

    Returns:
        A `Sorting`, with each spike's time in seconds, label and probabilities, and each unit's template and quality.
    """
    trace = as_trace(recording, None if rate is None else checks.check_rate(rate))
    rate = checks.check_rate(trace.rate)
    stages = checked_stages(model, n_units, n_features, sign, seed, progress and executor is None)
    threshold, band = check_number("threshold", threshold, 0), checks.check_band(band, rate)
    chunk = check_number("chunk", chunk, 0)
    check_executor(executor)
    checks.check_trace(trace, rate)
    groups = trace.groups if groups is None else groups
    channels, jobs = channel_groups(groups, trace.shape[1]), []
    for own in channels.values():
        selected = trace.select(own)
        checks.check_group(selected, rate)
        jobs.append(Job(sort_group, (Blocks(selected, rate, band, chunk), stages, sign, threshold, bool(drift))))
    if executor is None:  # one after another, so that an error ends the run at once
        parts = [job() for job in jobs]
    else:
        parts = all_results(run_jobs(jobs, executor, "Channel groups", progress))
    if sum(len(part.dropped_channels) for part in parts) == sum(map(len, channels.values())):
        raise ValueError("Every channel is constant, so there is nothing to sort.")
    sorting = (
        parts[0] if groups is None else combined(dict(zip(channels, parts, strict=True)), channels, trace.shape[1])
    )
    known = {name: getattr(trace, name) for name in ("start_time", "clock", "positions", "electrodes")}
    return _reported(dataclasses.replace(sorting, band=band, duration=len(trace) / rate, **known))


def sort_waveforms(
    waveforms: Any,
    *,
    times: Any = None,
    rate: float | None = None,
    n_units: int | None = None,
    sign: str = "auto",
    n_features: int | None = None,
    model: Model | str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Sorting:
    """Assign snippets of voltage to units.

    They are taken as already filtered. The noise is estimated from the differences between like snippets.

    Args:
        waveforms: (events, samples, channels), in any unit.
        times: (events) in seconds. They add rates and refractory violations to the quality table.
        rate: Samples a second. It puts milliseconds on the figure.
        n_units, sign, n_features, model, seed, progress: As for `sort`, but the default model is the mixture.

    Returns:
        A `Sorting`, with the events in their own order and `times` unchanged.
    """
    rate = None if rate is None else checks.check_rate(rate)
    stages = checked_stages(model, n_units, n_features, sign, seed, progress)
    snippets, times = checks.check_waveforms(waveforms, times)
    if stages.second:
        stages.second.check_times(times)
    if len(snippets) < max(stages.mixture.n_units or 0, 2):
        need = f"n_units is {stages.mixture.n_units}" if stages.mixture.n_units else "at least 2 are needed"
        raise ValueError(f"waveforms holds {len(snippets)} events, but {need}.")
    return _reported(dataclasses.replace(sort_snippets(snippets, times, stages, sign), rate=rate))


def _reported(sorting: Sorting) -> Sorting:
    """Warn of what was left out."""
    messages = []
    if sorting.dropped_channels:
        reasons = "; ".join(f"channel {channel} {reason}" for channel, reason in sorting.dropped_channels.items())
        messages.append(f"Left out, counting from 0: {reasons}.")
    if sorting.masked is not None and sorting.masked_reasons:
        lengths, reasons_of = np.ptp(sorting.masked, axis=1), np.array(sorting.masked_reasons)
        totals = "; ".join(f"{lengths[reasons_of == why].sum():.3g} s {why}" for why in dict.fromkeys(reasons_of))
        messages.append(f"Masked, in {len(lengths)} stretch{'es' * (len(lengths) > 1)}: {totals}.")
    if sorting.n_units == 0:
        messages.append(
            f"No unit was found among {len(sorting.labels)} events. For small spikes, try a lower threshold."
        )
    for message in messages:
        warnings.warn(message, NeuropyroWarning, stacklevel=3)
    return sorting
