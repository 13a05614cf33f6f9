"""Split, merge and drop templates on the evidence of their spikes' waveforms and times."""

import itertools

import numpy as np

from ..inference.numerics.valley import valley
from ..models.sorting.templates.em import MIN_SPIKES
from . import correlograms, modes
from .conditioning import thinned
from .dictionary import Dictionary
from .matching import FEW_ROUNDS, Match
from .templates import Frame, Members, Template, best_lag, delayed, estimate

_ALIKE = 0.7  # the cosine under which two templates are not tested for a merge
_JOIN = 0.2  # of its size, the most that a drifting template jumps from one stage to the next
_MAX_LAG = 1.5e-3  # seconds between two templates of one neuron
_FAR = 4.0  # widths, beyond which two templates need no test
_EXAMPLES = 16
_COST = 60.0  # nats that a template gains by fitting its own spikes' noise


def clustered(members: Members, frame: Frame, rng: np.random.Generator) -> list[Template]:
    """A template for each cluster of events."""
    parts = modes.partition(members.waveforms[:, frame.core], rng) if len(members.times) >= MIN_SPIKES else []
    return [estimate(members.take(rows), frame) for rows in parts if len(rows) >= MIN_SPIKES]


def split(template: Template, rng: np.random.Generator) -> list[Template]:
    """At valleys, once drift is taken out. Failing that in halves, if its shapes are too varied for one neuron's."""
    members, waveforms = template.members, template.without_drift(template.shape)[:, template.frame.core]
    noise = (1 + np.sqrt(waveforms[0].size / len(waveforms))) ** 2  # along its widest axis
    if modes.reduced(waveforms)[:, 0].var() < noise + 1:
        return [template]
    parts = [rows for rows in modes.partition(waveforms, rng) if len(rows) >= MIN_SPIKES]
    if len(parts) < 2:
        if not _is_too_wide(template):
            return [template]
        core = template.shape[template.frame.core]
        side = modes.halves(
            modes.reduced(waveforms - np.tensordot(waveforms, core, 2)[:, None, None] * core / np.sum(core**2))
        )
        parts = [np.flatnonzero(side), np.flatnonzero(~side)]
    return [estimate(members.take(rows), template.frame) for rows in parts if len(rows) >= MIN_SPIKES]


def merged(templates: list[Template]) -> list[Template]:
    """Merge the templates that nothing tells apart, the most alike first."""
    templates = list(templates)
    waiting = [(*similarity(*pair), *pair) for pair in itertools.combinations(templates, 2)]
    while waiting := sorted((entry for entry in waiting if entry[1] > _ALIKE), key=lambda entry: entry[1]):
        _, _, first, second = waiting.pop()
        first, second = sorted((first, second), key=lambda template: -template.count)
        if (both := _as_one(first, second)) is not None:
            templates = [template for template in templates if template not in (first, second)]
            waiting = [entry for entry in waiting if not {first, second} & set(entry[2:])]
            waiting += [(*similarity(both, other), both, other) for other in templates]
            templates.append(both)
    return templates


def similarity(first: Template, second: Template) -> tuple[float, float]:
    """The delay that aligns the second template with the first, and their cosine, where they come closest in time."""
    knot = _shared_knot(first, second)
    return best_lag(first.path[knot], second.path[knot], first.frame.samples(_MAX_LAG))


def pruned(templates: list[Template]) -> list[Template]:
    """Drop each template whose spikes the others explain as well: overlaps, duplicates and noise. The rarest first."""
    kept = sorted(templates, key=lambda template: template.count)
    for template in list(kept):
        others = [other for other in kept if other is not template]
        plain = template.size > 8 and template.count > 0.5 * kept[-1].count and _is_one_shape(template)
        if not (plain or is_needed(template, others)):
            kept = others
    return kept


def _shared_knot(first: Template, second: Template) -> int:
    """The knot at which both are most active, or failing that, the one between them."""
    return int(np.minimum(first.smoothed_activity, second.smoothed_activity).argmax())


