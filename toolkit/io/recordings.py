"""Raw voltage from headerless binary files, `.npy` files, and either of them gzipped."""

import gzip
import io
import os
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..inference.runtime import NeuropyroWarning, require_memory
from ..models.fields import check_count, check_number

PathLike = str | os.PathLike[str]

_CONTAINERS = {b"RIFF": "WAV", b"\x89HDF": "HDF5", b"PK\x03\x04": "zip or .npz", b"MATLAB": "MATLAB"}


def read_recording(
    paths: PathLike | Sequence[PathLike],
    *,
    dtype: Any = None,
    channels: int | None = None,
    gain: float = 1.0,
    offset: float = 0.0,
) -> np.ndarray:
    """Return (samples, channels) of `gain · (sample − offset)`.

    Args:
        paths: One file, or one for each channel in order.
        dtype: The type of a raw file's samples, such as "int16", or ">i2" for big-endian. A `.npy` file
            states its own.
        channels: How many channels one raw file interleaves; 1 if not given.
        gain, offset: With the defaults the samples keep their type, and a plain file is mapped, not read.
    """
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if not files:
        raise ValueError("paths is empty. Give at least one file.")
    if channels is not None:
        check_count("channels", channels)
    if len(files) > 1 and channels not in (None, 1, len(files)):
        raise ValueError(f"channels is {channels}, but {len(files)} files were given, and each must hold one channel.")
    gain, offset = check_number("gain", gain, -np.inf), check_number("offset", offset, -np.inf)
    parts = [_read(file, _sample_type(dtype), channels if len(files) == 1 else 1) for file in files]
    if len({len(part) for part in parts}) > 1:
        lengths = ", ".join(f"{file.name} has {len(part):,}" for file, part in zip(files, parts, strict=True))
        raise ValueError(f"The channels differ in their number of samples: {lengths}.")
    recording = parts[0] if len(parts) == 1 else np.hstack(parts)
    return recording if (gain, offset) == (1, 0) else gain * (recording.astype(np.float64) - offset)


def _sample_type(dtype: Any) -> np.dtype | None:
    if dtype is None:
        return None
    try:
        parsed = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        parsed = np.dtype(object)
    if parsed.kind not in "iuf" or dtype in ("int", "float", "uint"):
        raise ValueError(f"dtype must name a real type and its width, such as int16 or float32, but is {dtype!r}.")
    return parsed.newbyteorder("<") if parsed.byteorder == "=" else parsed


def _read(file: Path, dtype: np.dtype | None, channels: int | None) -> np.ndarray:
    if not file.is_file():
        raise FileNotFoundError(f"{file} is {'a folder, not a file' if file.is_dir() else 'not there'}.")
    with file.open("rb") as stream:
        head = stream.read(4096)
    unpacked = _gunzip(file) if head.startswith(b"\x1f\x8b\x08") or (head and file.suffix == ".gz") else None
    head = head if unpacked is None else bytes(unpacked[:4096])
    if not head:
        raise ValueError(f"{file} is empty.")
    if head.startswith(b"\x93NUMPY") or ".npy" in file.suffixes[-2:]:
        return _read_npy(file, unpacked, dtype, channels)
    _require_headerless(file, head)
    if dtype is None:
        raise ValueError(f"{file} is raw binary, so dtype is needed, such as int16 or float32.")
    size, channels = file.stat().st_size if unpacked is None else len(unpacked), channels or 1
    if spare := size % (dtype.itemsize * channels):
        raise ValueError(
            f"The size of {file}, {size:,} bytes, does not fit {channels} channel{'s' * (channels > 1)} of "
            f"{dtype.name}: {spare} bytes are left over. Check channels and dtype, and that it has no header."
        )
    flat = np.memmap(file, dtype, "r") if unpacked is None else np.frombuffer(unpacked, dtype)
    samples = np.asarray(flat).reshape(-1, channels)
    _warn_if_interleaved(file, samples)
    return samples


def _gunzip(file: Path) -> bytearray:
    unpacked = bytearray()
    try:
        with gzip.open(file) as stream:
            while piece := stream.read(1 << 26):
                unpacked += piece
                require_memory(4 * len(unpacked), f"Unpacking and sorting {file}", "Split it into parts.")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{file} is not a whole gzip file: {error}") from None
    return unpacked


def _read_npy(file: Path, unpacked: bytearray | None, dtype: np.dtype | None, channels: int | None) -> np.ndarray:
    try:
        if unpacked is None:
            array = np.asarray(np.lib.format.open_memmap(file, "r"))
        else:
            array = np.lib.format.read_array(io.BytesIO(unpacked))
    except (ValueError, EOFError) as error:
        raise ValueError(f"{file} is not a whole .npy file of numbers: {error}") from None
    if array.ndim not in (1, 2):
        raise ValueError(f"{file} has shape {array.shape}, but must be (samples, channels) or (samples).")
    samples = array[:, None] if array.ndim == 1 else array
    if channels not in (None, samples.shape[1]):
        hint = " Is it transposed?" if len(samples) == channels else ""
        raise ValueError(f"{file} has shape {array.shape}, but must be (samples, {channels}).{hint}")
    if dtype is not None and dtype.name != array.dtype.name:
        message = f"{file} holds {array.dtype.name}, so dtype={dtype.name} was not used."
        warnings.warn(message, NeuropyroWarning, stacklevel=4)
    return samples


def _require_headerless(file: Path, head: bytes) -> None:
    """Refuse files that would read as plausible noise."""
    kinds = [kind for magic, kind in _CONTAINERS.items() if head.startswith(magic)]
    for encoding in ("utf-8-sig", "utf-16") if head[:2] in (b"\xff\xfe", b"\xfe\xff") else ("utf-8-sig",):
        text = head.decode(encoding, errors="replace")
        plain = sum(char.isascii() and (char.isprintable() or char.isspace()) for char in text)
        if plain > 0.98 * len(text) and {"\n", "\r"} & set(text):
            kinds.append("text")
    if kinds:
        raise ValueError(f"{file} is a {kinds[0]} file, not raw samples. Convert it to .npy, as (samples, channels).")


def _warn_if_interleaved(file: Path, samples: np.ndarray) -> None:
    """A voltage is most like its next sample. If it is more like a later one, channels are mixed."""
    with np.errstate(all="ignore"):
        start = samples[:50_000].astype(np.float64)
        if len(start) < 1000:
            return
        change = np.array([np.mean((start[lag:] - start[:-lag]) ** 2) for lag in range(1, 65)])
    if change.min() < 0.7 * change[0]:
        message = f"{file} does not look like {samples.shape[1]} interleaved channel(s). Check channels and dtype."
        warnings.warn(message, NeuropyroWarning, stacklevel=4)
