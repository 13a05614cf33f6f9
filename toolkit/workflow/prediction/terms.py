"""Each named term of a result, in its own units and with its band."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ...inference.numerics.runtime import Values, float64, widen
from ...models import Tuning
from ...models.core.padding import padded
from ...models.glm.terms.tuning_curves import mean_responses
from ...results.fit import Fit, contents, labels_of
from .fit_draws import draws_about

_FEW_DRAWS = 400


@float64()
def term_summaries(result: Any, names: Sequence[str] | None = None, probability: float = 0.95) -> dict[str, xr.Dataset]:
    """See `filters`. By default, of every term that was inferred."""
    model, data, draws = contents(result)
    inferred = [name for name in model.terms if name in draws]
    if unknown := [name for name in names or () if name not in inferred]:
        raise ValueError(f"This result has no inferred term {unknown[0]!r}. It has: {', '.join(inferred) or 'none'}.")
    sites = [name for name in ("intercept", "dispersion", *inferred) if name in draws]
    centre = {name: draws[name].mean(axis=0) for name in sites}
    if isinstance(result, Fit) and inferred:
        draws |= draws_about(result, model)
    draws, levels = {name: draws[name] for name in sites}, [(1 - probability) / 2, (1 + probability) / 2]

    summaries = {}
    for name in inferred if names is None else names:
        ends = np.quantile(draws[name], levels, axis=0)
        if isinstance(result, Fit) and len(draws[name]) < _FEW_DRAWS:  # too few for quantiles: each side is half-normal
            sides = [np.mean(side(draws[name] - centre[name], 0.0) ** 2, axis=0) for side in (np.minimum, np.maximum)]
            ends = centre[name] + np.einsum("i,i...->i...", special.ndtri(levels), np.sqrt(2 * np.array(sides)))
        arrays: Values = {"mean": centre[name], "lower": ends[0], "upper": ends[1]}
        if (mask := model.terms[name].mask()) is not None:  # where a term has no effect, its site is only its prior
            arrays = {key: array * mask for key, array in arrays.items()}
        units = dict.fromkeys(arrays, model.observation.unit)
        if isinstance(model.terms[name], Tuning) and not model.copies:
            (subject, longer, _), (middle, each) = padded(*widen((model, data))), widen((centre, draws))
            at_centre, at_draws, bins = map(np.asarray, mean_responses(subject, name, middle, each, longer))
            is_rate = model.dt is not None and model.observation.support.is_discrete
            curves = (
                at_centre if isinstance(result, Fit) else at_draws.mean(axis=0),
                *np.quantile(at_draws, levels, axis=0),
            )
            for key, curve in zip(("rate", "rate_lower", "rate_upper"), curves, strict=True):
                arrays[key], units[key] = (curve / model.dt, "Hz") if is_rate else (curve, "mean response")
            arrays["occupancy"], units["occupancy"] = (bins, "rows") if model.dt is None else (bins * model.dt, "s")
        coords = _coordinates(model, name, data, labels_of(result).axes, centre[name].shape)
        variables = {key: (tuple(coords), array, {"units": units[key]}) for key, array in arrays.items()}
        summaries[name] = xr.Dataset(variables, coords, {"term": name, "probability": probability})
    return summaries


def _coordinates(model: Any, name: str, data: Values, labels: Values, shape: tuple[int, ...]) -> Values:
    """A term's axes under their short names, with lags in seconds."""
    term, full = model.terms[name], model.site_axes(data)[name]
    short = ["state"] * len(model.copies) + ["neuron"] * (data["response"].ndim - 1)
    short += ["condition"] * (term.by is not None)
    short += list(term.coordinates(len(shape) - len(short)))
    coords = {}
    for axis, long, size in zip(short, full, shape, strict=True):
        values, attrs = np.asarray(labels.get(long, range(size))), {}
        if axis == "lag":
            values, attrs = (values, {"units": "bins"}) if model.dt is None else (values * model.dt, {"units": "s"})
        elif axis in ("grid", "x", "y"):
            attrs = {"long_name": term.entry(name) + f" {axis}" * (axis != "grid")}
            periods = np.array(term.period if isinstance(term, Tuning) else None, float)
            if np.isclose(np.resize(periods, 2)[int(axis == "y")], [np.pi, 2 * np.pi]).any():
                attrs["units"] = "rad"
        coords[axis] = (axis, values, attrs)
    return coords
