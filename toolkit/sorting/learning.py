"""Learn templates by turns: match them to the recording, then curate and estimate them again from their spikes."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ..system.jobs import in_threads
from . import artefacts, curation
from .conditioning import thinned
from .detection import signed
from .dictionary import Dictionary
from .matching import FEW_ROUNDS, Match
from .snippets import interpolate
from .survey import Piece, Sample
from .templates import Frame, Members, Template, delayed, estimate

TURNS = 4
"""The most turns of matching before the templates are final."""

_FIRST_EVENTS = 10_000  # that are clustered. Among more, each kind of overlap would be a cluster of its own.
_SETTLED = 0.03  # the change in every count of spikes, under which learning stops early
_EXPLAINED = 5e-4  # seconds from a matched spike, within which an event is that spike
_ISOLATION = 2e-3  # seconds
_PEAK_REACH = 1e-3  # seconds from a template's centre, within which its peak is sought


def frame_of(sample: Sample, rate: float, drift: bool) -> Frame:
    """With a knot in the middle of each piece."""
    knots = np.array([piece.middle(rate) for piece in sample.pieces])
    exposure = sum(piece.keeps(np.arange(piece.start, int(piece.stop), 10)).sum() for piece in sample.pieces) * 10
    return Frame(rate, knots if drift else knots[:1], max(exposure, 1) / rate)


def learn(sample: Sample, frame: Frame, seed: int, advance: Callable[[], object]) -> list[Template]:
    """Start from clusters of the events that pass the threshold. `advance` is called for each piece of each turn."""
    rng, events = np.random.default_rng(seed), _isolated(threshold_events(sample, frame))
    events = events.take(thinned(np.arange(len(events.times)), _FIRST_EVENTS))
    templates = curation.pruned(curation.merged(curation.clustered(events, frame, rng)))
    for turn in range(TURNS):
        if not templates:
            break
        counts = np.array([template.count for template in templates])
        estimated, unmatched = reestimated(sample, templates, advance)
        if turn == TURNS - 1:  # nothing may be dropped now, since the rest would not be fitted to its spikes
            return curation.merged(estimated)
        templates = [part for template in estimated for part in curation.split(template, rng)]
        templates = curation.pruned(curation.merged(templates + curation.clustered(unmatched, frame, rng)))
        same_units = len(templates) == len(estimated) == len(counts)
        if same_units and np.allclose([template.count for template in estimated], counts, rtol=_SETTLED):
            break
    return templates


def threshold_events(sample: Sample, frame: Frame) -> Members:
    """Those that pass the threshold, with nothing subtracted."""
    pairs = zip(sample.pieces, sample.events, strict=True)
    return Members.joined(*(_cut(piece, piece.white, own, frame) for piece, own in pairs))


def matched(piece: Piece, templates: list[Template], rounds: int) -> tuple[Match, Piece]:
    """A piece's spikes, and the piece with what they cannot explain masked too."""
    rate = templates[0].frame.rate
    match = Match(Dictionary(templates, piece.middle(rate)), piece.white, rounds)
    return match, with_artefacts(piece, match.residual, rate)


def with_artefacts(piece: Piece, residual: np.ndarray, rate: float) -> Piece:
    """The piece, masked where its residual is loud."""
    loud = artefacts.widened(artefacts.is_unexplained(piece.white, residual, rate), rate)
    others = piece.masks["saturated"] | piece.masks["flat"]
    return piece._replace(masks=piece.masks | {"artefact": (piece.masks["artefact"] | loud) & ~others})


def reestimated(
    sample: Sample, templates: list[Template], advance: Callable[[], object]
) -> tuple[list[Template], Members]:
    """The templates of the spikes that each one matches, and the events that none does."""
    frame, found, labels, unmatched = templates[0].frame, [], [], []

    def sorted_out(index: int) -> tuple[Members, np.ndarray, Members]:
        piece, events = sample.pieces[index], sample.events[index]
        match, checked = matched(piece, templates, FEW_ROUNDS)
        samples, own = match.spikes["time"], checked.keeps(match.spikes["time"])
        weights = match.spikes["presence"]
        spikes = Members(match.waveforms(), piece.time + samples / frame.rate, weights).take(own)
        # Masked events too, since a large neuron that has no template yet looks like an artefact.
        alone = ~is_near(events, samples[weights > 0.5], _EXPLAINED * frame.rate)
        return spikes, match.spikes["template"][own], _cut(piece, match.residual, events[alone], frame)

    for spikes, owners, missed in in_threads(sorted_out, range(len(sample.pieces))):
        found.append(spikes)
        labels.append(owners)
        unmatched.append(missed)
        advance()
    members, label = Members.joined(*found), np.concatenate(labels)
    found.clear()
    groups = (members.take(label == index) for index in range(len(templates)))
    large = (group for group in groups if group.weights.sum() >= curation.MIN_SPIKES)
    return list(in_threads(lambda group: estimate(group, frame), large)), Members.joined(*unmatched)


def centred(template: Template, sample: Sample, either_sign: bool) -> Template:
    """The template moved so that a spike's time is that of its filtered peak.

    With `either_sign`, a peak of the other sign is taken if it is twice as tall.
    """
    frame, times = template.frame, thinned(template.members.times, 200)
    reach, fine = frame.samples(_PEAK_REACH), 16
    owner = np.searchsorted([piece.time + piece.start / frame.rate for piece in sample.pieces[1:]], times, "right")
    around = [
        interpolate(piece.scaled, (times[owner == index] - piece.time) * frame.rate, frame.offsets)
        for index, piece in enumerate(sample.pieces)
        if index in owner
    ]
    lags = np.arange(-reach * fine, reach * fine + 1) / fine
    shape = np.sinc(lags[:, None] - frame.offsets) @ np.median(np.concatenate(around), axis=0)
    height = signed(shape, sample.sign)
    height = np.abs(shape) if either_sign and np.abs(shape).max() > 2 * height.max() else height
    lag = float(lags[height.max(axis=1).argmax()])
    members = template.members
    members = Members(delayed(members.waveforms, -lag), members.times + lag / frame.rate, members.weights)
    return dataclasses.replace(template, members=members, path=delayed(template.path, -lag))


def is_near(times: np.ndarray, others: np.ndarray, reach: float) -> np.ndarray:
    """Whether each of `times` is within `reach` of one of `others`."""
    others = np.sort(others)
    return np.searchsorted(others, times + reach) > np.searchsorted(others, times - reach)


def _isolated(events: Members) -> Members:
    """Without those that overlap, which would make many small clusters of their own, unless few others are left."""
    gaps = np.diff(events.times, prepend=-np.inf, append=np.inf)
    alone = np.minimum(gaps[:-1], gaps[1:]) > _ISOLATION
    return events.take(alone) if alone.sum() > 0.3 * len(alone) else events


def _cut(piece: Piece, trace: np.ndarray, samples: np.ndarray, frame: Frame) -> Members:
    return Members(interpolate(trace, samples, frame.offsets), piece.time + samples / frame.rate, np.ones(len(samples)))
