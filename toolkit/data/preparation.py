"""The gate between a user's arguments and the drivers."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..inference import Program
from ..inference.em.capabilities import MayLackSize
from ..inference.numerics.runtime import NeuropyroWarning, Values, widen
from ..inference.program.padding import NO_PADDING, Padding
from ..models import Model
from ..models.core.named_terms import HasTerms
from .alignment import Labels, aligned
from .categories import coded
from .covariates import filled, served_by
from .runs import cut_at_gaps, unrolled
from .trains import require_unbroken
from .units import standard


def prepare(model: Callable[..., Any], data: Mapping[str, Any] | None) -> tuple[Callable[..., Any], Values]:
    """Check the data against the model, and fill in the model's defaults."""
    return prepare_labelled(model, data)[:2]


def prepare_labelled(
    model: Callable[..., Any], data: Mapping[str, Any] | None, fitted: Labels | None = None
) -> tuple[Callable[..., Any], Values, Labels]:
    """As `prepare`, with the labels that the data had. New data are matched with the labels that were `fitted`."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"model is the class {model.__name__}. Pass an instance, such as {model.__name__}().")
    if not callable(model):
        raise TypeError(f"model must be a neuropyro model or a NumPyro function, but is a {type(model).__name__}.")
    data = {} if data is None else data
    signature = inspect.signature(model)
    names = list(signature.parameters)
    if not isinstance(data, Mapping):
        raise TypeError(f"data must be a mapping with the keys {names}, but is a {type(data).__name__}.")
    try:
        signature.bind(**data)
    except TypeError as error:
        raise TypeError(f"data has the keys {list(data)}, but {name_of(model)} takes {names}: {error}.") from None
    if isinstance(model, HasTerms):
        model, data = coded(model, data)
    data, labels = admit(model, data, fitted)
    if not isinstance(model, Model):
        data, blank = filled(data, served_by(model, data))
        return model, data, dataclasses.replace(labels, blank=blank)
    model, (data, blank) = widen(model), filled(data, model.covariates)
    checked = model.check(data)
    model = model.resolve(checked)
    if isinstance(model, HasTerms):
        sources = {"source": labels.axes["neuron"]} if "neuron" in labels.axes else {}
        labels = dataclasses.replace(labels, axes=labels.axes | sources | model.coordinates(checked))
    return model, checked, dataclasses.replace(labels, blank=blank)


def admit(model: Any, data: Mapping[str, Any], fitted: Labels | None = None) -> tuple[Values, Labels]:
    """The data as plain arrays in seconds and radians, matched by their labels. Some entries may be absent."""
    if not isinstance(model, Model):
        return aligned(data, dt=_width(data), fitted=fitted)
    if isinstance(model, HasTerms):
        dt = _width(model.fields())
        entries, labels = aligned(
            unrolled(coded(model, data)[1], dt), model.axes, dt=dt, fitted=fitted, keep_labels=True
        )
        return cut_at_gaps(entries), labels
    if data.get("times") is not None:
        require_unbroken(data["times"])
    left_out = dict.fromkeys(inspect.signature(model).parameters)
    return aligned(data, lambda given: model.axes(left_out | given), dt=_width(model.fields()), fitted=fitted)


def _width(entries: Mapping[str, Any]) -> float | None:
    """Their `dt`, if it is one number."""
    dt = standard(entries.get("dt"))
    return float(dt) if np.ndim(dt) == 0 and np.asarray(dt).dtype.kind in "iuf" and dt > 0 else None


def unsized(model: Callable[..., Any]) -> bool:
    """Whether a size is left for EM to choose."""
    return isinstance(model, MayLackSize) and not model.has_size


def bind(model: Callable[..., Any], data: Values) -> Program:
    """The program, for inference. One that awaits its size cannot run yet, so its sites are not listed."""
    if unsized(model):
        return Program(model, data)
    program = Program.bind(model, data)
    if params := program.names("param"):
        raise ValueError(
            f"{name_of(model)} has numpyro.param sites {list(params)}, which would stay at their first values. "
            "Give each a prior with numpyro.sample."
        )
    return program


def warn_of_doubts(model: Any, params: Values, data: Values, stacklevel: int = 4) -> None:
    """Pass on what a model finds doubtful about its own result."""
    for message in model.doubts(params, data) if isinstance(model, Model) else ():
        warnings.warn(message, NeuropyroWarning, stacklevel=stacklevel)


def name_of(model: Callable[..., Any]) -> str:
    """What to call a model or function in a message."""
    return getattr(model, "__name__", type(model).__name__)


def check_site_values(name: str, values: Mapping[str, Any], program: Program, padding: Padding = NO_PADDING) -> Values:
    """Values for some latent sites, each broadcast to the shape of its site, and extended over any `padding`."""
    valid, checked = program.names("latent"), {}
    for key, value in values.items():
        if key not in valid:
            raise ValueError(f"{name} has the unknown site {key!r}. The latent sites are: {', '.join(valid)}.")
        site = program.site(key)
        array, shape = np.asarray(value, float), padding.trimmed({key: np.broadcast_to(0, site.shape)})[key].shape
        if not np.isfinite(array).all() or (site.discrete and np.any(array % 1)):
            raise ValueError(f"{name}[{key!r}] must hold finite {'whole ' * site.discrete}numbers.")
        try:
            checked[key] = np.broadcast_to(array, shape).astype(int if site.discrete else float)
        except ValueError:
            raise ValueError(f"{name}[{key!r}] has shape {array.shape}, but the site has {shape}.") from None
    checked = padding.extended(checked)
    if outside := program.outside_support(checked):
        raise ValueError(f"{name}[{outside[0]!r}] lies outside the support of its prior.")
    return checked
