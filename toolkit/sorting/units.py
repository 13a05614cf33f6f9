"""Which of the fitted neurons are units. The others still explain their events, which get no unit."""

import itertools

import numpy as np

from ..models.sorting.templates.em import MIN_SPIKES, Assignment, Neuron, Share, Spikes, assigned, fitted
from . import correlograms, modes, regrouping

# Matched-filter sd that a unit must reach, or its cluster runs into the noise. Between the two, its waveforms and
# intervals must show that it is one neuron.
_FAINT, _CLEAR = 4.5, 6.5
_SINGLE, _FAINT_CONFIDENT = 0.8, 0.8
_SIZES, _CONFIDENT = (_CLEAR, 10.0, 14.0), (0.82, 0.7, 0.55)  # the mean probability of its spikes, by its size
_SAME_PLACE = 0.75  # the cosine between the templates of one neuron, such as the first and last of a burst
_SAME_SHAPE = 0.9
_RESIDUAL_REACH, _BURST, _COINCIDENT = 7e-3, 2e-3, 1e-3  # seconds


Unit = list[Neuron]
"""Most have one template. One whose waveform jumps, or changes much in a burst, has several, the commonest first."""


def chosen(spikes: Spikes, found: Assignment, n_units: int | None) -> tuple[Assignment, list[list[int]]]:
    """The assignment, made again if it takes that to have `n_units`, and the places in it of each unit's templates."""
    clear = [neuron for neuron in _standing_out(spikes, found) if not _is_echo(spikes, neuron, found)]
    units = _linked(spikes, [neuron for neuron in clear if not _is_overlap(spikes, neuron, clear)])
    others = sorted(set(found.neurons).difference(*units), key=lambda neuron: neuron.size)
    while n_units and len(units) > n_units:
        _one_fewer(units, others)
    while n_units and len(units) < n_units:
        _one_more(spikes, units, others, n_units)
    if set(every := [*itertools.chain(*units), *others]) != set(found.neurons):
        found = assigned(spikes, every, 0, found.unknown_rates)
    return found, [[found.neurons.index(n) for n in sorted(unit, key=lambda n: -n.count)] for unit in units]


def _linked(spikes: Spikes, neurons: list[Neuron]) -> list[Unit]:
    """Templates that are probably one neuron's, the likeliest first, unless that would join two that are surely not."""
    odds = {pair: regrouping.log_odds_of_same(spikes, *pair) for pair in itertools.combinations(neurons, 2)}
    trains, units = {n: spikes.times[n.share.sure] for n in neurons}, [[neuron] for neuron in neurons]
    for pair in sorted((pair for pair in odds if odds[pair] > 0), key=odds.__getitem__, reverse=True):
        first, second = (next(unit for unit in units if neuron in unit) for neuron in pair)
        others = (both for both in itertools.product(first, second) if both != pair)
        if first is not second and all(correlograms.refractory_evidence(trains[a], trains[b]) > -3 for a, b in others):
            units.remove(second)
            first += second
    return units


def _cosine(first: Neuron, second: Neuron) -> float:
    return float(first.template @ second.template / (first.size * second.size))


def _standing_out(spikes: Spikes, found: Assignment) -> list[Neuron]:
    """Those that are clear of the noise, and the fainter ones that are probably single."""
    clear, faint, unresolved = list[Neuron](), list[Neuron](), found.unknown.copy()
    for neuron, share in zip(found.neurons, found.shares, strict=True):
        own, matched = neuron.share.own, neuron.template @ spikes.colour  # what matching saw decides what it missed
        size = np.sqrt(max(matched @ matched - len(matched) / neuron.count, 0))
        confidence = own @ own / (neuron.count + 1)
        if neuron.count >= 0.9 * MIN_SPIKES:
            if size > _CLEAR and confidence > np.interp(size, _SIZES, _CONFIDENT):
                clear.append(neuron)
            elif size >= _FAINT and confidence > _FAINT_CONFIDENT:
                faint.append(neuron)
        if neuron not in clear:
            unresolved[share.rows] += share.own
    clear += [neuron for neuron in faint if regrouping.purity_of(spikes, neuron, unresolved).single > _SINGLE]
    return [neuron for neuron in found.neurons if neuron in clear]


def _is_echo(spikes: Spikes, neuron: Neuron, found: Assignment) -> bool:
    """Whether it mostly fires at fixed lags from larger neurons, as what is left of their spikes does."""
    locked, train = 0.0, spikes.times[neuron.share.sure]
    for larger in (other for other in found.neurons if other.size > neuron.size):
        lag, share = correlograms.commonest_lag(train, spikes.times[larger.share.sure], _RESIDUAL_REACH)
        in_burst = abs(lag) > _BURST and _cosine(neuron, larger) > _SAME_PLACE
        locked += share if share > 0.15 and not in_burst else 0
    return locked > 0.5


def _is_overlap(spikes: Spikes, neuron: Neuron, units: list[Neuron]) -> bool:
    """Whether it is as rare as two units' spikes coinciding, or twins' within one, and like their sum or varied."""
    common = [unit for unit in units if unit.count > 10 * neuron.count]
    varied = neuron.variances.max() > 1 + (0.12 * neuron.size) ** 2
    for first, second in itertools.combinations_with_replacement(common, 2):
        chance = first.count * second.count * _COINCIDENT / spikes.exposure.sum()
        both = first.template + second.template
        unlike = np.linalg.norm(both - neuron.template) / np.linalg.norm(both)
        if (varied or unlike < 0.2) and neuron.count < chance + MIN_SPIKES:
            return True
    return False


def _one_fewer(units: list[Unit], others: list[Neuron]) -> None:
    """Set aside a unit that is near the noise, or else join the two most alike, or else set aside the smallest."""
    smallest = min(units, key=lambda unit: unit[0].size)
    first, second = max(itertools.combinations(units, 2), key=lambda pair: _cosine(pair[0][0], pair[1][0]))
    joins = smallest[0].size > 1.3 * _CLEAR and _cosine(first[0], second[0]) > _SAME_SHAPE
    source, target = (second, first) if joins else (smallest, others)
    units.remove(source)
    target += source


def _one_more(spikes: Spikes, units: list[Unit], others: list[Neuron], n_units: int) -> None:
    """Part a unit's templates, or else accept the largest of those set aside, or else halve the widest."""
    if spare := next((unit for unit in units if len(unit) > 1), others):
        units.append([spare.pop()])
        return
    divisible = [neuron for (neuron,) in units if len(neuron.share.sure) >= 4]
    if not divisible:
        count = sum(len(neuron.share.sure) for (neuron,) in units)
        raise ValueError(f"n_units is {n_units}, but only {count} of the {len(spikes.times)} events are like spikes.")
    widest = max(divisible, key=lambda n: n.count * (n.variances.max() + (n.spread[0] * n.size) ** 2))
    side = modes.halves(modes.reduced(widest.without_drift(spikes, widest.share.sure)))
    units.remove([widest])
    units += [[fitted(spikes, Share.of(widest.share.sure[half]))] for half in (side, ~side)]
