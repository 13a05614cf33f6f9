"""`decode`."""

import threading
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from ...data.alignment import Labels
from ...data.labelled import LabelledArray
from ...data.objects import as_labelled
from ...data.preparation import admit, name_of, prepare, prepare_labelled
from ...inference.numerics.runtime import Values, float64, widen
from ...models.core.fields import check_count, check_number
from ...models.glm.model import GLM
from ...results.fit import contents, labels_of
from ..seeds import derived_seed
from .decoder import Decoder, learnt_decoder
from .result import Decoded

_KEPT = 4  # decoders, so that a loop over ripples or trials learns only once
_decoders: dict[Any, Decoder] = {}
_lock = threading.Lock()


@float64()
def decode(
    result: Any, data: Mapping[str, Any], name: str, *, speed: float = 1.0, points: int | None = None
) -> Decoded:
    """The posterior of one covariate of a fitted `GLM`, such as an angle, a position or a velocity, from the responses.

    The covariate is the hidden state of a Markov chain on a grid, and each bin's posterior uses the responses before
    and after it in its trial.

    Where the covariate goes and how it moves, with its momentum, are learnt from the data that were fitted. So is a
    correction for real neurons being neither independent nor steady, from decoding each fifth of those data with the
    other four. That is learnt once for each result. The cost is linear in the bins and the neurons.

    Args:
        result: A posterior or a `Fit` of a `GLM`, of any family.
        data: The `response`, with the neurons that were fitted and NaN where it is missing, and any `trial`. The
            covariate itself is never read. Other terms read their own, and are averaged over if it is absent.
        name: A `Tuning` or `Linear` term of one or two columns. All the terms that read its covariate are inverted.
        speed: How many times faster the covariate moves than it did in the fit, as in replay or slow-wave sleep.
        points: Of the grid along each axis. By default 64, or 32 for two axes, and more if the posterior is narrow.

    Returns:
        A `Decoded`, with the `mean`, `log_prob(values)` and `contains(values, level)` of each bin.
    """
    model, own, draws = contents(result)
    if not isinstance(model, GLM):
        kind = "a plain function" if model is None else name_of(model)
        raise TypeError(f"decode takes the result of a GLM with named terms, but this is of {kind}.")
    check_number("speed", speed, 0)
    if points is not None:
        check_count("points", points, 4)
    model, own = cast(tuple[GLM, Values], prepare(model, own))
    labels = labels_of(result)
    entry = _covariate(model, own, name)
    new, absent, times = _new_data(model, own, labels, entry, data)

    point = widen({site: np.mean(values, axis=0) for site, values in draws.items()})
    key = derived_seed(0, model, own, point), entry, absent, points
    with _lock:
        decoder = _decoders.pop(key, None)
    decoder = decoder or learnt_decoder(model, point, own, entry, absent, points)
    with _lock:
        _decoders[key] = decoder
        if len(_decoders) > _KEPT:
            del _decoders[next(iter(_decoders))]

    by_step, steps = decoder.posterior(new, speed)
    clock, rows = "data" if times is not None else "rows" if model.dt is None else "dt", np.arange(len(steps.of_bin))
    return Decoded(
        name=entry,
        shape=own[entry].shape[1:],
        columns=labels.axes.get(f"{entry}_column"),
        times=times if times is not None else rows if model.dt is None else (rows + 0.5) * float(model.dt),
        clock=clock,
        held_out=dict(decoder.held_out),
        averaged_over=absent,
        cells=decoder.grid,
        by_step=by_step,
        between=steps.between,
    )


def _covariate(model: GLM, own: Values, name: Any) -> str:
    """The entry that the term `name` reads, if it can be decoded. The entry's own name will do too."""
    entries = {term: each.entry(term) for term, each in model.terms.items()}
    if not isinstance(name, str) or name not in (*entries, *model.covariates):
        raise ValueError(f"decode names {name!r}, but the terms are: {', '.join(entries) or 'none'}.")
    entry = entries.get(name, name)
    if entry == "response":
        raise ValueError(f"The term {name!r} reads the responses themselves, so it has no covariate to decode.")
    if model.categories.get(entry) is not None:
        raise ValueError(f"{entry} holds categories. decode takes an angle, a position, a velocity or the like.")
    if lagged := [term for term, each in model.terms.items() if entries[term] == entry and each.reach]:
        raise ValueError(
            f"The term {lagged[0]!r} filters {entry} over several bins, and decode needs terms that read one bin, such "
            "as Tuning or Linear. To recover a fast stimulus through filters, use StimulusDecoder."
        )
    if own[entry].shape[1:] not in ((), (1,), (2,)):
        raise ValueError(
            f"{entry} has shape {own[entry].shape}, but decode takes one or two columns. Give the others a term of "
            "their own."
        )
    return entry


def _new_data(
    model: GLM, own: Values, labels: Labels, entry: str, data: Any
) -> tuple[Values, tuple[str, ...], np.ndarray | None]:
    """Checked data with zeros for the covariate, the terms that have nothing to read in them, and any clock."""
    if not isinstance(data, Mapping):
        raise TypeError(f"data must be a mapping with the key 'response', but is a {type(data).__name__}.")
    if data.get("response") is None:
        raise ValueError(
            f"data must have a 'response' to decode, but has only: {', '.join(map(str, data)) or 'nothing'}."
        )
    wanted = ("response", "trial", "trials", "past", *model.covariates)
    given = {name: data[name] for name in wanted if name != entry and data.get(name) is not None}
    lacking = {name for name in model.covariates if name != entry and name not in given}
    absent = tuple(
        name
        for name, term in model.terms.items()
        if term.entry(name) != entry and {term.entry(name), term.by} & lacking
    )
    given = admit(model, given, labels)[0]
    if (shape := np.shape(given["response"]))[1:] != (fitted := own["response"].shape)[1:] or not shape:
        raise ValueError(
            f"response has shape {shape}, but the fit had {np.prod(fitted[1:], dtype=int)} neurons, in the shape "
            f"{fitted}. Only its length may differ."
        )
    given[entry] = np.zeros((shape[0], *own[entry].shape[1:]))
    response = as_labelled("response", data["response"])
    times = response.times if isinstance(response, LabelledArray) and response.size == np.prod(shape) else None
    checked = prepare_labelled(model.without(*absent), given)[1]
    return checked, absent, times if times is not None and len(times) == shape[0] else None
