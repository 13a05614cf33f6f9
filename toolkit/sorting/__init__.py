"""From voltage to units (Sahani 1999, §5.5–5.8): filter, detect, align, whiten, reduce, then the mixture."""

from .pipeline import sort, sort_waveforms
from .result import Sorting
from .synthetic import accuracy, simulate_recording

__all__ = ["Sorting", "accuracy", "simulate_recording", "sort", "sort_waveforms"]
