"""The one place that knows ArviZ's two containers: `InferenceData` in 0.x, and xarray's `DataTree` in 1.x."""

import importlib.metadata
import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import xarray as xr

_LEGACY = importlib.metadata.version("arviz").startswith("0.")


def arviz() -> ModuleType:
    """ArviZ, imported on first use since that is slow, and without its notice of the 1.x release."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def from_groups(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's container of `groups`."""
    return arviz().InferenceData(**groups) if _LEGACY else xr.DataTree.from_dict(dict(groups))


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
