"""Samples anywhere in a gzip file, which is never unpacked whole."""

import bisect
import dataclasses
import functools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PACKED = 1 << 14  # bytes read at a time, which unpack to at most a thousand times as many
_SPACING = 1 << 21  # unpacked bytes between marks, of which each keeps 40 kB
_GZIP = 16 + zlib.MAX_WBITS


class _Mark(NamedTuple):
    """A place from which unpacking can resume. Between the members of a joined file there is no state."""

    unpacked: int
    packed: int
    state: Any


class Gzipped:
    """One pass checks the file and leaves marks. A read then unpacks from the last mark before it."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()

    @property
    def size(self) -> int:
        """Unpacked bytes."""
        return self._marks[-1].unpacked

    def read(self, start: int, stop: int) -> bytearray:
        """Unpacked bytes, up to the end of the file."""
        mark = self._marks[bisect.bisect_right(self._marks, start, key=lambda mark: mark.unpacked) - 1]
        found = bytearray()
        for piece, after in self._pieces(mark):
            first = after.unpacked - len(piece)
            found += piece[max(start - first, 0) : stop - first]
            if after.unpacked >= stop:
                break
        return found

    @functools.cached_property
    def _marks(self) -> list[_Mark]:
        marks = [last := _Mark(0, 0, None)]
        for _, last in self._pieces(marks[0]):
            if last.unpacked >= marks[-1].unpacked + _SPACING:
                marks.append(last._replace(state=last.state and last.state.copy()))
        return [*marks, last]

    def _pieces(self, mark: _Mark) -> Iterator[tuple[bytes, _Mark]]:
        unpacked, state = mark.unpacked, mark.state and mark.state.copy()
        with self.path.open("rb") as file:
            file.seek(mark.packed)
            while packed := file.read(_PACKED):
                piece = b""
                while packed := packed if state else packed.lstrip(b"\0"):  # zeros may pad a member
                    state = state or zlib.decompressobj(_GZIP)
                    try:
                        piece += state.decompress(packed)
                    except zlib.error as error:
                        raise ValueError(f"{self.path} is not a whole gzip file: {error}") from None
                    packed, state = state.unused_data, None if state.eof else state
                unpacked += len(piece)
                yield piece, _Mark(unpacked, file.tell(), state)
        if state:
            raise ValueError(f"{self.path} is not a whole gzip file: it is truncated.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Gzipped, (self.path,)  # zlib's states do not pickle


@dataclasses.dataclass(frozen=True)
class GzippedSamples:
    """A `traces.Source` that starts `header` bytes in. With `by_channel`, one whole channel follows another."""

    file: Gzipped
    shape: tuple[int, int]
    dtype: np.dtype
    header: int = 0
    by_channel: bool = False

    def rows(self, start: int, stop: int, channels: np.ndarray) -> np.ndarray:
        """(stop − start, channels)."""
        length, width = self.shape
        if self.by_channel:
            return np.column_stack([self._values(c * length + start, c * length + stop) for c in channels.tolist()])
        return self._values(start * width, stop * width).reshape(-1, width)[:, channels]

    def _values(self, start: int, stop: int) -> np.ndarray:
        size = self.dtype.itemsize
        return np.frombuffer(self.file.read(self.header + start * size, self.header + stop * size), self.dtype)
