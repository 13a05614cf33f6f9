"""Which tiles are one neuron, and what its last spike says of the next.

A neuron's spikes shrink, widen and are cut a little early or late, but alike on every channel. So two tiles of one
neuron differ by a change in time that the channels share, and two neurons differ from channel to channel.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..inference.numerics.valley import LEVEL, dip
from . import correlograms, modes
from .snippets import interpolate

# Of a spike's size, the most by which tiles of one neuron differ in shape. More is allowed with more evidence.
_SHRUNK, _ACROSS_A_VALLEY, _ACROSS_A_DIP, _ON_THE_LEVEL, _IN_A_BURST = 0.06, 0.08, 0.14, 0.2, 0.3
_BLURRED = 4.0  # noise sd, within which faint neurons cannot be told apart without a valley
_SMALL, _SMALLEST = 0.75, 0.45  # of a neuron's usual spike. Below the first, the mass of distant neurons may begin.
_FOLLOWS, _MAY_FOLLOW = 0.4, 0.15  # of a tile's spikes, those that follow a larger tile's beyond chance
_TWO = -5.0  # nats for one neuron from two units' times, under which no likeness of shape joins them
_BURSTS = np.array([6e-3, 12e-3, 25e-3, 50e-3])[:, None]  # seconds within which they may follow

_LAGS = np.array([0.0, 2e-3, 6e-3, 12e-3, 25e-3, 60e-3])  # seconds since a unit's last spike, at which its odds change
_PSEUDO_SPIKES = 2.0
_ROUNDS, _SETTLED = 80, 3e-5  # the most, and the mean change in a probability at which they stop
_REFITS = range(3, 25, 3)  # the rounds in which the tiles are fitted again
_STRIDE = 1.5  # the power of each round's correction, since they shrink slowly


class Tile(NamedTuple):
    """Some events' mean waveform (samples, channels) and its whitened form, their features (n, D), and any times."""

    waveform: np.ndarray
    white: np.ndarray
    points: np.ndarray
    times: Any

    @property
    def size(self) -> float:
        """The norm of the whitened waveform."""
        return float(np.linalg.norm(self.white)) + 1e-9


def owners(tiles: list[Tile], whitener: np.ndarray) -> np.ndarray:
    """The unit of each tile, from 0.

    The most alike are joined first. So that no chain of tiles leads from one neuron to another, the heaviest tiles of
    the two units must be alike too.
    """
    misfits = np.array([_misfits(tile, tiles, whitener) for tile in tiles])
    sizes, owner = np.array([tile.size for tile in tiles]), np.arange(len(tiles))
    misfits = np.where(sizes[:, None] >= sizes, misfits, misfits.T)
    weights, timed = sizes * [len(tile.points) for tile in tiles], tiles[0].times is not None
    blind = correlograms.blind_time(np.sort(np.concatenate([tile.times for tile in tiles]))) if timed else 0.0
    alike = (misfits < _IN_A_BURST) | (misfits * np.minimum.outer(sizes, sizes) < _BLURRED)
    pairs = sorted(np.argwhere(np.triu(alike, 1)).tolist(), key=lambda pair: misfits[*pair])
    for pair in pairs * (1 + timed):  # a unit that has grown may have more followers
        large, small = sorted(pair, key=lambda tile: -sizes[tile])
        core, other = (np.argmax(weights * (owner == owner[tile])) for tile in (large, small))
        if core == other or not alike[core, other]:
            continue
        misfit = max(misfits[large, small], misfits[core, other] / 1.25)
        leader = None
        if timed:
            units = (np.flatnonzero(owner == owner[tile]) for tile in (large, small))
            leader, follower = (np.sort(np.concatenate([tiles[k].times for k in unit])) for unit in units)
            if _fire_apart(leader, follower, float(np.linalg.norm(tiles[core].white - tiles[other].white)), blind):
                continue
        if _are_one(tiles[large], tiles[small], misfit, sizes[[core, other]], leader):
            owner[owner == owner[small]] = owner[large]
    return np.unique(owner, return_inverse=True)[1]


