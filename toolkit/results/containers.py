"""The one place that knows ArviZ's two containers: `InferenceData` in 0.x, and xarray's `DataTree` in 1.x."""

import contextlib
import functools
import importlib.metadata
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

_LEGACY = importlib.metadata.version("arviz").startswith("0.")


@functools.cache
def arviz() -> ModuleType:
    """ArviZ, imported on first use since that is slow, and without its notice of the 1.x release."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


@contextlib.contextmanager
def importing(for_diagnostics: bool) -> Iterator[None]:
    """Import ArviZ meanwhile, if a result will need it. In a thread, Ctrl-C cannot leave it half imported."""
    with ThreadPoolExecutor(1) as pool:
        if _LEGACY or for_diagnostics:
            pool.submit(arviz)  # any error is met again on first use
        yield


def from_groups(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's container of `groups`."""
    return arviz().InferenceData(**groups) if _LEGACY else xr.DataTree.from_dict(dict(groups))


def add_group(result: Any, name: str, group: xr.Dataset) -> Any:
    """`result` itself, which now holds `group`, in place of any of that name."""
    if isinstance(result, xr.DataTree):
        result[name] = xr.DataTree(group)
        return result
    if name in result.groups():
        delattr(result, name)
    result.add_groups({name: group})
    return result


def leave_one_out(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's PSIS-LOO score and Pareto k of each point, from terms (chain, draw, point)."""
    terms = xr.Dataset({"y": (("chain", "draw", "point"), log_likelihood)})
    container = from_groups({"posterior": terms.isel(point=0), "log_likelihood": terms})
    found = arviz().loo(container, pointwise=True, reff=efficiency)
    return np.array(found.loo_i if _LEGACY else found.elpd_i), np.array(found.pareto_k)


def power_sensitivity(draws: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """ArviZ's sensitivity of each element of draws (chain, draw, element) to the power of a density (chain, draw)."""
    groups = {"posterior": (("chain", "draw", "element"), draws), "log_prior": (("chain", "draw"), log_density)}
    container = from_groups({name: xr.Dataset({"x": variable}) for name, variable in groups.items()})
    return np.array((arviz().psens if _LEGACY else arviz().psense)(container)["x"])


def is_posterior(result: Any) -> bool:
    """Whether `result` is either container, with a posterior."""
    if isinstance(result, xr.DataTree):
        return "posterior" in result.children
    return type(result).__name__ == "InferenceData" and "posterior" in result.groups()


def to_groups(result: Any) -> dict[str, xr.Dataset]:
    """The groups of either container."""
    if not is_posterior(result):
        raise TypeError(f"Expected a posterior from neuropyro.sample, but got a {type(result).__name__}.")
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    return {name: result[name] for name in result.groups()}
