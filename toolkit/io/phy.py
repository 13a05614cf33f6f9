"""Units from a folder of Phy or Kilosort."""

import csv
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ..inference.runtime import NeuropyroWarning
from .sorted_units import UNLABELLED, SortedUnits, load_npy, settled_rate
from .text import read_text

_ASSIGNMENT = re.compile(r"(?:^|;)\s*sample_rate\s*([-+*/]*)=([^;]*)", re.I)
_WRAPPED = re.compile(r"(?:(?:np|numpy)\.)?(?:float|int)\d*\((.*)\)")
_GROUP_FILES = {  # the first that is there is used: a curator's word comes before the sorter's
    "cluster_group.tsv": ("group", "kslabel"),
    "cluster_groups.csv": ("group",),
    "cluster_info.tsv": ("group",),
    "cluster_KSLabel.tsv": ("kslabel",),
}


def folder_of(path: Path) -> Path | None:
    """The Phy folder that a path names, as itself or by its `params.py`."""
    if path.name == "params.py":
        return path.parent
    return path if (path / "spike_times.npy").is_file() else None


def read_units(folder: Path, rate: float | None) -> SortedUnits:
    """The clusters as last curated, or the sorter's templates if there are none. No template or feature is read."""
    rate = settled_rate(rate, _stated_rate(folder / "params.py"), folder / "params.py", "sample_rate")
    samples = _samples(folder / "spike_times.npy")
    files = [file for name in ("spike_clusters.npy", "spike_templates.npy") if (file := folder / name).is_file()]
    if not files:
        raise FileNotFoundError(f"{folder} has neither spike_clusters.npy nor spike_templates.npy.")
    units = _vector(files[0])
    if len(units) != len(samples):
        raise ValueError(f"{files[0]} has {len(units):,} entries, but spike_times.npy has {len(samples):,}.")
    if units.dtype.kind == "f" and not np.all(np.isfinite(units) & (units == np.round(units))):
        raise ValueError(f"{files[0]} must hold whole numbers.")
    units, labels = units.astype(np.int64, copy=False), _groups(folder)
    groups = {unit: labels.get(unit) or UNLABELLED for unit in sorted(pd.unique(units).tolist())}
    return SortedUnits(units, np.divide(samples, rate, dtype=np.float64), groups)


def _stated_rate(file: Path) -> float | None:
    """The file is read as text. It may be any program, or no valid Python at all if it names a Windows path."""
    lines = read_text(file).splitlines() if file.is_file() else []
    found = [each for line in lines for each in _ASSIGNMENT.findall(line.partition("#")[0])]
    if any(operator for operator, _ in found):
        return None
    try:
        values = {float(_WRAPPED.sub(r"\1", value.strip()).strip("'\"")) for _, value in found}
    except ValueError:
        return None
    return values.pop() if len(values) == 1 else None


def _vector(file: Path) -> np.ndarray:
    if not file.is_file():
        raise FileNotFoundError(f"{file} is missing.")
    array = load_npy(file)
    if array.dtype.kind not in "iuf" or sum(size > 1 for size in array.shape) > 1:
        raise ValueError(f"{file} holds {array.dtype} of shape {array.shape}, but must hold a number for each spike.")
    return array.ravel()


def _samples(file: Path) -> np.ndarray:
    samples = _vector(file)
    if samples.dtype.kind == "f":
        if np.any(samples != np.round(samples)):
            message = f"{file} holds fractions. They are taken as sample numbers, as in Phy, and not as seconds."
            warnings.warn(message, NeuropyroWarning, stacklevel=5)
        return samples
    narrow = samples.dtype.itemsize <= 4
    samples = samples.astype(np.int64, copy=False)  # a spike just before the start is stored as nearly 2⁶⁴
    if narrow and np.any(np.diff(samples) < -0.99 * 2**32):
        raise ValueError(f"{file} holds 32-bit sample numbers that have overflowed. Save them with 64 bits.")
    return samples


def _groups(folder: Path) -> dict[int, str]:
    file = next((folder / name for name in _GROUP_FILES if (folder / name).is_file()), None)
    if file is None:
        return {}
    lines = read_text(file).splitlines()
    rows = [(number, cells) for number, line in enumerate(lines, start=1) if any(cells := _cells(line))]
    header = next((row for row in rows if {"cluster_id", "id"} & set(row[1])), None)
    if header is None or not (fields := [name for name in _GROUP_FILES[file.name] if name in header[1]]):
        if not rows:
            return {}
        raise ValueError(f"{file} needs a header with the columns cluster_id and group.")
    places = header[1].index("cluster_id" if "cluster_id" in header[1] else "id"), header[1].index(fields[0])
    groups: dict[int, str] = {}
    for number, cells in rows[rows.index(header) + 1 :]:
        unit, group = (cells[place] if place < len(cells) else "" for place in places)
        if not (found := re.fullmatch(r"(-?\d+)([.,]0*)?", unit)):
            raise ValueError(f"{file}, line {number}: the cluster_id must be a whole number, but is {unit!r}.")
        if groups.setdefault(int(found[1]), group) != group:
            raise ValueError(f"{file}, line {number}: cluster {unit} is already in another group.")
    return groups


def _cells(line: str) -> list[str]:
    if line.lstrip().startswith("#"):
        return []
    separator = next((mark for mark in "\t;,|" if mark in line), " ")
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [re.sub(r"^cluster ?id$", "cluster_id", cell.strip().lower()) for cell in cells]
