"""One numbering of labels across draws, which undoes label switching."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def matching_orders(labels: np.ndarray, n_units: int) -> np.ndarray:
    """For each row of labels (draw, event), the old unit (draw, K) that becomes each new one.

    Each draw is matched by linear assignment to a reference labelling, so that the most events agree
    (Papastamoulis and Iliopoulos 2010). The reference is the first draw, then the aligned consensus.
    Labels of K and above belong to no unit.
    """
    labels, size = np.minimum(labels, n_units), n_units + 1

    def match(rows: np.ndarray, reference: np.ndarray) -> np.ndarray:
        cells = reference.astype(np.intp) * size
        orders, fewest = np.tile(np.arange(n_units), (len(rows), 1)), np.bincount(reference, minlength=size)[:-1].min()
        # A draw in which every unit keeps most of its events is in order already.
        for index in np.flatnonzero(2 * np.count_nonzero(rows != reference.astype(rows.dtype), axis=1) >= fewest):
            overlaps = np.bincount(cells + rows[index], minlength=size**2).reshape(size, size)
            orders[index] = linear_sum_assignment(overlaps[:-1, :-1], maximize=True)[1]
        return orders

    sample = labels[:: max(len(labels) // 50, 1)]
    numbers = np.pad(np.argsort(match(sample, labels[0]), axis=1), ((0, 0), (0, 1)), constant_values=n_units)
    votes = np.take_along_axis(numbers, sample, axis=1)
    return match(labels, np.argmax([np.sum(votes == unit, axis=0) for unit in range(size)], axis=0))
