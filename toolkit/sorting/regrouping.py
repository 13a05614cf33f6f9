"""Split and merge the neurons of an assignment until each is probably one, and no two are probably the same."""

import itertools
from typing import Any

import numpy as np

from ..models.sorting.templates.em import BURST, MIN_SPIKES, Assignment, Neuron, Share, Spikes, assigned, fitted
from . import doubt, modes

_ROUNDS = 4
_ITERATIONS = 6
_MIXED = 0.8  # the probability of a single neuron, under which it is split
_APART = 8.0  # noise sd
_FAINT, _STEADY = 12.0, 0.085  # a size, and an sd of the amplitude


def regrouped(spikes: Spikes, labels: np.ndarray) -> Assignment:
    """From a first label (N) for each event, or −1."""
    groups = (np.flatnonzero(labels == label) for label in range(labels.max(initial=-1) + 1))
    neurons = [fitted(spikes, Share.of(rows)) for rows in groups if len(rows) >= MIN_SPIKES]
    found = assigned(spikes, neurons, _ITERATIONS)
    tried: set[Neuron] = set()
    for turn in range(_ROUNDS):
        neurons = _merged(spikes, found.neurons)
        if turn < _ROUNDS - 1:
            whole = [neuron for neuron in neurons if neuron in tried or neuron not in found.neurons]
            tried.update(neurons)
            neurons = whole + [part for neuron in neurons if neuron not in whole for part in _split(spikes, neuron)]
        if set(neurons) == set(found.neurons):
            break
        found = assigned(spikes, neurons, _ITERATIONS, found.unknown_rates)
    return found


def train_of(spikes: Spikes, neuron: Neuron, template: np.ndarray | None = None) -> doubt.Train:
    """Its probable spikes, without their drift."""
    rows = neuron.share.sure
    return doubt.Train(neuron.without_drift(spikes, rows, template), spikes.times[rows])


def purity_of(spikes: Spikes, neuron: Neuron, unresolved: Any = True) -> doubt.Purity:
    """Whether it is one neuron. `unresolved` (N) is each event's probability of being a spike of no clear unit."""
    own = neuron.share.own
    strays = np.sum((1 - own)[own > 0.5]) / max(np.sum(own > 0.5), 1)
    return doubt.purity(train_of(spikes, neuron), doubt.crowding(spikes.energy, neuron.share.sure, unresolved), strays)


def _split(spikes: Spikes, neuron: Neuron) -> list[Neuron]:
    """By shape if it may be two neurons. Failing that by size, if its intervals or the crowd below it raise a doubt."""
    (single, _, side), rows = purity_of(spikes, neuron), neuron.share.sure
    if side is None or single > _MIXED:
        doubtful = (neuron.size < _FAINT and neuron.spread[0] > _STEADY) or (
            single < 0.1 and neuron.spread[0] * neuron.size > 0.8
        )
        if not doubtful or len(rows) < 10 * MIN_SPIKES:
            return [neuron]
        side = modes.halves(neuron.without_drift(spikes, rows) @ neuron.template[:, None])
    leads = np.diff(spikes.times[rows], prepend=-np.inf) >= BURST
    side = side[leads][np.cumsum(leads) - 1]  # a burst stays whole, though its later spikes are smaller
    if min(side.sum(), (~side).sum()) < MIN_SPIKES:
        return [neuron]
    return [fitted(spikes, Share.of(rows[half])) for half in (side, ~side)]


def _merged(spikes: Spikes, neurons: list[Neuron]) -> list[Neuron]:
    """The likeliest pair first. Stages of one neuron that are too far apart for one template each keep their own."""

    def odds_of(first: Neuron, second: Neuron) -> float:
        apart = np.linalg.norm(first.template - second.template) > max(_APART, 0.25 * max(first.size, second.size))
        return -np.inf if apart else log_odds_of_same(spikes, first, second)

    odds = {pair: odds_of(*pair) for pair in itertools.combinations(neurons, 2)}
    while odds and odds[pair := max(odds, key=odds.__getitem__)] > 0:
        rows, places = np.unique(np.concatenate([neuron.share.rows for neuron in pair]), return_inverse=True)
        own = np.bincount(places, np.concatenate([neuron.share.own for neuron in pair])).clip(max=1)
        both = fitted(spikes, Share(rows, own, own))
        neurons = [neuron for neuron in neurons if neuron not in pair]
        odds = {others: value for others, value in odds.items() if not set(others) & set(pair)}
        odds |= {(neuron, both): odds_of(neuron, both) for neuron in neurons}
        neurons.append(both)
    return neurons


def log_odds_of_same(spikes: Spikes, first: Neuron, second: Neuron) -> float:
    """Their waveforms are compared where both are most active, or failing that, between them."""
    knot = 0
    if len(first.path) > 1 or len(second.path) > 1:
        knots = np.arange(len(spikes.knots))
        nearness = np.exp(-np.abs(knots[:, None] - knots))
        counts = (np.bincount(spikes.knot[n.share.rows], n.share.own / n.count, len(knots)) for n in (first, second))
        knot = np.minimum(*(nearness @ own for own in counts)).argmax()
    templates = [neuron.path[min(knot, len(neuron.path) - 1)] for neuron in (first, second)]
    if templates[0] @ templates[1] < 0.68 * np.prod(np.linalg.norm(templates, axis=1)):
        return -np.inf
    return doubt.log_odds_of_same(train_of(spikes, first, templates[0]), train_of(spikes, second, templates[1]))
