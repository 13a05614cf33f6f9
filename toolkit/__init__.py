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

from . import datasets, design, inference, io, models
from .angles import mean_phases, preferred_angles
from .binning import bin_spikes
from .cables import voltages
from .diagnostics import summary
from .goodness import polya_test
from .inference.runtime import NeuropyroWarning
from .maps import phase_map, pinwheels
from .models import distributions
from .plotting import plot
from .prediction import bits_per_spike, filters, predict, true_times
from .rates import smooth_rate
from .results import Fit
from .smoothing import Smoothed, smooth
from .sorting import Sorting, sort, sort_waveforms
from .storage import load, save
from .tempering import ladder_summary
from .trains import correlograms, interval_histograms, time_rescaling
from .verbs import fit, sample, simulate
from .weighing import Evidence, evidence

__version__ = importlib.metadata.version("neuropyro")

__all__ = [
    "Evidence",
    "Fit",
    "NeuropyroWarning",
    "Smoothed",
    "Sorting",
    "bin_spikes",
    "bits_per_spike",
    "correlograms",
    "datasets",
    "design",
    "distributions",
    "evidence",
    "filters",
    "fit",
    "inference",
    "interval_histograms",
    "io",
    "ladder_summary",
    "load",
    "mean_phases",
    "models",
    "phase_map",
    "pinwheels",
    "plot",
    "polya_test",
    "predict",
    "preferred_angles",
    "sample",
    "save",
    "simulate",
    "smooth",
    "smooth_rate",
    "sort",
    "sort_waveforms",
    "summary",
    "time_rescaling",
    "true_times",
    "voltages",
]
