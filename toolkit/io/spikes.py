"""Spike times from text tables, `.npy` and MATLAB files, and the output of sorters."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..models.fields import check_choice, check_number
from . import neurosuite, nwb, phy
from .matlab import read_variables
from .sorted_units import SortedUnits, load_npy
from .tables import heading, numbers, read_table

_ROLES = ("unit", "time", "trial")

Columns = dict[str, Any]


def read_spikes(
    path: str | os.PathLike[str],
    *,
    rate: float | None = None,
    columns: Mapping[str, str | int] | None = None,
    decimal: str | None = None,
    groups: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """A table with a row for each spike, in the file's order: `unit`, `time` in seconds and, if present, `trial`.

    Text may be parted by commas, semicolons, tabs or spaces, beneath a title and among comments. Columns are found by
    names such as "Spike time (ms)" and "cluster_id". With no unit column, every spike is of unit 0.

    A sorter's units keep their ids, and `attrs["groups"]` maps each to its curated group, such as "good" or "noise".

    Args:
        path: A text, `.npy`, `.mat` or NWB file; a Phy or Kilosort folder, whose `params.py` is never run; or either
            file of a Neurosuite `.res` and `.clu` pair, or a folder of pairs.
        rate: The file's steps of time in a second: its sampling rate, or 1000 for milliseconds. It is needed where
            every time is a whole number and no header gives the unit.
        columns: Which column is the "time", and any "unit" and "trial", by name or by position from 0. For a `.mat`
            file they are the names of variables, and for NWB the "unit" may name a column of ids.
        decimal: "." or ",", where the file leaves that open.
        groups: Keep only a sorter's units of these groups, such as "good" or ["good", "mua"]. By default all are kept.
    """
    path, columns = Path(path), dict(columns or {})
    rate = None if rate is None else check_number("rate", rate, 0)
    check_choice("decimal", decimal, (None, ".", ","))
    for role in columns:
        check_choice("Each key of columns", role, _ROLES)
    if not path.exists():
        raise FileNotFoundError(f"{path} is not a file or a folder.")
    if units := _from_sorter(path, rate, columns):
        return units.table(groups, path)
    if groups is not None:
        raise ValueError(f"groups is for the output of a sorter, but {path} is a plain file of spikes.")
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == b"\x93NUMPY" or path.suffix.lower() == ".npy":
        found, name = _from_array(load_npy(path), columns, path)
    elif magic == b"MATLAB" or path.suffix.lower() == ".mat":
        found, name = _from_matlab(read_variables(path), columns, path)
    else:
        found, name = _from_text(path, columns, decimal)
    times = np.asarray(found["time"], float)
    if not np.isfinite(times).all():
        raise ValueError(f"{path}: the time of spike {np.argmin(np.isfinite(times))} is not finite.")
    table = {"unit": _labels(found.get("unit", np.zeros(len(times)))), "time": times / _steps(times, name, rate, path)}
    return pd.DataFrame(table | ({"trial": _labels(found["trial"])} if "trial" in found else {}))


def _from_sorter(path: Path, rate: float | None, columns: Columns) -> SortedUnits | None:
    """None if the path is not a sorter's output."""
    if nwb.is_nwb(path):
        return nwb.read_units(path, rate, columns)
    folder, pairs = phy.folder_of(path), neurosuite.pairs_of(path)
    if (folder or pairs) and columns:
        raise ValueError(f"{path} is the output of a sorter, which has no columns to choose. Leave columns out.")
    if folder:
        return phy.read_units(folder, rate)
    if pairs:
        return neurosuite.read_units(pairs, rate)
    if path.is_dir():
        inside = sorted(str(file.parent) for depth in (1, 2) for file in path.glob("*/" * depth + "spike_times.npy"))
        hint = f" Did you mean {' or '.join(inside)}?" if inside else ""
        raise FileNotFoundError(f"{path} is a folder with no spike_times.npy and no .res and .clu files.{hint}")
    return None


def _steps(times: np.ndarray, name: str, rate: float | None, path: Path) -> float:
    """How many of the file's steps make a second."""
    stated = heading(name).rate
    if stated is not None and not np.isnan(stated):
        if rate not in (None, stated):
            raise ValueError(
                f"{path}: the column {name!r} gives its own unit, which rate={rate:g} contradicts. Leave rate out."
            )
        return stated
    if rate is None and (stated is not None or (len(times) and not np.any(times % 1))):
        cause = (
            f"the column {name!r} is not in seconds"
            if stated is not None
            else "every time is a whole number, so they may be samples"
        )
        raise ValueError(f"{path}: {cause}. Pass rate=: the sampling rate, 1000 for milliseconds, or 1 for seconds.")
    return rate or 1.0


def _labels(values: Any) -> np.ndarray:
    """Whole numbers as integers, and anything else as text."""
    values = np.asarray(values)
    if values.dtype.kind in "biuf":
        return values.astype(np.int64) if not np.any(values % 1) else values.astype(str).astype(object)
    text = values.astype(str)
    if all(re.fullmatch(r"[-+]?\d{1,18}([.,]0*)?", label) for label in np.unique(text)):
        return np.array([int(re.split("[.,]", label)[0]) for label in text], np.int64)
    return text.astype(object)


