"""Summaries of a posterior, and whether it can be trusted."""

import contextlib
import json
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import split_gelman_rubin

from ..inference.program.unconstrained import wrap
from .containers import arviz, from_groups, to_groups
from .ladder import ladder_problems
from .posterior import circular_mean, period_of, variable_name

_FILTERS = threading.RLock()
_MAX_RHAT = 1.01
_MIN_ESS = 100  # for each chain
_MANY = 200  # elements above which a discrete site is left out of the default summary
_PART = 200_000  # numbers that the quick tests work on at once, so that they need little memory
_SUSPECTS = 3  # elements of each site, by each quick test, that get ArviZ's full diagnostics


def summary(posterior: Any, var_names: str | Sequence[str] | None = None, **options: Any) -> pd.DataFrame:
    """ArviZ's summary, with a column `constant` that marks what never moved.

    A constant has no R-hat or ESS, so both are NaN. Anything else whose R-hat is undefined is stuck, and gets infinity.
    Angles are summarised around their circular mean, so that the seam has no effect; an interval may then pass ±π.

    Args:
        posterior: From `sample`.
        var_names: The sites. By default all but large discrete ones, such as labels.
        options: For `arviz.summary`.

    Returns:
        A row for each element: its mean, sd and interval in the site's own unit, ESS, R-hat and `constant`.
    """
    draws = to_groups(posterior)["posterior"]
    if var_names is None:
        var_names = [str(n) for n, d in draws.items() if d.dtype.kind == "f" or d[0, 0].size <= _MANY]
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in names if name not in draws]:
        raise ValueError(f"The posterior has no site {unknown[0]!r}. It has: {', '.join(map(str, draws))}.")
    tables = []
    for name in names:
        site = draws[name].copy(data=unwrapped(draws[name].values, period_of(draws[name])))
        with quietly():
            table = arviz().summary(from_groups({"posterior": site.to_dataset()}), **{"round_to": "none"} | options)
        constant = np.ptp(site.values, axis=(0, 1)).ravel() == 0
        table = pd.DataFrame(table, dtype=float).assign(constant=constant)
        if "r_hat" in table:
            if site.sizes["chain"] > 1 and site.sizes["draw"] >= 4:
                table["r_hat"] = table["r_hat"].fillna(np.inf)
            table.loc[constant, ["r_hat", "ess_bulk", "ess_tail"]] = np.nan
        tables.append(table)
    return pd.concat(tables)


class Health(NamedTuple):
    """The worst R-hat and bulk ESS of a posterior's watched sites, and in words whatever is doubtful."""

    r_hat: float
    ess: float
    problems: list[str]


def watched_names(posterior: Any) -> list[str]:
    """The sites whose mixing matters, as `sample` recorded them; or else the continuous ones."""
    draws = to_groups(posterior)["posterior"]
    if "watched" in draws.attrs:
        return [name for name in json.loads(draws.attrs["watched"]) if name in draws]
    return [str(name) for name, site in draws.items() if site.dtype.kind == "f"]


def derived_names(posterior: Any) -> list[str]:
    """The deterministic sites of a plain function. A model of the zoo shows its own in its panels."""
    draws = to_groups(posterior)["posterior"]
    if "model" in draws.attrs or "families" not in draws.attrs:
        return []
    drawn = {variable_name(name) for name in json.loads(draws.attrs["families"])}
    return [str(name) for name in draws if name not in drawn]


