"""Take a second spike out of the snippets that hold two (Sahani 1999, §5.13)."""

import numpy as np

from .conditioning import thinned
from .snippets import interpolate

_STEP = 0.5  # samples between the shifts that are tried
_REACH = 2.0  # samples by which a neighbour may have moved the peak of a snippet's own spike
_PRECISION = 0.2**-2  # of a spike's size about its template's
_GAIN = 25.0  # in χ², which a second spike must explain. Noise alone gives about 15 to the best of so many shifts.
_TIGHT = 1.6  # times the usual misfit, beyond which a cluster is itself one of overlaps
_FEWEST = 25  # snippets for a template
_STARTS = 3
_BATCH = 256


def peeled(snippets: np.ndarray, labels: np.ndarray, whitener: np.ndarray) -> np.ndarray:
    """Snippets (N, L, channels), each with only its own spike.

    The tight ones among the clusters in `labels` (N) give K templates. A snippet that its own cluster fits badly is
    fitted with one template near its place, and another at any shift. If two fit far better than one, the second is
    subtracted and the first is moved to its place. `whitener` makes the noise of a flattened snippet white.
    The cost is O(K L² channels) a snippet.
    """
    length, cleaned, misfits, found = snippets.shape[1], snippets.copy(), np.zeros(len(snippets)), []
    for rows in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        template = np.median(snippets[thinned(rows, 500)], axis=0)
        misfits[rows] = np.sum(((snippets[rows] - template).reshape(len(rows), -1) @ whitener) ** 2, axis=1)
        found += [(template, np.median(misfits[rows]))] * (len(rows) >= _FEWEST)
    usual = np.median(misfits) + 1e-9
    templates = np.array([template for template, misfit in found if misfit < _TIGHT * usual])
    if not len(templates):
        return cleaned
    suspects = np.flatnonzero(misfits > np.quantile(misfits, 0.7))
    shifts = np.arange(-0.6 * length, 0.7 * length).round()[:, None] + np.arange(0, 1, _STEP)
    shifts, owner = np.tile(shifts.ravel(), len(templates)), np.repeat(np.arange(len(templates)), shifts.size)
    atoms = _delayed(templates, owner, shifts, "constant")
    white, near = atoms.reshape(len(atoms), -1) @ whitener, np.flatnonzero(np.abs(shifts) <= _REACH)
    power, gram = np.sum(white**2, axis=1) + _PRECISION, white[near] @ white.T

    for rows in np.array_split(suspects, len(suspects) // _BATCH + 1):
        events = snippets[rows].reshape(len(rows), len(whitener)) @ whitener
        alone, best, first, second, size = _best_pairs(events @ white.T + _PRECISION, power, gram, near, len(templates))
        loudness = np.maximum((np.sum(events**2, axis=1) - best) / usual, 1)  # louder noise gains more by chance
        two = (best - alone > _GAIN * loudness) & (size > 0)
        rest = snippets[rows[two]] - size[two, None, None] * atoms[second[two]]
        cleaned[rows[two]] = _delayed(rest, np.arange(len(rest)), -shifts[first[two]], "edge")
    return cleaned


def _best_pairs(
    fits: np.ndarray, power: np.ndarray, gram: np.ndarray, near: np.ndarray, n_templates: int
) -> tuple[np.ndarray, ...]:
    """By snippet: the fall in χ² from the best atom, and from the best two; those two; and the second's size.

    `fits` (n, atoms) and `power` (atoms) are as in `_paired`. The first is among the atoms `near`, whose products with
    all are `gram`. Each of the two is chosen in turn with the other held, from a few starts.
    """
    each, alone, trials = np.arange(len(fits)), fits[:, near] ** 2 / power[near] - _PRECISION, []
    by_template = alone.reshape(len(fits), n_templates, len(near) // n_templates)
    for start in np.argsort(-by_template.max(axis=2), axis=1).T[:_STARTS]:
        first = start * by_template.shape[2] + by_template[each, start].argmax(axis=1)
        for _ in range(2):
            own = fits[each, near[first]][:, None], power[near[first], None]
            second = _paired(*own, fits, power, gram[first])[0].argmax(axis=1)
            other = fits[each, second][:, None], power[second, None]
            gains, sizes = _paired(fits[:, near], power[near], *other, gram[:, second].T)
            first = gains.argmax(axis=1)
        trials.append((gains[each, first], near[first], second, sizes[each, first]))
    found = [np.array(column) for column in zip(*trials, strict=True)]
    return alone.max(axis=1), *(column[found[0].argmax(axis=0), each] for column in found)


def _paired(*terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fall in χ² from two templates of the best sizes, and the second's size.

    The terms are each one's product with the snippet and with itself, priors included, and then their own product.
    """
    first, first_power, second, second_power, shared = terms
    left = second - shared * (first / first_power)
    size = left / (second_power - shared**2 / first_power)
    return first**2 / first_power + left * np.maximum(size, 0) - 2 * _PRECISION, size


def _delayed(waveforms: np.ndarray, rows: np.ndarray, shifts: np.ndarray, mode: str) -> np.ndarray:
    """Some `rows` of waveforms (n, L, channels), each later by its shift, and padded by NumPy's `mode`."""
    length = waveforms.shape[1]
    trace = np.pad(waveforms, ((0, 0), (length + 4, length + 4), (0, 0)), mode)  # type: ignore[call-overload]
    starts = rows * trace.shape[1] + length + 4 - shifts
    return interpolate(trace.reshape(-1, trace.shape[2]), starts, np.arange(length))
