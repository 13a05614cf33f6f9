"""Sort one group of channels: survey it, learn templates, scan it with them, and fit the model to their matches."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from tqdm.auto import tqdm

from ..inference.numerics.runtime import single_threaded_blas
from ..models.sorting.templates.drift import nearest
from ..models.sorting.templates.em import Assignment, Spikes
from ..models.sorting.views import hard_labels
from ..system.jobs import in_threads
from . import artefacts, clustering, learning, search, units
from .basis import basis_of, noise_colour
from .blocks import Block, Blocks
from .conditioning import thinned
from .detection import signed
from .features import most_features
from .regrouping import regrouped
from .result import Sorting
from .scanning import Events, Scanned, Scanner
from .snippets import interpolate
from .stages import Shapes, Stages, finished
from .survey import survey
from .template_posterior import posterior_of
from .templates import AFTER, BEFORE

_SURE = 0.95  # the probability of its unit, above which a spike may join a mixture's posterior
_MOST_KNOTS = 150
_SEARCHES = 2
_SHOWN_BLOCKS, _SHOWN_SPIKES = 8, (30, 400)  # from which each unit's median waveform is taken


def sort_group(blocks: Blocks, stages: Stages, sign: str, threshold: float, drift: bool) -> Sorting:
    """If every channel is constant, they are all dropped and there are no events."""
    blocks = dataclasses.replace(blocks)  # so that those which it keeps are freed with this group
    # The matrices are small, and idle BLAS threads would spin.
    with single_threaded_blas():
        scanner = _learnt(blocks, stages, sign, threshold, drift)
        if scanner is None:
            return _without_events(blocks, stages, sign)
        parts = _scanned(scanner, blocks, len(blocks), stages.progress)
        for turn in range(_SEARCHES + 1):
            events = Events(*map(np.concatenate, zip(*(part.events for part in parts), strict=True)))
            masked = artefacts.joined([stretch for part in parts for stretch in part.masked])
            spikes = _spikes(scanner, events, parts, drift)
            events = events._replace(features=spikes.features)  # so that only one copy is held
            found = regrouped(spikes, events.template)
            if turn == _SEARCHES:
                break
            new, again = search.new_templates(scanner, spikes, found, masked, stages.seed)
            if not new:
                break
            scanner = scanner._replace(templates=scanner.templates + new)
            redone = {part.span: part for part in _scanned(scanner, blocks.at(again), len(again), stages.progress)}
            parts = [redone.get(part.span, part) for part in parts]
        return _sorting(scanner, stages, events, spikes, found, masked)


def _learnt(blocks: Blocks, stages: Stages, sign: str, threshold: float, drift: bool) -> Scanner | None:
    if (surveyed := survey(blocks, sign, threshold)) is None:
        return None
    found, sample = surveyed
    frame, n_channels = learning.frame_of(sample, found.rate, drift), len(found.channels.used)
    stages.check_sizes(sum(map(len, sample.events)), len(frame.offsets[frame.core]) * n_channels)
    total = learning.TURNS * len(sample.pieces)
    with tqdm(total=total, desc="Learning templates", unit="block", disable=not stages.progress) as bar:
        templates = learning.learn(sample, frame, stages.seed, bar.update)
    templates = [learning.centred(template, sample, sign == "auto") for template in templates]
    basis = basis_of(templates, frame, n_channels, stages.n_features or 0)
    return Scanner(found, frame, templates, basis, sample.sign, threshold)


def _scanned(scanner: Scanner, blocks: Iterable[Block], count: int, progress: bool) -> list[Scanned]:
    parts = in_threads(scanner.scan, blocks)
    return list(tqdm(parts, total=count, desc="Matching spikes", unit="block", disable=not progress))


def _spikes(scanner: Scanner, events: Events, parts: list[Scanned], drift: bool) -> Spikes:
    """With a knot for each block, or for a few together in a long recording."""
    blocks, basis = scanner.survey.blocks, scanner.basis
    spans = np.array([part.span for part in parts])
    sorted_time = np.ptp(spans, axis=1) - np.array([sum(s.stop - s.start for s in part.masked) for part in parts])
    middles = spans.mean(axis=1) / blocks.rate
    live = middles[sorted_time > 0] if sorted_time.any() else middles
    knots = np.array([group.mean() for group in np.array_split(live, min(len(live), _MOST_KNOTS))])
    exposure = np.bincount(nearest(knots, middles), sorted_time, len(knots)).clip(1) / blocks.rate
    colour = noise_colour(np.sum([part.noise[0] for part in parts], axis=0), sum(part.noise[1] for part in parts))
    whitener = np.linalg.inv(colour)
    shapes = basis.mean @ whitener, basis.variance @ whitener**2, colour @ basis.slope @ whitener
    return Spikes(events.features @ whitener, events.times, *shapes, scanner.frame.rate, knots, exposure, drift, colour)


def _sorting(
    scanner: Scanner, stages: Stages, events: Events, spikes: Spikes, found: Assignment, masked: list[artefacts.Stretch]
) -> Sorting:
    """Events under the threshold are reported only if they may be a unit's."""
    found, groups = units.chosen(spikes, found, stages.mixture.n_units)
    neurons, probabilities = (
        [found.neurons[group[0]] for group in groups],
        np.zeros((len(events.times), len(groups) + 1)),
    )
    unknown, columns = found.unknown.copy(), {place: unit for unit, group in enumerate(groups) for place in group}
    for place, share in enumerate(found.shares):
        column = probabilities[:, columns[place]] if place in columns else unknown
        column[share.rows] += share.own
    probabilities[:, -1] = np.maximum(1 - probabilities.sum(axis=1), 0)

    blocks, noise, used = scanner.survey.blocks, scanner.survey.noise, scanner.survey.channels.used
    tall = signed(events.amplitudes[:, used] / noise[used], scanner.sign).max(axis=1) > scanner.threshold
    rows = np.flatnonzero(tall | (probabilities[:, -1] < 0.9))
    unlisted = probabilities.sum(axis=0) - probabilities[rows].sum(axis=0)
    times, probabilities = events.times[rows], probabilities[rows]
    labels = hard_labels(probabilities, len(neurons))
    features, scales, unseen = spikes.features[rows], np.full(len(rows), np.nan), np.zeros(len(rows))
    for unit, neuron in enumerate(neurons):
        own = labels == unit
        templates = spikes.at(neuron.path, rows[own])
        scales[own] = np.sum(features[own] * templates, axis=1) / np.sum(templates**2, axis=1)
        features[own] = neuron.without_drift(spikes, rows[own])
        unseen[own] = (sum(found.neurons[place].missed for place in groups[unit]) + unlisted[unit]) / max(own.sum(), 1)
    reduced = features.astype(float) @ _feature_axes(features, labels, len(used), stages.n_features)

    if not np.any(labels >= 0):
        result = clustering.no_units(len(labels))
    elif stages.second:
        result = clustering.Clustering(probabilities, None)
    elif stages.own_mixture:
        result = _by_mixture(reduced, labels, probabilities, stages)
    else:
        axes = np.zeros((len(scanner.frame.offsets[scanner.frame.core]), len(noise), features.shape[1]), np.float32)
        axes[:, used] = scanner.basis.axes[scanner.frame.core] @ spikes.colour
        posterior = posterior_of(neurons, axes, probabilities, unknown[rows], stages.seed)
        result = clustering.Clustering(probabilities, posterior)
    stretches = np.array([stretch[:2] for stretch in masked], float).reshape(-1, 2) / blocks.rate
    sorted_time = len(blocks.trace) / blocks.rate - np.ptp(stretches, axis=1).sum()
    shapes = _shapes(blocks, noise, times, labels)
    fields = finished(result, stages, shapes, reduced, noise, times, sorted_time, every_feature=features, unseen=unseen)
    return Sorting(
        **fields,
        amplitudes=events.amplitudes[rows],
        dropped_channels=scanner.survey.channels.dropped,
        sign=scanner.sign,
        rate=blocks.rate,
        scales=scales,
        masked=stretches,
        masked_reasons=[stretch.reason for stretch in masked],
        peak_index=round(BEFORE * blocks.rate),
    )


