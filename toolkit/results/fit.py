"""What `fit` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data.alignment import Labels
from ..data.preparation import bind, name_of, prepare
from ..inference.em.driver import steps_for
from ..inference.em.standard_errors import information
from ..inference.numerics.runtime import Values, float64
from ..models.core.padding import padded
from .containers import is_posterior
from .posterior import model_and_data, pooled_draws


class StandardErrors(dict[str, np.ndarray]):
    """Standard errors by site, from the observed information.

    Attributes:
        missing_information: By site, the share of each squared error that is due to the hidden variables.
        worst_missing_information: The largest such share in any direction: plain EM's rate of convergence.
    """

    def __init__(self, errors: Values, missing_information: Values, worst_missing_information: float) -> None:
        super().__init__(errors)
        self.missing_information = missing_information
        self.worst_missing_information = worst_missing_information


@dataclasses.dataclass(eq=False, repr=False)
class Fit:
    """A point estimate.

    Attributes:
        model: The model, with its defaults and any chosen size filled in. None if a plain function's fit
            was loaded from a file.
        data: The data it was fitted to.
        params: The estimate of each continuous site.
        latents: Posterior means of the sites that were summed out; probabilities for a label.
        log_likelihood: log p(data | params). It is NaN after Monte Carlo EM, which does not compute it. There,
            `evidence(fit.model.fixed_at(fit.params), fit.data)` estimates it, if the prior is normalised.
        objective: The log likelihood, plus the log prior under MAP, at each iteration of the last climb.
        reason: Why that climb stopped: "converged", "max_iter" or "not_finite".
        method: "map" or "ml".
        search: The moves that led to the last climb: phase transitions, splits, births and removals.
        labels: The names that the data gave their columns, such as `labels.axes["covariate"]` for the weights.
    """

    model: Any
    data: Values
    params: Values
    latents: Values
    log_likelihood: float
    objective: np.ndarray
    reason: str
    method: str
    search: pd.DataFrame
    _errors: StandardErrors | None = None
    labels: Labels = dataclasses.field(default_factory=Labels)

    @property
    def converged(self) -> bool:
        """Whether the objective stopped rising."""
        return self.reason == "converged"

    @float64()
    def stderr(self) -> StandardErrors:
        """Standard errors by site, with the fraction of missing information (Paninski 2009, §11–12).

        Under MAP the prior's curvature counts too. The cost is two gradients for each parameter.
        """
        if self._errors is None:
            model: Callable[..., Any] | None = self.model
            if model is None:
                raise ValueError("This fit was saved without its function, and had no standard errors then.")
            steps = steps_for(bind(*padded(*prepare(model, self.data))[:2]), self.method == "map")
            self._errors = StandardErrors(*information(steps, self.params))
        return self._errors

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}{list(value.shape) or ''}" for name, value in self.params.items())
        height = "" if np.isnan(self.log_likelihood) else f", log likelihood {self.log_likelihood:.2f}"
        return (
            f"Fit of {name_of(self.model) if self.model else 'a function'} by {self.method.upper()}: {self.reason} "
            f"after {len(self.objective)} iterations{height}\n  params: {shapes}"
        )


def labels_of(result: Any) -> Labels:
    """Those of the data that a posterior or a `Fit` came from."""
    return result.labels if isinstance(result, Fit) else Labels.from_attrs(result["posterior"].attrs)


def contents(result: Any) -> tuple[Any, Values, Values]:
    """The model, data and draws (draw, ...) of a posterior, or of a `Fit` as if it were one draw."""
    if isinstance(result, Fit):
        return result.model, result.data, {n: np.asarray(v)[None] for n, v in (result.latents | result.params).items()}
    if not is_posterior(result):
        raise TypeError(f"result must be a posterior or a Fit, but is a {type(result).__name__}.")
    return *model_and_data(result), pooled_draws(result)
