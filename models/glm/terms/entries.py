"""The entries of the data that named terms read: their checks, their categories, and the names of their axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ....inference.numerics.runtime import Values
from ...core.fields import first_position, real_array
from ...priors.base import WeightPrior
from ..observations.base import Family
from .base import Term, Terms, check_categories
from .covariates import Linear

_RESERVED = ("response", "trial", "past", "intercept", "dispersion", "jitter")
_MISTAKEN = {"counts": "response", "spikes": "response", "trials": "trial"}


def checked_terms(terms: Any) -> Terms:
    """Refuse anything but terms, under names that a site can have."""
    if not isinstance(terms, Mapping):
        raise TypeError(f"terms must be a dict such as {{'speed': Linear()}}, but is a {type(terms).__name__}.")
    for name, term in terms.items():
        if not isinstance(term, Term):
            raise TypeError(f"terms[{name!r}] must be a term, such as Linear() or Filter(lags=20), but is {term!r}.")
        if not isinstance(name, str) or not name or "/" in name or name in _RESERVED:
            raise ValueError(f"A term cannot be named {name!r}. Use text with no slash, other than any of {_RESERVED}.")
        if term.of == "response":
            raise ValueError(f"{name} cannot read the response that it predicts. For its past, use History.")
    return Terms(terms)


def read_by(terms: Mapping[str, Term]) -> dict[str, str]:
    """The covariates, each with the name of a term that reads it."""
    read = {entry: name for name, term in terms.items() for entry in (term.entry(name), term.by) if entry}
    return {entry: name for entry, name in read.items() if entry != "response"}


def by_row(terms: Mapping[str, Term]) -> bool:
    """Whether rows that are appended to the data leave every term's design as it was in the others."""
    return all(term.ignores_later_rows for term in terms.values())


def completed(data: Values, neurons: tuple[int, ...] = ()) -> Values:
    """With a response of NaN for the `neurons`, () or (M,), if there is none."""
    given = {name: value for name, value in data.items() if value is not None}
    if not given:
        raise ValueError("data must have a response. To simulate one, give NaN in its shape.")
    if "response" not in given:
        given["response"] = np.full((*np.shape(next(iter(given.values())))[:1], *neurons), np.nan)
    return given


def checked(terms: Mapping[str, Term], family: type[Family], data: Values, neurons: tuple[int, ...]) -> Values:
    """What the terms read, any trials, and the response, by default NaN for the `neurons`. All are float64."""
    read = read_by(terms)
    for entry, name in read.items():
        if data.get(entry) is None:
            raise ValueError(f"The term {name!r} reads {entry!r}, but data has only: {', '.join(data) or 'nothing'}.")
    for wrong, right in _MISTAKEN.items():
        if wrong in data and wrong not in read and right not in data:
            raise ValueError(f"data has {wrong!r}, which no term reads, and has no {right!r}. Rename it.")
    arrays = {name: real_array(name, data[name]) for name in read}
    arrays |= {} if data.get("trial") is None else {"trial": real_array("trial", data["trial"])}
    response = family.check(completed(arrays | {"response": data.get("response")}, neurons)["response"])
    if response.ndim not in (1, 2) or not response.size:
        raise ValueError(f"response must have shape (bins) or (bins, neurons), but has {response.shape}.")
    for name, array in arrays.items():
        if array.shape[:1] != response.shape[:1]:
            hint = " Bins go in rows, so is one transposed?" * bool({*array.shape} & {*response.shape})
            raise ValueError(f"{name} has shape {array.shape}, but response has {len(response):,} bins.{hint}")
        if not np.isfinite(array.sum()):
            raise ValueError(f"{name} must be finite, but is not at {first_position(~np.isfinite(array))}.")
    if data.get("past") is not None:
        arrays["past"] = family.check(data["past"], "past")
        if arrays["past"].shape != response.shape:
            raise ValueError(f"past has shape {arrays['past'].shape}, but response has {response.shape}.")
    arrays["response"], longest = response, len(response)
    if "trial" in arrays:
        check_categories("trial", arrays["trial"], None)
        longest = np.diff(np.flatnonzero(np.r_[True, np.diff(arrays["trial"]) != 0, True])).max()
    for name, term in terms.items():
        _check_term(name, term, arrays, longest)
    return arrays


