"""A recording as filtered blocks of a few seconds.

Blocks lie on a grid that only the recording fixes, and each is worked on alone, with margins that outlast the
filters. So no result depends on how much is read at a time.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..data.traces import Trace
from ..system.jobs import in_threads
from .artefacts import is_saturated
from .checks import require_finite
from .conditioning import band_passed, is_moving

_SECONDS = 4.0
_MARGIN = 0.04  # seconds, or 12 periods of the band's lower edge if that is longer
_KEPT_BYTES = 50e6


class Block(NamedTuple):
    """Filtered voltage (samples, channels), and where each channel moves and saturates, at every `step`th sample.

    `first` is the sample of the recording at which it starts. It owns the samples from `start` up to `stop`.
    """

    first: int
    start: int
    stop: int
    filtered: np.ndarray
    moving: np.ndarray
    saturated: np.ndarray


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks of a trace, read `chunk` seconds at a time. The first few made are kept, to spare filtering."""

    trace: Trace
    rate: float
    band: tuple[float, float]
    chunk: float
    _kept: dict[int, Block] = dataclasses.field(default_factory=dict, init=False)

    @property
    def step(self) -> int:
        """Spikes are matched on one in this many samples, which is as few as hold the band."""
        return max(int(self.rate / (2 * self.band[1])), 1)

    def __len__(self) -> int:
        return max(round(len(self.trace) / self._whole_steps(_SECONDS)), 1)

    def span(self, index: int) -> tuple[int, int]:
        """The samples that a block owns."""
        length = self._whole_steps(_SECONDS)
        return index * length, len(self.trace) if index == len(self) - 1 else (index + 1) * length

    def __iter__(self) -> Iterator[Block]:
        held, first, length = np.zeros((0, self.trace.shape[1])), 0, max(round(self.chunk * self.rate), 1)
        for index in range(len(self)):
            low, high = self._reach(index)
            held, first = held[low - first :], low
            if starts := range(first + len(held), high, length):
                held = np.concatenate([held, *(self._read(i, i + length) for i in starts)])
            yield self._made(index, held[: high - low])

    def index_of(self, times: np.ndarray) -> np.ndarray:
        """The block that owns each time, in seconds."""
        return np.clip(times * self.rate // self._whole_steps(_SECONDS), 0, len(self) - 1).astype(int)

    def at(self, indices: Any) -> Iterator[Block]:
        """Some blocks."""
        read = ((index, self._read(*self._reach(index))) for index in np.asarray(indices).tolist())
        return in_threads(lambda each: self._made(*each), read)  # a vendor's reader may not bear threads

    @property
    def spread(self) -> np.ndarray:
        """Every block's index, in an order such that those so far always cover the recording evenly."""
        return np.argsort(np.argsort((np.arange(len(self)) * (np.sqrt(5) - 1) / 2) % 1))

    def _reach(self, index: int) -> tuple[int, int]:
        start, stop = self.span(index)
        return max(start - self._margin, 0), min(stop + self._margin, len(self.trace))

    @property
    def _margin(self) -> int:
        return self._whole_steps(max(_MARGIN, 12 / self.band[0]))

    def _whole_steps(self, seconds: float) -> int:
        return round(seconds * self.rate / self.step) * self.step

    def _read(self, start: int, stop: int) -> np.ndarray:
        voltage = self.trace.read(start, stop)
        if self.trace.limits is None and not max(voltage.max(), -voltage.min()) <= 1e150:
            require_finite("recording", voltage, ("sample", "channel"), start, self.trace.channels)
        return voltage

    def _made(self, index: int, voltage: np.ndarray) -> Block:
        block = self._kept.get(index) or self._filtered(index, voltage)
        if (len(self._kept) + 1) * block.filtered.nbytes < _KEPT_BYTES:
            self._kept[index] = block
        return block

    def _filtered(self, index: int, voltage: np.ndarray) -> Block:
        start, stop = self.span(index)
        first = start - self._margin
        # Padded at the recording's ends, so that a spike there has room for its template.
        missing = max(-first, 0), max(stop + self._margin - len(self.trace), 0)
        voltage = np.pad(voltage.T, ((0, 0), missing), "reflect").T if any(missing) else np.asfortranarray(voltage)
        moving = is_moving(voltage, self.rate)[:: self.step]
        if not moving.any():
            return Block(first, start, stop, np.zeros(voltage.shape), moving, moving)
        filtered = band_passed(voltage, self.rate, self.band)
        filtered[: missing[0]] = filtered[len(filtered) - missing[1] :] = 0  # a mirrored spike would fit no template
        return Block(first, start, stop, filtered, moving, is_saturated(voltage, self.rate)[:: self.step])