def _feature_axes(features: np.ndarray, labels: np.ndarray, n_channels: int, exactly: int | None) -> np.ndarray:
    """(D, fewer): those along which the units' spikes stand out most. About the origin, so that sizes are kept."""
    if not np.any(labels >= 0):
        return np.zeros((features.shape[1], 0))
    some = np.concatenate([thinned(features[labels == unit], 200) for unit in np.unique(labels[labels >= 0])])
    variances, axes = np.linalg.eigh(some.T.astype(float) @ some / len(some))
    most = max(most_features(n_channels, len(labels)), min(labels.max() + 1, n_channels + 4))
    edge = (1 + np.sqrt(features.shape[1] / len(some))) ** 2
    axes = axes[:, ::-1][:, : exactly or int(np.clip(np.sum(variances > max(1.2 * edge, 2.0)), 2, most))]
    return axes * np.where(some.mean(axis=0) @ axes < 0, -1, 1)


def _by_mixture(
    features: np.ndarray, labels: np.ndarray, probabilities: np.ndarray, stages: Stages
) -> clustering.Clustering:
    """The user's mixture shares out each event's probability of being some unit's spike."""
    n_units, certainty, none = probabilities.shape[1] - 1, probabilities.max(axis=1), probabilities[:, -1:]
    bars = np.array([np.median(certainty[labels == unit]) if unit in labels else 0 for unit in range(n_units)])
    eligible = (labels >= 0) & (certainty >= np.minimum(bars, _SURE)[labels])
    model = dataclasses.replace(stages.mixture, n_units=n_units)
    mixture = clustering.sample_mixture(features, labels, eligible, model, stages.seed, stages.progress)
    shared = (1 - none) * mixture.probabilities() + none * np.eye(n_units + 1)[-1]
    return clustering.Clustering(shared, mixture.posterior)