def _check_term(name: str, term: Term, data: Values, longest: int) -> None:
    entry = term.entry(name)
    term.check(entry, data[entry])
    if term.by is not None:
        check_categories(term.by, data[term.by], term.conditions)
    if term.shape is None:
        if term.reach >= longest:
            stretch = "the longest trial has" if "trial" in data else "the response has"
            raise ValueError(f"The lags of {name} reach back {term.reach:,} bins, but {stretch} only {longest:,}.")
    elif term.reads_response and np.shape(term.fields()["typical"]) not in ((), data[entry].shape[1:]):
        raise ValueError(
            f"response has shape {data[entry].shape}, but the fit had {np.size(term.fields()['typical'])} neurons."
        )
    elif (shape := term.shape_for(name, data)) != term.shape:
        raise ValueError(
            f"{entry} of shape {data[entry].shape} gives {name} the shape {shape}, but it was {term.shape}."
        )


def categories(terms: Mapping[str, Term]) -> dict[str, tuple[Any, ...] | None]:
    """The entries that may hold categories, with those that are known."""
    found = {term.entry(name): term.levels for name, term in terms.items() if isinstance(term, Linear)}
    return found | {term.by: term.conditions or found.get(term.by) for term in terms.values() if term.by}


def with_categories(terms: Mapping[str, Term], levels: Mapping[str, tuple[Any, ...]]) -> Terms:
    """The terms, with the `levels` that each entry of categories has."""
    changed = {}
    for name, term in terms.items():
        if isinstance(term, Linear) and term.entry(name) in levels and term.shape is None:
            term = term._with(levels=levels[term.entry(name)])
        changed[name] = term._with(conditions=levels[term.by]) if term.by and term.by in levels else term
    return Terms(changed)


def axes(terms: Mapping[str, Term], data: Values) -> dict[str, tuple[str, ...]]:
    """Those of each entry."""
    found = {"response": ("bin", "neuron")[: max(np.ndim(data.get("response", 0)), 1)], "trial": ("bin",)}
    found["past"] = found["response"]
    for entry in read_by(terms):
        ndim = np.ndim(data.get(entry, 0))
        found[entry] = ("bin", *([f"{entry}_column"] if ndim == 2 else (f"{entry}_dim_{i}" for i in range(1, ndim))))
    return found


def site_axes(terms: Mapping[str, Term], data: Values) -> dict[str, tuple[str, ...]]:
    """Those of each site of resolved terms."""
    neuron = ("neuron",) * (np.ndim(data.get("response", 0)) == 2)
    found = {"response": ("bin", *neuron), "intercept": neuron, "dispersion": neuron}
    for name, term in terms.items():
        own, shape = tuple(_labels(name, term)), term.shape or ()
        found |= {name: (*neuron, *own), f"{name}_mean": own} if term.pooled else {name: (*neuron, *own)}
        found[f"{name}_unmasked"] = found[name]
        parts = term.prior.free if isinstance(term.prior, WeightPrior) else ("scale",)
        found |= {f"{name}_{part}": () if term.pooled else neuron for part in parts}
        if isinstance(term.prior, WeightPrior):
            for part in term.prior.hidden:
                is_alike = not term.prior.bases(shape) and term.prior.hidden_shape(part, shape) == shape
                found[f"{name}_{part}"] = found[name] if is_alike else neuron
            found[f"{name}_included_probability"] = found[name]
    return found


def coordinates(terms: Mapping[str, Term]) -> dict[str, list[Any]]:
    """The labels along the axes of resolved terms that have any."""
    labels = {axis: own for name, term in terms.items() for axis, own in _labels(name, term).items()}
    return {axis: np.asarray(own).tolist() for axis, own in labels.items() if own is not None}


def _labels(name: str, term: Term) -> dict[str, Any]:
    """Each axis of one neuron's site, with its labels or None. Columns are named after their entry, to share its."""
    found: dict[str, Any] = {} if term.by is None else {f"{term.by}_condition": term.conditions}
    for axis, labels in term.coordinates(ndim := len(term.shape or ()) - len(found)).items():
        is_shared = axis == "column" and ndim == 1 + (term.reach > 0)
        found["source" if axis == "source" else f"{term.entry(name) if is_shared else name}_{axis}"] = labels
    return found
