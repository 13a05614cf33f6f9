"""What to read from a fitted or sampled map of angles."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ..inference.numerics.circle import TURN, concentration_for
from ..inference.numerics.runtime import Values, float64
from ..inference.program.unconstrained import wrap
from ..models import VonMisesMap
from ..models.core.fields import check_number
from ..models.maps.summaries import circular_sd
from ..models.maps.summaries import latents as map_latents
from ..models.maps.views import found_pinwheels
from ..results.containers import is_posterior, to_groups
from ..results.fit import Fit
from ..results.posterior import dataset, model_and_data, running_means

_ENOUGH_DRAWS = 200  # for quantiles


@float64()
def phase_map(result: Any, probability: float = 0.9) -> xr.Dataset:
    """The angle at each site of a map, with its uncertainty.

    The mean and sd are Rao-Blackwellised. The interval is about the mean, so its ends may pass half a period. It is
    from the draws of a posterior. For a `Fit`, or with under 200 draws, it is that of a von Mises law of the same sd.

    Args:
        result: A posterior or a `Fit` of a `VonMisesMap`.
        probability: Of the central interval.

    Returns:
        The circular `mean` and `sd`, and the `lower` and `upper` ends of the interval, in radians and shaped as the
        map. All are NaN outside a mask.
    """
    tail = (1 - check_number("probability", probability, 0, 1)) / 2
    model, data, latents = _contents(result)
    mean, period = latents["phase"], model.period
    draws = to_groups(result)["posterior"]["phase"].values if is_posterior(result) else np.zeros((0, 0))
    if draws.shape[0] * draws.shape[1] >= _ENOUGH_DRAWS:
        parts = np.array_split(np.arange(len(mean)), min(len(mean), 1 + draws.size // 2_000_000))
        ends = [np.quantile(wrap(draws[:, :, p] - mean[p], period), [tail, 1 - tail], axis=(0, 1)) for p in parts]
        lower, upper = np.concatenate(ends, axis=1)
    else:
        upper = _von_mises_quantile(1 - tail, latents["phase_resultant"]) * period / TURN
        lower = -upper
    found = {
        "mean": mean,
        "sd": circular_sd(latents["phase_resultant"], period),
        "lower": mean + lower,
        "upper": mean + upper,
    }
    found = {name: np.where(data.get("mask", True), values, np.nan) for name, values in found.items()}
    return dataset(found, dict.fromkeys(found, model.axes(data)["phase"])).assign_attrs(period=period)


def pinwheels(result: Any) -> pd.DataFrame:
    """The pinwheels of a lattice's mean map.

    The charge is 1 if the angle rises from the column axis towards the row axis, and else −1. The probability is the
    posterior's that a square around the pinwheel holds just that net charge. The square reaches a twentieth of the
    map's side each way, and at least 2 pixels. So a pair that is closer than that counts as none.

    Args:
        result: A posterior or a `Fit` of a `VonMisesMap` on a lattice.

    Returns:
        A row for each pinwheel, the surest first: its `row` and `column` in pixels, `charge` and `probability`.
    """
    model, data, latents = _contents(result)
    if "pinwheels" not in latents:
        raise ValueError(f"Pinwheels need a lattice of at least 2 × 2, but angles has shape {data['angles'].shape}.")
    found = found_pinwheels(latents, np.asarray(data.get("mask", np.ones(data["angles"].shape)), bool), model.period)
    return pd.DataFrame(found, columns=["row", "column", "charge", "probability"]).astype({"charge": int})


def _contents(result: Any) -> tuple[VonMisesMap, Values, Values]:
    if not (isinstance(result, Fit) or is_posterior(result)):
        raise TypeError(f"result must be a posterior or a Fit, but is a {type(result).__name__}.")
    model, data = (result.model, result.data) if isinstance(result, Fit) else model_and_data(result)
    if not isinstance(model, VonMisesMap):
        raise TypeError("result must come from a VonMisesMap.")
    return model, data, map_latents(result.latents if isinstance(result, Fit) else running_means(result), model.period)


def _von_mises_quantile(q: float, lengths: np.ndarray) -> np.ndarray:
    """By interpolation in a table, since SciPy finds each quantile by a search."""
    concentrations = np.r_[1e-9, np.geomspace(0.01, 1e4, 80)]
    table = stats.vonmises.ppf(q, concentrations) * np.sqrt(1 + concentrations)
    found = np.asarray(concentration_for(lengths))
    return np.interp(found, concentrations, table) / np.sqrt(1 + found)
