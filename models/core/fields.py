"""A field is a site: how numbers and priors enter a program, and how they are checked and printed."""

import datetime
import inspect
from collections.abc import Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from ...inference.numerics.runtime import compiled, is_traced
from ...inference.program.missing import mask_missing
from .fixed_bounds import with_fixed_bounds


class StructuredPrior:
    """A prior that adds sites of its own, named `<field>_<part>`."""

    def sample(self, name: str, shape: tuple[int, ...]) -> Array:
        """Run its sites, inside a NumPyro program. Return the value that they make, recorded as `name`."""
        raise NotImplementedError

    def at(self, name: str, values: dict[str, Any]) -> Any:
        """This prior, with those hyperparameters fixed that `values` has sites for."""
        raise NotImplementedError

    def hidden_sites(self, name: str) -> tuple[str, ...]:
        """Its sites other than hyperparameters."""
        raise NotImplementedError


Field: TypeAlias = ArrayLike | dist.Distribution | None
"""A fixed value, a prior, or None for the default."""

_SAME_MATRIX = ("covariance_matrix", "precision_matrix", "scale_matrix", "rate_matrix")


def is_prior(field: Any) -> bool:
    """Whether a field is a NumPyro distribution, and so one inferred site."""
    return isinstance(field, dist.Distribution)


def site(name: str, field: Any, shape: tuple[int, ...] = ()) -> Array:
    """Bring a field into a program.

    Args:
        name: That of the site, if the field is inferred.
        field: A number or array, which fixes it; a NumPyro distribution, which makes it the site `name`; or a
            structured prior, which adds sites `<name>_<part>`.
        shape: Of the value. A smaller array is broadcast, and a smaller prior is repeated independently.

    Returns:
        Its value, of that shape.
    """
    if isinstance(field, StructuredPrior):
        return field.sample(name, shape)
    if not is_prior(field):
        return jnp.broadcast_to(jnp.asarray(field, float), shape)
    return numpyro.sample(name, expanded(with_fixed_bounds(field), shape))


def expanded(prior: dist.Distribution, shape: tuple[int, ...]) -> dist.Distribution:
    """Independent copies of `prior` that fill one event of `shape`."""
    batch_shape = shape[: len(shape) - prior.event_dim]
    return prior.expand(batch_shape).to_event(len(batch_shape)) if batch_shape else prior


def observe(name: str, law: dist.Distribution, value: Any) -> Array:
    """Observe data in a program.

    Args:
        name: That of the site.
        law: The distribution of the observations.
        value: The observations, in which NaN is missing and is skipped. None, or all NaN, simulates them.

    Returns:
        The value, with any valid number in place of each NaN; or the draw.
    """
    if value is None or (not is_traced(value) and np.isnan(value).all()):
        return numpyro.sample(name, law)
    law, value = mask_missing(law, value)
    return numpyro.sample(name, law, obs=value)


def unwrapped(field: Any) -> Any:
    """A prior without the `expand` and `to_event` around it, to tell its family."""
    while isinstance(field, dist.Independent | dist.ExpandedDistribution):
        field = field.base_dist
    return field


def is_family(field: Any, *families: type) -> bool:
    """Whether a field is a prior of exactly one of `families`. A subclass may have another density."""
    return type(unwrapped(field)) in families


def shape_of(field: Any) -> tuple[int, ...]:
    """The shape of a fixed value, or of one draw from a prior."""
    return tuple(field.shape() if is_prior(field) else np.shape(field))


def typical(prior: dist.Distribution, seed: int = 0) -> np.ndarray:
    """Roughly its median, which unlike its mean always exists. A matrix gets its mean, to stay in the support."""
    draws = np.asarray(_some_draws(prior, seed), float)
    return draws.mean(axis=0) if prior.event_dim > 1 else np.median(draws, axis=0)


@compiled(is_brief=True)
def _some_draws(prior: dist.Distribution, seed: int) -> Array:
    return prior.sample(jax.random.key(seed), (201,))


def validate_field(name: str, field: Any) -> Any:
    """Return a field with lists made arrays, or refuse what is neither a prior nor finite numbers."""
    if field is None or is_prior(field) or isinstance(field, StructuredPrior) or is_traced(field):
        return field
    if hasattr(type(field), "dimensionality") or isinstance(field, datetime.timedelta | np.timedelta64):
        raise TypeError(f"{name} must be a plain number of seconds, hertz or radians, but has a unit: {field!r}.")
    try:
        array = np.asarray(field, dtype=None if isinstance(field, str) else float)
    except (TypeError, ValueError):
        array = np.asarray("")
    if array.dtype.kind != "f":
        raise TypeError(f"{name} must be a number, an array or a NumPyro distribution, but is {field!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array if array.ndim else float(array)


def check_field(
    name: str, field: Any, shape: tuple[int, ...], domain: constraints.Constraint, optional: bool = True
) -> None:
    """Refuse a field that does not broadcast to `shape`, or that can take values outside `domain`."""
    if field is None and not optional:
        raise TypeError(f"{name} must be a number or a NumPyro distribution, but is None.")
    if isinstance(field, StructuredPrior):
        raise TypeError(
            f"{name} must be a number or a NumPyro distribution. {type(field).__name__} is a prior for weights."
        )
    if field is None or is_traced(field):
        return
    found, support = shape_of(field), unwrapped(field).support if is_prior(field) else None
    exact = max(domain.event_dim, field.event_dim if is_prior(field) else 0)
    fits = exact <= len(found) <= len(shape) and all(
        have == need or (have == 1 and axis >= exact)
        for axis, (have, need) in enumerate(zip(found[::-1], shape[::-1], strict=False))
    )
    if not fits:
        raise ValueError(f"{name} has shape {found}, which does not fit the shape {shape} that is needed.")
    if support is None:
        if not np.all(domain(np.asarray(field))):
            raise ValueError(f"{name} must be {_words(domain)}, but is {_numbers(field)}.")
    elif not _within(support, domain):
        raise ValueError(f"{name} must be {_words(domain)}, but its prior {_prior_text(field)} allows other values.")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}.")


