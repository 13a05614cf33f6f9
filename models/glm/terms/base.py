"""What every term is: it reads one entry of the data, builds its own design, and has a prior."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ....inference.numerics.runtime import Values, numpy_for, static
from ....inference.program.padding import size_class
from ...core.fields import StructuredPrior, check_field, describe
from ...core.frozen import Frozen
from ...priors.base import Layout, WeightPrior
from ...priors.normal import NormalPrior
from ...priors.ridge import Ridge
from .designs import ByCondition, Dense, Design

_FEW_COLUMNS = 5  # which say too little to learn a scale from
_BLOCK = 2**15  # numbers
_WEAK = 2.5  # e-folds for each sd of a covariate (Gelman et al. 2008)


class Sizes(NamedTuple):
    """What the data say of a term's weights before a fit."""

    unit: Any  # by weight, the size at which it alone would change the predictor by 1
    offset: float = 0.0  # how far the inputs' mean lies from zero, in their sd


class Term(Frozen):
    """A part of the predictor that is linear in its site. To write one, subclass this and define `features`.

    >>> class Harmonics(Term):
    ...     def features(self, x):
    ...         return jnp.stack([jnp.cos(x), jnp.sin(x), jnp.cos(2 * x), jnp.sin(2 * x)], axis=1)

    Attributes:
        prior: Of the site: a distribution, a structured prior, or numbers that fix it. None takes the term's default.
        of: The entry of the data that it reads. By default, that of its own name.
        by: An entry of labels (T). The site then has an axis of conditions, and each bin uses its own condition's.
        pooled: Whether the neurons of a population scatter about a learnt mean, `<name>_mean`, with shared scales.
        conditions: The labels of `by`, in order. By default, those that the fitted data have.
        shape: Of one neuron's site, which is filled in from the fitted data.
    """

    prior: Any = dataclasses.field(default=None, kw_only=True)
    of: str | None = static(default=None, kw_only=True)
    by: str | None = static(default=None, kw_only=True)
    pooled: bool = static(default=False, kw_only=True)
    conditions: tuple[Any, ...] | None = static(default=None, kw_only=True)
    shape: tuple[int, ...] | None = static(default=None, kw_only=True)

    reads_response: ClassVar[bool] = False
    is_causal: ClassVar[bool] = False
    """Whether each row of its design depends on no later row, so that the data may be padded. It is not inherited."""
    default: ClassVar[str] = f"~ Normal(0, {_WEAK} / sd of a column), or Ridge() for over {_FEW_COLUMNS} columns"
    """The default prior, in words."""

    def features(self, x: Any) -> Array:
        """The columns (T, ...) that the site multiplies, from the entry x (T, ...). Write it with `jax.numpy`."""
        raise NotImplementedError(f"{type(self).__name__} must define features(self, x).")

    def design(self, x: Array, ages: Array | None) -> Design:
        """The features as an operator. `ages` are the bins since each trial began, or None for one trial."""
        return Dense(jnp.asarray(self.features(x), float))

    def check(self, name: str, x: np.ndarray) -> None:
        """Refuse an entry that it cannot read."""

    def measured(self, x: np.ndarray) -> Self:
        """With whatever it takes from the fitted rows of its entry fixed, such as a grid, if it is not yet."""
        return self

    def sizes(self, x: np.ndarray) -> Sizes:
        """From those rows, for its default prior."""
        return standardising(np.asarray(self.features(x), float))

    def default_prior(self, shape: tuple[int, ...], unit: Any) -> Any:
        """For one neuron's site of `shape`, whose weights change the predictor much at about `unit`."""
        return Ridge() if self.pooled or math.prod(shape) > _FEW_COLUMNS else dist.Normal(0.0, _WEAK * unit)

    def layout(self, ndim: int) -> Layout:
        """How structured priors should see its own `ndim` axes."""
        return Layout(tuple(range(-ndim, 0)))

    def coordinates(self, ndim: int) -> dict[str, Any]:
        """The name of each of its own `ndim` axes, with the labels along it or None."""
        return {"column": None} if ndim == 1 else {f"axis_{place}": None for place in range(ndim)}

    def mask(self) -> Any:
        """Zero where the site of a population has no effect, or None."""
        return None

    @property
    def reach(self) -> int:
        """Its longest lag, in bins."""
        return 0

    @property
    def ignores_later_rows(self) -> bool:
        """Whether its own class declares that it `is_causal`."""
        return vars(type(self)).get("is_causal", False)

    def entry(self, name: str) -> str:
        """The entry of the data that the term of this name reads."""
        return "response" if self.reads_response else self.of or name

    def bound(self, name: str, data: Values, ages: Array | None) -> Design:
        """Its design for these data, with any conditions."""
        design = self.design(data["past" if self.reads_response and "past" in data else self.entry(name)], ages)
        return design if self.by is None else ByCondition(design, indicators(data[self.by], self.conditions or ()))

    def resolve(self, name: str, data: Values, gain: np.ndarray) -> tuple[Self, float]:
        """With its shape and default prior, for neurons whose predictors change much at `gain`. Add its `offset`."""
        seen = ~np.isnan(data["response"]).reshape(len(data["response"]), -1).all(axis=1)
        x = np.asarray(data[self.entry(name)], float)
        x = x[seen] if seen.any() and not seen.all() else x
        term = self.measured(x)
        if term.by is not None and term.conditions is None:
            term = term._with(conditions=tuple(np.unique(data[term.by]).tolist()))
        shape, (unit, offset) = term.shape_for(name, data), term.sizes(x)
        ndim, usual = len(shape) - (term.by is not None), float(np.exp(np.mean(np.log(gain))))
        unit = unit * np.ones((1,) * len(shape))
        each = unit * (usual if term.pooled else gain.reshape(gain.shape + (1,) * len(shape)))
        prior = term.default_prior(shape, each) if term.prior is None else term.prior
        if term.pooled and not (gain.ndim and isinstance(prior, WeightPrior | Ridge)):
            raise ValueError(
                f"{name} is pooled, which needs a response of shape (bins, neurons) and a prior with a scale to learn, "
                "such as its default, Ridge() or Smoothness()."
            )
        if isinstance(prior, NormalPrior) and not shape:
            raise ValueError(f"{name} is one weight, but {type(prior).__name__} needs an axis of them. Try Ridge().")
        if isinstance(prior, WeightPrior):
            prior = prior.along(term.layout(ndim))
            prior.check(name, shape if term.pooled else (*gain.shape, *shape))
            prior = prior.resolve(shape, usual / float(np.sqrt(np.mean(unit**-2.0))))
        elif isinstance(prior, Ridge):
            prior = prior.resolve(shape, each)
        elif not isinstance(prior, StructuredPrior):
            check_field(f"The prior of {name}", prior, (*gain.shape, *shape), constraints.real)
        return term._with(prior=prior, shape=shape), offset

    def shape_for(self, name: str, data: Values) -> tuple[int, ...]:
        """Of one neuron's site, for these data."""
        read = {entry: data[entry] for entry in (self.entry(name), self.by) if entry}
        if self.ignores_later_rows:  # JAX keeps a trace of each of its functions for every shape
            read = {entry: np.broadcast_to(x[:1], (size_class(len(x)), *np.shape(x)[1:])) for entry, x in read.items()}
        return jax.eval_shape(lambda read: self.bound(name, read, None), read).shape[1:]

    def validate(self) -> None:
        for field in ("of", "by"):
            if not isinstance(value := self.fields()[field], str | None):
                raise TypeError(f"{field} must be the name of an entry of the data, but is a {type(value).__name__}.")
        if self.conditions is not None:
            object.__setattr__(self, "conditions", tuple(np.asarray(self.conditions).tolist()))

    def title(self) -> str:
        """Its class, with the options that a user chose."""
        shown = [field for field in dataclasses.fields(self) if field.metadata.get("static") and field.name != "shape"]
        values = [(field, self.fields()[field.name]) for field in sorted(shown, key=lambda field: bool(field.kw_only))]
        return f"{type(self).__name__}({', '.join(f'{f.name}={v!r}' for f, v in values if v != f.default)})"

    def __repr__(self) -> str:
        return f"{self.title()} {describe(self.prior, self.default)}"


