"""Behaviour from spikes: a fitted GLM, inverted for one covariate."""

from .result import Decoded
from .verb import decode

__all__ = ["Decoded", "decode"]
