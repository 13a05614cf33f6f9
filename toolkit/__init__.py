"""The Bayesian model zoo for neural data.

>>> import numpy as np
>>> import neuropyro
>>> from neuropyro.models import MixtureSorter
>>> model = MixtureSorter(2, family="normal", covariance="identity", outliers=False)
>>> truth = {"center": [[-3.0], [3.0]], "proportion": [0.5, 0.5]}
>>> events = neuropyro.simulate(model, {"features": np.full((400, 1), np.nan)}, params=truth)
>>> fit = neuropyro.fit(model, {"features": events["features"]}, progress=False)
>>> fit.params["center"].round().ravel()
array([-3.,  3.])
"""

import importlib.metadata

from . import datasets, inference, io, models
from .diagnostics import summary
from .inference.runtime import NeuropyroWarning
from .models import distributions
from .plotting import plot
from .rates import smooth_rate
from .results import Fit
from .smoothing import Smoothed, smooth
from .sorting import Sorting, sort, sort_waveforms
from .storage import load, save
from .tempering import ladder_summary
from .trains import correlograms, interval_histograms, time_rescaling
from .verbs import fit, sample, simulate
from .voltages import voltages
from .weighing import Evidence, evidence

__version__ = importlib.metadata.version("neuropyro")

__all__ = [
    "Evidence",
    "Fit",
    "NeuropyroWarning",
    "Smoothed",
    "Sorting",
    "correlograms",
    "datasets",
    "distributions",
    "evidence",
    "fit",
    "inference",
    "interval_histograms",
    "io",
    "ladder_summary",
    "load",
    "models",
    "plot",
    "sample",
    "save",
    "simulate",
    "smooth",
    "smooth_rate",
    "sort",
    "sort_waveforms",
    "summary",
    "time_rescaling",
    "voltages",
]
