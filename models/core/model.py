"""What every model is: a frozen dataclass, a pytree and a NumPyro program."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from ...inference.numerics.runtime import Values
from ...inference.program.kernel import Block, Kernel, Staged
from .fields import StructuredPrior, describe
from .frozen import Frozen
from .panels import Panel
from .statistics import Statistic


class Model(Frozen):
    """Subclass this, declare fields, and write the program as `__call__(self, **data)`.

    Fields declared with `static()` are sizes and switches. Every other field is a site: a number or array fixes
    it, a NumPyro distribution or a structured prior makes it inferred, and None takes the default in `defaults`.

    Only the program is needed. The methods below refine it, and `neuropyro.models.capabilities` lists what else a
    model may offer. `data` are the program's arguments by name, and `params` are values by site.
    """

    equations: ClassVar[tuple[str, ...]] = ()
    """The lines that `print` shows above the priors."""
    dims: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The names of the axes of each site and data array."""
    covariates: ClassVar[Mapping[str, str]] = {}
    """The data that may be NaN in rows where an observation is missing too, each with the name of that observation."""

    def __call__(self, *args: Any, **data: Any) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define its program as __call__.")

    def axes(self, data: Values) -> Mapping[str, tuple[str, ...]]:
        """`dims`, for a model whose data may come in more than one shape."""
        return self.dims

    def check(self, data: Values) -> Values:
        """Return the data as NumPy arrays, or raise an error that names what is wrong with them."""
        return {name: np.asarray(value) if np.ndim(value) else value for name, value in data.items()}

    def resolve(self, data: Values) -> Self:
        """This model with its defaults filled in, those that take their scale from the data too."""
        return self

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        """Exact MCMC updates at inverse temperature `beta`, in the order they run. By default, those of its kernel.

        Leave out a block that is not valid for the priors or for `beta`: its sites then go to NUTS.
        Work done here, outside `draw`, is shared by many sweeps.
        """
        kernel = self.staged(data) if isinstance(self, Staged) else None
        return kernel.blocks(data, beta) if isinstance(kernel, Kernel) else []

    def with_priors(self, **priors: Any) -> Self:
        """This model with other priors, or fixed values, in the fields that are named."""
        sites = [field.name for field in dataclasses.fields(self) if field.init and not field.metadata.get("static")]
        if unknown := [name for name in priors if name not in sites]:
            raise ValueError(f"with_priors names {unknown[0]!r}, but the fields with priors are: {', '.join(sites)}.")
        return dataclasses.replace(self, **priors)

    def fixed_at(self, params: Values) -> Self:
        """This model with some sites held at `params`."""
        held = {
            name: field.at(name, params) if isinstance(field, StructuredPrior) else params.get(name, field)
            for name, field in self.fields().items()
        }
        return self._with(**held)

    def panels(self, params: Values, data: Values) -> list[Panel]:
        """The model's natural figure, at a fit's estimates and latents, or at the posterior means."""
        return []

    def statistics(self, sites: Values, data: Values) -> list[Statistic]:
        """For predictive checks, at a draw whose observed `sites` are real or simulated. By default, generic ones."""
        return []

    def doubts(self, params: Values, data: Values) -> list[str]:
        """Warnings about a result at `params`, each with what to try. Labels come as one draw, or as probabilities."""
        return []

    def _described(self) -> tuple[str, dict[str, str]]:
        fields = [field for field in dataclasses.fields(self) if field.init]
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
