"""After the scan, look for new neurons among the events that fit badly. The survey may have skipped their spikes."""

import numpy as np

from ..models.sorting.templates.em import MIN_SPIKES, Assignment, Spikes
from . import curation, learning, modes
from .artefacts import Stretch
from .conditioning import thinned
from .scanning import Scanner
from .templates import Template

_LARGE = 8.0  # the size under which a badly fitted event is one of the distant crowd's
_DISTINCT = 4.0  # noise sd from every known template
_SHORT = 0.06  # seconds. A masked stretch no longer than this may be a huge spike that no template explains.
_EXAMPLES, _MOST_BLOCKS = 80, 40  # from which a template is made
_MOST_CLUSTERS = 8  # that one search looks into
_NEAR = 1e-3  # seconds


def new_templates(
    scanner: Scanner, spikes: Spikes, found: Assignment, masked: list[Stretch], seed: int
) -> tuple[list[Template], np.ndarray]:
    """Those of neurons that the scan lacked, and the blocks in which they may have fired."""
    blocks, rng = scanner.survey.blocks, np.random.default_rng(seed)
    spans = np.reshape([(start, stop) for start, stop, why in masked if why == "artefact"], (-1, 2)) / blocks.rate
    clusters = sorted(_badly_fitted(spikes, found, rng), key=len, reverse=True)[:_MOST_CLUSTERS]
    groups = [times[:, None] + [-_NEAR, _NEAR] for times in clusters]
    templates, again = list[Template](), [np.zeros(0, int)]
    for group in (*groups, spans[np.ptp(spans, axis=1) < _SHORT]):
        if len(group) < MIN_SPIKES:
            continue
        holders, counts = np.unique(blocks.index_of(group.mean(axis=1)), return_counts=True)
        order = np.argsort(-counts, kind="stable")[:_MOST_BLOCKS]
        chosen = np.sort(holders[order[: np.searchsorted(np.cumsum(counts[order]), _EXAMPLES) + 1]])
        sample = scanner.survey.sample(blocks.at(chosen), scanner.sign, scanner.threshold)
        events = learning.threshold_events(sample, scanner.frame)
        inside = np.searchsorted(group[:, 0], events.times) > np.searchsorted(group[:, 1], events.times)
        for template in curation.merged(curation.clustered(events.take(inside), scanner.frame, rng)):
            if curation.is_needed(template, scanner.templates + templates):
                templates.append(learning.centred(template, sample, either_sign=False))
                again.append(holders)
    return templates, np.unique(np.concatenate(again))


def _badly_fitted(spikes: Spikes, found: Assignment, rng: np.random.Generator) -> list[np.ndarray]:
    """The times of each tight cluster of large events that are no known neuron's usual spikes."""
    usual = np.zeros(len(spikes.times))
    for share in found.shares:
        usual[share.rows] += share.usual
    rows = np.flatnonzero((usual < 0.5) & (spikes.energy > _LARGE**2 + spikes.features.shape[1]))
    if len(rows) < MIN_SPIKES:
        return []
    known, clusters, some = np.array([neuron.template for neuron in found.neurons]), [], thinned(rows, 4000)
    for part in modes.partition(spikes.features[some], rng):
        center = np.median(spikes.features[some[part]], axis=0)
        distances = np.sum((spikes.features[rows] - center) ** 2, axis=1)
        scatter = np.median(distances[np.searchsorted(rows, some[part])])
        gap = np.min(np.sum((known.reshape(-1, len(center)) - center) ** 2, axis=1), initial=np.inf)
        excess = scatter - len(center)
        noisy = scatter > 0.2 * len(center)  # and not one event that the file repeats
        if (
            len(part) >= MIN_SPIKES
            and noisy
            and excess < 0.15 * center @ center + 10
            and gap > max(excess, _DISTINCT**2)
        ):
            clusters.append(spikes.times[rows[distances < 3 * scatter]])
    return clusters
