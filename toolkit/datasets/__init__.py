"""Public recordings by name, with their checksums and credit.

Files are sought in the folder that `NEUROPYRO_DATA` names, as `<name>/<file>`, and else downloaded from their source,
converted if need be, and kept in a cache. None is shipped with the package, since their licences differ from its own.
"""

import contextlib
import dataclasses
import functools
import gzip
import hashlib
import importlib.resources
import io
import json
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.units import one_time
from ..io import read_recording, read_swc
from ..io.arrays import load_numpy
from ..io.matlab import read_variables
from ..system.files import staged
from .behaviour import BINNERS
from .sources import CONVERSIONS

_TIMEOUT = 30  # seconds of silence from a server
_SIX_DIGITS = 1e-5  # the most, as a share of a number, that its sixth significant digit is worth


class DataUnavailableError(OSError):
    """A file is not on this machine, and no sound copy could be made from its source."""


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

    def binned(self, dt: float) -> dict[str, Any]:
        """The spikes and behaviour of "head-direction" or "linear-track", as a `GLM` takes them.

        Args:
            dt: The width of a bin in seconds. For "head-direction" it is a multiple of 0.01.

        Returns:
            The counts as `response` (T, M). With them, `heading` (T) in radians and a `trial` (T) for each stretch of
            unbroken tracking; or `position` (T, 2) in pixels, while the rat is on the track.
        """
        if self.name not in BINNERS:
            raise ValueError(f"Only {' and '.join(BINNERS)} come binned with behaviour, and {self.name} does not.")
        return BINNERS[self.name](self, one_time("dt", dt, 0))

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
    """Find or download a data set, and check each file against the catalogue.

    Args:
        name: One of `names()`, such as "grasshopper".

    Returns:
        A `Dataset`, with its `description`, `credit`, `licence` and the paths of its `files`.

    Raises:
        DataUnavailableError: A file is not in the folder that `NEUROPYRO_DATA` names, the cache has no sound copy,
            and the download failed or gave something else.
        ValueError: The name is unknown, or a file in that folder is damaged.
    """
    if name not in _catalogue():
        raise ValueError(f"There is no data set {name!r}. The data sets are: {', '.join(names())}.")
    entry = _catalogue()[name]
    files: dict[str, Path] = {}
    download = functools.cache(_download)  # two files may share a source

    def fetch(url: str) -> bytes:
        copy = files.get(_last_part(url)) or _users_copy(name, _last_part(url))
        return copy.read_bytes() if copy else download(url)

    for file, record in entry["files"].items():
        files[file] = _locate(name, file, record, fetch)
    recording = read_recording(list(files.values()), dtype=entry["dtype"]) if "dtype" in entry else None
    return Dataset(name, entry["description"], entry["credit"], entry["licence"], files, recording, entry.get("rate"))


@functools.cache
def _catalogue() -> dict[str, Any]:
    return tomllib.loads(importlib.resources.files(__name__).joinpath("catalogue.toml").read_text("utf-8"))


def _locate(name: str, file: str, record: Mapping[str, Any], fetch: Callable[[str], bytes]) -> Path:
    """The path of a sound copy: the user's, the cache's, or one that is now made for the cache."""
    if path := _users_copy(name, file):
        if not _is_sound(file, path.read_bytes(), record):
            raise ValueError(f"{path} does not have the expected checksum. It is damaged or another version.")
        return path

    import pooch  # slow to import

    path = pooch.os_cache("neuropyro") / name / file
    with contextlib.suppress(OSError):
        if _is_sound(file, path.read_bytes(), record):
            return path
    urls = record["url"] if isinstance(record["url"], list) else [record["url"]]
    try:
        content = _converted(file, [fetch(url) for url in urls], record)
    except OSError as error:
        places = " and ".join(f"{url} as {name}/{_last_part(url)}" for url in urls)
        raise DataUnavailableError(
            f"{name}/{file} is not available: {error}. Try again, or save {places} "
            "in the folder that NEUROPYRO_DATA names."
        ) from error
    try:
        with staged(path.parent, [file]) as scratch:
            (scratch / file).write_bytes(content)
    except OSError as error:
        raise DataUnavailableError(
            f"{name}/{file} could not be written to the cache ({error}). Make {path.parent} writable, "
            "or on Linux set XDG_CACHE_HOME to a folder that is."
        ) from error
    return path


