"""Public recordings by name, with their checksums and credit.

Files are sought in the folder that `NEUROPYRO_DATA` names, as `<name>/<file>`, and else downloaded from
their source to a cache. None is shipped with the package, since their licences differ from its own.
"""

import dataclasses
import functools
import importlib.resources
import json
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .io import read_recording, read_swc


class DataUnavailableError(OSError):
    """A file is not on this machine, and could not be downloaded."""


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset(Mapping[str, Any]):
    """A data set. As a mapping it holds each file's contents, by its name without the suffix.

    Attributes:
        files: The checked path of each file. Formats that have no reader here map to these paths too.
        recording: For raw voltage, (samples, channels). Otherwise None.
        rate: The sampling rate of `recording` in hertz.
    """

    name: str
    description: str
    credit: str
    licence: str
    files: dict[str, Path] = dataclasses.field(repr=False)
    recording: np.ndarray | None = dataclasses.field(default=None, repr=False)
    rate: float | None = None

    def __getitem__(self, key: str) -> Any:
        for file, path in self.files.items():
            if key in (file, _stem(file)):
                reader = next((read for suffix, read in _READERS.items() if file.endswith(suffix)), Path)
                return reader(path)
        raise KeyError(f"{self.name} has no file {key!r}. It has: {', '.join(self)}.")

    def __iter__(self) -> Iterator[str]:
        return map(_stem, self.files)

    def __len__(self) -> int:
        return len(self.files)


def names() -> list[str]:
    """The data sets that `load` knows."""
    return list(_catalogue())


def load(name: str) -> Dataset:
    """Find or download a data set, and verify each file's SHA-256."""
    if name not in _catalogue():
        raise ValueError(f"There is no data set {name!r}. The data sets are: {', '.join(names())}.")
    entry = _catalogue()[name]
    files = {file: _locate(name, file, record) for file, record in entry["files"].items()}
    recording = read_recording(list(files.values()), dtype=entry["dtype"]) if "dtype" in entry else None
    return Dataset(name, entry["description"], entry["credit"], entry["licence"], files, recording, entry.get("rate"))


@functools.cache
def _catalogue() -> dict[str, Any]:
    return tomllib.loads(importlib.resources.files("neuropyro").joinpath("datasets.toml").read_text("utf-8"))


def _locate(name: str, file: str, record: Mapping[str, str]) -> Path:
    import pooch  # slow to import

    root = os.environ.get("NEUROPYRO_DATA")
    if root and (local := Path(root).expanduser() / name / file).is_file():
        if pooch.file_hash(str(local)) != record["sha256"]:
            raise ValueError(f"{local} does not have the expected SHA-256 checksum. It is damaged or another version.")
        return local
    remedy = f"Put it in the folder that NEUROPYRO_DATA names, as {name}/{file}."
    if "url" not in record:
        raise DataUnavailableError(f"{name}/{file} is converted from its source, so it has no download. {remedy}")
    try:
        if "unzipped_sha256" in record:  # as the source has it
            file, record = file.removesuffix(".gz"), {**record, "sha256": record["unzipped_sha256"]}
        return Path(pooch.retrieve(record["url"], record["sha256"], file, pooch.os_cache("neuropyro") / name))
    except OSError as error:
        raise DataUnavailableError(
            f"{name}/{file} could not be downloaded ({type(error).__name__}). {remedy}"
        ) from error


def _stem(file: str) -> str:
    return Path(file.removesuffix(".gz")).stem


def _read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    return {key: value for key, value in loadmat(path, squeeze_me=True).items() if not key.startswith("__")}


def _read_npz(path: Path) -> dict[str, np.ndarray]:
    with np.load(path) as archive:
        return dict(archive)


_READERS: dict[str, Callable[[Path], Any]] = {
    ".csv": pd.read_csv,
    ".tsv": functools.partial(pd.read_csv, sep="\t"),
    ".json": lambda path: json.loads(path.read_text("utf-8")),
    ".txt": np.loadtxt,
    ".txt.gz": np.loadtxt,
    ".npy": np.load,
    ".npz": _read_npz,
    ".mat": _read_mat,
    ".swc": read_swc,
}
