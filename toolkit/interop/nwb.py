"""A sorting as the units table of an NWB file."""

import datetime
import importlib.metadata
import os
import uuid
from typing import Any

import numpy as np

from ..extras import require
from ..files import check_target, staged
from ..models.fields import check_number
from .units import Units

_UNKNOWN_START = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DESCRIPTIONS = {
    "n_spikes": "The number of spikes.",
    "firing_rate": "The mean firing rate in hertz.",
    "snr": "The template's peak over the noise sd, on its best channel.",
    "refractory_violations": "The number of intervals shorter than the refractory period.",
    "false_positives": "The expected number of the unit's spikes that are not its own.",
    "false_negatives": "The expected number of the unit's own spikes that were assigned elsewhere.",
    "channel_group": "The group of channels on which the unit was sorted.",
}


def to_nwb(sorting: Any, path: Any, *, volts: float | None = None, overwrite: bool = False, **session: Any) -> Any:
    """Write a units table: spike times on the recording's own clock, their probabilities, templates and quality.

    It returns `path`.

    Args:
        sorting: A `Sorting` with times.
        path: A new file; or a session's `pynwb.NWBFile`, which gains the table and is left for you to write.
        volts: The volts in one unit of the recording, such as 1e-6. With it the templates are `waveform_mean`, which
            NWB defines in volts. Without it they are the column `template`.
        overwrite: Whether to replace a file.
        session: Arguments of `pynwb.NWBFile` for a new file. Without a `session_start_time` it is dated 1970.
    """
    pynwb, units = require("pynwb", "Writing NWB"), Units.of(sorting, "NWB")
    volts = None if volts is None else check_number("volts", volts, 0)
    if not isinstance(path, str | os.PathLike):
        if not isinstance(path, pynwb.NWBFile):
            raise TypeError(f"path must be a path or a pynwb.NWBFile, but is a {type(path).__name__}.")
        if session:
            raise ValueError(f"The NWBFile already describes its session, so leave out {', '.join(session)}.")
        if path.units is not None:
            raise ValueError("The NWBFile already has a units table.")
        _add_units(pynwb, path, units, volts)
        return path
    path = check_target(path, overwrite, "units.nwb")
    defaults = {"session_description": "Sorted spikes.", "identifier": str(uuid.uuid4())}
    if "session_start_time" not in session:
        session = {"session_start_time": _UNKNOWN_START, "notes": "The session's start time was not given."} | session
    file = pynwb.NWBFile(**defaults | session)
    _add_electrodes(file, units)
    _add_units(pynwb, file, units, volts)
    with staged(path.parent, [path.name]) as scratch, pynwb.NWBHDF5IO(scratch / path.name, "w") as writer:
        writer.write(file)
    return path


def _add_electrodes(file: Any, units: Units) -> None:
    device, groups = file.create_device("probe", description="Not known to the sorter."), {}
    labels, positions = units.sorting.groups, units.sorting.positions
    for channel, shank in enumerate(units.shanks.tolist()):
        if shank not in groups:
            label = 0 if labels is None else labels[channel]
            groups[shank] = file.create_electrode_group(f"group{shank}", f"Channel group {label}.", "unknown", device)
        place = (
            {} if positions is None else {"rel_x": float(positions[channel, 0]), "rel_y": float(positions[channel, 1])}
        )
        file.add_electrode(group=groups[shank], location="unknown", **place)


def _add_units(pynwb: Any, file: Any, units: Units, volts: float | None) -> None:
    """Whole columns at once, since pynwb would otherwise keep and write each spike as a Python float."""
    sorting, common = units.sorting, require("pynwb.core", "Writing NWB")

    def column(name: str, description: str, data: Any) -> Any:
        return common.VectorData(name=name, description=description, data=data)

    def ragged(values: Any, lengths: Any) -> list[Any]:
        ends = np.cumsum(lengths, dtype=np.uint64)
        return [values, common.VectorIndex(name=f"{values.name}_index", data=ends, target=values)]

    order, counts = np.argsort(units.labels, kind="stable"), np.bincount(units.labels, minlength=sorting.n_units)
    times, probability = units.times[order] + sorting.start_time, units.probability[order]
    columns = ragged(column("spike_times", "The time of each spike in seconds.", times), counts)
    columns += ragged(column("spike_probability", "The probability that a spike is the unit's.", probability), counts)
    if observed := units.observed:
        intervals = np.concatenate(observed) + sorting.start_time
        described = column("obs_intervals", "The stretches that were sorted, in seconds.", intervals)
        columns += ragged(described, list(map(len, observed)))
    name, unit = ("template", "the recording's units") if volts is None else ("waveform_mean", "volts")
    description = f"The filtered waveform (samples, channels) in {unit}. The spike is at sample {units.peak_index}."
    columns.append(column(name, description, (sorting.templates * (volts or 1.0)).astype(np.float32)))
    for name, values in units.metrics.items():
        data = values.to_numpy() if values.dtype.kind in "biuf" else values.to_numpy(str).astype(object)
        columns.append(column(name, _DESCRIPTIONS.get(name, f"The column {name} of the quality table."), data))
    n_channels = sorting.templates.shape[2]
    if sorting.n_units and file.electrodes is not None and len(file.electrodes) == n_channels:
        rows = np.tile(np.arange(n_channels), sorting.n_units)
        region = common.DynamicTableRegion(
            name="electrodes", data=rows, description="The channels of the waveform.", table=file.electrodes
        )
        groups = [file.electrodes["group"][channel] for channel in units.best_channels.tolist()]
        columns += ragged(region, [n_channels] * sorting.n_units)
        columns.append(column("electrode_group", "The electrode group of the unit's best channel.", groups))
    file.units = pynwb.misc.Units(
        name="units",
        description=f"Sorted by neuropyro {importlib.metadata.version('neuropyro')}.",
        id=np.arange(sorting.n_units),
        columns=columns,
        waveform_rate=None if sorting.rate is None else float(sorting.rate),
    )
