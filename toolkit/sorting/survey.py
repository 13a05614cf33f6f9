"""A first look at a recording: its noise, its usable channels, and a sample of blocks to learn from."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..system.jobs import in_threads
from . import artefacts
from .blocks import Block, Blocks
from .conditioning import Channels, in_noise_sd, standardised, usable_channels
from .detection import detect
from .whitening import whitened, whitening_filter

_MAX_BLOCKS, _MIN_BLOCKS = 75, 10
_CHANNEL_BLOCKS = 400  # blocks times channels, which bounds the memory
_ENOUGH_EVENTS, _FEW_EVENTS = 4500, 200


class Piece(NamedTuple):
    """A block's usable channels at the working rate: in noise sd, whitened, and its masks (samples) by reason.

    Its first sample lies at `time` seconds, and it owns the samples from `start` up to `stop`.
    """

    time: float
    start: int
    stop: float
    scaled: np.ndarray
    white: np.ndarray
    masks: dict[str, np.ndarray]

    def middle(self, rate: float) -> float:
        """In seconds."""
        return self.time + (self.start + self.stop) / 2 / rate

    def keeps(self, samples: np.ndarray) -> np.ndarray:
        """Whether events at these samples are its own, and not masked."""
        places = np.round(samples).astype(int)
        masked = np.any([mask[places] for mask in self.masks.values()], axis=0)
        return (samples >= self.start) & (samples < self.stop) & ~masked


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """What turns a block into a `Piece`: each channel's noise sd, and the whitening filter of the usable ones."""

    blocks: Blocks
    noise: np.ndarray
    channels: Channels
    taps: np.ndarray | None = None

    @property
    def rate(self) -> float:
        """The working rate in hertz."""
        return self.blocks.rate / self.blocks.step

    def piece(self, block: Block, step: int) -> Piece:
        """From a block whose voltage is to be taken at every `step`th sample. Masked samples become 0."""
        used, ratio = self.channels.used, self.blocks.step
        scaled = in_noise_sd(block.filtered[::step, used], self.noise[used], self.blocks.trace.channels[used])
        masks, masked = {}, np.zeros(len(scaled), bool)
        flat = ~block.moving[:, used].any(axis=1)
        saturated = block.saturated[:, used].any(axis=1)
        common = artefacts.is_common(scaled, self.noise[used])
        faults: dict[str, Any] = {"saturated": saturated, "flat": flat, "artefact": common}
        for reason, fault in faults.items():
            masks[reason] = artefacts.widened(fault, self.rate) & ~masked
            masked |= masks[reason]
        scaled[masked] = 0
        white = scaled if self.taps is None or masked.all() else whitened(scaled, self.taps)
        start, stop = (block.start - block.first) // ratio, (block.stop - block.first) / ratio
        return Piece(block.first / self.blocks.rate, start, stop, scaled, white, masks)

    def sample(self, blocks: Iterable[Block], sign: str, threshold: float) -> "Sample":
        """Of some blocks."""
        return _detected([self.piece(block, self.blocks.step) for block in blocks], self.rate, sign, threshold)


class Sample(NamedTuple):
    """Pieces of a recording in order, the samples in each at which it passes the threshold, and the sign used."""

    pieces: list[Piece]
    events: list[np.ndarray]
    sign: str


def survey(blocks: Blocks, sign: str, threshold: float) -> tuple[Survey, Sample] | None:
    """Look at a third of the recording, or more if that has few events, up to 5 minutes. None if it is all constant."""
    names = blocks.trace.channels
    most = int(np.clip(_CHANNEL_BLOCKS // len(names), _MIN_BLOCKS, _MAX_BLOCKS))
    alive = (block for block in blocks.at(blocks.spread) if block.moving.any())
    first = itertools.islice(alive, int(np.clip(len(blocks) // 3, _MIN_BLOCKS, most)))
    thin = [block._replace(filtered=block.filtered[:: blocks.step].copy(order="F")) for block in first]
    if not thin:
        return None
    stride = -(-sum(len(block.moving) for block in thin) // 300_000)
    own = [slice((b.start - b.first) // blocks.step, (b.stop - b.first) // blocks.step, stride) for b in thin]
    some = standardised(
        np.concatenate([block.filtered[rows] for block, rows in zip(thin, own, strict=True)]),
        np.concatenate([block.moving[rows] for block, rows in zip(thin, own, strict=True)]),
        names,
    )
    # An artefact on every channel would make them all look like copies.
    channels = usable_channels(some.scaled[np.abs(some.scaled).max(axis=1) < 20], some.noise > 0, names)
    if not channels.used:
        return None
    found = Survey(blocks, some.noise, channels)
    pieces = [found.piece(thin.pop(0), 1) for _ in range(len(thin))]
    scaled, live = _end_to_end(pieces)
    if live.sum() < 0.04 * found.rate:
        raise ValueError("Nearly all of the recording is saturated, flat or an artefact, so there is nothing to sort.")
    taps = whitening_filter(scaled, live, found.rate, blocks.band)
    found = dataclasses.replace(found, taps=taps)
    pieces = list(in_threads(lambda piece: piece._replace(white=whitened(piece.scaled, taps)), pieces))
    sample = _detected(pieces, found.rate, sign, threshold)

    count = sum(map(len, sample.events))
    wanted = min(round(len(pieces) * _ENOUGH_EVENTS / (count + 1)), most, len(blocks)) - len(pieces)
    pairs = list(zip(sample.pieces, sample.events, strict=True))
    if more := [found.piece(block, blocks.step) for block in itertools.islice(alive, max(wanted, 0))]:
        if count < _FEW_EVENTS:  # too few to have shown the sign
            sample, pairs = _detected(pieces + more, found.rate, sign, threshold), []
        else:
            sample = _detected(more, found.rate, sample.sign, threshold)
        pairs += zip(sample.pieces, sample.events, strict=True)
    pairs.sort(key=lambda pair: pair[0].time)
    return found, Sample([piece for piece, _ in pairs], [events for _, events in pairs], sample.sign)


def _end_to_end(pieces: list[Piece]) -> tuple[np.ndarray, np.ndarray]:
    """Their voltage in noise sd, and the samples of it that count."""
    live = [piece.keeps(np.arange(len(piece.scaled))) for piece in pieces]
    return np.concatenate([piece.scaled for piece in pieces]), np.concatenate(live)


def _detected(pieces: list[Piece], rate: float, sign: str, threshold: float) -> Sample:
    samples, sign = detect(*_end_to_end(pieces), rate, sign, threshold)
    edges = np.cumsum([0, *(len(piece.scaled) for piece in pieces)])
    events = [samples[(samples >= low) & (samples < high - 1)] - low for low, high in itertools.pairwise(edges)]
    return Sample(pieces, [own[piece.keeps(own)] for piece, own in zip(pieces, events, strict=True)], sign)
