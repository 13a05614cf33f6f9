"""What the priors on weights share: their sites, and how their kernels meet a quadratic log likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ...inference import Quadratic
from ...inference.gibbs.slice_sampling import redraw_scalar
from ...inference.numerics.runtime import Values, is_traced
from ...inference.numerics.truncated_normal import log_positive_mass
from ..core.fields import StructuredPrior, check_field, describe, is_prior, shape_of, site
from ..core.frozen import Frozen


class Noise(NamedTuple):
    """A noise level that changes only the precisions and constant of a form, so can move with the weights summed out.

    `n_points` is the number of observations that inform it.
    """

    value: Array
    prior: dist.Distribution
    form: Callable[[Array], Quadratic]
    n_points: Any

    def redrawn(self, key: Array, residual: Array) -> Noise:
        """Given the weights that leave `residual`."""
        return self._replace(
            value=redraw_scalar(key, self.prior, self.value, lambda v: self.form(v).at_residual(residual), 1.0)
        )


class Layout(NamedTuple):
    """What a term knows of its site. A prior takes from it whichever fields of these names it has left as None."""

    axes: tuple[int, ...]  # along which neighbours are alike, counted from the end; any axis of lags comes first
    periodic: tuple[bool, ...] | None = None
    spacing: Any = None  # of a grid, by axis
    centred: bool = False  # whether the intercept stands for the site's mean
    log_basis: bool = False  # whether a filter is expected to slow down and fade with its lag


Bases = dict[int, Any]
"""By axis, counted from the end, a matrix (weights, coefficients). Any other axis has the identity."""


def expand(coefficients: Any, bases: Bases) -> Array:
    """From coefficients to weights, one axis at a time."""
    for axis, basis in bases.items():
        coefficients = (coefficients.swapaxes(axis, -1) @ basis.T).swapaxes(axis, -1)
    return coefficients


def contract(weights: Any, bases: Bases) -> Array:
    """The transpose of `expand`."""
    return expand(weights, {axis: basis.T for axis, basis in bases.items()})


def coefficient_shape(shape: tuple[int, ...], bases: Bases) -> tuple[int, ...]:
    """That of the coefficients of weights of `shape`."""
    return tuple(bases[axis].shape[1] if axis in bases else shape[axis] for axis in range(-len(shape), 0))


def normal_evidence(sd: Any, precision: Array, shift: Array, mean: Any = 0.0) -> Array:
    """log ∫ N(w; mean, sd²) exp(shift · w − precision · w² / 2) dw, elementwise."""
    signal = precision * sd**2
    return ((shift * sd) ** 2 + mean * (2 * shift - precision * mean)) / (2 + 2 * signal) - jnp.log1p(signal) / 2


def folded_evidence(sd: Any, precision: Array, shift: Array) -> Array:
    """As `normal_evidence`, for the positive half of a normal law about zero."""
    left = 1 / (1 + precision * sd**2)
    return log_positive_mass(shift * sd * jnp.sqrt(left)) + jnp.log(4 * left) / 2


class WeightPrior(Frozen, StructuredPrior):
    """A structured prior. Its methods take `parts`: its hyperparameters and hidden sites, by their short names."""

    hyperparameters: ClassVar[dict[str, constraints.Constraint]] = {}
    """The fields that may have priors, and where their values must lie."""
    hidden: ClassVar[tuple[str, ...]] = ()
    per_axis: ClassVar[tuple[str, ...]] = ()
    """The hyperparameters that hold a number for each of the prior's `axes`, where it has several."""
    is_mixture: ClassVar[bool] = True
    """Whether it is other than normal given its hyperparameters alone, so that a fit needs `log_evidence`."""

    def laws(self, parts: Values) -> dict[str, dist.Distribution]:
        """The law of one element of each hidden site, given the hyperparameters."""
        raise NotImplementedError

    def compose(self, parts: Values) -> Array:
        """The weights."""
        raise NotImplementedError

    def resolve(self, shape: tuple[int, ...], size: float = 1.0) -> Self:
        """This prior with its defaults filled in. `size` is that of a weight which alone would explain the data."""
        raise NotImplementedError

    def start(self, shape: tuple[int, ...], size: float, free: bool) -> Values:
        """Parts with few or small weights, from which a chain can grow the rest; or, if `free`, that hold none back."""
        raise NotImplementedError

    def update(self, key: Array, parts: Values, form: Quadratic, noise: Noise | None = None) -> Values:
        """New parts under `form`, and perhaps a new `"noise"`. Only the `movable` hyperparameters change."""
        raise NotImplementedError

    def log_evidence(self, parts: Values, precision: Array, shift: Array) -> Array:
        """log ∫ p(c | hyperparameters) exp(shift · c − precision · c² / 2) dc, for each coefficient or group."""
        raise NotImplementedError

    def inclusions(self, parts: Values, precision: Array, shift: Array) -> Values:
        """The probabilities of any binary parts, under that same factor."""
        return {}

    def along(self, layout: Layout) -> Self:
        """This prior, for the site of a term."""
        unset = {part for part, field in self.fields().items() if field is None}
        return self._with(**{part: value for part, value in layout._asdict().items() if part in unset})

    def probabilities(self, key: Array, parts: Values, form: Quadratic) -> Values:
        """The conditional probabilities of any binary parts."""
        return {}

    def carried(self, parts: Values, form: Quadratic) -> tuple[Values, Any]:
        """As `NonCentred.carried`, for hyperparameters that `parts` has moved from this prior's own."""
        return parts, 0.0

    @property
    def is_normal(self) -> bool:
        """Whether weights = bases (sd · units) for standard normal units, as the next few methods need."""
        return True

    def sd(self, parts: Values) -> Array:
        """It broadcasts against the coefficients."""
        raise NotImplementedError

    def bases(self, shape: tuple[int, ...]) -> Bases:
        """The fixed bases in which the coefficients are independent. `shape` is that of either them or the weights."""
        return {}

    def hidden_shape(self, part: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        """That of a hidden site, for weights of `shape`."""
        return coefficient_shape(shape, self.bases(shape))

    def units(self, parts: Values) -> Array:
        """Shaped as the coefficients."""
        return parts["unit"]

    def with_units(self, parts: Values, units: Array) -> Values:
        """The parts, with other units."""
        return parts | {"unit": units}

    def sample(self, name: str, shape: tuple[int, ...]) -> Array:
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        self.check(name, shape)
        return numpyro.deterministic(name, self.resolve(shape).draw(name, shape))

    def draw(self, name: str, shape: tuple[int, ...], own: int = 0) -> Array:
        """Run the sites of a resolved prior. Each row on the first `own` axes has hyperparameters of its own."""
        parts = self.fields()
        for part in self.free:
            if own:
                rows = site(f"{name}_{part}", parts[part], (*shape[:own], *shape_of(parts[part])))
                parts[part] = self.by_row(part, rows, shape[:own], len(shape))
            else:
                parts[part] = numpyro.sample(f"{name}_{part}", parts[part])
        for part, law in self.laws(parts).items():
            sizes = self.hidden_shape(part, shape)
            with numpyro.plate_stack(f"{name}_dim" if sizes == shape else f"{name}_{part}_dim", sizes):
                parts[part] = numpyro.sample(f"{name}_{part}", law, infer={"hidden": True})
        return self.compose(parts)

    def by_row(self, part: str, rows: Array, leading: tuple[int, ...], ndim: int) -> Array:
        """A hyperparameter's value for each `leading` row, shaped to broadcast against weights of `ndim` axes."""
        is_vector = part in self.per_axis and len(self.fields()["axes"] or ()) > 1
        own = shape_of(self.fields()[part])
        return rows.reshape(*leading, *[1] * (ndim - len(leading) - len(own) + is_vector), *own)

    def at(self, name: str, values: Values) -> Self:
        return self._with(**{part: values.get(f"{name}_{part}", getattr(self, part)) for part in self.free})

    def hidden_sites(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}_{part}" for part in self.hidden)

    @property
    def has_defaults(self) -> bool:
        """Whether `resolve` has anything left to fill in."""
        return any(getattr(self, part) is None and self._uses(part) for part in self.defaults)

    @property
    def free(self) -> tuple[str, ...]:
        """The hyperparameters that have priors."""
        return tuple(part for part in self.hyperparameters if is_prior(getattr(self, part)))

    @property
    def movable(self) -> tuple[str, ...]:
        """Those of them that are single numbers, which `update` moves under any prior. The rest are left to NUTS."""
        return tuple(part for part in self.free if not shape_of(getattr(self, part)))

    @property
    def moved(self) -> tuple[str, ...]:
        """The parts that `update` moves."""
        return (*self.movable, *self.hidden)

    def parts(self, name: str, values: Values) -> Values:
        """Its fixed fields, and those of its sites that are among `values`."""
        names = {f"{name}_{part}": part for part in (*self.hyperparameters, *self.hidden)}
        return self.fields() | {part: values[site] for site, part in names.items() if site in values}

    def sites(self, name: str, parts: Values) -> Values:
        """The sites that `update` moves, by their full names."""
        return {f"{name}_{part}": parts[part] for part in self.moved}

    def validate(self) -> None:
        for part, domain in self.hyperparameters.items():
            field = getattr(self, part)
            check_field(part, field, () if isinstance(field, StructuredPrior | None) else shape_of(field), domain)
        signs = self.fields().get("signs")
        if is_prior(signs) or not (signs is None or is_traced(signs) or np.all(np.abs(signs) == 1)):
            raise ValueError(f"signs must be fixed at 1 (excitatory) or −1 (inhibitory), but {describe(signs, '')}.")

    def check(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse fields that do not broadcast to weights of `shape`."""
        for part, field in self.fields().items():
            found = shape_of(field) if part in (*self.hyperparameters, "signs") and field is not None else ()
            found = () if part in self.per_axis else found
            if len(found) > len(shape) or any(a not in (1, b) for a, b in zip(found[::-1], shape[::-1], strict=False)):
                raise ValueError(
                    f"{part} has shape {found}, which does not fit {name}, of shape {shape}. Give one for each weight, "
                    "or for each position on the last axis."
                )

    def __repr__(self) -> str:
        shown = [
            f"{part}={field!r}" if isinstance(field, str) else f"{part} {describe(field, self.defaults.get(part, ''))}"
            for part, field in self.fields().items()
            if self._uses(part) and (field is not None or part in self.defaults) and part not in Layout._fields
        ]
        return f"{type(self).__name__}({', '.join(shown)})"
