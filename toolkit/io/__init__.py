"""Readers of users' files."""

from .recordings import read_recording

__all__ = ["read_recording"]
