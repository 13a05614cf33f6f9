"""Match the learnt templates to a block of the recording, and keep a few numbers for each event."""

from typing import NamedTuple

import numpy as np

from . import artefacts
from .artefacts import Stretch
from .basis import Basis
from .blocks import Block
from .detection import signed
from .learning import is_near, matched, with_artefacts
from .matching import ROUNDS
from .snippets import cut, interpolate
from .survey import Piece, Survey
from .templates import BEFORE, Frame, Template

_ALONE, _RINGING, _NOISE_STEP = 1e-3, 6e-3, 2.5e-3  # seconds
_LIKE = 0.2  # of its size, the most that a spike differs from a template that fits it


class Events(NamedTuple):
    """N events in time order.

    Attributes:
        times: (N) seconds.
        template: (N), the one that was matched, or −1 if none fits.
        features: (N, D), of the whitened waveform with its neighbours subtracted.
        amplitudes: (N, channels), filtered peaks in the input's units.
    """

    times: np.ndarray
    template: np.ndarray
    features: np.ndarray
    amplitudes: np.ndarray


class Scanned(NamedTuple):
    """The samples that a block owns, its events, its masked stretches, and some noise's scatter (D, D) and count."""

    span: tuple[int, int]
    events: Events
    masked: list[Stretch]
    noise: tuple[np.ndarray, int]


class Scanner(NamedTuple):
    """What was learnt."""

    survey: Survey
    frame: Frame
    templates: list[Template]
    basis: Basis
    sign: str
    threshold: float

    def scan(self, block: Block) -> Scanned:
        """This needs no other block."""
        frame, step = self.frame, self.survey.blocks.step
        samples, template, features = np.zeros(0), np.zeros(0, int), self.basis.features(np.zeros(0, np.float32))
        if not block.moving[:, self.survey.channels.used].any():
            events = Events(samples, template, features, block.filtered[:0])
            flat = [Stretch(block.start, block.stop, "flat")]
            return Scanned((block.start, block.stop), events, flat, (features.T @ features, 0))
        piece = self.survey.piece(block, step)
        if self.templates:
            match, piece = matched(piece, self.templates, ROUNDS)
            samples, template, residual = match.spikes["time"], match.spikes["template"], match.residual
            features = self.basis.features(match.waveforms())
            fits = match.spikes["amplitude"][:, None] * self.basis.features(match.dictionary.shapes)[template]
            allowed = 2 * features.shape[1] + 15 + _LIKE**2 * np.sum(features**2, axis=1)
            template = np.where(np.sum((features - fits) ** 2, axis=1) < allowed, template, -1)
        else:
            residual, piece = piece.white, with_artefacts(piece, piece.white, frame.rate)
        others = self._unmatched(piece, samples)
        samples, template = np.r_[samples, others], np.r_[template, np.full(len(others), -1)]
        features = np.vstack([features, self.basis.features(interpolate(residual, others, frame.offsets))])
        rows = np.flatnonzero(piece.keeps(samples))
        rows = rows[np.argsort(samples[rows], kind="stable")]

        reach = max(round(BEFORE * self.survey.blocks.rate / 3), 1)
        around = interpolate(block.filtered, samples[rows] * step, np.arange(-reach, reach + 1))
        amplitudes = np.take_along_axis(around, signed(around, self.sign).argmax(axis=1)[:, None], axis=1)[:, 0]
        times, masked = (block.first + samples[rows] * step) / self.survey.blocks.rate, []
        for reason, mask in piece.masks.items():
            edges = np.clip(block.first + step * artefacts.runs(mask), block.start, block.stop).tolist()
            masked += [Stretch(start, stop, reason) for start, stop in edges if stop > start]
        events = Events(times, template[rows], features[rows], amplitudes)
        return Scanned((block.start, block.stop), events, masked, self._noise(piece, residual, samples))

    def _noise(self, piece: Piece, residual: np.ndarray, spikes: np.ndarray) -> tuple[np.ndarray, int]:
        """Of the residual's features between spikes. Whitening stops at the band's edges, where a spike may not."""
        places = np.arange(piece.start, int(piece.stop), self.frame.samples(_NOISE_STEP))
        places = places[piece.keeps(places) & ~is_near(places, spikes, self.frame.samples(_ALONE))]
        features = self.basis.features(cut(residual, places, self.frame.offsets))
        features = features[np.einsum("nd,nd->n", features, features) < 2 * features.shape[1] + 30]
        return features.T @ features, len(features)

    def _unmatched(self, piece: Piece, spikes: np.ndarray) -> np.ndarray:
        """The peaks beyond the threshold that are neither one of `spikes` nor the ringing of something larger."""
        alone, ringing = self.frame.samples(_ALONE), self.frame.samples(_RINGING)
        peaks = np.unique(np.flatnonzero(signed(piece.scaled, self.sign) > self.threshold) // piece.scaled.shape[1])
        peaks = peaks[~is_near(peaks, spikes, alone)]
        nearby = piece.scaled[np.clip(peaks[:, None] + np.arange(-ringing, ringing + 1), 0, len(piece.scaled) - 1)]
        height = signed(nearby, self.sign).max(axis=2)
        highest = height[:, ringing] >= height[:, ringing - 2 * alone : ringing + 2 * alone + 1].max(axis=1)
        return peaks[highest & (height[:, ringing] > np.abs(nearby).max(axis=(1, 2)) / 2)].astype(float)
