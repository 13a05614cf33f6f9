"""The scores of finished fits and posteriors, on data that they have not seen."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...inference.numerics.runtime import Values
from ...results.containers import is_posterior
from ...results.diagnostics import Health, health
from ...results.fit import Fit
from ...workflow.prediction.forecasts import forecast_of, whole
from .entries import Scores, present_values, require_same

_FEWEST_TRIALS, _BLOCKS = 10, 20


def is_result(given: Any) -> bool:
    """Whether it is a `Fit` or a posterior, and not a model."""
    return isinstance(given, Fit) or is_posterior(given)


def held_out_scores(results: Mapping[str, Any], data: Any, seed: int) -> dict[str, Scores]:
    """Each result's `score` of `data`, by trial or by block of rows, since neighbouring rows may be alike."""
    if not isinstance(data, Mapping):
        raise TypeError("To rank fits or posteriors, pass the data that were held out of them, as a mapping.")
    rows, observed, seconds, trial = {}, {}, {}, None
    for name, result in results.items():
        began, forecast = time.perf_counter(), forecast_of(result, data, None, seed, of_counts=False)
        sites, trial = forecast.observations(), forecast.data.get("trial", trial)
        _require_unseen(name, sites, whole(result)[1])
        observed[name] = present_values(sites)
        rows[name], seconds[name] = _by_row(name, forecast.log_predictive()), time.perf_counter() - began
    require_same(observed)
    if len({len(own) for own in rows.values()}) > 1:
        listed = ", ".join(f"{name!r} into {len(own):,}" for name, own in rows.items())
        raise ValueError(f"Models of different observations cannot be ranked: the data are cut by {listed} rows.")
    groups, noun = _groups(np.sum(np.isnan(list(rows.values())), axis=0) == 0, trial)
    if groups.max() < 1:
        raise ValueError("The held-out data are one observation, so a difference in their score has no error bar.")
    return {
        name: Scores(
            health=Health(np.nan, np.nan, []) if isinstance(result, Fit) else health(result),
            scores=np.bincount(groups, np.where(np.isnan(rows[name]), 0.0, rows[name])),
            seconds=seconds[name],
            method=f"{groups.max() + 1:,} held-out {noun}",
        )
        for name, result in results.items()
    }


def _require_unseen(name: str, observed: Values, fitted: Values) -> None:
    """On the data that were fitted, the most flexible model would always win."""
    if all(site in fitted and np.array_equal(own, fitted[site], equal_nan=True) for site, own in observed.items()):
        raise ValueError(
            f"{name!r} was fitted to these very data. Pass data that were held out. Or pass the models in place of "
            "their results, and compare will cross-validate them."
        )


def _by_row(name: str, terms: Values) -> np.ndarray:
    """The sum over all else. It is NaN where a row has no term: it is missing, or was scored with an earlier one."""
    tables = [np.reshape(own, (len(np.atleast_1d(own)), -1)) for own in terms.values()]
    if len({len(table) for table in tables}) > 1:
        raise ValueError(f"{name!r} observes sites of different lengths, so its data cannot be cut into blocks.")
    table = np.hstack(tables)
    return np.where(np.isnan(table).all(axis=1), np.nan, np.nansum(table, axis=1))


def _groups(may_begin: np.ndarray, trial: Any) -> tuple[np.ndarray, str]:
    """The trial or block of each row. One begins only where every result begins a term."""
    pieces = np.maximum(np.cumsum(may_begin) - 1, 0)
    if np.shape(trial) == pieces.shape and len(np.unique(trial[may_begin])) >= _FEWEST_TRIALS:
        return np.unique(trial[may_begin], return_inverse=True)[1][pieces], "trials"
    count = min(_BLOCKS, pieces[-1] + 1)
    return pieces * count // (pieces[-1] + 1), "blocks"