@jax.tree_util.register_pytree_node_class
class Terms(Mapping[str, Term]):
    """Terms by name. Unlike a dict, it cannot be changed, and keeps its order as a pytree."""

    def __init__(self, terms: Any) -> None:
        self._terms = dict(terms)

    def __getitem__(self, name: str) -> Term:
        return self._terms[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    def __repr__(self) -> str:
        return repr(self._terms)

    def tree_flatten(self) -> tuple[tuple[Term, ...], tuple[str, ...]]:
        """The terms, and their names."""
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], terms: Any) -> Terms:
        """The inverse."""
        return cls(zip(names, terms, strict=True))


def indicators(x: Any, levels: tuple[Any, ...]) -> Array:
    """(T, K) whether each bin has each level. Levels of text come as their places among the levels."""
    return (numpy_for(x).reshape(x, (-1, 1)) == _codes(levels)).astype(float)


def check_categories(name: str, x: np.ndarray, levels: tuple[Any, ...] | None) -> None:
    """Refuse anything but one of the `levels` in each bin."""
    if x.ndim != 1:
        raise ValueError(f"{name} must hold one label for each bin, but has shape {x.shape}.")
    if levels is not None and (unseen := ~np.isin(x, _codes(levels))).any():
        raise ValueError(f"{name} has the category {x[unseen][0]:g}, but the fit had only {list(levels)}.")


def _codes(levels: tuple[Any, ...]) -> np.ndarray:
    return np.arange(len(levels)) if any(isinstance(level, str) for level in levels) else np.array(levels, float)


def standardising(columns: np.ndarray) -> Sizes:
    """By the sd of each column, or its size if it is constant."""
    mean, square = _moments(columns)
    variance = np.where(square - mean**2 > 1e-10 * square, square - mean**2, square)
    spread = np.sqrt(np.where(variance > 0, variance, 1.0))
    return Sizes(1 / spread, float(np.linalg.norm(mean / spread)))


def _moments(columns: np.ndarray) -> np.ndarray:
    """The mean and the mean square of each column. Blocks of rows stay in the cache between the two sums."""
    flat = columns.reshape(len(columns), math.prod(columns.shape[1:]))
    sums, count = np.zeros((2, flat.shape[1])), max(_BLOCK // max(flat.shape[1], 1), 1)
    ones = np.ones(count)
    for first in range(0, len(flat), count):
        block = np.ascontiguousarray(flat[first : first + count])  # so that rounding does not depend on the layout
        sums += ones[: len(block)] @ block, ones[: len(block)] @ (block * block)
    return sums.reshape(2, *columns.shape[1:]) / len(flat)
