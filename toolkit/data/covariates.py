"""Covariates that are missing where the observation is missing too, as when tracking is lost."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpyro import handlers

from ..inference import Program
from ..inference.numerics.runtime import Values
from ..models.core.fields import first_position


def filled(data: Values, served: Mapping[str, str]) -> tuple[Values, list[int]]:
    """The data with each incomplete row of a covariate replaced by the last whole one, and the numbers of those rows.

    No likelihood reads them, but NaN would spoil its gradient all the same.

    Args:
        served: The observation that each covariate serves. It must be missing in all those rows.
    """
    data, blank = dict(data), set[int]()
    for name, observation in served.items():
        if not (holes := _holes(data.get(name))).any():
            continue
        rows = np.asarray(_by_row(holes).any(axis=1))
        if data.get(observation) is not None:
            if len(missing := _holes(data[observation])) != len(rows):
                continue  # the model's own check names that
            if (seen := rows & ~_by_row(missing).all(axis=1)).any():
                along_rows = (-1, *[1] * (holes.ndim - 1))
                raise ValueError(
                    f"{name} must be finite, but is not at {first_position(holes & seen.reshape(along_rows))}, where "
                    f"{observation} is observed. To leave such rows out, make {observation} NaN there, with np.where."
                )
        if rows.all():
            raise ValueError(f"{name} must be finite, but has NaN in every row.")
        sources = np.maximum.accumulate(np.where(rows, np.argmin(rows), np.arange(len(rows))))
        data[name] = np.asarray(data[name])[np.where(rows, sources, np.arange(len(rows)))]
        blank.update(np.flatnonzero(rows).tolist())
    return data, sorted(blank)


def blanked(values: Any, rows: list[int], axis: int = 0) -> np.ndarray:
    """What was computed from filled covariates, with NaN in the `rows` that were filled."""
    if not rows or np.ndim(values) <= axis or np.shape(values)[axis] <= max(rows):
        return values
    values = np.array(values, float)
    np.moveaxis(values, axis, 0)[rows] = np.nan
    return values


def served_by(function: Callable[..., Any], data: Values) -> dict[str, str]:
    """For a plain function, the arguments whose NaN all lie in rows where what it observes is missing.

    Any other NaN is left to the function, which may impute it.
    """
    holes = {name: _by_row(found) for name, value in data.items() if (found := _holes(value)).any()}
    if len(holes) < 2:
        return {}
    observed = _observed(function, data | {name: np.nan_to_num(data[name]) for name in holes})
    served = {}
    for name in holes.keys() - observed:
        alike = [other for other in observed if np.shape(data[other])[:1] == (len(holes[name]),)]
        if alike and all(other in holes and holes[other][holes[name].any(axis=1)].all() for other in alike):
            served[name] = alike[0]
    return served


def _observed(function: Callable[..., Any], data: Values) -> list[str]:
    """The arguments that are the values of observed sites."""
    found: list[str] = []

    def watched(**given: Any) -> None:
        def note(site: dict[str, Any]) -> None:
            found.extend(name for name, value in given.items() if site.get("is_observed") and value is site["value"])

        handlers.substitute(function, substitute_fn=note)(**given)

    Program.bind(watched, data)
    return found


def _holes(value: Any) -> np.ndarray:
    """Where it is NaN. What is no array of numbers has none."""
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        array = np.zeros(0)
    if array.dtype.kind != "f" or not array.ndim or not np.isnan(np.einsum(array, range(array.ndim), ())):
        return np.zeros(array.shape[:1], bool)
    return np.isnan(array)


def _by_row(flags: np.ndarray) -> np.ndarray:
    return flags.reshape(len(flags), -1)
