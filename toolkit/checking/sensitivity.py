"""`sensitivity`: how far the posterior moves when the prior or the likelihood is raised to a power near 1."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..models.core.fields import check_number
from ..models.sorting.timing import spaced
from ..results.containers import power_sensitivity, to_groups
from ..results.diagnostics import by_element, element_name, quietly, unwrapped, watched_names
from ..results.posterior import period_of, unwrap_posterior
from .comparison import Comparison
from .prior_conflict import in_conflict

CONFLICT, DOMINATED = "prior-data conflict", "strong prior, weak likelihood"

_MOST_ELEMENTS = 200  # of a site that was not asked for by name


def sensitivity(
    result: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    priors: str | Sequence[str] | None = None,
    threshold: float = 0.05,
) -> pd.DataFrame:
    """Power-scaling sensitivity (Kallioinen et al. 2023), from the draws alone, with a row for each element.

    `prior` and `likelihood` are how fast its marginal moves with each power. Where `prior` passes `threshold`,
    `cause` is the site whose prior moves it most. The `diagnosis` is then a prior-data conflict if the data lie
    in the outer 1% of what that prior expects. Otherwise, if `likelihood` is below `threshold`, the data say little.
    `attrs["priors"]` lists the priors that were scaled.

    Args:
        result: A posterior, a `Sorting`, or a comparison, whose rows are then by model too.
        var_names: The sites to measure. By default, the continuous ones whose mixing is checked, each at 200 evenly
            spaced elements at most.
        priors: The sites whose priors are scaled. By default those of the top level, as the paper advises for a
            hierarchy, since the levels below are part of the model.
        threshold: The sensitivity above which an element gets a `cause`.

    Returns:
        A row for each element, with its `prior` and `likelihood` sensitivities, which have no unit, `cause` and
        `diagnosis`.
    """
    check_number("threshold", threshold, 0)
    if isinstance(result, Comparison):
        if not result.posteriors:
            raise ValueError("This comparison sampled nothing, so it holds no posterior. Pass one from sample.")
        options: Any = {"priors": priors, "threshold": threshold}
        tables = {name: sensitivity(each, var_names, **options) for name, each in result.posteriors.items()}
        return pd.concat(tables, names=["model", "element"])
    groups = to_groups(posterior := unwrap_posterior(result))
    if "log_prior" not in groups:
        raise ValueError("This posterior has no group log_prior, which neuropyro.sample records.")
    draws, log_priors = groups["posterior"], groups["log_prior"]
    if draws.sizes["chain"] * draws.sizes["draw"] < 100:
        raise ValueError("Sensitivity needs at least 100 draws.")
    scaled = _names("priors", priors, log_priors) or json.loads(draws.attrs.get("top_level", "[]")) or list(log_priors)
    asked = _names("var_names", var_names, draws)
    continuous = [name for name in watched_names(posterior) if draws[name].dtype.kind == "f"]
    names, values = _elements(draws, asked or continuous or watched_names(posterior) or list(draws), bool(asked))
    parts, moves = np.stack([log_priors[name].values for name in scaled]), np.ptp(values, axis=(0, 1)) > 0
    log_likelihood = groups["sample_stats"]["lp"].values - sum(part.values for part in log_priors.values())
    table = pd.DataFrame(0.0, pd.Index(names, name="element"), ["prior", "likelihood"])
    for column, density in {"prior": parts.sum(axis=0), "likelihood": log_likelihood}.items():
        if moves.any() and np.ptp(density) > 1e-9 * (1 + np.abs(density).max()):  # a flat one has no tail to smooth
            with quietly(UserWarning, FutureWarning):
                table.loc[moves, column] = power_sensitivity(values[..., moves], density)
    pulled, informed = table["prior"] >= threshold, table["likelihood"] >= threshold
    cause = np.where(pulled, np.array(scaled)[_pulls(values, parts).argmax(axis=0)], "")
    clashing = [name for name in set(cause[pulled]) if name in draws and _clashes(draws[name], log_priors[name])]
    table["diagnosis"] = np.select([np.isin(cause, clashing), pulled & ~informed], [CONFLICT, DOMINATED], "")
    table["cause"] = cause
    table.attrs["priors"] = scaled
    return table


def sensitivity_in_words(table: pd.DataFrame) -> list[str]:
    """What a table of one posterior says."""
    endings = {
        CONFLICT: "The prior of {} and the data pull against each other at {}: a sign of prior-data conflict.",
        DOMINATED: "The data say little, and the prior of {} decides, at {}.",
        "": "The prior of {} agrees with the data, and the two together decide at {}.",
    }
    sentences = []
    for (diagnosis, cause), rows in table[table["cause"] != ""].groupby(["diagnosis", "cause"]):
        worst = rows["prior"].nlargest(3).index.tolist()
        sentences.append(
            endings[diagnosis].format(cause, ", ".join(worst) + f" and {len(rows) - 3} more" * (len(rows) > 3))
        )
    return sentences or ["No estimate moves much when the priors are made a little stronger or weaker."]


def _names(argument: str, names: str | Sequence[str] | None, group: xr.Dataset) -> list[str]:
    names = [names] if isinstance(names, str) else list(names or ())
    if unknown := [name for name in names if name not in group]:
        raise ValueError(
            f"{argument} has the unknown site {unknown[0]!r}. The sites are: {', '.join(map(str, group))}."
        )
    return names


def _elements(draws: xr.Dataset, sites: list[Any], whole: bool) -> tuple[list[str], np.ndarray]:
    names, columns = [], []
    for site in (draws[name] for name in sites):
        values = by_element(site.values)
        picks = spaced(values.shape[2], values.shape[2] if whole else _MOST_ELEMENTS)
        names += [element_name(str(site.name), site.shape[2:], index) for index in picks]
        columns.append(unwrapped(values[..., picks], period_of(site)))
    return names, np.concatenate(columns, axis=2)


def _clashes(site: xr.DataArray, log_prior: xr.DataArray) -> bool:
    values = unwrapped(by_element(site.values), period_of(site))
    return in_conflict(values.reshape(log_prior.size, -1), log_prior.values.ravel())


def _pulls(values: np.ndarray, log_priors: np.ndarray) -> np.ndarray:
    """(prior, element): the slope in each prior's power of the mean and of the sd, in units of that sd."""
    scores = (values - values.mean(axis=(0, 1))) / (values.std(axis=(0, 1)) + 1e-300)
    centred = log_priors - log_priors.mean(axis=(1, 2), keepdims=True)
    return np.hypot(np.tensordot(centred, scores), np.tensordot(centred, scores**2) / 2)
