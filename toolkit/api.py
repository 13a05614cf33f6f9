"""The public names of the root package, each of which is imported when it is first used."""

from typing import TYPE_CHECKING

from .inference.numerics.lazy_imports import on_first_use

if TYPE_CHECKING:
    from . import contract, datasets, design, inference, io, models
    from .checking.calibration import Calibration, calibrate
    from .checking.comparison import Comparison, compare
    from .checking.polya_test import polya_test
    from .checking.predictive_checks import PredictiveCheck, posterior_check, prior_check
    from .checking.sensitivity import sensitivity
    from .contract import check_contract
    from .data.angles import mean_phases, preferred_angles
    from .data.binning import bin_spikes
    from .data.labelled import LabelledArray
    from .data.trials import cut_trials
    from .inference.numerics.runtime import NeuropyroWarning
    from .models import distributions
    from .plotting import graph, plot
    from .reporting import report
    from .results.diagnostics import summary
    from .results.fit import Fit
    from .results.ladder import ladder_summary
    from .saving.netcdf import load, save
    from .sorting import Sorting, sort, sort_waveforms
    from .studies import read_study
    from .workflow.decoding import Decoded, decode
    from .workflow.evidence import Evidence, evidence
    from .workflow.fitting import fit
    from .workflow.maps import phase_map, pinwheels
    from .workflow.prediction import bits_per_spike, filters, posterior_predictive, predict, score, true_times
    from .workflow.rates import RateContrast, SmoothedRate, WindowCount, contrast, smooth_rate
    from .workflow.sampling import sample
    from .workflow.simulation import simulate
    from .workflow.smoothing import Smoothed, smooth
    from .workflow.spike_trains import correlograms, interval_histograms, time_rescaling
    from .workflow.streaming import Stream
    from .workflow.voltages import voltages
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "Calibration",
    "Comparison",
    "Decoded",
    "Evidence",
    "Fit",
    "LabelledArray",
    "NeuropyroWarning",
    "PredictiveCheck",
    "RateContrast",
    "Smoothed",
    "SmoothedRate",
    "Sorting",
    "Stream",
    "WindowCount",
    "bin_spikes",
    "bits_per_spike",
    "calibrate",
    "check_contract",
    "compare",
    "contract",
    "contrast",
    "correlograms",
    "cut_trials",
    "datasets",
    "decode",
    "design",
    "distributions",
    "evidence",
    "filters",
    "fit",
    "graph",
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
    "posterior_check",
    "posterior_predictive",
    "predict",
    "preferred_angles",
    "prior_check",
    "read_study",
    "report",
    "sample",
    "save",
    "score",
    "sensitivity",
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
