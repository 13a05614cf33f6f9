"""What a fitted mixture sorter says about events: their labels, the check of fit and the figure."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from ...inference import Program
from ...inference.numerics.runtime import Values, compiled, float64, to_numpy, widen
from ..core import panels as kinds
from ..core.fields import real_array, shape_of
from ..core.padding import padded
from .base import MixtureFields
from .em import MixtureSteps

_MAX_SHOWN = 20_000


class QuantileCheck(NamedTuple):
    """Sorted squared Mahalanobis distances, their expected values, and the Kolmogorov-Smirnov test.

    The p-value is too large by a little, since the parameters were fitted to the same events.
    """

    expected: np.ndarray
    observed: np.ndarray
    statistic: float
    pvalue: float


def label_probabilities(model: MixtureFields, params: Values, features: Any) -> np.ndarray:
    """The label probabilities of any events, at one value of the continuous sites."""
    return mean_label_probabilities(model, {name: np.asarray(value)[None] for name, value in params.items()}, features)


@float64()
def mean_label_probabilities(model: MixtureFields, draws: Values, features: Any) -> np.ndarray:
    """The label probabilities of any events, averaged over draws (draw, ...) of the continuous sites."""
    data = {"features": real_array("features", features)}
    found, centers = data["features"].shape, shape_of(draws.get("center", model.center))
    if len(found) != 2 or centers[-1:] not in ((), found[1:]):
        raise ValueError(f"features has shape {found}, but must be (events, features) for centers of {centers[-1:]}.")
    steps = MixtureSteps.of(Program.bind(*padded(model.resolve(data), data)[:2]), use_prior=True)
    count = max((len(value) for value in draws.values()), default=1)
    return to_numpy(_mean_probabilities(steps, widen({name: draws[name] for name in steps.sites}), count))[: found[0]]


@compiled()
def _mean_probabilities(steps: MixtureSteps, draws: Values, count: int) -> Any:
    def at_draw(index: Any) -> Any:
        return steps.latents({name: value[index] for name, value in draws.items()})["label"]

    zeros = jnp.zeros(jax.eval_shape(at_draw, 0).shape)
    return jax.lax.fori_loop(0, count, lambda index, total: total + at_draw(index), zeros) / count


def hard_labels(probabilities: np.ndarray, n_units: int) -> np.ndarray:
    """The most probable unit of each event, and −1 for none."""
    labels = probabilities.argmax(axis=1)
    return np.where(labels < n_units, labels, -1)


@float64()
def quantile_check(model: MixtureFields, params: Values, features: Any) -> QuantileCheck:
    """Compare δ of each event to its unit with χ²(D), or with D·F(D, df) for Student units."""
    events = _present(features)
    labels = hard_labels(label_probabilities(model, params, events), model.n_units or 1)
    _, _, distances = _geometry(model, params, events)
    observed = np.sort(distances[labels[labels >= 0], np.flatnonzero(labels >= 0)])
    if len(observed) == 0:
        raise ValueError("No event belongs to a unit, so there is no fit to check.")
    size, df = events.shape[1], params.get("df", model.df)
    law = stats.chi2(size) if df is None else stats.f(size, float(df), scale=size)
    test = stats.kstest(observed, law.cdf)
    expected = law.ppf((np.arange(len(observed)) + 0.5) / len(observed))
    return QuantileCheck(expected, observed, float(test.statistic), float(test.pvalue))


@float64()
def panels(model: MixtureFields, params: Values, features: np.ndarray) -> list[kinds.Panel]:
    """The clusters in the planes of the first three features, and the Q-Q plot."""
    events = _present(features)
    events = events[:: -(-len(events) // _MAX_SHOWN)]
    labels = hard_labels(label_probabilities(model, params, events), model.n_units or 1)
    centers, covariances, _ = _geometry(model, params, events)
    shown: list[kinds.Panel] = []
    if events.shape[1] == 1:
        shown.append(kinds.Histograms("Clusters", "feature 0", "events", events[:, 0], labels))
    for pair in itertools.combinations(range(min(events.shape[1], 3)), 2):
        axes, names = list(pair), [f"feature {index}" for index in pair]
        planes = covariances[:, axes][:, :, axes]
        shown.append(kinds.Clusters("Clusters", names[0], names[1], events[:, axes], labels, centers[:, axes], planes))
    if (labels >= 0).any():
        check = quantile_check(model, params, events)
        title = f"Check of fit (KS {check.statistic:.3f}, p = {check.pvalue:.2g})"
        shown.append(kinds.Quantiles(title, "expected squared distance", "observed", check.expected, check.observed))
    return shown


def _present(features: Any) -> np.ndarray:
    features = np.asarray(features, float)
    events = features[~np.isnan(features).any(axis=1)]
    if len(events) == 0:
        raise ValueError("Every event is missing, so there is nothing to show.")
    return events


def _geometry(model: MixtureFields, params: Values, events: np.ndarray) -> tuple[np.ndarray, ...]:
    return to_numpy(_measure(*widen((model.resolve({"features": events}), dict(params), events))))


@compiled()
def _measure(model: MixtureFields, params: Values, events: Any) -> tuple[Any, ...]:
    clusters, _ = model.clusters(params, events.shape[1])
    return clusters.center, clusters.matrices(), clusters.distances(events)
