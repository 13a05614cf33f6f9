"""Linear regression under any prior on its weights."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ...inference.numerics.runtime import Values
from ..core.fields import (
    Field,
    StructuredPrior,
    check_field,
    first_position,
    is_prior,
    observe,
    real_array,
    require_values,
    site,
)
from ..core.padding import Paddable
from ..core.panels import Panel
from ..priors.base import WeightPrior
from ..priors.blocks import WEIGHT_SITES
from ..priors.shrinkage import Horseshoe
from . import views
from .base import WeightedModel, lacks_defaults, scale_of
from .gibbs import RegressionKernel, Rows


class SparseRegression(WeightedModel, Paddable):
    """response[i] ~ N(intercept + design[i] · weights, noise²).

    The data are `design` (n, p) and `response` (n). Predictors are used as they are, so put them on one
    scale if one prior should suit them all.

    Attributes:
        weights: `Horseshoe()` by default. It, `BayesianLasso`, `SpikeAndSlab` and `Normal` have exact kernels.
        noise: The sd of a response.
        intercept: 0.0 drops it. Under a normal prior it is summed out while the weights move.

    >>> import neuropyro
    >>> from neuropyro.models import SpikeAndSlab
    >>> model = SparseRegression(SpikeAndSlab(0.5, 1.0), noise=1.0, intercept=0.0)
    >>> posterior = neuropyro.sample(model, {"design": [[1.0, 1.0]], "response": [3.0]}, progress=False)
    >>> posterior["posterior"]["weights_included_probability"].values.mean(axis=(0, 1)).round(1)
    array([0.7, 0.7])
    """

    weights: Field | StructuredPrior = None
    noise: Field = None
    intercept: Field = None

    equations: ClassVar = ("response[i] ~ Normal(intercept + design[i] · weights, noise)",)
    defaults: ClassVar = {
        "weights": "~ Horseshoe()",
        "noise": "~ Gamma(2, 2 / the sd of the response)",
        "intercept": "~ Normal about the mean response, 2.5 times as wide as the data allow",
    }
    covariates: ClassVar = {"design": "response"}
    dims: ClassVar = {"design": ("point", "predictor"), "response": ("point",)} | {
        f"weights{ending}": ("predictor",) for ending in WEIGHT_SITES
    }

    def __call__(self, design: Any, response: Any = None) -> None:
        model = self.resolve({"design": design, "response": response})
        weights = site("weights", model.weights, jnp.shape(design)[1:])
        noise, intercept = site("noise", model.noise), site("intercept", model.intercept)
        with numpyro.plate("point", len(design)):
            observe("response", dist.Normal(intercept + design @ weights, noise), response)

    def validate(self) -> None:
        check_field("noise", self.noise, (), constraints.positive)
        check_field("intercept", self.intercept, (), constraints.real)

    def check(self, data: Values) -> Values:
        design = real_array("design", data["design"])
        if design.ndim != 2 or not design.size:
            raise ValueError(f"design must have shape (points, predictors), with some of each, but has {design.shape}.")
        if not np.isfinite(design).all():
            raise ValueError(f"design must be finite, but is not at {first_position(~np.isfinite(design))}.")
        response = data.get("response")
        response = np.full(len(design), np.nan) if response is None else real_array("response", response)
        if response.shape != design.shape[:1]:
            raise ValueError(
                f"response must have shape ({len(design)},), as design has rows, but has {response.shape}."
            )
        if np.isinf(response).any():
            raise ValueError(f"response is infinite at {first_position(np.isinf(response))}. NaN marks a missing one.")
        checked = {"design": design, "response": response}
        self.check_weights(checked)
        return checked

    def resolve(self, data: Values) -> Self:
        if not (self.noise is None or self.intercept is None or lacks_defaults(self.weights)):
            return self
        weights = Horseshoe() if self.weights is None else self.weights
        guess, shape = self.guess(data), self.shape(data)
        return self._with(
            weights=weights.resolve(shape, guess["size"]) if isinstance(weights, WeightPrior) else weights,
            noise=dist.Gamma(2.0, 2 / guess["noise"]) if self.noise is None else self.noise,
            intercept=dist.Normal(guess["intercept"], self._intercept_sd(data))
            if self.intercept is None
            else self.intercept,
        )

    def padded_observation(self, data: Values) -> str | None:
        """With no more points than predictors, every added row would make each sweep dearer."""
        return "response" if len(data["design"]) > data["design"].shape[1] else None

    def shape(self, data: Values) -> tuple[int, ...]:
        return tuple(np.shape(data["design"])[1:])

    def guess(self, data: Values) -> Values:
        design, response = self._observed(data)
        if not len(response):
            return {"size": 1.0, "noise": 1.0, "intercept": 0.0}
        if self.intercept is None or is_prior(self.intercept):
            centre, design = response.mean(), design - design[0] - (design - design[0]).mean(axis=0)
        else:
            centre = self.intercept
        noise = scale_of(response - centre if np.ptp(response) else response)
        return {"size": noise / scale_of(design), "noise": noise, "intercept": float(centre)}

    def staged(self, data: Values) -> RegressionKernel:
        return RegressionKernel(self, Rows.of(data["design"], data.get("response")))

    def posterior_panels(self, draws: Values, data: Values) -> list[Panel]:
        draws = self.with_weights(draws, data)
        fitted = data["design"] @ draws["weights"].mean(axis=0) + np.mean(self.value("intercept", draws))
        return views.regression_panels(draws, fitted, data["response"])

    def _observed(self, data: Values) -> tuple[np.ndarray, np.ndarray]:
        require_values(data)
        design = np.asarray(data["design"], float)
        response = np.full(len(design), np.nan) if data.get("response") is None else np.asarray(data["response"], float)
        design, response = design[: self.length], response[: self.length]
        seen = ~np.isnan(response)
        return (design, response) if seen.all() else (design[seen], response[seen])

    def _intercept_sd(self, data: Values) -> float:
        """Predictors far from zero put the intercept far from the mean response."""
        guess, (design, _) = self.guess(data), self._observed(data)
        offset = np.linalg.norm(design.mean(axis=0)) if len(design) else 0.0
        return 2.5 * float(np.hypot(guess["noise"], guess["size"] * offset))
