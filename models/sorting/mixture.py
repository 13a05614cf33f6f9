"""The mixture sorter: each unit is a cluster of spike features."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from ...inference import Program, SizeSearch, Steps
from ...inference.numerics.runtime import Values
from ..core import statistics as curves
from ..core.fields import observe, site
from ..core.panels import Panel
from . import alignment, checks, defaults, em, gibbs, moves, views
from .base import MixtureFields
from .clusters import Cluster, Clusters, label_weights


class MixtureSorter(MixtureFields):
    """A mixture of normal or Student-t clusters (Sahani 1999, §5.8; Shoham et al. 2003).

    The data are `features`, (events, features). An event with any NaN is missing. Labels 0 to K − 1 are
    the units; the outliers and then the noise, where present, follow.

    Args:
        n_units: K. None lets `fit` choose it, as the number of modes in the features' density.
        family: "student" or "normal". The units share one `df`.
        covariance: "full", "diagonal" or "identity".
        outliers: Add a uniform component over `bounds`, for overlapping spikes and artefacts.
        noise: Add a standard normal component at the origin, for whitened events that hold no spike.
        proportion: (K), the units' shares of the events that belong to a unit.
        center: (K, D).
        cov: (K, D, D), or the variances (K, D) if diagonal. For Student clusters it is the scale matrix.
        df: The degrees of freedom.
        outlier_share: The share of all events that are outliers.
        noise_share: The share of the other events that are noise.
        bounds: (2, D), the lowest and highest corner of the outliers' box. Always fixed.

    Cost for N events: O(N K D²) for an EM iteration or a Gibbs sweep, O(N K D) unless full.
    """

    def __call__(self, features: Any) -> Array:
        """The program. Pass `features` as NaN to simulate them."""
        n_events, n_features = np.shape(features)
        model = self.resolve({"features": features})
        shapes = model.site_shapes(n_features)

        proportion = site("proportion", model.proportion, shapes["proportion"])
        center = site("center", model.center, shapes["center"])
        cov = site("cov", model.cov, shapes["cov"]) if self.covariance != "identity" else None
        df = site("df", model.df) if self.family == "student" else None
        outlier_share = site("outlier_share", model.outlier_share) if self.outliers else None
        noise_share = site("noise_share", model.noise_share) if self.noise else None

        clusters = Clusters(center, cov, df, model.bounds, self.noise)
        chances = dist.Categorical(label_weights(proportion, outlier_share, noise_share))
        with numpyro.plate("event", n_events):
            label = numpyro.sample("label", chances.mask(self.real_rows(n_events)))
            return observe("features", Cluster(clusters, label), features)

    @property
    def equations(self) -> tuple[str, ...]:  # type: ignore[override]
        spread = {"full": "cov[k]", "diagonal": "diag(cov[k])", "identity": "I"}[self.covariance]
        law = f"StudentT(df, center[k], {spread})" if self.family == "student" else f"Normal(center[k], {spread})"
        return (
            f"label[n] = k with probability {'∝ ' * (self.outliers or self.noise)}proportion[k]",
            f"features[n] | label[n] = k ~ {law}",
            *(["an outlier (outlier_share) ~ Uniform(bounds)"] if self.outliers else []),
            *(["noise (noise_share) ~ Normal(0, I)"] if self.noise else []),
        )

    defaults: ClassVar = defaults.IN_WORDS
    starts_at_mode: ClassVar = True

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        cov = ("unit", "feature", "other_feature") if self.covariance == "full" else ("unit", "feature")
        events = {"label": ("event",), "features": ("event", "feature")}
        return {"proportion": ("unit",), "center": ("unit", "feature"), "cov": cov} | events

    @property
    def size(self) -> int | None:
        """The number of units."""
        return self.n_units

    @property
    def has_size(self) -> bool:
        return self.n_units is not None

    def label_probabilities(self, params: Values, features: Any) -> np.ndarray:
        """p(label | features) at `params`: (N, K), and a last column for no unit if there is a background."""
        return views.label_probabilities(self, params, features)

    def qq(self, params: Values, features: Any) -> views.QuantileCheck:
        """Shoham's check of fit: squared Mahalanobis distances against their law under the model."""
        return views.quantile_check(self, params, features)

    def validate(self) -> None:
        checks.check_switches(self)

    def check(self, data: Values) -> Values:
        return {"features": checks.check_features(self, data["features"])}

    def resolve(self, data: Values) -> Self:
        return self._with(**defaults.missing_fields(self, data["features"]))

    def padded_observation(self, data: Values) -> str:
        return "features"

    def staged(self, data: Values) -> gibbs.MixtureKernel:
        return gibbs.MixtureKernel.of(self.resolve(data), data["features"])

    def em_steps(self, program: Program, use_prior: bool) -> Steps:
        return em.MixtureSteps.of(program, use_prior)

    def choose_size(self, data: Values, search: SizeSearch, sizes: Any) -> Self:
        """Even with `n_units` given, the units' places are searched for."""
        return search.components(moves.MixtureComponents.of(self, data["features"], search.seed))

    def align(self, draws: Values, data: Values) -> Values:
        return alignment.align_units(self, draws, data["features"])

    def panels(self, params: Values, data: Values) -> list[Panel]:
        return views.panels(self, {n: v for n, v in params.items() if n != "label"}, data["features"])

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        return curves.of_features(sites["features"])