def rhat_of_averages(halves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Split R-hat by element, from the running means over each half chain (half, ...).

    It needs the spread within a half. `<site>_square` gives that beside `<site>`, and so does `<site>_vector`, the
    mean (half, 2, ...) of an angle's unit vector.
    """
    found = {}
    for name, means in halves.items():
        if name.endswith("_vector"):
            name, between, within = name.removesuffix("_vector"), means.var(0, ddof=1).sum(0), 1 - np.sum(means**2, 1)
        elif f"{name}_square" in halves:
            between, within = means.var(axis=0, ddof=1), halves[f"{name}_square"] - means**2
        else:
            continue
        found[name] = np.sqrt(1 + between / np.maximum(within.mean(axis=0), 1e-14))
    return found


def health(posterior: Any, quick: bool = False) -> Health:
    """Divergences, saturated trees, a broken ladder, and R-hat and ESS (Vehtari et al. 2021).

    Exact independent draws have no problems, so if `quick` they are not measured.
    """
    groups = to_groups(posterior)
    draws, attrs = groups["posterior"], groups["posterior"].attrs
    if attrs.get("independent") and quick:
        return Health(np.nan, np.nan, [])
    problems = _sampler_problems(
        groups.get("sample_stats", xr.Dataset()), attrs.get("max_tree_depth", 10)
    ) + ladder_problems(posterior)
    if "averaged_for_each_draw" in attrs:  # too few were kept to judge by
        halves = {str(name): means.values.reshape(-1, *means.shape[2:]) for name, means in groups["averages"].items()}
        rows = [(name, float(np.max(rhat)), np.nan) for name, rhat in rhat_of_averages(halves).items()]
    elif draws.sizes["draw"] < 8:
        problems.append(f"{draws.sizes['draw']} draws a chain are too few to diagnose. Take more draws.")
        rows = []
    else:
        rows = [row for name in watched_names(posterior) for row in _worst_elements(draws[name])]
    if not rows:
        return Health(np.nan, np.nan, problems)
    (worst, rhat, _), (slowest, _, ess) = max(rows, key=lambda row: row[1]), min(rows, key=lambda row: row[2])
    if rhat > _MAX_RHAT:
        problems.append(
            f"R-hat is {rhat:.3f} for {worst}, so the chains disagree. Try more warmup and draws. If it "
            "stays high, there may be several modes, or more components than the data support."
        )
    if ess < _MIN_ESS * draws.sizes["chain"]:
        problems.append(f"The effective sample size (ESS) is only {ess:.0f} for {slowest}. Try more draws, or thin=.")
    return Health(rhat, ess, [] if attrs.get("independent") else problems)


def _sampler_problems(stats: xr.Dataset, max_tree_depth: int) -> list[str]:
    problems = []
    if "lp" in stats and not np.isfinite(stats["lp"]).all():
        problems.append("The log density of some draws is not finite. Check the data against fixed fields and priors.")
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(
            f"{count} of {stats['diverging'].size} draws diverged, so the posterior may be biased. Try "
            "target_accept=0.95, tighter priors on scales, or a non-centred form."
        )
    if "n_steps" in stats and (share := float((stats["n_steps"] >= 2**max_tree_depth - 1).mean())) > 0.1:
        problems.append(
            f"{share:.0%} of draws reached the largest tree. Try dense_mass=True, or a larger max_tree_depth."
        )
    return problems


def _worst_elements(site: xr.DataArray) -> Iterator[tuple[str, float, float]]:
    """Name, R-hat and bulk ESS of a site's most suspect elements. ArviZ would take long over them all."""
    draws, period = by_element(site.values), period_of(site)
    moving = np.flatnonzero(draws.max(axis=(0, 1)) * 1.0 - draws.min(axis=(0, 1)) > 1e-14 * np.abs(draws[0, 0]))
    if not len(moving):
        return
    with quietly():
        parts = np.array_split(moving, min(1 + draws.size // _PART, len(moving)))
        tests = np.hstack([_quick_tests(unwrapped(draws[:, :, part], period)) for part in parts])
        for index in np.unique(np.argsort(tests)[:, -_SUSPECTS:]):
            element = unwrapped(draws[:, :, moving[index]], period)
            # One chain is compared with itself, in halves.
            chains = element if len(element) > 1 else element[0, : element.size // 2 * 2].reshape(2, -1)
            rhat, ess = float(arviz().rhat(chains)), float(arviz().ess(element))
            yield element_name(str(site.name), site.shape[2:], moving[index]), np.inf if np.isnan(rhat) else rhat, ess


def by_element(draws: np.ndarray) -> np.ndarray:
    """(chain, draw, element)."""
    return draws.reshape(*draws.shape[:2], int(np.prod(draws.shape[2:])))


def element_name(site: str, shape: tuple[int, ...], index: int) -> str:
    """As ArviZ names the element at a flat index."""
    return f"{site}[{', '.join(map(str, np.unravel_index(index, shape)))}]" if shape else site


def _quick_tests(draws: np.ndarray) -> np.ndarray:
    """Three scores (3, element) that are high where the chains disagree in mean or spread, or move slowly."""
    slowness = draws.var(axis=(0, 1)) / np.mean(np.diff(draws, axis=1) ** 2, axis=(0, 1))
    return np.stack([split_gelman_rubin(draws), split_gelman_rubin(np.abs(draws - draws.mean(axis=(0, 1)))), slowness])


def unwrapped(draws: np.ndarray, period: float) -> np.ndarray:
    """The draws as floats, with angles on the half periods either side of their circular mean."""
    if not period:
        return draws.astype(float, copy=False)
    mean = circular_mean(draws, period)
    return mean + wrap(draws - mean, period)


@contextlib.contextmanager
def quietly(*kinds: type[Warning]) -> Iterator[None]:
    """Silence ArviZ's arithmetic. The filters are global, so threads take turns."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        for kind in kinds:
            warnings.simplefilter("ignore", kind)
        yield