def _places(names: list[str] | None, width: int, columns: Columns, path: Path) -> dict[str, int]:
    """The position of each role."""
    places = {}
    for role, column in columns.items():
        if not (0 <= column < width if isinstance(column, int) else column in (names or ())):
            raise ValueError(f"{path} has no column {column!r}. It has {names or f'{width}, with no names'}.")
        places[role] = column if isinstance(column, int) else (names or []).index(column)
    for role in _ROLES:
        matches = [i for i, name in enumerate(names or ()) if heading(name).role == role and i not in places.values()]
        if role not in places and len(matches) > 1:
            raise ValueError(
                f"{path}: the {role} may be any of {[(names or [])[i] for i in matches]}. "
                f"Say which with columns={{{role!r}: ...}}."
            )
        places = dict.fromkeys([role] * len(matches), *matches) | places
    if "time" not in places and width > 1:
        found = f"none of its columns {names} is named as a time" if names else f"it has {width} columns and no header"
        raise ValueError(f"{path}: {found}. Say which is which, as in columns={{'unit': 0, 'time': 1}}.")
    return {"time": 0} | places


def _from_text(path: Path, columns: Columns, decimal: str | None) -> tuple[Columns, str]:
    table = read_table(path, decimal, [column for column in columns.values() if isinstance(column, str)])
    names, rows, lines = table.names, table.rows, table.lines
    if names is None and len(rows) == 1 and not columns:  # a list of times on one line
        rows, lines = [[cell] for cell in rows[0] if cell], lines * len(rows[0])
    width = len(names) if names else max((max(i for i, cell in enumerate(row) if cell) + 1 for row in rows), default=1)
    places = _places(names, width, columns, path)
    kept = [index for index, row in enumerate(rows) if row != names]  # joined files repeat their header
    for index in kept:
        if any(rows[index][width:]):
            raise ValueError(
                f"{path}, line {lines[index]}: found {len(rows[index])} cells under {width} columns. If commas "
                "are decimal marks, save it with another separator."
            )
    found = {role: [rows[i][place] if place < len(rows[i]) else "" for i in kept] for role, place in places.items()}
    lines = [lines[index] for index in kept]
    times = numbers(found.pop("time"), lines, decimal, table.comma_parts, path)
    for role, cells in found.items():
        if "" in cells:
            raise ValueError(f"{path}, line {lines[cells.index('')]}: the {role} is missing.")
    return found | {"time": times}, names[places["time"]] if names else ""


def _from_array(array: np.ndarray, columns: Columns, path: Path) -> tuple[Columns, str]:
    if names := list(array.dtype.names or ()):
        places = _places(names, len(names), columns, path)
        return {role: array[names[place]].ravel() for role, place in places.items()}, names[places["time"]]
    if array.dtype.kind not in "iuf" or np.squeeze(array).ndim > 2:
        raise ValueError(
            f"{path} holds {array.dtype} of shape {array.shape}, but spikes are a list or a table of numbers."
        )
    rows = np.squeeze(array) if np.squeeze(array).ndim == 2 else array.reshape(-1, 1)
    if rows.shape[1] > 3 and not columns:
        raise ValueError(
            f"{path} holds a matrix of shape {array.shape}. If a column of it is the time, say which with columns=."
        )
    return {role: rows[:, place] for role, place in _places(None, rows.shape[1], columns, path).items()}, ""


def _from_matlab(variables: Columns, columns: Columns, path: Path) -> tuple[Columns, str]:
    """A variable of times, with any of units and trials; a cell array with the times of each unit; or one table."""
    if len(variables) == 1 and all(isinstance(column, int) for column in columns.values()):
        (name, only), *_ = variables.items()
        if not isinstance(only, list):
            return _from_array(only, columns, path)[0], name
        columns = {"time": name}
    if "time" not in columns:
        times = [name for name in variables if heading(name.split(".")[-1]).role == "time"]
        times = [name for name in times if "spike" in name.lower()] or times
        if len(times) != 1:
            raise ValueError(
                f"{path} has the variables {list(variables)}. Say which holds the spikes with columns={{'time': ...}}."
            )
        columns = columns | {"time": times[0]}
    if missing := [name for name in columns.values() if name not in variables]:
        raise ValueError(f"{path} has no variable {missing[0]!r}. It has {list(variables)}.")
    name, times = columns["time"].split(".")[-1], variables[columns["time"]]
    if isinstance(times, list):
        return {
            "time": np.concatenate([[], *times]),
            "unit": np.repeat(np.arange(len(times)), list(map(len, times))),
        }, name
    found = _from_array(times, {}, path)[0]
    for role in ("unit", "trial"):
        named = [columns[role]] if role in columns else [n for n in variables if heading(n.split(".")[-1]).role == role]
        if fitting := [n for n in named if np.size(variables[n]) == len(found["time"])]:
            found[role] = np.ravel(variables[fitting[0]])
        elif role in columns:
            raise ValueError(f"{path}: {named[0]!r} does not have one {role} for each of {len(found['time'])} spikes.")
    return found, name
