"""All that decoding learns from the data that were fitted."""

from typing import Any, NamedTuple

import numpy as np

from ...inference.forward_backward.grid_walk import GridWalk
from ...inference.numerics.runtime import Values, require_memory
from ...models.glm.model import GLM
from ...models.glm.terms.covariates import Tuning
from .correction import Blurs, Correction, Fold, learnt_correction
from .encoding import Encoding, columns
from .grid import Grid, Steps, runs_of
from .movement import FOLDS, Track, stride_for

_POINTS = {1: (64, 128, 256), 2: (32, 64)}  # along each axis, by the number of axes
_FEWEST_CELLS = 4.0  # that a posterior should span, or else the grid is made finer
_FEWEST_BINS = 50
_MOST_TRIED = 6e6, 30_000  # steps times cells, and steps, on which the correction is learnt
_PIECE = 250  # steps that are tried in a row, if not all are


class Decoder(NamedTuple):
    """The neurons' `encoding` on a `grid`, the covariate's `walk` in steps of `stride` bins, and the `correction`."""

    encoding: Encoding
    grid: Grid
    stride: int
    walk: GridWalk
    correction: Correction
    held_out: dict[str, float]

    def posterior(self, data: Values, speed: float) -> tuple[np.ndarray, Steps]:
        """(S, K) for checked data, and its steps."""
        steps = Steps.of(runs_of(data.get("trial"), len(data["response"])), self.stride / speed)
        count, size = len(steps.starts), len(self.grid.indices)
        require_memory(16.0 * count * size, f"Decoding {count:,} steps on {size:,} cells", "Decode it in parts.")
        table = self.encoding.log_likelihood(self.grid, data, self.encoding.rest(data), steps.of_bin, count)
        marginals = self.walk.marginals(table, steps.starts, self.correction.power)
        return self.correction.posterior(Blurs(self.grid, self.walk), marginals), steps


def learnt_decoder(
    model: GLM, point: Values, data: Values, entry: str, absent: tuple[str, ...], points: int | None
) -> Decoder:
    """From the sites at `point` and the `data` that they were fitted to. See `Encoding.of` and `decode`.

    Tuning curves flatter a decoder on the bins that made them. So each fold is decoded with curves and a walk from the
    other folds. A bin with no response is not read at all: it may be one that the user is holding out.
    """
    seen = ~np.isnan(columns(data["response"])).all(axis=1)
    if seen.sum() < _FEWEST_BINS:
        raise ValueError(
            f"The fit had {seen.sum()} observed bins, too few to learn how {entry} moves. It takes {_FEWEST_BINS}."
        )
    values, runs = np.where(seen[:, None], columns(data[entry]), np.nan), runs_of(data.get("trial"), len(seen))
    fitted = Encoding.of(model, point, data, entry, absent)
    periods = (term.period for term in fitted.curves.terms.values() if isinstance(term, Tuning))
    period, rest = next((period for period in periods if period is not None), None), fitted.rest(data)

    for count in _POINTS[values.shape[1]] if points is None else (points,):
        grid = _grid(values[seen], period, count)
        stride = stride_for(grid.places(values), runs, grid)
        steps = Steps.of(runs, stride)
        track = Track(grid.places(values), steps, grid)
        folds = [track.folds[steps.of_bin] != fold for fold in range(FOLDS)]
        encodings = fitted.refits(model, data, folds + [seen] * bool(absent))
        held = [_held_out(encodings[fold], data, rest, steps, track, fold) for fold in range(FOLDS)]
        correction, scores = learnt_correction(grid, held)
        if np.exp(-scores["log_density"]) >= _FEWEST_CELLS * grid.spacing.prod():
            break
    return Decoder(encodings[-1] if absent else fitted, grid, stride, track.walk(), correction, scores)


def _grid(values: np.ndarray, period: Any, points: int) -> Grid:
    wraps = np.broadcast_to([own is not None for own in np.ravel(period)], values.shape[1])
    return Grid(np.array(Tuning(period, points).measured(values).grid), wraps)


def _held_out(encoding: Encoding, data: Values, rest: np.ndarray, steps: Steps, track: Track, fold: int) -> Fold:
    """Of a long fold, only some evenly spread pieces. Those in which nothing is known are left out."""
    own = np.flatnonzero(track.folds == fold)
    pieces = [piece for piece in np.split(own, range(_PIECE, len(own), _PIECE)) if track.known[piece].any()]
    most = min(_MOST_TRIED[0] / len(track.grid.indices), _MOST_TRIED[1]) / FOLDS
    own = np.concatenate(pieces[:: int(np.ceil(len(pieces) * _PIECE / max(most, _PIECE)))])
    numbers = np.full(len(steps.starts), -1)
    numbers[own] = np.arange(len(own))
    table = encoding.log_likelihood(track.grid, data, rest, numbers[steps.of_bin], len(own))
    return Fold(track.walk(fold), table, steps.starts[own] | (np.diff(own, prepend=-2) > 1), track.places[own])
