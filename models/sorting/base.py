"""The fields of a mixture sorter, and the sites that they make. Its kernels need no more of the model than this."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ...inference.numerics.runtime import Values, static
from ..core.fields import Field, shape_of
from ..core.padding import Paddable
from .clusters import Clusters, label_weights

UNIT_SITES = ("proportion", "center", "cov")


class MixtureFields(Paddable):
    """See `MixtureSorter`."""

    n_units: int | None = static(default=None)
    family: str = static(default="student")
    covariance: str = static(default="full")
    outliers: bool = static(default=True)
    noise: bool = static(default=False)
    proportion: Field = None
    center: Field = None
    cov: Field = None
    df: Field = None
    outlier_share: Field = None
    noise_share: Field = None
    bounds: Field = None

    def site_shapes(self, n_features: int) -> dict[str, tuple[int, ...]]:
        """The shape of each continuous site that the switches leave."""
        if self.n_units is None:
            raise ValueError(
                "MixtureSorter needs n_units to run as a program. Give it, or use fit(...).model, where it is chosen."
            )
        rows = (self.n_units, n_features)
        shapes = {"proportion": rows[:1], "center": rows, "cov": rows + rows[1:] * (self.covariance == "full")}
        scalars = dict.fromkeys(("df", "outlier_share", "noise_share"), ())
        return {name: shape for name, shape in (shapes | scalars).items() if self._uses(name)}

    def has_unit_axis(self, name: str) -> bool:
        """Whether a field is given unit by unit."""
        rank = {"proportion": 1, "center": 2, "cov": 3 if self.covariance == "full" else 2}.get(name)
        field = getattr(self, name)
        return field is not None and len(shape_of(field)) == rank

    def clusters(self, params: Values, n_features: int) -> tuple[Clusters, Array]:
        """The components and label weights of a resolved model, at `params` and its fixed fields."""
        values: Any = {
            name: jnp.broadcast_to(params.get(name, getattr(self, name)), shape)
            for name, shape in self.site_shapes(n_features).items()
        }
        clusters = Clusters(values["center"], values.get("cov"), values.get("df"), self.bounds, self.noise)
        return clusters, label_weights(values["proportion"], values.get("outlier_share"), values.get("noise_share"))

    def _uses(self, field: str) -> bool:
        present = {"cov": self.covariance != "identity", "df": self.family == "student", "noise_share": self.noise}
        return (present | dict.fromkeys(("outlier_share", "bounds"), self.outliers)).get(field, True)
