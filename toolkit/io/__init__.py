"""Readers of users' files."""

from typing import TYPE_CHECKING

from ..inference.numerics.lazy_imports import on_first_use

if TYPE_CHECKING:
    from .arrays import read_array
    from .nwb import read_trials
    from .recordings import read_recording
    from .spikes import read_spikes
    from .swc import read_swc
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = ["read_array", "read_recording", "read_spikes", "read_swc", "read_trials"]
