"""The decoder's posterior by brute force: every path of every neuron, and every fate of every spike.

It follows the model's story forwards, and shares no code or idea with the library's tables.
"""

import collections
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Truth(NamedTuple):
    log_evidence: float
    mean: np.ndarray
    square: np.ndarray
    fired: np.ndarray


def trains(n_steps, polarity, recovery):
    """For each path: the steps of its spikes, its powers (T, 2) of x and 1 − x, and the rest of its probability."""
    moves = {"rr": 1.0, "rs": 1.0, "sf": 1.0, "fr": recovery, "ff": 1 - recovery}
    for path in itertools.product("rsf", repeat=n_steps):
        pairs = [before + after for before, after in zip(("r", *path), path, strict=False)]
        if weight := math.prod(moves.get(pair, 0.0) for pair in pairs):
            powers = np.array([[pair == "rs", pair == "rr"] for pair in pairs], int)[:, ::polarity]
            yield tuple(t for t, state in enumerate(path) if state == "s"), powers, weight


def chance_of_record(fired, counts, features, jitter, dropped, spurious, waveforms):
    """p(counts, features | spikes fired as (step, neuron)), in units of steps."""
    n_steps, seen = len(counts), np.flatnonzero(~np.isnan(counts))
    first = np.r_[0, np.cumsum(np.nan_to_num(counts))].astype(int)

    def lands(step, target):
        return np.diff(special.ndtr((target - step + np.array([-0.5, 0.5])) / jitter))[0] if jitter else step == target

    total = 0.0
    for fates in itertools.product([None, *seen[counts[seen] > 0]], repeat=len(fired)):
        weight = 1.0
        for (step, neuron), fate in zip(fired, fates, strict=True):
            arrival = sum(lands(step, target) for target in seen) if fate is None else lands(step, fate)
            weight *= 1 - (1 - dropped[neuron]) * arrival if fate is None else (1 - dropped[neuron]) * arrival
        for step in range(n_steps) if weight else ():
            sources = [neuron for (_, neuron), fate in zip(fired, fates, strict=True) if fate == step]
            if step in seen and (extra := int(counts[step]) - len(sources)) >= 0:
                weight *= math.exp(-spurious) * spurious**extra / math.factorial(extra)
                if features is not None:
                    rows, orders = (
                        features[first[step] : first[step + 1]],
                        itertools.permutations(sources + [-1] * extra),
                    )
                    weight *= np.mean([math.prod(map(waveforms, order, rows)) for order in orders])
            elif step in seen:
                weight = 0.0
        total += weight
    return total


def prior_mean_of(powers, rank):
    """E[Π x^powers[t, 0] (1 − x)^powers[t, 1]] under the chain with uniform margins."""
    z, log_beta = np.arange(rank + 1), special.betaln
    before, after = z[:, None], z[None]
    weights = np.full(rank + 1, 1 / (rank + 1))
    for up, down in powers:
        joint = log_beta(1 + before + after + up, 1 + 2 * rank - before - after + down)
        weights = weights @ (special.comb(rank, after) * np.exp(joint - log_beta(1 + before, 1 + rank - before)))
    return weights.sum()


def enumerate_posterior(model, data, prior_mean=None):
    """For a model whose fields are all fixed, with a = b = 1; or under another `prior_mean` of powers."""
    spikes, shape = np.asarray(data["spikes"], float), np.shape(data["polarity"])
    n_steps, n_electrodes = spikes.shape
    polarity, recovery, dropped = (
        np.broadcast_to(array, shape).reshape(n_electrodes, -1)
        for array in (data["polarity"], model.recovery, model.dropped)
    )
    electrodes = []
    for e in range(n_electrodes):

        def waveforms(neuron, row, e=e):
            if np.isnan(row).any():
                return 1.0
            center = np.broadcast_to(model.center, (*shape, len(row))).reshape(n_electrodes, -1, len(row))[e, neuron]
            cov = np.eye(len(row)) if model.cov is None else model.cov
            return stats.norm.pdf(row).prod() if neuron < 0 else stats.multivariate_normal.pdf(row, center, cov)

        features = data["features"][:, e] if "features" in data else None
        corruption = model.jitter / model.dt, dropped[e], np.broadcast_to(model.spurious, n_electrodes)[e] * model.dt
        chance = functools.cache(lambda f, a=(spikes[:, e], features, *corruption, waveforms): chance_of_record(f, *a))
        terms = []
        for paths in itertools.product(*map(trains, itertools.repeat(n_steps), polarity[e], recovery[e])):
            fired = tuple((step, neuron) for neuron, path in enumerate(paths) for step in path[0])
            if weight := chance(fired) * math.prod(path[2] for path in paths):
                terms.append((fired, sum(path[1] for path in paths), weight))
        electrodes.append(terms)

    moment = functools.cache(prior_mean or (lambda powers: prior_mean_of(np.reshape(powers, (-1, 2)), model.rank)))
    by_powers, fired = collections.Counter(), np.zeros((n_steps, *polarity.shape))
    for terms in itertools.product(*electrodes):
        powers, weight = tuple(sum(term[1] for term in terms).ravel()), math.prod(term[2] for term in terms)
        by_powers[powers] += weight
        for e, term in enumerate(terms):
            for step, neuron in term[0]:
                fired[step, e, neuron] += weight * moment(powers)

    def mass(extra):
        return sum(weight * moment(tuple(powers + extra)) for powers, weight in by_powers.items())

    evidence, raised = mass(np.zeros(2 * n_steps, int)), np.eye(2 * n_steps, dtype=int)[::2]
    mean, square = (np.array([mass(order * extra) for extra in raised]) / evidence for order in (1, 2))
    return Truth(np.log(evidence), mean, square, fired.reshape(n_steps, *shape) / evidence)
