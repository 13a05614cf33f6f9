"""Summaries of a posterior, and warnings when it cannot be trusted."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import split_gelman_rubin

from .containers import arviz, from_groups, to_groups
from .inference.runtime import NeuropyroWarning
from .inference.unconstrained import wrap
from .posterior import circular_mean, period_of, variable_name

_MAX_RHAT = 1.01
_MIN_ESS = 100  # for each chain
_MANY = 200  # elements above which a discrete site is left out of the default summary
_PART = 200_000  # numbers that the quick tests work on at once, so that they need little memory
_SUSPECTS = 3  # elements of each site, by each quick test, that get ArviZ's full diagnostics


def summary(posterior: Any, var_names: str | Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    """ArviZ's summary, with a column `constant` that marks what never moved.

    A constant has no R-hat or ESS, so both are NaN. Anything else whose R-hat is undefined is stuck, and
    gets infinity. Angles are summarised around their circular mean, so that the seam has no effect; an
    interval may then pass ±π. By default, large discrete sites such as labels are left out. Other
    keywords go to `arviz.summary`.
    """
    draws = to_groups(posterior)["posterior"]
    if var_names is None:
        var_names = [str(n) for n, d in draws.items() if d.dtype.kind == "f" or d[0, 0].size <= _MANY]
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in names if name not in draws]:
        raise ValueError(f"The posterior has no site {unknown[0]!r}. It has: {', '.join(map(str, draws))}.")
    tables = []
    for name in names:
        site = draws[name].copy(data=_unwrapped(draws[name].values, period_of(draws[name])))
        with _quietly():
            table = arviz().summary(from_groups({"posterior": site.to_dataset()}), **{"round_to": "none"} | options)
        constant = np.ptp(site.values, axis=(0, 1)).ravel() == 0
        table = pd.DataFrame(table, dtype=float).assign(constant=constant)
        if "r_hat" in table:
            if site.sizes["chain"] > 1 and site.sizes["draw"] >= 4:
                table["r_hat"] = table["r_hat"].fillna(np.inf)
            table.loc[constant, ["r_hat", "ess_bulk", "ess_tail"]] = np.nan
        tables.append(table)
    return pd.concat(tables)


def warn_if_doubtful(posterior: Any, sites: Sequence[str], max_tree_depth: int) -> None:
    """Warn of divergences, saturated trees, and high R-hat or low ESS (Vehtari et al. 2021) at `sites`."""
    groups = to_groups(posterior)
    stats, problems = groups["sample_stats"], []
    n_chains, n_draws = stats.sizes["chain"], stats.sizes["draw"]
    if not np.isfinite(stats["lp"]).all():
        problems.append("The log density of some draws is not finite. Check the data against fixed fields and priors.")
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(
            f"{count} of {n_chains * n_draws} draws diverged, so the posterior may be biased. Try "
            "target_accept=0.95, tighter priors on scales, or a non-centred form."
        )
    if "n_steps" in stats and (share := float((stats["n_steps"] >= 2**max_tree_depth - 1).mean())) > 0.1:
        problems.append(
            f"{share:.0%} of draws reached the largest tree. Try dense_mass=True, or a larger max_tree_depth."
        )
    if n_draws < 8:
        problems.append(f"{n_draws} draws a chain are too few to diagnose. Take more draws.")
    elif rows := [row for name in sites for row in _worst_elements(groups["posterior"][variable_name(name)])]:
        name, rhat, _ = max(rows, key=lambda row: row[1])
        if rhat > _MAX_RHAT:
            problems.append(
                f"R-hat is {rhat:.3f} for {name}, so the chains disagree. Try more warmup and draws. If it "
                "stays high, there may be several modes, or more components than the data support."
            )
        name, _, ess = min(rows, key=lambda row: row[2])
        if ess < _MIN_ESS * n_chains:
            problems.append(f"The effective sample size (ESS) is only {ess:.0f} for {name}. Try more draws, or thin=.")
    for problem in problems:
        warnings.warn(problem, NeuropyroWarning, stacklevel=4)


def warn_if_apart(rhats: Mapping[str, np.ndarray]) -> None:
    """The same from R-hat alone, for a run that kept too few of its draws to judge by them."""
    for name, rhat in rhats.items():
        if (worst := np.max(rhat)) > _MAX_RHAT:
            message = (
                f"R-hat is above {_MAX_RHAT} for {np.mean(rhat > _MAX_RHAT):.2%} of {name}, and reaches {worst:.3f}, "
                "so the chains disagree there. Try more warmup and draws."
            )
            warnings.warn(message, NeuropyroWarning, stacklevel=4)


def _worst_elements(site: xr.DataArray) -> Iterator[tuple[str, float, float]]:
    """Name, R-hat and bulk ESS of a site's most suspect elements. ArviZ would take long over them all."""
    draws, period = site.values.reshape(*site.shape[:2], -1), period_of(site)
    moving = np.flatnonzero(draws.max(axis=(0, 1)) * 1.0 - draws.min(axis=(0, 1)) > 1e-14 * np.abs(draws[0, 0]))
    if not len(moving):
        return
    with _quietly():
        parts = np.array_split(moving, min(1 + draws.size // _PART, len(moving)))
        tests = np.hstack([_quick_tests(_unwrapped(draws[:, :, part], period)) for part in parts])
        for index in np.unique(np.argsort(tests)[:, -_SUSPECTS:]):
            element = _unwrapped(draws[:, :, moving[index]], period)
            # One chain is compared with itself, in halves.
            chains = element if len(element) > 1 else element[0, : element.size // 2 * 2].reshape(2, -1)
            position = ", ".join(map(str, np.unravel_index(moving[index], site.shape[2:])))
            rhat, ess = float(arviz().rhat(chains)), float(arviz().ess(element))
            yield (
                f"{site.name}[{position}]" if position else str(site.name),
                np.inf if np.isnan(rhat) else rhat,
                ess,
            )


def _quick_tests(draws: np.ndarray) -> np.ndarray:
    """Three scores (3, element) that are high where the chains disagree in mean or spread, or move slowly."""
    slowness = draws.var(axis=(0, 1)) / np.mean(np.diff(draws, axis=1) ** 2, axis=(0, 1))
    return np.stack([split_gelman_rubin(draws), split_gelman_rubin(np.abs(draws - draws.mean(axis=(0, 1)))), slowness])


def _unwrapped(draws: np.ndarray, period: float) -> np.ndarray:
    """The draws as floats, with angles on the half periods either side of their circular mean."""
    if not period:
        return draws.astype(float, copy=False)
    mean = circular_mean(draws, period)
    return mean + wrap(draws - mean, period)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
