"""The Bayesian model zoo for neural data."""

from . import inference, models
from .diagnostics import summary
from .inference.runtime import NeuropyroWarning
from .results import Fit
from .verbs import fit, sample, simulate
from .sorting import Sorting, sort, sort_waveforms
