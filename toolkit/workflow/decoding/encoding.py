"""What a GLM says of one covariate: the likelihood of the responses, were it in each cell of a grid."""

import dataclasses
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.polynomial import chebyshev

from ...inference.numerics.runtime import Values, compiled, widen
from ...models.glm.kernels.evidence import STAND_IN
from ...models.glm.kernels.fitting import problem_of
from ...models.glm.kernels.folds import refitted, with_offset
from ...models.glm.model import GLM
from ...models.glm.observations.base import Family
from ...models.glm.terms.base import Terms
from .grid import Grid

_CHUNK = 2**19  # numbers
_WIDEST = 20.0  # gains from its median, at which a curve is cut off


@dataclasses.dataclass(frozen=True, eq=False)
class Encoding:
    """η = curve(covariate) + rest, where the curve is the intercept with every term that reads the covariate.

    Attributes:
        curves: The model with those terms alone.
        others: The model with the terms that make the rest. `History` and `Coupling` are among them.
        point: The value of each site.
        entry, shape: The covariate's name, and the shape of one row of it.
        gain: (M) A large change of each neuron's η.
        level: (M) The mean share of η of any terms that are averaged over, since new data lack their covariates.
    """

    curves: GLM
    others: GLM
    point: Values
    entry: str
    shape: tuple[int, ...]
    gain: np.ndarray
    level: np.ndarray

    @classmethod
    def of(cls, model: GLM, point: Values, data: Values, entry: str, absent: tuple[str, ...]) -> "Encoding":
        """From a fit of `data`, for new data in which the terms `absent` have nothing to read."""
        model = dataclasses.replace(model, jitter=None)
        own = [name for name, term in model.terms.items() if term.entry(name) == entry]
        curves, gain = model.without(*set(model.terms) - set(own)), model.observation.start(data["response"], model.dt)
        seen = ~np.isnan(columns(data["response"])).all(axis=1)
        level = _share(model.without(*set(model.terms) - set(absent)), point, data)[seen].mean(axis=0)
        return cls(
            curves, model.without(*own, *absent), point, entry, data[entry].shape[1:], np.ravel(gain.gain), level
        )

    def rest(self, data: Values) -> np.ndarray:
        """(T, M)."""
        return _share(self.others, self.point, data) + self.level

    def refits(self, model: GLM, data: Values, folds: list[np.ndarray]) -> list["Encoding"]:
        """With the curves fitted to the bins (T) of each of the `folds` alone, from the fit's `model` and `data`."""
        point, curves = self.point, self.curves
        for name, prior in curves.priors(data["response"].shape[1:]).items():
            is_known = STAND_IN.format(name) in point if prior.is_mixture else prior.can_fit
            if prior.is_inferred and not (is_known and prior.scales.keys() <= point.keys()):  # so a normal stands in
                wide = dist.Normal(0.0, 3 * np.sqrt(np.mean(point[name] ** 2)) + 1e-12)
                term = curves.terms[name]._with(prior=wide, pooled=False)
                curves = curves._with(terms=Terms({**curves.terms, name: term}))
        if "intercept" in point:
            curves = curves._with(intercept=dist.Normal(0.0, 5 * float(self.gain.max())))
        problem, rest = problem_of(widen(curves), _read_by(curves, data)), self.rest(data)
        whole = with_offset(problem, _share(model.without(*curves.terms), point, data))
        found = refitted(whole, point, [with_offset(problem, rest, bins).likelihood for bins in folds])
        return [dataclasses.replace(self, point=own) for own in found]

    def log_likelihood(self, grid: Grid, data: Values, rest: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
        """(count, K), summed over the bins of each step and up to a constant, given the step (T) of each bin, or −1.

        A neuron's log likelihood is smooth in the height of its curve, so it is found at a few heights and interpolated
        by a polynomial. For any family the cost is then O(T M) for each height, and one product of matrices.
        """
        labels = sorted({term.by for term in self.curves.terms.values() if term.by})
        conditions, which = np.zeros((1, 0)), np.zeros(len(steps), int)
        if labels:
            conditions, which = np.unique(np.column_stack([data[by] for by in labels]), axis=0, return_inverse=True)
        family, response = self.curves.observation(float(self.curves.dt or 1)), columns(data["response"])
        dispersion = self.curves.value("dispersion", self.point)
        cells = {self.entry: grid.values(grid.indices).reshape(-1, *self.shape)}
        cells["response"] = np.zeros((len(grid.indices), *data["response"].shape[1:]))
        found = np.zeros((count, len(grid.indices)))
        for number, condition in enumerate(conditions):
            held = {by: np.full(len(grid.indices), label) for by, label in zip(labels, condition, strict=True)}
            heights, basis = _interpolation(_share(self.curves, self.point, cells | held, intercept=True), self.gain)
            bins, size = np.flatnonzero((which.ravel() == number) & (steps >= 0)), _CHUNK // heights.size + 16
            for first in range(0, len(bins), size):
                own = bins[first : first + size]
                padded = np.resize(own, size)
                terms = np.asarray(_log_kernels(family, dispersion, response[padded], rest[padded], heights))
                pooled, edges = np.unique(steps[own], return_index=True)
                found[pooled] += np.add.reduceat(terms[: len(own)], edges) @ basis
        return found


def columns(values: np.ndarray) -> np.ndarray:
    """(T) or (T, N) as (T, N)."""
    return values.reshape(len(values), -1)


def _interpolation(curves: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's N heights (N, M) that span the curves (K, M), and the weight (N M, K) of each in each cell."""
    middle = np.median(curves, axis=0)
    curves = np.clip(curves, middle - _WIDEST * gain, middle + _WIDEST * gain)
    middle, half = (curves.max(axis=0) + curves.min(axis=0)) / 2, np.ptp(curves, axis=0) / 2 + 1e-9 * gain
    count = 4 * int(np.ceil(1.25 + 0.35 * np.max(half / gain)))  # which holds a softplus to a part in a thousand
    nodes = chebyshev.chebpts1(count)
    basis = chebyshev.chebvander((curves - middle) / half, count - 1) @ np.linalg.inv(
        chebyshev.chebvander(nodes, count - 1)
    )
    return middle + half * nodes[:, None], basis.T.reshape(-1, len(curves))


def _read_by(model: GLM, data: Values) -> Values:
    return {name: data[name] for name in ("response", "trial", "past", *model.covariates) if name in data}


def _share(model: GLM, point: Values, data: Values, intercept: bool = False) -> np.ndarray:
    """(T, M) That of all the model's terms in η."""
    if not model.terms:
        return np.zeros(columns(data["response"]).shape)
    names = (*model.terms, *["intercept"] * intercept)
    values = {name: point[name] for name in names if name in point}
    return columns(np.asarray(_predictor(widen(model), values, _read_by(model, data), names)))


@compiled("names")
def _predictor(model: GLM, values: Values, data: Values, names: tuple[str, ...]) -> Array:
    return model.predictor(values, data, names)


@compiled()
def _log_kernels(family: Family, dispersion: Any, response: Any, rest: Any, heights: Any) -> Array:
    terms = family.of(family.dt, dispersion).log_kernel(response[:, None], rest[:, None] + heights)
    return terms.reshape(len(response), -1)
