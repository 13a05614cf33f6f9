"""Checks of a design and its counts, and the sizes that default priors take from them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...inference.numerics.runtime import is_traced
from ..core.fields import check_number, first_position, is_prior, real_array, require_values
from .observations.families import LINKS, Poisson
from .terms.base import standardising


def check_dt(dt: Any) -> None:
    """Refuse anything but a fixed, positive width of a bin."""
    if not is_traced(dt):
        check_number("dt", dt if is_prior(dt) or np.ndim(dt) or dt is None else float(dt), 0)


def check_design(value: Any) -> np.ndarray:
    """As float64 (T, P). With P = 0 there is only the intercept."""
    design = real_array("design", value)
    if design.ndim != 2 or not len(design):
        hint = " For one covariate, pass x[:, None], or for a Series x.to_frame()." * (design.ndim == 1)
        raise ValueError(
            f"design must have shape (bins, covariates), with at least one bin, but has {design.shape}.{hint}"
        )
    if not np.isfinite(np.einsum("tp->", design)):  # one pass, and no array of flags
        raise ValueError(f"design must be finite, but is not at {first_position(~np.isfinite(design))}.")
    return design


def check_counts(value: Any, n_bins: int | None, *layouts: str) -> np.ndarray:
    """As float64, with NaN for missing. Each of `layouts` names the axes of a shape that is allowed."""
    counts = real_array("counts", value)
    if counts.ndim not in [layout.count(",") + 1 for layout in layouts] or not counts.size:
        wanted = " or ".join(f"({layout})" for layout in layouts)
        raise ValueError(f"counts must have shape {wanted}, with some of each, but has {counts.shape}.")
    if n_bins is not None and len(counts) != n_bins:
        hint = " Bins go in rows, so is it transposed?" * (counts.shape[-1] == n_bins)
        raise ValueError(f"counts has {len(counts):,} bins, but design has {n_bins:,}.{hint}")
    return Poisson.check(counts, "counts")


class Sizes(NamedTuple):
    """What the data say of each coefficient before a fit. With nothing observed, every scale is 1."""

    intercept: np.ndarray  # by neuron, at its mean rate
    gain: np.ndarray  # by neuron: the change of η that changes its rate e-fold
    spread: np.ndarray  # (P) the sd of each covariate, or its size if it is constant
    offset: float  # how far the covariates' mean lies from zero, in those sd
    observed: bool

    @property
    def weight(self) -> float:
        """That of a weight which changes a rate e-fold."""
        return float(np.mean(self.gain) / np.sqrt(np.mean(self.spread**2))) if self.spread.size else 1.0


def mean_rates(counts: np.ndarray, dt: Any) -> np.ndarray:
    """In hertz along the first axis, with half a spike added so that a silent neuron has a logarithm."""
    return (np.nansum(counts, axis=0) + 0.5) / (dt * np.maximum(np.sum(~np.isnan(counts), axis=0), 1))


def measure(design: Any, counts: Any, dt: Any, link: str) -> Sizes:
    """See `Sizes`."""
    require_values(design, counts, dt)
    design, counts = np.asarray(design, float), np.asarray(np.nan if counts is None else counts, float)
    if np.isnan(counts).all():
        return Sizes(np.zeros(counts.shape[1:]), np.ones(counts.shape[1:]), np.ones(design.shape[1]), 0.0, False)
    if (unobserved := np.isnan(counts).reshape(len(counts), -1).all(axis=1)).any():
        design = design[~unobserved]
    (unit, offset), start = standardising(design), LINKS[link].start(counts, dt)
    return Sizes(start.intercept, start.gain, 1 / unit, offset, True)
