"""Channel groups, such as tetrodes, which are sorted separately and then reported together."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ..results.containers import to_groups
from .clustering import on_rows, with_draws
from .result import Sorting


def channel_groups(groups: Any, n_channels: int) -> dict[Any, np.ndarray]:
    """The channels of each group by its label, from a label for each channel or from lists of channels."""
    if groups is None:
        return {0: np.arange(n_channels)}
    advice = f"groups must be a label for each of the {n_channels} channels, or lists of channel numbers"
    if isinstance(groups, str | dict) or not np.iterable(groups) or not (entries := list(groups)):
        raise ValueError(f"{advice}, but is {groups!r}.")
    if all(np.ndim(entry) == 0 for entry in entries):
        if len(entries) != n_channels:
            raise ValueError(f"{advice}, but holds {len(entries)} labels.")
        labels = np.asarray(entries)
        return {label: np.flatnonzero(labels == label) for label in np.unique(labels).tolist()}
    lists = [np.asarray(entry) for entry in entries]
    for entry in lists:
        if entry.ndim != 1 or entry.dtype.kind not in "iu" or not np.isin(entry, np.arange(n_channels)).all():
            raise ValueError(f"{advice} from 0 to {n_channels - 1}, but holds {entry.tolist()}.")
    if (counts := np.bincount(np.concatenate(lists))).max() > 1:
        raise ValueError(
            f"groups holds channel {counts.argmax()} more than once, so its spikes would be counted twice."
        )
    return dict(enumerate(lists))


def combined(parts: dict[Any, Sorting], channels: dict[Any, np.ndarray], n_channels: int) -> Sorting:
    """One sorting on all channels, in time order, whose units are numbered group after group."""
    sortings, first = list(parts.values()), next(iter(parts.values()))
    times = np.concatenate([np.asarray(part.times) for part in sortings])
    places = np.argsort(np.argsort(times, kind="stable"))
    n_events, n_units = len(times), sum(part.n_units for part in sortings)
    # Most of the probabilities and amplitudes are other groups' zeros, so these are kept small.
    probabilities = np.zeros((n_events, n_units + 1), np.float32 if len(parts) > 1 else float)
    amplitudes, noise = np.zeros((n_events, n_channels), probabilities.dtype), np.zeros(n_channels)
    templates = np.zeros((n_units, first.templates.shape[1], n_channels))
    features = np.zeros((n_events, max(part.features.shape[1] for part in sortings)))
    labels, scales = np.zeros(n_events, int), np.zeros(n_events)
    posteriors, stretches, event, unit = {}, list[tuple[float, float, str]](), 0, 0
    for label, part in parts.items():
        rows, units = places[event : event + len(part.labels)], np.arange(unit, unit + part.n_units)
        probabilities[rows[:, None], [*units, n_units]] = part.probabilities
        amplitudes[rows[:, None], channels[label]], noise[channels[label]] = part.amplitudes, part.noise
        templates[unit : unit + part.n_units, :, channels[label]] = part.templates
        features[rows, : part.features.shape[1]], scales[rows] = part.features, part.scales
        labels[rows] = np.where(part.labels < 0, -1, part.labels + unit)
        if part.posterior is not None:
            posteriors[label] = _placed(part.posterior, rows, unit)
        masks = zip(np.asarray(part.masked).tolist(), part.masked_reasons or [], strict=True)
        stretches += [(start, stop, why + f" in group {label}" * (len(parts) > 1)) for (start, stop), why in masks]
        event, unit = event + len(rows), unit + part.n_units
    quality = pd.concat([part.quality.assign(group=label) for label, part in parts.items()])
    stretches.sort()
    signs = {part.sign for part in sortings if part.n_units} or {first.sign}
    return dataclasses.replace(
        first,
        times=np.sort(times),
        labels=labels,
        probabilities=probabilities,
        templates=templates,
        quality=quality.set_axis(pd.Index(np.arange(n_units), name="unit")),
        amplitudes=amplitudes,
        features=features,
        noise=noise,
        dropped_channels={key: why for part in sortings for key, why in part.dropped_channels.items()},
        sign=signs.pop() if len(signs) == 1 else "both",
        posterior=first.posterior if len(channels) == 1 else None,
        posteriors=None if len(channels) == 1 else posteriors,
        scales=scales,
        same_neuron=linalg.block_diag(*(np.asarray(part.same_neuron) for part in sortings)),
        second_share=np.concatenate([np.asarray(part.second_share) for part in sortings]),
        groups=_labels_by_channel(channels, n_channels),
        masked=np.array([stretch[:2] for stretch in stretches]).reshape(-1, 2),
        masked_reasons=[stretch[2] for stretch in stretches],
    )


def _labels_by_channel(channels: dict[Any, np.ndarray], n_channels: int) -> np.ndarray:
    """−1 for a channel that is in no list."""
    label_of = {int(channel): label for label, own in channels.items() for channel in own}
    return np.array([label_of.get(channel, -1) for channel in range(n_channels)])


def _placed(posterior: Any, rows: np.ndarray, first_unit: int) -> Any:
    """With the whole sorting's numbers on its events and units. `label` still counts within the group."""
    draws = to_groups(posterior)["posterior"]
    return on_rows(with_draws(posterior, draws.assign_coords(unit=draws["unit"] + first_unit)), rows)
