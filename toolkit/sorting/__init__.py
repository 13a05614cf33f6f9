"""From voltage to units (Sahani 1999, §5.5–5.8): filter, detect, align, whiten, reduce, then the mixture."""

from typing import TYPE_CHECKING

from ..inference.numerics.lazy_imports import on_first_use

if TYPE_CHECKING:
    from .pipeline import sort, sort_waveforms
    from .result import Sorting
    from .synthetic import accuracy, simulate_recording
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = ["Sorting", "accuracy", "simulate_recording", "sort", "sort_waveforms"]
