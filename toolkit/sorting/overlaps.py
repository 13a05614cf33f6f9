"""The best two or three spikes in a window, sought jointly. Greedy search fails where they nearly coincide."""

from typing import NamedTuple

import numpy as np

from .amplitudes import MAX_AMPLITUDE
from .dictionary import Dictionary

_LEADERS = 5  # templates tried as the first spike
_OFFSETS = np.array([-4, -2, 0, 2, 4])  # half samples around its best shift alone, which the second spike biases
_NEWTON_STEPS = 3


class Pile(NamedTuple):
    """Templates, shifts and amplitudes (N, spikes); and the log odds (N) of those spikes against none."""

    template: np.ndarray
    shift: np.ndarray
    amplitude: np.ndarray
    log_odds: np.ndarray


def best_pile(dictionary: Dictionary, windows: np.ndarray, variance: np.ndarray, count: int, finalists: int) -> Pile:
    """The best `count` spikes, from 1 to 3, for windows (N, ...) in noise of `variance` (N).

    A grid is searched, and some `finalists` are refined. Cost: O(N K shifts), and 25 times as much for three.
    """
    rows = np.arange(len(windows))[:, None]
    if count == 1:
        shifts, products = dictionary.best_shifts(windows, wide=True)
        log_odds, amplitudes = dictionary.log_odds(products, variance[:, None])
        best = log_odds.argmax(axis=1)[:, None]
        return Pile(best, shifts[rows, best], amplitudes[rows, best], log_odds.max(axis=1))
    products = windows @ dictionary.atoms.reshape(-1, windows.shape[1]).T
    atoms = (_pairs if count == 2 else _triples)(dictionary, products, variance, finalists)[0]
    (template, place), tried = np.divmod(atoms.reshape(-1, count), len(dictionary.shifts)), atoms.shape[1]
    piles = _refined(dictionary, windows.repeat(tried, 0), template, dictionary.shifts[place], variance.repeat(tried))
    chosen = piles.log_odds.reshape(-1, tried).argmax(axis=1) + tried * rows[:, 0]
    return Pile(*(field[chosen] for field in piles))


