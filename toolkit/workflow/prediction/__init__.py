"""What a result says of new data: predictions, scores, replicates, filters and tests of fit."""

from typing import TYPE_CHECKING

from ...inference.numerics.lazy_imports import on_first_use

if TYPE_CHECKING:
    from .curves import filters, true_times
    from .forecasts import whole
    from .rescaling import rescaled_intervals
    from .verbs import bits_per_spike, posterior_predictive, predict, score
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "bits_per_spike",
    "filters",
    "posterior_predictive",
    "predict",
    "rescaled_intervals",
    "score",
    "true_times",
    "whole",
]