def _offsets(rate: float) -> np.ndarray:
    """The samples of a reported waveform."""
    return np.arange(-round(BEFORE * rate), round(AFTER * rate) + 1)


def _shapes(blocks: Blocks, noise: np.ndarray, times: np.ndarray, labels: np.ndarray) -> Shapes:
    """Some filtered waveforms of every unit, from blocks spread over the recording and those where rare units fire."""
    holder, kept, (fewest, most) = blocks.index_of(times), np.zeros(len(times), bool), _SHOWN_SPIKES
    read = np.isin(np.arange(len(blocks)), blocks.spread[:_SHOWN_BLOCKS])
    for unit in range(labels.max(initial=-1) + 1):
        counts = np.bincount(holder[labels == unit], minlength=len(blocks))
        while counts[read].sum() < min(fewest, counts.sum()):
            read[np.argmax(counts * ~read)] = True
        kept[thinned(np.flatnonzero((labels == unit) & read[holder]), most)] = True
    indices, offsets = np.unique(holder[kept]), _offsets(blocks.rate)
    waveforms = [np.zeros((0, len(offsets), len(noise)))]
    for index, block in zip(indices, blocks.at(indices), strict=True):
        waveforms.append(
            interpolate(block.filtered, times[kept & (holder == index)] * blocks.rate - block.first, offsets)
        )
    return Shapes(np.concatenate(waveforms) / np.where(noise > 0, noise, np.inf), kept)


def _without_events(blocks: Blocks, stages: Stages, sign: str) -> Sorting:
    n_channels, nothing = blocks.trace.shape[1], np.zeros(0)
    shapes = Shapes(np.zeros((0, len(_offsets(blocks.rate)), n_channels)), np.zeros(0, bool))
    duration = len(blocks.trace) / blocks.rate
    return Sorting(
        **finished(clustering.no_units(0), stages, shapes, np.zeros((0, 0)), np.zeros(n_channels), nothing, duration),
        amplitudes=np.zeros((0, n_channels)),
        dropped_channels=dict.fromkeys(blocks.trace.channels.tolist(), "is constant"),
        sign="negative" if sign == "auto" else sign,
        rate=blocks.rate,
        scales=nothing,
        masked=np.zeros((0, 2)),
        masked_reasons=[],
        peak_index=round(BEFORE * blocks.rate),
    )