def _users_copy(name: str, file: str) -> Path | None:
    root = os.environ.get("NEUROPYRO_DATA")
    return path if root and (path := Path(root).expanduser() / name / file).is_file() else None


def _download(url: str) -> bytes:
    import pooch

    pooch.get_logger().info("Downloading %s", url)
    try:
        pooch.HTTPDownloader(timeout=_TIMEOUT, chunk_size=2**16)(url, content := io.BytesIO(), None)
    except OSError as error:
        raise OSError(f"the download failed ({type(error).__name__})") from error
    return content.getvalue()


def _converted(file: str, sources: list[bytes], record: Mapping[str, Any]) -> bytes:
    convert = CONVERSIONS[record.get("convert", "copy")]
    try:
        content = convert(*sources, **record.get("options", {}))
    except ImportError:
        raise
    except Exception as error:  # parsers of damaged files raise errors of every kind
        raise OSError(f"its source could not be converted ({type(error).__name__})") from error
    if not _is_sound(file, content, record):
        raise OSError("its source is not the expected one, by its checksum")
    return content


def _is_sound(file: str, content: bytes, record: Mapping[str, Any]) -> bool:
    """Whether it is the known copy: byte for byte, or in what it holds where a conversion cannot promise the bytes."""
    if hashlib.sha256(content).hexdigest() == record["sha256"]:
        return True
    with contextlib.suppress(Exception):  # what cannot be parsed is not sound
        if "unzipped_sha256" in record:  # compressors differ
            return hashlib.sha256(_unzipped(file, content)).hexdigest() == record["unzipped_sha256"]
        if "sums" in record:  # rounded statistics may differ in their last digit
            table, sums = pd.read_csv(io.BytesIO(content), index_col=0), pd.Series(record["sums"])
            is_whole = content.endswith(b"\n") and list(table.index) == record["rows"]
            return is_whole and all(abs(table.sum(skipna=False) - sums) <= _SIX_DIGITS * abs(table).sum())
    return False


def _unzipped(file: str, content: bytes) -> bytes:
    """What a .gz holds, or an .npz's arrays in the order of their names, each after its name, type and shape."""
    if file.endswith(".gz"):
        return gzip.decompress(content)
    arrays = sorted(np.load(io.BytesIO(content)).items())
    return b"".join(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes() for name, array in arrays)


def _last_part(url: str) -> str:
    return url.rpartition("/")[2]


def _stem(file: str) -> str:
    return Path(file.removesuffix(".gz")).stem


def _read_positions(path: Path) -> pd.DataFrame:
    """A video tracker's file, as `time` in seconds, and `x` and `y` in pixels."""
    header, _, body = path.read_bytes().partition(b"<End settings>\n")
    settings = dict(re.findall(r"(.+): (.*)", header.decode("ascii")))
    fields = re.findall(r"<(\w+) (\w+)>", settings["Fields"])
    frames = np.frombuffer(body, np.dtype(fields).newbyteorder("<"))
    columns = {"time": frames["time"] / float(settings["clockrate"]), "x": frames["xloc"], "y": frames["yloc"]}
    return pd.DataFrame(columns, dtype=float)  # unsigned pixels would wrap round in a difference


_READERS: dict[str, Callable[[Path], Any]] = {
    ".csv": pd.read_csv,
    ".tsv": functools.partial(pd.read_csv, sep="\t"),
    ".json": lambda path: json.loads(path.read_text("utf-8")),
    ".txt": np.loadtxt,
    ".txt.gz": np.loadtxt,
    ".npy": load_numpy,
    ".npz": load_numpy,
    ".mat": read_variables,
    ".swc": read_swc,
    ".videoPositionTracking": _read_positions,
}
