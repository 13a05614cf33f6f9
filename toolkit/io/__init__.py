"""Readers of users' files."""

from .recordings import read_recording
from .swc import read_swc

__all__ = ["read_recording", "read_swc"]
