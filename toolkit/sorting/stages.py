"""The models that a sorting goes through, and the last steps that traces and snippets share."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..models import MixtureSorter
from ..models.core.fields import check_choice, check_count
from ..models.sorting.base import UNIT_SITES
from ..models.sorting.views import hard_labels
from . import resorting
from .clustering import Clustering, ordered
from .conditioning import thinned
from .detection import SIGNS
from .doubt import doubts_of, without_jitter
from .result import unit_quality

_MIN_SNR = 2.0  # below which a template is no spike


class Stages(NamedTuple):
    """The mixture, whose `n_units` is None unless it was asked for; any sorter that follows; and their settings."""

    mixture: MixtureSorter
    second: resorting.Resorter | None
    n_features: int | None
    seed: int
    progress: bool
    own_mixture: bool = False

    def check_sizes(self, n_events: int, n_values: int) -> None:
        """Refuse more units than events, or more features than a waveform has values."""
        if n_events < (self.mixture.n_units or 0):
            raise ValueError(f"n_units is {self.mixture.n_units}, but only {n_events} events were detected.")
        if (self.n_features or 0) > n_values:
            raise ValueError(f"n_features is {self.n_features}, but a waveform has only {n_values} values.")


class Shapes(NamedTuple):
    """Aligned waveforms (n, samples, channels) in noise sd, of the events that are `kept` (N)."""

    waveforms: np.ndarray
    kept: np.ndarray

    def template(self, members: np.ndarray) -> np.ndarray:
        """The median waveform of some events (N)."""
        rows = thinned(np.flatnonzero(members[self.kept]), 2000)
        return (
            np.median(self.waveforms[rows], axis=0).astype(float) if len(rows) else np.zeros(self.waveforms.shape[1:])
        )

    def size_of(self, members: np.ndarray) -> float:
        """Their template's peak, or 0 if it is no spike."""
        snr = float(np.abs(self.template(members)).max())
        return snr if snr >= _MIN_SNR and members.sum() >= 3 else 0.0


def checked_stages(
    model: Any, n_units: int | None, n_features: int | None, sign: str, seed: int, progress: bool
) -> Stages:
    """From the arguments of `sort`."""
    check_choice("sign", sign, SIGNS)
    check_count("seed", seed, 0)
    if n_features is not None:
        check_count("n_features", n_features)
    mixture = MixtureSorter(noise=True)
    if n_units is not None:
        check_count("n_units", n_units)
    if second := resorting.resorter(model, n_units):
        return Stages(mixture, second, n_features, seed, progress)
    asked = model is not None
    if model is None or isinstance(model, str):
        check_choice("model", model or "mixture", ("mixture", *resorting.NAMES))
        model = mixture
    if not isinstance(model, MixtureSorter):
        raise TypeError(f"model must be one of the sorters or its name, but is a {type(model).__name__}.")
    if any(model.has_unit_axis(name) for name in UNIT_SITES[1:]):
        raise ValueError("The features are not known in advance, so center and cov cannot be given unit by unit.")
    sized = model if n_units is None else dataclasses.replace(model, n_units=n_units)
    return Stages(sized, None, n_features, seed, progress, own_mixture=asked)


def finished(
    found: Clustering,
    stages: Stages,
    shapes: Shapes,
    features: np.ndarray,
    noise: np.ndarray,
    times: np.ndarray | None,
    duration: float | None,
    *,
    every_feature: np.ndarray | None = None,
    unseen: np.ndarray | None = None,
) -> dict[str, Any]:
    """Number the units, run any second stage, weigh the doubt about them, and return those fields of a `Sorting`.

    A trace gives `every_feature` (N, D), fuller and better aligned than those of snippets. It also gives
    `unseen` (N), each event's share of its unit's spikes that were never detected. For snippets that is judged from how
    near the peaks come to the smallest.
    """
    labels, n_units = _labels(found)
    if n_units:
        sizes = np.array([shapes.size_of(labels == unit) for unit in range(n_units)])
        found = ordered(found, sizes, keep_all=stages.mixture.n_units is not None)
        labels, n_units = _labels(found)
    if stages.second and n_units:
        found = stages.second(times, features, labels, shapes.size_of, seed=stages.seed, progress=stages.progress)
        labels, n_units = _labels(found)
    steady = without_jitter(features, shapes.waveforms, labels) if every_feature is None else every_feature
    doubts = doubts_of(labels, found.probabilities, steady, times)
    probabilities = found.probabilities * np.r_[1 - doubts.second_share, 1]
    probabilities[:, -1] += found.probabilities[:, :-1] @ doubts.second_share
    labels = hard_labels(probabilities, n_units)
    unseen = _under_the_threshold(shapes, labels) if unseen is None else unseen
    templates = np.array([shapes.template(labels == unit) for unit in range(n_units)])
    templates = templates.reshape(n_units, *shapes.waveforms.shape[1:])
    snr = np.abs(templates).max(axis=(1, 2))
    return {
        "times": times,
        "labels": labels,
        "probabilities": probabilities,
        "templates": templates * noise,
        "quality": unit_quality(labels, probabilities, snr, times, duration, doubts, unseen),
        "same_neuron": doubts.same,
        "second_share": doubts.second_share,
        "features": features,
        "noise": noise,
        "posterior": found.posterior,
    }


def _under_the_threshold(shapes: Shapes, labels: np.ndarray) -> np.ndarray:
    """A unit's peaks are taken to be normal, and cut off where the smallest of all lie (Hill et al. 2011)."""
    peaks, unseen = np.abs(shapes.waveforms).max(axis=(1, 2), initial=0), np.zeros(len(labels))
    for unit in np.unique(labels[labels >= 0]):
        middle, upper = np.quantile(peaks[labels[shapes.kept] == unit], [0.5, special.ndtr(1)])
        lost = special.ndtr((np.quantile(peaks, 0.002) - middle) / max(upper - middle, 0.7))
        unseen[labels == unit] = lost / (1 - lost) if lost < 0.5 else 1
    return unseen


def _labels(found: Clustering) -> tuple[np.ndarray, int]:
    n_units = found.probabilities.shape[1] - 1
    return hard_labels(found.probabilities, n_units), n_units
