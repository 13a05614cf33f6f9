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
from .verbs import fit, sample, simulate

__version__ = importlib.metadata.version("neuropyro")

__all__ = [
    "Fit",
    "NeuropyroWarning",
    "Smoothed",
    "Sorting",
    "datasets",
    "distributions",
    "fit",
    "inference",
    "io",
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
]