def _leading(dictionary: Dictionary, products: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each atom's gain alone (N, atoms), the best templates (N, leaders), and the atoms of theirs to try first."""
    n_shifts, rows = len(dictionary.shifts), np.arange(len(products))[:, None]
    alone = products - dictionary.energy.astype(np.float32).repeat(n_shifts) / 2
    by_template = alone.reshape(len(products), dictionary.size, n_shifts)
    leaders = np.argsort(-by_template.max(axis=2), axis=1)[:, :_LEADERS]
    tried = np.clip(by_template.argmax(axis=2)[rows, leaders, None] + _OFFSETS, 0, n_shifts - 1)
    return alone, leaders, (leaders[..., None] * n_shifts + tried).reshape(len(rows), -1)


def _triples(
    dictionary: Dictionary, products: np.ndarray, variance: np.ndarray, finalists: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `_pairs`, by seeking a pair in what each first spike leaves."""
    (alone, _, first), rows = _leading(dictionary, products), np.arange(len(products))[:, None]
    owner = np.arange(dictionary.size).repeat(len(dictionary.shifts))
    left = np.where(owner == owner[first, None], -1e9, products[:, None] - dictionary.gram[first])
    pairs, gain = _pairs(dictionary, left.reshape(first.size, -1), variance.repeat(first.shape[1]), 3)
    atoms = np.column_stack([first.repeat(gain.shape[1]), pairs.reshape(-1, 2)]).reshape(len(rows), -1, 3)
    gain = gain.reshape(len(rows), -1) + alone[rows, first].repeat(gain.shape[1], axis=1)
    best = np.argsort(-gain, axis=1)[:, :finalists]
    return atoms[rows, best], gain[rows, best]


def _pairs(
    dictionary: Dictionary, products: np.ndarray, variance: np.ndarray, finalists: int
) -> tuple[np.ndarray, np.ndarray]:
    """From `products` (N, atoms): atoms (N, finalists, 2) and their gains, with a normal prior on both amplitudes."""
    n_shifts, rows = len(dictionary.shifts), np.arange(len(products))[:, None]
    owner = np.arange(dictionary.size).repeat(n_shifts)
    energy = dictionary.energy.astype(np.float32)[owner]
    alone, leaders, first = _leading(dictionary, products)

    # The grid's coarseness is taken up by a wider prior on the amplitudes.
    precision = (energy + variance[:, None] / np.maximum(dictionary.law.spread, 0.05)[owner] ** 2).astype(np.float32)
    cross, excess = dictionary.gram[first], products - energy
    slope_1, slope_2 = excess[rows, first][..., None] - cross, excess[:, None] - cross
    precision_1, precision_2 = precision[rows, first][..., None], precision[:, None]
    # An amplitude that is free to vanish would let any template pose as the second spike.
    determinant = precision_1 * precision_2 - cross**2 + 1e-6
    move_1 = np.clip((precision_2 * slope_1 - cross * slope_2) / determinant, -0.4, 0.4)
    move_2 = np.clip((slope_2 - cross * move_1) / precision_2, -0.4, 0.4)
    gain = move_1 * (slope_1 - precision_1 * move_1 / 2 - cross * move_2)
    gain += move_2 * (slope_2 - precision_2 * move_2 / 2)
    gain += alone[rows, first][..., None] + alone[:, None] - cross
    gain = gain.reshape(len(rows), leaders.shape[1], len(_OFFSETS), dictionary.size, n_shifts)
    gain[rows, np.arange(leaders.shape[1]), :, leaders] = -np.inf  # a neuron cannot overlap itself

    by_pair = gain.max(axis=2).max(axis=3).reshape(len(rows), -1)
    best = np.argsort(-by_pair, axis=1)[:, :finalists]
    leader, partner = np.divmod(best, dictionary.size)
    offset, place = np.divmod(gain[rows, leader, :, partner].reshape(*leader.shape, -1).argmax(axis=2), n_shifts)
    atoms = np.stack([first[rows, leader * len(_OFFSETS) + offset], partner * n_shifts + place], axis=2)
    return atoms, by_pair[rows, best]


def _refined(
    dictionary: Dictionary, windows: np.ndarray, template: np.ndarray, shift: np.ndarray, variance: np.ndarray
) -> Pile:
    """Gauss-Newton steps on every amplitude and shift."""
    amplitude, count = np.ones(shift.shape), shift.shape[1]
    prior = variance[:, None] / np.maximum(dictionary.law.spread[template], 0.05) ** 2
    damping = np.hstack([prior, np.ones(shift.shape)])[:, None] * np.eye(2 * count)
    for _ in range(_NEWTON_STEPS):
        shapes = dictionary.placed(template, shift)
        slopes = 8 * (dictionary.placed(template, shift + 1 / 8) - shapes)
        basis = np.concatenate([shapes, slopes], axis=1)
        target = (basis @ windows[..., None]).astype(float)
        target[:, :count, 0] += prior
        solution = np.linalg.solve(basis @ basis.transpose(0, 2, 1) + damping, target)[..., 0]
        amplitude = np.clip(solution[:, :count], 0.05, MAX_AMPLITUDE)
        shift = np.clip(shift + np.clip(solution[:, count:] / amplitude, -1, 1), *dictionary.shifts[[0, -1]])
    fit = (amplitude[:, None].astype(np.float32) @ dictionary.placed(template, shift))[:, 0]
    gain = np.einsum("nd,nd->n", fit, windows - fit / 2, dtype=float)
    log_odds = gain / variance + dictionary.log_prior(template, amplitude, variance[:, None]).sum(axis=1)
    distinct = np.diff(np.sort(template), axis=1).all(axis=1)
    return Pile(template, shift, amplitude, np.where(distinct, log_odds, -np.inf))
