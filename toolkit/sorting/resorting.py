"""The sorters that follow the mixture, and sort its spikes again."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..models import RenewalSorter
from .clustering import Clustering
from .retiming import retime

NAMES = ("renewal",)


class Resorter(NamedTuple):
    """A model, and whether its number of units is still to be found."""

    model: Any
    chooses_size: bool

    def check_times(self, times: np.ndarray | None) -> None:
        """Refuse snippets that lack the times which the model reads."""
        if times is None or len(np.unique(times)) < len(times):
            raise ValueError("The renewal sorter needs times, in seconds, with no two the same.")

    def __call__(
        self,
        times: np.ndarray | None,
        features: np.ndarray,
        labels: np.ndarray,
        size_of: Callable[[np.ndarray], float],
        seed: int,
        progress: bool,
    ) -> Clustering:
        """Sort again the events that the mixture's `labels` give a unit. `features` (N, D) have white noise."""
        assert times is not None
        model = dataclasses.replace(self.model, n_units=int(labels.max()) + 1) if self.chooses_size else self.model
        return retime(times, features, labels, size_of, model, seed, progress)


def resorter(model: Any, n_units: int | None) -> Resorter | None:
    """The second stage that a name or a model asks for, if any."""
    if model == "renewal":
        return Resorter(RenewalSorter(n_units or 1), n_units is None)
    if isinstance(model, RenewalSorter):
        return Resorter(model if n_units is None else dataclasses.replace(model, n_units=n_units), False)
    return None
