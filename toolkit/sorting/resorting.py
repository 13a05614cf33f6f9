"""The sorters that follow the mixture, and sort its spikes again."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..models import BurstSorter, HierarchicalSorter, MixedSorter, RefractorySorter, RenewalSorter
from ..models.sorting.cells.shapes import ShapeModel
from .clustering import Clustering
from .regrouping import regroup
from .retiming import retime

_BY_NAME: dict[str, Any] = {
    "hierarchical": HierarchicalSorter(),
    "refractory": RefractorySorter(),
    "burst": BurstSorter(),
    "mixed": MixedSorter(),
    "renewal": RenewalSorter(1),
}
NAMES = tuple(_BY_NAME)


class Resorter(NamedTuple):
    """A model, and the number of units asked for, which is None if it is to be found."""

    model: Any
    n_units: int | None

    def check_times(self, times: np.ndarray | None) -> None:
        """Refuse snippets that lack the times which the model reads."""
        if isinstance(self.model, RenewalSorter) and (times is None or len(np.unique(times)) < len(times)):
            raise ValueError("The renewal sorter needs times, in seconds, with no two the same.")
        if "times" in self.model.dims and times is None:
            raise ValueError(f"{type(self.model).__name__} needs each snippet's time, in seconds. Pass times too.")

    def __call__(
        self,
        times: Any,
        features: np.ndarray,
        labels: np.ndarray,
        size_of: Callable[[np.ndarray], float],
        seed: int,
        progress: bool,
    ) -> Clustering:
        """Sort again the events that the mixture's `labels` give a unit. `features` (N, D) have white noise."""
        if (count := np.sum(labels >= 0)) < (self.n_units or 1):
            raise ValueError(f"n_units is {self.n_units or 1}, but only {count} events look like spikes.")
        if isinstance(self.model, RenewalSorter):
            model = dataclasses.replace(self.model, n_units=self.n_units or int(labels.max()) + 1)
            return retime(times, features, labels, size_of, model, seed, progress)
        return regroup(times, features, labels, size_of, self.model, self.n_units, seed, progress)


def resorter(model: Any, n_units: int | None) -> Resorter | None:
    """The second stage that a name or a model asks for, if any."""
    if isinstance(model, str) and model in _BY_NAME:
        return Resorter(_BY_NAME[model], n_units)
    if isinstance(model, RenewalSorter):
        return Resorter(model, n_units or model.n_units)
    if not isinstance(model, ShapeModel):
        return None
    if n_units and model.size not in (None, n_units):
        raise ValueError(f"n_units is {n_units}, but the model has {model.size} units. Give only one of the two.")
    return Resorter(model, n_units or model.size)
