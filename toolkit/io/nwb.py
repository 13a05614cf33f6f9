"""Units from an NWB file. The table is plain HDF5, so reading it needs neither pynwb nor the file's extensions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .sorted_units import UNLABELLED, SortedUnits

_GROUP_COLUMNS = ("quality", "group", "label", "KSLabel")  # the first that holds text


def is_nwb(path: Path) -> bool:
    """By its name, or as HDF5 that is not MATLAB's."""
    if not path.is_file() or path.suffix.lower() == ".mat":
        return False
    with path.open("rb") as file:
        return path.suffix.lower() == ".nwb" or file.read(4) == b"\x89HDF"


def read_units(path: Path, rate: float | None, columns: Mapping[str, Any]) -> SortedUnits:
    """Unit after unit, in seconds on the session's clock."""
    import h5py  # slow to import

    if rate not in (None, 1):
        raise ValueError(f"{path}: NWB times are in seconds, which rate={rate:g} contradicts. Leave rate out.")
    if "trial" in columns:
        raise ValueError(f"{path}: an NWB units table has no trial for each spike.")
    try:
        with h5py.File(path, "r") as file:
            return _read(_table(file, columns.get("time"), path), str(columns.get("unit", "id")), path)
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is not a whole NWB file. Is it truncated? ({error})") from None


def _table(file: Any, wanted: Any, path: Path) -> Any:
    """The main table, or else the only one, which some programs keep in a processing module."""
    if wanted in (None, "spike_times") and "units/spike_times_index" in file:
        return file["units"]
    names: list[str] = []
    file.visit(names.append)
    found = [name.removesuffix("_index") for name in names if name.endswith("/spike_times_index")]
    if not found:
        raise ValueError(f"{path} has no units table with spike times.")
    if wanted not in found and (wanted not in (None, "spike_times") or len(found) > 1):
        raise ValueError(f"{path} has spikes in {found}. Say which with columns={{'time': ...}}.")
    return file[wanted if wanted in found else found[0]].parent


def _read(table: Any, id_column: str, path: Path) -> SortedUnits:
    times, ends = np.asarray(table["spike_times"], np.float64), np.asarray(table["spike_times_index"], np.int64)
    counts, ids = np.diff(ends, prepend=0), _column(table, id_column, len(ends))
    if ids is None:
        names = [name for name in table if _column(table, name, len(ends)) is not None]
        raise ValueError(f"{path} has no column {id_column!r} with an id for each unit. It has {names}.")
    if times.ndim != 1 or np.any(counts < 0) or counts.sum() != len(times):
        raise ValueError(f"{path} is damaged: spike_times_index does not divide its {times.size:,} spikes into units.")
    if len(set(ids.tolist())) < len(ids):
        raise ValueError(f"{path}: units share an {id_column}. Name a column of ids with columns={{'unit': ...}}.")
    found = (_column(table, name, len(ids)) for name in _GROUP_COLUMNS)
    labels = next((each for each in found if each is not None and each.dtype == object), [""] * len(ids))
    groups = {unit: label.strip().lower() or UNLABELLED for unit, label in zip(ids.tolist(), labels, strict=True)}
    return SortedUnits(np.repeat(ids, counts), times, groups)


def _column(table: Any, name: str, length: int) -> np.ndarray | None:
    """A whole number or a text for each unit, if that is what the column holds."""
    import h5py

    if name not in table or name.endswith("_index") or getattr(table[name], "shape", None) != (length,):
        return None
    if h5py.check_string_dtype(table[name].dtype):
        return table[name].asstr("utf-8", "replace")[:].astype(object)
    values = table[name][:]
    return values.astype(np.int64) if values.dtype.kind in "iuf" and np.all(values == np.round(values)) else None
