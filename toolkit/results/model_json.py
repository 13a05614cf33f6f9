"""A model as JSON, so that a saved result can name its priors without pickle. Reading runs no stored code."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from .. import models
from ..inference.numerics.runtime import float64
from ..models import Model
from ..models.core.fields import StructuredPrior, arguments_of, describe
from ..models.core.frozen import Frozen

_NAMESPACES = {
    "distribution": (dist, dist.Distribution),
    "transform": (transforms, transforms.Transform),
}
_CONSTRAINTS = ("real", "real_vector", "positive", "unit_interval", "simplex", "ordered_vector")


class UnsavedPrior(dist.Distribution):
    """Stands for a prior that could not be saved. It prints, but refuses to be used."""

    pytree_aux_fields = ("text",)

    def __init__(self, text: str) -> None:
        self.text = text
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        """Every use of a prior asks for this first."""
        raise ValueError(
            f"The prior {self.text} could not be saved with this result. Put it back with dataclasses.replace."
        )


def model_to_json(model: Model) -> str:
    """The model's class and fields."""
    return json.dumps({"model": type(model).__name__, "fields": {n: _field(v) for n, v in model.fields().items()}})


@float64()
def model_from_json(text: str) -> Model | None:
    """The model, or None if its class or that of a term has not been defined in this process."""
    spec = json.loads(text)
    found = _subclass(Model, spec["model"])
    terms = spec["fields"].get("terms", {}).get("terms", {})
    if not all(_subclass(Frozen, term["prior"]) for term in terms.values()):
        return None
    return found and found(**{name: _decode(value) for name, value in spec["fields"].items()})


def _subclass(base: type, name: str) -> Any:
    """The zoo's class of that name, which may have yet to be imported; or else any that has been defined."""
    own = getattr(models, name) if name in models.__all__ else None
    if isinstance(own, type) and issubclass(own, base):
        return own
    pending = [base]
    while pending:
        subclasses: list[type] = pending.pop().__subclasses__()
        if named := [subclass for subclass in subclasses if subclass.__name__ == name]:
            return named[0]
        pending += subclasses
    return None


def _field(field: Any) -> Any:
    if isinstance(field, Mapping):
        return {"terms": {name: _field(term) for name, term in field.items()}}
    if isinstance(field, Frozen):
        return {"prior": type(field).__name__, "fields": {n: _field(v) for n, v in field.fields().items()}}
    if isinstance(field, StructuredPrior):
        return {"unsaved": repr(field)}
    if not isinstance(field, dist.Distribution):
        return _encode(field)
    try:
        encoded = _encode(field)
        with float64():
            if _encode(_decode(encoded)) == encoded:
                return encoded
    except (TypeError, ValueError, AttributeError, AssertionError):
        pass  # a user's own class, or one whose arguments cannot be read back
    return {"unsaved": field.text if isinstance(field, UnsavedPrior) else describe(field, "").removeprefix("~ ")}


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, constraints.Constraint):
        names = [name for name in _CONSTRAINTS if type(getattr(constraints, name)) is type(value)]
        if not names or value != getattr(constraints, names[0]):
            raise TypeError(f"{value} has no saved form.")
        return {"constraint": names[0]}
    for kind, (module, base) in _NAMESPACES.items():
        if isinstance(value, base):
            if getattr(module, type(value).__name__, None) is not type(value):
                raise TypeError(f"{type(value).__name__} is not NumPyro's own.")
            return {
                kind: type(value).__name__,
                "arguments": {n: _encode(v) for n, v in arguments_of(value).items()},
            }
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{type(value).__name__} has no saved form.")
    return {"array": array.tolist()} if array.ndim else array.item()


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value] if any(isinstance(item, dict) for item in value) else tuple(value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.asarray(value["array"])
    if "unsaved" in value:
        return UnsavedPrior(value["unsaved"])
    if "terms" in value:
        return {name: _decode(term) for name, term in value["terms"].items()}
    if "prior" in value:
        found = _subclass(Frozen, value["prior"])
        return found(**{n: _decode(v) for n, v in value["fields"].items()}) if found else UnsavedPrior(value["prior"])
    if value.get("constraint") in _CONSTRAINTS:
        return getattr(constraints, value["constraint"])
    for kind, (module, base) in _NAMESPACES.items():
        found = getattr(module, value.get(kind, ""), None)
        if isinstance(found, type) and issubclass(found, base):
            return found(**{name: _decode(argument) for name, argument in value["arguments"].items()})
    raise ValueError(f"The saved model holds something unknown: {sorted(value)}.")
