"""From spike times to a rate."""

from pathlib import Path

import numpy as np
import pytest

import neuropyro
from tests.helpers import QUIET


def test_a_rate_in_hertz_with_bands_from_either_form_of_input():
    rng, edges = np.random.default_rng(0), np.arange(31) * 0.1
    rate = np.where(np.arange(30) % 6 < 2, 30.0, 2.0)
    trials = [np.repeat(edges[:-1], rng.poisson(0.1 * rate)) for _ in range(40)] + [[]]  # every spike on an edge
    smoothed = neuropyro.smooth_rate(trials, stop=3.0, dt=0.1, **QUIET)
    assert smoothed.data["counts"].tolist() == np.bincount((10 * np.concatenate(trials)).round().astype(int)).tolist()
    np.testing.assert_allclose([smoothed.times, smoothed.data["exposure"]], [edges[:-1] + 0.05, np.full(30, 4.1)])
    lower, upper = smoothed.interval(0.99)
    assert np.mean((lower < rate) & (rate < upper)) > 0.85
    assert smoothed.model.truncation_error(smoothed.data) < 1e-6

    labels = np.repeat(np.arange(41), list(map(len, trials)))
    again = neuropyro.smooth_rate(np.concatenate(trials), labels, n_trials=41, stop=3.0, dt=0.1, **QUIET)
    np.testing.assert_array_equal(again.mean, smoothed.mean)


def test_version_1_smoothed_opens_whole_and_survives_saving(tmp_path):
    smoothed = neuropyro.load(Path(__file__).parent / "saved" / "smoothed-v1.nc")
    neuropyro.save(smoothed, tmp_path / "again.nc")
    copy, fresh = neuropyro.load(tmp_path / "again.nc"), neuropyro.smooth(smoothed.model, smoothed.data)
    np.testing.assert_allclose([copy.mean, copy.sd, copy.quantile(0.1)], [fresh.mean, fresh.sd, fresh.quantile(0.1)])
    np.testing.assert_allclose(copy.log_evidence, fresh.log_evidence)
    axes = neuropyro.plot(copy).axes[0]
    assert (axes.get_ylabel(), axes.lines[0].get_xdata().tolist()) == ("rate (Hz)", smoothed.times.tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0.1, np.nan]}, "times must be finite"),
        ({"times": []}, "Pass stop"),
        ({"times": [150.5, 300.0], "stop": 2.0}, "No spike lies between 0 and 2 s"),
        ({"times": [0.1, 0.2], "trials": [1]}, "a label for each of 2 spikes"),
        ({"times": [0.1, 0.2], "trials": [1, 2], "n_trials": 1}, "n_trials must be at least 2"),
        ({"times": [0.1], "dt": 0}, "dt must be above 0"),
        ({"times": [10.5], "dt": 1e-9}, "at most 1,000,000"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        neuropyro.smooth_rate(**arguments)
