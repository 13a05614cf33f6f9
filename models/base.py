"""What every model is: a frozen dataclass, a pytree and a NumPyro program."""

from __future__ import annotations

import dataclasses
import html
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from ..inference.hooks import Hooks
from ..inference.runtime import Values
from ..inference.steps import static
from .fields import describe, validate_field
from .panels import Panel


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field))
class Model(Hooks):
    """Subclass this, declare fields, and write the program as `__call__(self, **data)`.

    Fields declared with `static()` are sizes and switches. Every other field is a site: a number or
    array fixes it, a NumPyro distribution makes it inferred, and None takes the default in `defaults`.
    """

    equations: ClassVar[tuple[str, ...]] = ()
    defaults: ClassVar[Mapping[str, str]] = {}
    """In words, the default of each field that may be None."""
    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The names of the axes of each site and data array."""
    _derived: ClassVar[Any] = None
    """Sizes that `resolve` has worked out, on which compiled code is specialised."""
    _memo: ClassVar[Any] = None
    """Arrays that `staged` has worked out for these very fields."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        statics = tuple(field.name for field in fields if field.metadata.get("static"))
        leaves = tuple(field.name for field in fields if field.name not in statics)
        constants, children = (*statics, "_derived"), (*leaves, "_memo")
        generated = cls.__init__

        def __init__(self: Model, *args: Any, **kwargs: Any) -> None:
            if unknown := sorted(set(kwargs) - {*statics, *leaves}):
                valid = ", ".join(field.name for field in fields)
                raise TypeError(f"{cls.__name__} has no field {unknown[0]!r}. Its fields are: {valid}.")
            generated(self, *args, **kwargs)
            for name in leaves:
                object.__setattr__(self, name, validate_field(name, getattr(self, name)))
            self.validate()

        def flatten(model: Model) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(model, name) for name in children], tuple(getattr(model, name) for name in constants)

        def unflatten(static_values: tuple[Any, ...], leaf_values: Any) -> Model:
            model = object.__new__(cls)  # JAX passes placeholders that would fail validation
            vars(model).update(zip(constants + children, (*static_values, *leaf_values), strict=True))
            return model

        __init__.__signature__ = inspect.signature(generated)  # type: ignore[attr-defined]
        cls.__init__ = __init__  # type: ignore[method-assign, assignment]
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __call__(self, *args: Any, **data: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define its program as __call__.")

    def validate(self) -> None:
        """Raise if the fields contradict each other."""

    def check(self, data: Values) -> Values:
        """Return the data as NumPy arrays, or raise an error that names what is wrong with them."""
        return {name: np.asarray(value) if np.ndim(value) else value for name, value in data.items()}

    def resolve(self, data: Values) -> Self:
        """This model with its defaults filled in, those that take their scale from the data too."""
        return self

    def forward(self) -> Self:
        """The program that `simulate` runs, where the density is not written in the order of drawing."""
        return self

    @property
    def has_size(self) -> bool:
        """False while a size is left for `fit` to choose."""
        return True

    def align(self, draws: Values, data: Values) -> Values:
        """Undo any symmetry, such as label switching, in draws shaped (draw, ...)."""
        return draws

    def panels(self, params: Values, data: Values) -> list[Panel]:
        """The model's natural figure, at a point estimate of its continuous sites."""
        return []

    def posterior_panels(self, draws: Values, data: Values) -> list[Panel] | None:
        """The same from draws shaped (draw, ...). None leaves it to `panels` at their mean."""
        return None

    def doubts(self, params: Values, data: Values) -> list[str]:
        """Warnings about a result at `params`, each with what to try. Labels come as one draw, or as probabilities."""
        return []

    def fields(self) -> Values:
        """Every field by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _with(self, **changes: Any) -> Self:
        """A copy with other fields, unchecked, so that it works on traced values too."""
        model = object.__new__(type(self))
        vars(model).update(self.fields() | {"_derived": self._derived} | changes)
        return model

    def _uses(self, field: str) -> bool:
        """Whether a site exists under the model's switches."""
        return True

    def _described(self) -> tuple[str, dict[str, str]]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        switches = [f"{f.name}={getattr(self, f.name)!r}" for f in fields if f.metadata.get("static")]
        sites = {
            f.name: describe(getattr(self, f.name), self.defaults.get(f.name, "none"))
            for f in fields
            if not f.metadata.get("static") and self._uses(f.name)
        }
        return f"{type(self).__name__}({', '.join(switches)})", sites

    def __repr__(self) -> str:
        title, sites = self._described()
        return "\n  ".join([title, *self.equations, *(f"{name} {text}" for name, text in sites.items())])

    def _repr_html_(self) -> str:
        title, sites = self._described()
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th><td style='text-align:left'>{html.escape(text)}</td></tr>"
            for name, text in sites.items()
        )
        equations = html.escape("\n".join(self.equations))
        return f"<div><b>{html.escape(title)}</b><pre>{equations}</pre><table>{rows}</table></div>"
