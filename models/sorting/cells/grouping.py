"""Which clusters are one cell: those with no valley between them, and those whose spikes follow another's.

A flat mixture cannot say (Sahani 1999, §5.9.2). Labels here are (N), with −1 for an event in no cluster.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ....inference.numerics.kmeans import kmeans
from ....inference.numerics.valley import dip

_WINDOWS = (0.005, 0.01, 0.02, 0.04, 0.08)  # seconds within which one spike of a burst may follow another
_SIGNIFICANT = 5.0  # standard errors


class Link(NamedTuple):
    """Evidence that two clusters are one cell. `strength` runs from 0 to 1."""

    strength: float
    first: int
    second: int


def joined(clusters: np.ndarray, links: list[Link]) -> np.ndarray:
    """Labels in which linked clusters are one group, numbered from 0."""
    size, ends = clusters.max() + 1, np.array([link[1:] for link in links], int).reshape(-1, 2).T
    groups = connected_components(coo_array((np.ones(len(links)), tuple(ends)), shape=(size, size)), directed=False)[1]
    return np.append(groups, -1)[clusters]


def spanning(links: list[Link], size: int) -> list[Link]:
    """The strongest first, without those that the stronger ones imply."""
    kept: list[Link] = []
    for link in sorted(links, reverse=True):
        groups = joined(np.arange(size), kept)
        kept += [link] * int(groups[link.first] != groups[link.second])
    return kept


def overlaps(features: np.ndarray, clusters: np.ndarray) -> list[Link]:
    """For each two clusters, the least density between them over the lower peak, along Fisher's discriminant.

    It is 1 where there is no valley. Far clusters, between which it is 0, are ranked by their distance.
    """
    links, identity = [], np.eye(features.shape[1])
    for first, second in itertools.combinations(range(clusters.max() + 1), 2):
        parts = features[clusters == first], features[clusters == second]
        centred = np.concatenate([part - part.mean(axis=0) for part in parts])
        cov = centred.T @ centred / len(centred)
        cov += 1e-6 * np.diag(np.diag(cov)) + 1e-300 * identity + (np.diag(cov) == 0) * identity
        axis = np.linalg.solve(cov, parts[1].mean(axis=0) - parts[0].mean(axis=0))
        places = [part @ axis / (np.sqrt(axis @ cov @ axis) or 1.0) for part in parts]
        links.append(Link(dip(*places).floor + 1e-3 / (1 + places[1].mean() - places[0].mean()), first, second))
    return links


def followers(times: np.ndarray, clusters: np.ndarray) -> list[Link]:
    """For each cluster, the one that its spikes most follow, by the share of them that chance cannot explain."""
    trains, links = [times[clusters == index] for index in range(clusters.max() + 1)], []
    for second, train in enumerate(trains):
        options = []
        for first, leader in enumerate(trains):
            if first != second:
                # Cells that a stimulus drives together follow each other alike. Within a burst the order is fixed.
                options.append(Link(_excess(leader, train, times) - _excess(train, leader, times) / 2, first, second))
        links += [max(options)] if options else []
    return [link for link in links if link.strength > 0]


def bursts(train: np.ndarray, times: np.ndarray) -> bool:
    """Whether a fifth of a train's spikes follow one of its own, beyond what a Poisson train would give."""
    gaps = np.diff(train)
    chances = -np.expm1(-np.array(_WINDOWS) * len(train) / max(np.ptp(times), 1e-9))
    return len(gaps) > 0 and _beyond_chance(np.mean(gaps[:, None] < _WINDOWS, axis=0), chances, len(gaps)) > 0.2


def split(features: np.ndarray, count: int, seed: int) -> np.ndarray:
    """`count` clusters by k-means, numbered by size. Too few distinct events leave the last ones empty."""
    if len(np.unique(features, axis=0)) <= count:
        return np.unique(features, axis=0, return_inverse=True)[1].ravel()
    labels = kmeans(features, count, np.random.default_rng(seed), restarts=5)[1]
    return np.argsort(np.argsort(-np.bincount(labels, minlength=count)))[labels]


def _excess(leader: np.ndarray, train: np.ndarray, times: np.ndarray) -> float:
    waits = train - np.append(leader, -np.inf)[np.searchsorted(leader, train) - 1]
    spans = np.diff(leader, append=times[-1])
    chances = np.minimum(spans[:, None], _WINDOWS).sum(axis=0) / max(np.ptp(times), 1e-9)
    return _beyond_chance(np.mean(waits[:, None] < _WINDOWS, axis=0), chances, len(train))


def _beyond_chance(shares: np.ndarray, chances: np.ndarray, count: int) -> float:
    usable = (chances < 0.6) & (
        shares - chances > _SIGNIFICANT * np.sqrt((chances * (1 - chances) + 1 / count) / count)
    )
    return float(np.max((shares - chances)[usable] / (1 - chances[usable]), initial=0.0))
