"""From features to unit probabilities, through the mixture's posterior."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..containers import from_groups, to_groups
from ..diagnostics import summary
from ..inference.runtime import NeuropyroWarning, float64
from ..models import MixtureSorter
from ..models.sorting.defaults import covariance_prior
from ..models.sorting.views import hard_labels, mean_label_probabilities
from ..sampling import sample_whole
from ..verbs import fit
from .features import Features

MAX_POSTERIOR_EVENTS = 20_000
MIN_EVENTS = 10
_CHAINS, _DRAWS, _WARMUP, _THIN = 4, 250, 200, 2
_AVERAGED_DRAWS = 200


class Clustering(NamedTuple):
    """Probabilities (N, K + 1), with no unit last, and the posterior behind them."""

    probabilities: np.ndarray
    posterior: Any


def no_units(n_events: int) -> Clustering:
    """Every event belongs to no unit."""
    return Clustering(np.ones((n_events, 1)), None)


@float64()
def cluster(
    features: Features,
    size_of: Callable[[np.ndarray], float],
    model: MixtureSorter,
    seed: int,
    progress: bool,
) -> Clustering:
    """Fit `model`, sample it, and average each event's label probabilities over the draws.

    `size_of(members)` is the size of a set of events' template, or 0 if it is no spike. Units are numbered
    by it. When their number is being chosen, one of size 0 is dropped, and its events join no unit.
    """
    rows = np.flatnonzero(~features.rejected)
    if len(rows) > MAX_POSTERIOR_EVENTS:
        rows = np.sort(np.random.default_rng(seed).choice(rows, MAX_POSTERIOR_EVENTS, replace=False))
    data, size = {"features": features.values[rows]}, features.values.shape[1]
    if model.cov is None and model.covariance != "identity":  # a unit is about as wide as the noise
        model = dataclasses.replace(model, cov=covariance_prior(np.ones(size), model.covariance))
    # Real clusters are never exactly Student, and a bolder score would split them for that alone.
    mode = fit(model, data, score="bic", seed=seed, tol=1e-8, progress=progress)
    n_units = mode.model.n_units
    options = {"chains": _CHAINS, "draws": _DRAWS, "warmup": _WARMUP, "thin": _THIN, "diagnose": False}
    posterior = sample_whole(mode.model, data, init=mode.params, seed=seed, progress=progress, **options)

    draws = to_groups(posterior)["posterior"]
    step = _CHAINS * _DRAWS // _AVERAGED_DRAWS
    some = {name: draws[name].values[:, ::step].reshape(-1, *draws[name].shape[2:]) for name in mode.params}
    probabilities = mean_label_probabilities(mode.model, some, features.values)
    probabilities = np.pad(probabilities, ((0, 0), (0, n_units + 1 - probabilities.shape[1])))
    probabilities[features.rejected] = np.eye(n_units + 1)[-1]

    labels = hard_labels(probabilities, n_units)
    sizes = np.array([size_of(labels == unit) for unit in range(n_units)])
    order = np.argsort(-sizes, kind="stable")
    kept = order if model.n_units else order[sizes[order] > 0]
    if len(kept) == 0:
        return no_units(len(labels))
    posterior = renumbered(posterior, order, rows)
    warn_of_unsettled_units(posterior, "proportion", len(kept))
    rest = np.delete(probabilities, kept, axis=1).sum(axis=1, keepdims=True)
    return Clustering(np.hstack([probabilities[:, kept], rest]), posterior)


def warn_of_unsettled_units(posterior: Any, site: str, n_units: int) -> None:
    """The draws only serve to average label probabilities, so the bar is lower than that of `sample`."""
    if site not in to_groups(posterior)["posterior"]:
        return
    table = summary(posterior, site).iloc[:n_units]
    if units := np.flatnonzero(table["r_hat"] > 1.1).tolist():
        warnings.warn(
            f"The chains disagree on the size of units {units} (R-hat up to {table['r_hat'].max():.2f}), so their "
            "probabilities are rough. They may be parts of one neuron: see the figure, and try fewer units.",
            NeuropyroWarning,
            stacklevel=2,
        )


def renumbered(posterior: Any, order: np.ndarray, rows: np.ndarray) -> Any:
    """The posterior with units in `order`, and each event numbered by its row in the sorting."""
    groups = to_groups(posterior)
    draws = groups["posterior"].isel(unit=order).assign_coords(unit=np.arange(len(order)))
    numbers = np.r_[np.argsort(order), len(order), len(order) + 1].astype(draws["label"].dtype)
    groups["posterior"] = draws.assign(label=draws["label"].copy(data=numbers[draws["label"].values]))
    return from_groups({n: g.assign_coords(event=rows) if "event" in g.dims else g for n, g in groups.items()})
