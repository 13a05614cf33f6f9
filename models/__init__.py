"""What is believed. Each model is a NumPyro program whose fields are its sites."""

from ..inference.steps import static
from .base import Model
from .fields import observe, site
from .sorting.mixture import MixtureSorter

__all__ = ["MixtureSorter", "Model", "observe", "site", "static"]