def probabilities(joint: np.ndarray, owner: np.ndarray, times: Any, refitted: Any = None) -> np.ndarray:
    """Each event's probabilities (N, K + 1), from the `log_joint` (tiles + 1, N) and the tiles' units, or −1.

    With `times`, in order, each tile's odds depend on how long ago its unit last fired. They are learnt by iterative
    scaling, so a unit is refractory, and likelier to give a small spike in a burst, as far as its own spikes show.
    `refitted` takes the tiles' shares (tiles, N) to a new `joint`, so that the times sharpen the tiles too.
    """
    members = np.eye(owner.max() + 2)[owner].T
    shares = alone = special.softmax(joint, axis=0)
    if times is None:
        return (members @ shares).T
    weights, odds = shares.mean(axis=1, keepdims=True) + 1e-12, np.ones((len(owner), len(_LAGS)))
    bounds, factors = np.searchsorted(times, times - _LAGS[:, None]), np.ones(shares.shape)
    for turn in range(_ROUNDS):
        if refitted and turn in _REFITS:
            alone = special.softmax(refitted(shares[:-1]), axis=0)
            weights = np.r_[shares[:-1].mean(axis=1, keepdims=True) + 1e-12, weights[-1:]]
        priors = weights * factors / (weights.T @ factors)
        for unit, fired in enumerate(members[:-1] @ shares):
            silence = np.r_[0, np.cumsum(np.log1p(1e-9 - np.minimum(fired, 1)))]
            since = -np.diff(np.exp(silence[bounds[0]] - silence[bounds]), axis=0, append=0)  # (lags, N)
            own = np.flatnonzero(owner == unit)
            seen, expected = (odds[own] * ((counts[own] / factors[own]) @ since.T) for counts in (shares, priors))
            odds[own] *= ((seen + _PSEUDO_SPIKES) / (expected + _PSEUDO_SPIKES * odds[own])) ** _STRIDE
            factors[own] = np.maximum(odds[own] @ since, 1e-9)
        before, shares = shares, alone * factors / np.sum(alone * factors, axis=0)
        if np.abs(shares - before).sum() < 2 * _SETTLED * len(times):
            break
    return (members @ shares).T


def _misfits(tile: Tile, others: list[Tile], whitener: np.ndarray) -> np.ndarray:
    """The share of each other's size that is left once this tile's waveform has been filtered and stretched to fit."""
    waveform, length = tile.waveform, len(tile.waveform)
    peak = np.abs(waveform).max(axis=1).argmax()
    places = peak + (np.arange(length) - peak) / np.array([0.85, 1.0, 1.25])[:, None, None] + np.arange(-3, 4)[:, None]
    forms = interpolate(waveform, places.ravel(), np.arange(1)).reshape(-1, waveform.size) @ whitener
    targets = np.array([other.white for other in others]).T
    gram = forms @ forms.T  # with a ridge, or large filters would make something of the waveform's noise
    filters = np.linalg.solve(gram + 1e-3 * tile.size**2 * np.eye(len(gram)), forms @ targets)
    sizes, counts = np.array([(other.size, len(other.points)) for other in others]).T
    noise = max(len(targets) - len(forms), 0) * (1 / counts + (sizes / tile.size) ** 2 / len(tile.points))
    return np.sqrt(np.maximum(np.sum((targets - forms.T @ filters) ** 2, axis=0) - 0.8 * noise, 0)) / sizes


def _fire_apart(first: np.ndarray, second: np.ndarray, distance: float, blind: float) -> bool:
    """Whether two trains share neither a refractory period nor bursts. Their waveforms lie `distance` sd apart."""
    evidence = correlograms.refractory_evidence(first, second, blind)
    evidence += correlograms.burst_evidence(first, second, distance)
    return evidence < _TWO and _following(first, second) < _FOLLOWS


def _are_one(large: Tile, small: Tile, misfit: float, sizes: np.ndarray, leader: Any) -> bool:
    """`sizes` are those of their units' usual spikes, and `leader` is the train of the larger tile's unit, if any."""
    ratio = sizes.min() / sizes.max()
    follows = 0.0 if leader is None else max(_following(train, small.times) for train in (leader, large.times))
    if follows > _FOLLOWS and misfit < (_IN_A_BURST if ratio > _SMALLEST else _ACROSS_A_DIP):
        return True
    if ratio < _SMALLEST:
        return False
    if leader is not None and misfit < _ON_THE_LEVEL and correlograms.take_turns(large.times, small.times):
        return True
    if ratio < _SMALL and misfit > _SHRUNK and follows < _MAY_FOLLOW:
        return False
    step = max(min(len(large.points), len(small.points)) // 1000, 1)
    ones, others = large.points[::step], small.points[::step]
    direction = modes.discriminant(ones, others)
    floor, border = dip(ones @ direction, others @ direction)
    if border is None and floor > 0.3:
        return misfit < (max(_ON_THE_LEVEL, _BLURRED / sizes.max()) if floor > LEVEL else _ACROSS_A_DIP)
    # Only several channels can show that two tiles lie in one place. And with times, a burst would have shown.
    unexplained = leader is not None and follows < _MAY_FOLLOW and small.size < 0.9 * large.size
    return misfit < _ACROSS_A_VALLEY and large.waveform.shape[1] > 2 and not unexplained


def _following(leader: np.ndarray, train: np.ndarray) -> float:
    """The share of a train's spikes that come soon after one of the leader's, less the share that come soon before.

    Neurons that fire together, as in a ripple, do so in either order. Within a burst, the smaller spike is the later.
    """
    padded, places = np.r_[-np.inf, leader, np.inf], np.searchsorted(leader, train)
    after, before = (np.sum(gaps < _BURSTS, axis=1) for gaps in (train - padded[places], padded[places + 1] - train))
    beyond_chance = after - before > 3 * np.sqrt(after + before)
    return float(np.max(beyond_chance * (after - before) / len(train)))
