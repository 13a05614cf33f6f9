"""What cross-validation holds out of a model with a hidden path."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from ...inference import Program
from ...inference.numerics.runtime import Values, compiled, widen
from ..glm.held_out import Bins

_NUMBERS, _DRAWS = 1e7, (16, 200)  # each draw costs two inferences of the path


class HiddenBins(Bins):
    """Responses that are scored together given all the others, with the path summed out.

    One at a time, they would give the path no credit for what neighbours in a held-out trial share.
    """

    def scores(self, program: Program, observed: Values, held: np.ndarray, draws: Values) -> np.ndarray:
        """Each stretch's score is shared equally among its points."""
        model: Any = program.function
        response, present = np.asarray(observed["response"], float), self.present["response"]
        hidden = np.zeros(present.shape, bool)
        hidden[present] = held
        total = max(len(rows) for rows in draws.values())
        count = min(int(np.clip(_NUMBERS / response.size, *_DRAWS)), total)
        terms = []
        for row in np.arange(count) * total // count:
            values = widen({name: rows[row] for name, rows in draws.items() if name != model.path_site})
            both = (
                program.data | {"past": response, "response": y} for y in (response, np.where(hidden, np.nan, response))
            )
            whole, rest = (np.asarray(_log_terms(row, program, values, data)) for data in both)
            terms.append(whole - rest)
        bins, pieces = np.nonzero(hidden)[0], np.cumsum(~np.isnan(terms[0]))
        # What a stretch with nothing held out loses belongs to the last one that has something.
        kept = np.unique(pieces[bins])
        groups = np.maximum(np.searchsorted(kept, pieces, side="right") - 1, 0)
        sums = [np.bincount(groups, np.nan_to_num(own)) for own in terms]
        return ((logsumexp(sums, axis=0) - np.log(count)) / np.bincount(groups[bins]))[groups[bins]]


@compiled()
def _log_terms(seed: Any, program: Program, values: Values, data: Values) -> Array:
    model: Any = program.function
    values = values | {name: site["value"] for name, site in program.trace(values).items() if name in model.terms}
    return model.inferred(values, data).log_terms(jax.random.key(seed))
