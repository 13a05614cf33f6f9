"""The best two spikes in a window, sought jointly. Greedy search fails where two nearly coincide."""

from typing import NamedTuple

import numpy as np

from .amplitudes import MAX_AMPLITUDE
from .dictionary import Dictionary

_LEADERS = 5  # templates tried as the first spike
_OFFSETS = np.array([-4, -2, 0, 2, 4])  # half samples around its best shift alone, which the second spike biases
_FINALISTS = 3
_NEWTON_STEPS = 3


class Pairs(NamedTuple):
    """Templates, shifts and amplitudes (N, 2); and the log odds (N) of the pair against no spike."""

    template: np.ndarray
    shift: np.ndarray
    amplitude: np.ndarray
    log_odds: np.ndarray


def best_pairs(dictionary: Dictionary, windows: np.ndarray, variance: np.ndarray) -> Pairs:
    """Search a grid for windows (N, ...) in noise of `variance` (N), and refine the best few. Cost: O(N K shifts)."""
    template, shift = _grid_search(dictionary, windows, variance)
    count = template.shape[1]
    pairs = _refined(
        dictionary, windows.repeat(count, axis=0), template.reshape(-1, 2), shift.reshape(-1, 2), variance.repeat(count)
    )
    best = pairs.log_odds.reshape(-1, count).argmax(axis=1) + count * np.arange(len(windows))
    return Pairs(*(field[best] for field in pairs))


def _grid_search(dictionary: Dictionary, windows: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Templates and shifts (N, finalists, 2), with both amplitudes integrated out under a normal prior."""
    n_shifts, rows = len(dictionary.shifts), np.arange(len(windows))[:, None]
    products = windows @ dictionary.atoms.reshape(-1, windows.shape[1]).T
    owner = np.arange(dictionary.size).repeat(n_shifts)
    energy = dictionary.energy.astype(np.float32)[owner]
    alone = products - energy / 2

    by_template = alone.reshape(len(windows), dictionary.size, n_shifts)
    leaders = np.argsort(-by_template.max(axis=2), axis=1)[:, :_LEADERS]
    tops = by_template.argmax(axis=2)[rows, leaders]
    tried = np.clip(tops[..., None] + _OFFSETS, 0, n_shifts - 1)
    first = (leaders[..., None] * n_shifts + tried).reshape(len(rows), -1)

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
    leader, partner = np.divmod(np.argsort(-by_pair, axis=1)[:, :_FINALISTS], dictionary.size)
    offset, place = np.divmod(gain[rows, leader, :, partner].reshape(*leader.shape, -1).argmax(axis=2), n_shifts)
    atoms = np.stack([first[rows, leader * len(_OFFSETS) + offset], partner * n_shifts + place], axis=2)
    return owner[atoms], dictionary.shifts[atoms % n_shifts]


def _refined(
    dictionary: Dictionary, windows: np.ndarray, template: np.ndarray, shift: np.ndarray, variance: np.ndarray
) -> Pairs:
    """Gauss-Newton steps on both amplitudes and both shifts."""
    amplitude = np.ones(shift.shape)
    prior = variance[:, None] / np.maximum(dictionary.law.spread[template], 0.05) ** 2
    damping = np.hstack([prior, np.ones(shift.shape)])[:, None] * np.eye(4)
    for _ in range(_NEWTON_STEPS):
        shapes = dictionary.placed(template, shift)
        slopes = 8 * (dictionary.placed(template, shift + 1 / 8) - shapes)
        basis = np.concatenate([shapes, slopes], axis=1)
        target = (basis @ windows[..., None]).astype(float)
        target[:, :2, 0] += prior
        solution = np.linalg.solve(basis @ basis.transpose(0, 2, 1) + damping, target)[..., 0]
        amplitude = np.clip(solution[:, :2], 0.05, MAX_AMPLITUDE)
        shift = np.clip(shift + np.clip(solution[:, 2:] / amplitude, -1, 1), *dictionary.shifts[[0, -1]])
    fit = (amplitude[:, None].astype(np.float32) @ dictionary.placed(template, shift))[:, 0]
    gain = np.einsum("nd,nd->n", fit, windows - fit / 2, dtype=float)
    log_odds = gain / variance + dictionary.log_prior(template, amplitude, variance[:, None]).sum(axis=1)
    return Pairs(template, shift, amplitude, np.where(template[:, 0] == template[:, 1], -np.inf, log_odds))
