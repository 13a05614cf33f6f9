"""A sorting as the units table of an NWB file."""

import datetime
import importlib.metadata
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..models.core.fields import check_number
from ..system.extras import require
from ..system.files import check_target, staged
from .units import Units

_UNKNOWN_START = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_SIGNATURE = "Sorted by neuropyro"
_DESCRIPTIONS = {
    "n_spikes": "The number of spikes.",
    "firing_rate": "The mean firing rate in hertz.",
    "snr": "The template's peak over the noise sd, on its best channel.",
    "refractory_violations": "The number of intervals shorter than the refractory period.",
    "single_neuron": "The probability that the unit is a single neuron.",
    "false_positives": "The expected number of the unit's spikes that are not its own.",
    "false_negatives": "The expected number of the unit's own spikes that were assigned elsewhere or not detected.",
    "channel_group": "The group of channels on which the unit was sorted.",
}


def to_nwb(
    sorting: Any,
    path: Any,
    *,
    volts: float | None = None,
    electrodes: Any = None,
    overwrite: bool = False,
    **session: Any,
) -> Any:
    """Write a units table: spike times on the recording's own clock, their probabilities, templates and quality.

    Args:
        sorting: A `Sorting` with times.
        path: A new file; or a session's `pynwb.NWBFile`, which gains the table and is left for you to write.
        volts: The volts in one unit of the recording, such as 1e-6. With it the templates are `waveform_mean`, which
            NWB defines in volts. Without it they are the column `template`.
        electrodes: For a session's file, the row of its table of electrodes for each channel. By default they are those
            of the series that was sorted.
        overwrite: Whether to replace a file.
        session: Arguments of `pynwb.NWBFile` for a new file. Without a `session_start_time` it is dated 1970.

    Returns:
        `path`.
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
        _add_units(pynwb, path, units, volts, _rows_in(pynwb, path, sorting, electrodes))
        return path
    path = check_target(path, overwrite, "units.nwb")
    defaults = {"session_description": "Sorted spikes.", "identifier": str(uuid.uuid4())}
    if "session_start_time" not in session:
        session = {"session_start_time": _UNKNOWN_START, "notes": "The session's start time was not given."} | session
    file = pynwb.NWBFile(**defaults | session)
    _add_electrodes(file, units)
    _add_units(pynwb, file, units, volts, list(range(len(units.shanks))))
    with staged(path.parent, [path.name]) as scratch, pynwb.NWBHDF5IO(scratch / path.name, "w") as writer:
        writer.write(file)
    return path


def is_export(path: Path) -> bool:
    """Whether a file holds units from `to_nwb`, and no recording that would be lost with it."""
    import h5py  # slow to import

    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with h5py.File(path) as file:
        return (
            "units" in file
            and _SIGNATURE in str(file["units"].attrs.get("description"))
            and not file.get("acquisition", {}).keys()
        )


def _add_electrodes(file: Any, units: Units) -> None:
    device, groups = file.create_device("probe", description="Not known to the sorter."), {}
    labels, positions, names = units.sorting.groups, units.sorting.positions, units.sorting.electrodes
    if names is not None and names.dtype.kind == "U":
        file.add_electrode_column("channel_name", "The channel's name in the recording.")
    for channel, shank in enumerate(units.shanks.tolist()):
        if shank not in groups:
            label = 0 if labels is None else labels[channel]
            groups[shank] = file.create_electrode_group(f"group{shank}", f"Channel group {label}.", "unknown", device)
        place = (
            {} if positions is None else {"rel_x": float(positions[channel, 0]), "rel_y": float(positions[channel, 1])}
        )
        own = None if names is None else names[channel].item()
        named = {} if own is None else {"channel_name": own} if isinstance(own, str) else {"id": own}
        file.add_electrode(group=groups[shank], location="unknown", **place, **named)


def _rows_in(pynwb: Any, file: Any, sorting: Any, given: Any) -> list[int]:
    """Each channel's row in a session's table of electrodes. Empty if it has none."""
    n_channels, n_rows = sorting.templates.shape[2], 0 if file.electrodes is None else len(file.electrodes)
    if given is None and not n_rows:
        return []
    if given is None and sorting.electrodes is not None:
        names = file.electrodes["channel_name"] if "channel_name" in file.electrodes.colnames else file.electrodes.id
        given = pd.Index(names[:]).astype(str).get_indexer_for(sorting.electrodes.astype(str))
    elif given is None:
        series = (own for own in file.objects.values() if isinstance(own, pynwb.ecephys.ElectricalSeries))
        fitting = {tuple(own.electrodes.data[:]) for own in series if len(own.electrodes.data) == n_channels}
        given = fitting.pop() if len(fitting) == 1 else () if fitting else range(n_rows)
    if len(given) != n_channels or not np.isin(given, np.arange(n_rows)).all():
        raise ValueError(
            f"It is not known which of the file's {n_rows} electrodes the {n_channels} channels are. Pass electrodes=, "
            "a row for each, such as series.electrodes.data[:]."
        )
    return [int(row) for row in given]


def _add_units(pynwb: Any, file: Any, units: Units, volts: float | None, rows: list[int]) -> None:
    """Whole columns at once, since pynwb would otherwise keep and write each spike as a Python float."""
    sorting, common = units.sorting, require("pynwb.core", "Writing NWB")

    def column(name: str, description: str, data: Any) -> Any:
        return common.VectorData(name=name, description=description, data=data)

    def ragged(values: Any, lengths: Any) -> list[Any]:
        ends = np.cumsum(lengths, dtype=np.uint64)
        return [values, common.VectorIndex(name=f"{values.name}_index", data=ends, target=values)]

    order, counts = np.argsort(units.labels, kind="stable"), np.bincount(units.labels, minlength=sorting.n_units)
    times, probability = sorting.on_clock(units.times[order]), units.probability[order]
    columns = ragged(column("spike_times", "The time of each spike in seconds.", times), counts)
    columns += ragged(column("spike_probability", "The probability that a spike is the unit's.", probability), counts)
    if observed := sorting.observed:
        intervals = np.concatenate(observed)
        described = column("obs_intervals", "The stretches that were sorted, in seconds.", intervals)
        columns += ragged(described, list(map(len, observed)))
    name, unit = ("template", "the recording's units") if volts is None else ("waveform_mean", "volts")
    description = f"The filtered waveform (samples, channels) in {unit}. The spike is at sample {units.peak_index}."
    columns.append(column(name, description, (sorting.templates * (volts or 1.0)).astype(np.float32)))
    for name, values in units.metrics.items():
        data = values.to_numpy() if values.dtype.kind in "biuf" else values.to_numpy(str).astype(object)
        columns.append(column(name, _DESCRIPTIONS.get(name, f"The column {name} of the quality table."), data))
    if sorting.n_units and rows:
        region = common.DynamicTableRegion(
            name="electrodes",
            data=np.tile(rows, sorting.n_units),
            description="The channels of the waveform.",
            table=file.electrodes,
        )
        groups = [file.electrodes["group"][rows[channel]] for channel in units.best_channels.tolist()]
        columns += ragged(region, [len(rows)] * sorting.n_units)
        columns.append(column("electrode_group", "The electrode group of the unit's best channel.", groups))
    file.units = pynwb.misc.Units(
        name="units",
        description=f"{_SIGNATURE} {importlib.metadata.version('neuropyro')}.",
        id=np.arange(sorting.n_units),
        columns=columns,
        waveform_rate=None if sorting.rate is None else float(sorting.rate),
    )
