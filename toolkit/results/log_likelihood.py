"""The pointwise log likelihood of a long recording, which is computed from the draws whenever a part of it is read."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..inference import Program
from ..inference.mcmc.held_out import terms_at_draws
from ..inference.numerics.runtime import Values, float64, require_memory, to_numpy
from ..inference.program.labels import Label
from ..inference.program.padding import NO_PADDING, Padding

MOST_HELD_BYTES = 2e8
"""A larger table of draws by points is not held in memory."""

_BLOCK_BYTES, _FEWEST_ROWS, _MOST_ROWS = 4e7, 8, 100


class Likelihood:
    """The terms of a program at its draws (chain, draw, ...). It keeps a copy of the data, and the `first` terms."""

    def __init__(
        self, program: Program, labels: tuple[Label, ...], draws: Values, padding: Padding = NO_PADDING
    ) -> None:
        self.program, self.labels, self.padding = to_numpy(program), labels, padding
        self.draws = {name: draws[name] for name in program.names("latent") if name in draws}
        self.chains, self.length = next(iter(self.draws.values())).shape[:2]
        shapes = jax.eval_shape(lambda: self._padded_terms(np.zeros(1, int)))
        self.batch = _rows_at_once(max(term.size for term in shapes.values()))
        self.first = {name: np.array(rows[0]) for name, rows in self._terms(np.zeros(1 + self.batch, int)).items()}

    def batches(self, name: str, rows: np.ndarray) -> Iterator[np.ndarray]:
        """A term, flattened, at some draws. They are numbered with the chains end to end."""
        for start in range(0, len(rows), self.batch):
            own = rows[start : start + self.batch]
            terms = self._terms(np.r_[0, np.resize(own, self.batch)])[name]
            if not np.allclose(terms[0], self.first[name], rtol=1e-6, atol=1e-6, equal_nan=True):
                raise ValueError(
                    f"The log likelihood of {name} is computed when it is read, but the draws or something that the "
                    "function uses have changed since sampling. Sample again."
                )
            yield terms[1 : 1 + len(own)].reshape(len(own), -1)

    def _terms(self, rows: np.ndarray) -> Values:
        return self.padding.trimmed(jax.device_get(self._padded_terms(rows)), 1)

    @float64()
    def _padded_terms(self, rows: np.ndarray) -> Values:
        chosen = {name: draws[np.divmod(rows, self.length)] for name, draws in self.draws.items()}
        return terms_at_draws(self.program, self.padding.extended(chosen, 1), self.labels)

    def variable(self, name: str, first: xr.Variable) -> xr.Variable:
        """A term at every draw, laid out as `first` (1, 1, ...), which lacks the missing points."""
        shape = self.chains, self.length, *first.shape[2:]
        return xr.Variable(first.dims, indexing.LazilyIndexedArray(_Term(self, name, shape)))


class _Term(BackendArray):
    """What xarray reads a lazy variable from."""

    def __init__(self, likelihood: Likelihood, name: str, shape: tuple[int, ...]) -> None:
        self.likelihood, self.name, self.shape, self.dtype = likelihood, name, shape, np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        present = np.flatnonzero(~np.isnan(self.likelihood.first[self.name]))
        rows = _outer(np.arange(math.prod(self.shape[:2])).reshape(self.shape[:2]), picks[:2])
        columns = _outer(present.reshape(self.shape[2:]), picks[2:])
        require_memory(
            8.0 * len(rows) * len(columns),
            f"The log likelihood of {len(columns):,} points at {len(rows):,} draws",
            "neuropyro.compare scores it in parts. Or select fewer draws first.",
        )
        table, start = np.empty((len(rows), len(columns))), 0
        for terms in self.likelihood.batches(self.name, rows):
            table[start : start + len(terms)], start = terms.take(columns, axis=1), start + len(terms)
        return table.reshape([len(pick) for pick in picks if pick.ndim])


def _outer(array: np.ndarray, picks: list[np.ndarray]) -> np.ndarray:
    return array[np.ix_(*map(np.atleast_1d, picks))].ravel()


def _rows_at_once(points: int) -> int:
    return int(np.clip(_BLOCK_BYTES // (8 * max(points, 1)), _FEWEST_ROWS, _MOST_ROWS))


def is_large(group: str, term: xr.DataArray) -> bool:
    """Whether a variable of a saved group is a log likelihood that should not be held in memory."""
    return group.endswith("log_likelihood") and term.nbytes > MOST_HELD_BYTES


def blocks_of(term: xr.DataArray) -> Iterator[tuple[tuple[int, slice], np.ndarray]]:
    """A table (chain, draw, ...), held or not, a few draws at a time: each block's place, and its values."""
    step = _rows_at_once(math.prod(term.shape[2:]))
    for chain in range(term.shape[0]):
        for start in range(0, term.shape[1], step):
            place = chain, slice(start, start + step)
            yield place, term.variable[place].values