def check_number(name: str, value: Any, low: float, high: float = np.inf, *, strict: bool = True) -> float:
    """Refuse anything but a number above `low` (or equal to it, unless `strict`) and below `high`."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a number, but is {value!r}.")
    if not ((value > low if strict else value >= low) and value < high):
        upper = f" and below {high:g}" if np.isfinite(high) else " and finite"
        raise ValueError(f"{name} must be {'above' if strict else 'at least'} {low:g}{upper}, but is {value}.")
    return float(value)


def require_values(*arrays: Any) -> None:
    """Refuse to scale a default prior by arrays that are being traced."""
    if is_traced(arrays):
        raise ValueError(
            "The default priors take their scale from the data, which are abstract here. Give every field, or call "
            "model.resolve(data) first."
        )


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as float64, with masked entries as NaN. Anything but real numbers is refused."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ in length.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but has type {array.dtype}.")
    array = array.astype(np.float64, copy=False)
    return np.where(np.ma.getmaskarray(value), np.nan, array) if np.ma.isMaskedArray(value) else array


def first_position(mask: np.ndarray) -> str:
    """Where the first true entry is, for an error message."""
    return str([int(index) for index in np.unravel_index(np.argmax(mask), mask.shape)])


def arguments_of(prior: Any) -> dict[str, Any]:
    """The constructor arguments of a NumPyro distribution or transform, read back from its attributes."""
    aliases = {"base_distribution": "base_dist"}
    names = list(inspect.signature(type(prior).__init__).parameters)[1:]
    skipped = ("validate_args", *(_SAME_MATRIX if "scale_tril" in names else ()))
    arguments = {name: getattr(prior, aliases.get(name, name), None) for name in names if name not in skipped}
    return {name: value for name, value in arguments.items() if value is not None}


def describe(field: Any, default: str) -> str:
    """A field in words, to follow its name."""
    if field is None:
        return f"{default} (default)"
    if isinstance(field, StructuredPrior):
        return f"~ {field!r}"
    return f"~ {_prior_text(field)}" if is_prior(field) else f"= {_numbers(field)}"


def _prior_text(prior: Any) -> str:
    prior = unwrapped(prior)
    if isinstance(prior, list | tuple):
        return ", ".join(map(_prior_text, prior))
    if not isinstance(prior, dist.Distribution | dist.transforms.Transform):
        return _numbers(prior)
    if type(prior) is dist.TransformedDistribution and [type(t) for t in prior.transforms] == [AffineTransform]:
        shift, factor = _numbers(prior.transforms[0].loc), _numbers(prior.transforms[0].scale)
        return f"{shift} + {'' if factor == '1' else factor + ' × '}{_prior_text(prior.base_dist)}"
    shown = {name: v for name, v in arguments_of(prior).items() if not isinstance(v, constraints.Constraint)}
    return f"{type(prior).__name__}({', '.join(f'{name}={_prior_text(v)}' for name, v in shown.items())})"


def _numbers(value: Any) -> str:
    if is_traced(value) or np.size(value) > 6 or np.asarray(value).dtype.kind not in "biuf":
        return f"<array {'×'.join(map(str, np.shape(value)))}>" if np.ndim(value) else str(value)
    formats: Any = {"float_kind": "{:.4g}".format}
    return " ".join(np.array2string(np.asarray(value), separator=", ", formatter=formats).split())


def _words(domain: constraints.Constraint) -> str:
    names = {
        "_Positive": "positive",
        "_Nonnegative": "zero or more",
        "_Real": "real",
        "_UnitInterval": "between 0 and 1",
        "_Simplex": "non-negative and sum to 1",
        "_PositiveDefinite": "symmetric and positive definite",
    }
    return names.get(type(domain).__name__, str(domain))


def _within(support: constraints.Constraint, domain: constraints.Constraint) -> bool:
    if support.is_discrete:
        return False
    if domain.event_dim:
        return isinstance(support, type(domain)) or (domain.event_dim == 2 and support == constraints.corr_matrix)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support.event_dim and support != constraints.ordered_vector:
        return True  # simplexes and positive vectors
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return bool(
        np.all(np.asarray(low) >= getattr(domain, "lower_bound", -np.inf))
        and np.all(np.asarray(high) <= getattr(domain, "upper_bound", np.inf))
    )