def _as_one(first: Template, second: Template) -> Template | None:
    """The template of both sets of spikes, unless a valley or their correlograms part them."""
    frame, knot, (lag, _) = first.frame, _shared_knot(first, second), similarity(first, second)
    shapes, times = (first.path[knot], delayed(second.path[knot], lag)), (first.members.times, second.members.times)
    distance = np.linalg.norm(shapes[0] - shapes[1])
    if not (distance < _JOIN * np.linalg.norm(shapes[0]) and correlograms.take_turns(*times)):
        if distance > _FAR * (first.width + second.width):
            return None
        if correlograms.violations_lie_between(first.train, second.train - lag / frame.rate):
            return None
        rows = slice(None, None, max(min(len(times[0]) // 500, len(times[1]) // 100), 1))
        ones, others = (
            first.without_drift(first.path[knot], rows),
            delayed(second.without_drift(second.path[knot], rows), lag),
        )
        points = modes.reduced(np.concatenate([ones[:, frame.core], others[:, frame.core]]))
        direction = modes.discriminant(points[: len(ones)], points[len(ones) :])
        gap = (shapes[1] - shapes[0])[frame.core].ravel()
        gap /= np.linalg.norm(gap) + 1e-9
        views = [np.split(points @ direction, [len(ones)])]
        if len(others) < 0.1 * len(ones):  # too few to give the principal axes their direction
            views.append([w[:, frame.core].reshape(len(w), -1) @ gap for w in (ones, others)])
            if np.ptp([np.median(view) for view in views[-1]]) < 2 * np.sqrt(len(gap) / len(others)):
                views.pop()  # noise in so few would part them as far
        if any(valley(*view) is not None for view in views):
            return None
    moved = Members(delayed(second.members.waveforms, lag), times[1] - lag / frame.rate, second.members.weights)
    both = estimate(first.members.joined(moved), frame)
    return None if _is_too_wide(both) and both.variability > first.variability + 0.5 else both


def _is_too_wide(template: Template) -> bool:
    return modes.is_too_wide(template.count, template.size, template.variability)


def _is_one_shape(template: Template) -> bool:
    """Whether its spikes are more alike than they are large, as the peaks of an artefact are not."""
    return bool(template.misfit - template.path[0, template.frame.core].size < template.size**2)


def is_needed(template: Template, others: list[Template]) -> bool:
    """Whether some of its spikes are likelier as its own than as whatever the others can make of them."""
    frame, members = template.frame, template.members
    if not (others and _is_one_shape(template)):
        return _is_one_shape(template)
    time = frame.knots[template.activity.argmax()]
    own = Dictionary([template], time)
    examples = template.without_drift(own.shapes[0], thinned(np.arange(len(members.times)), _EXAMPLES))
    padded = np.pad(examples, ((0, 0), (2 * own.reach + 1, 2 * own.reach + 1), (0, 0)))
    match = Match(Dictionary(others, time), padded.reshape(-1, own.n_channels), FEW_ROUNDS)
    spikes = match.spikes[match.spikes["presence"] > 0.5]
    example = (spikes["time"] // padded.shape[1]).astype(int)

    amplitudes = np.einsum("nlc,lc->n", examples, own.shapes[0]) / own.energy
    left = np.sum((examples - amplitudes[:, None, None] * own.shapes) ** 2, axis=(1, 2))
    left_by_others = np.sum(match.residual.reshape(padded.shape) ** 2, axis=(1, 2))
    theirs = match.dictionary.variability[spikes["template"]]
    variance = 1 + min(template.variability, np.quantile(theirs, 0.75) if len(theirs) else 0) / 2
    priors = match.dictionary.log_prior(spikes["template"], spikes["amplitude"], variance)
    gains = (left_by_others - left) / (2 * variance) - np.bincount(example, priors, len(examples))
    gains += own.log_prior(np.zeros(1, int), amplitudes, variance)
    return bool(np.median(gains) > 1 + _COST / len(members.times))
