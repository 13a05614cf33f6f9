"""From spike times to a rate."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import neuropyro
from experiments import cockroach, rate_bands
from experiments.rate_bands import KINDS, RATES, simulated
from neuropyro.workflow.rates.averaging import average_rate
from tests.helpers import QUIET
from tests.toolkit.ecosystem import extra

SAVED = Path(__file__).parent / "saved"


def steady(rng, n_trials, hertz=30.0):
    return [rng.uniform(0, 2, rng.poisson(2 * hertz)) for _ in range(n_trials)]


@pytest.fixture(scope="module")
def pair():
    """A step from 8 to 40 Hz between 0.8 and 1.3 s, and a steady 8 Hz."""
    rng = np.random.default_rng(0)
    trials = simulated(RATES["step"], "poisson", 30, rng), steady(rng, 20, 8.0)
    return [neuropyro.smooth_rate(own, stop=2, dt=0.02) for own in trials]


def test_a_rate_in_hertz_with_bands_from_either_form_of_input():
    rng, edges = np.random.default_rng(0), np.arange(31) * 0.1
    rate = np.where(np.arange(30) % 6 < 2, 30.0, 2.0)
    trials = [np.repeat(edges[:-1], rng.poisson(0.1 * rate)) for _ in range(40)] + [[]]  # every spike on an edge
    smoothed = neuropyro.smooth_rate(trials, stop=3.0, dt=0.1, **QUIET)
    assert smoothed.data["counts"].tolist() == np.bincount((10 * np.concatenate(trials)).round().astype(int)).tolist()
    np.testing.assert_allclose([smoothed.times, smoothed.data["exposure"]], [edges[:-1] + 0.05, np.full(30, 4.1)])
    lower, upper = smoothed.interval(0.99)
    assert np.mean((lower < rate) & (rate < upper)) > 0.85

    labels = np.repeat(np.arange(41), list(map(len, trials)))
    again = neuropyro.smooth_rate(np.concatenate(trials), labels, n_trials=41, stop=3.0, dt=0.1, **QUIET)
    np.testing.assert_array_equal(again.draws, smoothed.draws)


def test_a_steady_rate_is_flat():
    rng = np.random.default_rng(0)
    means = [neuropyro.smooth_rate(steady(rng, 100), stop=2, draws=2).mean for _ in range(5)]
    assert np.ptp(means, axis=1).max() < 2
    np.testing.assert_allclose(means, 30, atol=1.5)


def test_a_step_stays_sharp_beside_a_flat_rest(pair):
    rate = pair[0]
    assert np.interp([0.74, 1.36], rate.times, rate.mean).max() < 16
    assert np.interp([0.86, 1.24], rate.times, rate.mean).min() > 28
    errors = np.array([rate.mean, rate.counts.mean(axis=1) / 0.02])[:, rate.times < 0.7] - 8
    assert np.linalg.norm(errors[0]) < np.linalg.norm(errors[1]) / 3  # than the histogram's


def test_the_draws_the_mean_and_the_density_agree(pair):
    rate, grid = pair[0], np.linspace(-10, 90, 401)
    assert rate.draws.shape == (1000, 100)
    assert np.abs((rate.draws.mean(axis=0) - rate.mean) / rate.sd).max() < 4.5 / np.sqrt(1000)
    np.testing.assert_allclose(rate.mean @ rate.data["exposure"], rate.counts.sum())
    np.testing.assert_allclose(0.25 * rate.pdf(grid) @ grid, rate.draws.mean(axis=0), rtol=1e-3)


def test_the_seed_changes_the_draws_alone_and_other_data_get_other_draws():
    rng = np.random.default_rng(0)
    trials = steady(rng, 5)
    one, reseeded = (neuropyro.smooth_rate(trials, stop=2, dt=0.1, seed=seed) for seed in (0, 1))
    other = neuropyro.smooth_rate([trials[0][1:], *trials[1:]], stop=2, dt=0.1)
    np.testing.assert_array_equal(one.mean, reseeded.mean)
    for rate in (reseeded, other):
        assert abs(np.corrcoef(one.draws[:, 10], rate.draws[:, 10])[0, 1]) < 4.5 / np.sqrt(1000)


def test_with_one_bin_the_band_is_that_of_a_poisson_count():
    rate = neuropyro.smooth_rate(np.linspace(0.01, 1.9, 12), stop=2, dt=2, draws=40_000)
    np.testing.assert_allclose(rate.interval()[:, 0], stats.gamma.ppf([0.025, 0.975], 12) / 2, rtol=0.04)


def test_unobserved_time_keeps_the_rate_with_a_wide_band():
    edges, seen = np.linspace(0, 100, 301), np.abs(np.arange(300) - 149.5) > 75
    exposure = seen[:, None] / 3
    mean, draws = average_rate(edges, np.random.default_rng(0).poisson(10 * exposure), exposure, 1000, 0, False)
    np.testing.assert_allclose(mean, 10, atol=1.5)
    assert draws[:, 120:180].std(axis=0).min() > 2 * draws[:, seen].std(axis=0).max()


def test_the_rate_does_not_step_where_the_strong_trials_end():
    gains, exposure = np.tile([0.4, 1.6], 10), np.full((60, 20), 0.05)
    exposure[30:, 1::2] = 0
    counts = np.random.default_rng(0).poisson(40 * gains * exposure)
    mean, _ = average_rate(0.05 * np.arange(61), counts, exposure, 2, 0, False)
    np.testing.assert_allclose(mean, 40, rtol=0.15)  # the raw rate falls to 16


def test_a_single_trial_shows_its_response_and_does_not_take_bursts_for_one():
    rng = np.random.default_rng(0)
    rate = neuropyro.smooth_rate(np.r_[rng.uniform(0, 20, 100), rng.uniform(10, 12, 110)], stop=20)
    np.testing.assert_allclose(np.interp([4, 11], rate.times, rate.mean), [5, 60], rtol=0.35)
    lower, upper = rate.count(10, 12).interval()
    assert 80 < lower < 120 < upper < 160
    bursts = np.add.outer(rng.uniform(0, 20, 70), [0, 0.004, 0.008]).ravel()
    assert np.ptp(neuropyro.smooth_rate(bursts, stop=20).mean) < 5


def test_a_silent_unit_has_a_low_rate_and_an_upper_limit():
    rate = neuropyro.smooth_rate([[]] * 10, stop=2, dt=0.1)
    assert rate.mean.max() < 0.03
    np.testing.assert_allclose(rate.interval()[1], stats.gamma.ppf(0.975, 0.5) / 20, rtol=0.4)
    assert rate.count(0, 2).interval().tolist() == pytest.approx([0, stats.t.ppf(0.975, 9) / 10])


def test_bins_far_finer_than_the_spikes_change_little():
    trials = simulated(RATES["bump"], "poisson", 20, np.random.default_rng(0))
    usual, fine = (neuropyro.smooth_rate(trials, stop=2, dt=dt, draws=100, **QUIET) for dt in (None, 4e-4))
    assert fine.draws.shape == (100, 5000)
    assert np.all(np.abs(np.interp(usual.times, fine.times, fine.mean) - usual.mean) < usual.sd)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_bands_cover(kind):
    rng = np.random.default_rng(1)
    shares = [rate_bands.coverage(RATES[name], kind, 20, rng) for name in ("bump", "step", "wave") for _ in range(12)]
    assert np.mean(shares) > 0.91


@pytest.mark.slow
def test_held_out_trials_are_predicted_as_well_as_by_a_cross_validated_kernel(dataset):
    dataset("star-cockroach")
    scores = [cockroach.held_out(name, trials) for name, _, trials in cockroach.recordings()]
    ours, kernel = ([row[method] for row in scores] for method in ("smooth_rate", "kernel"))
    assert np.mean(ours) >= np.mean(kernel)
    assert min(ours) > -0.01


@pytest.mark.slow
def test_random_halves_of_one_odour_differ_one_time_in_twenty(dataset):
    dataset("star-cockroach")
    rng = np.random.default_rng(1)
    rows = [rate_bands.false_alarms(name, trials, rng) for name, _, trials in cockroach.recordings() for _ in range(2)]
    shares = np.array([row["windows of 0.5 s"] for row in rows])
    assert abs(shares.mean() - 0.05) < 3 * stats.sem(shares)
    assert np.mean([row["band"] for row in rows]) < 0.05


def test_a_contrast_finds_where_two_conditions_differ(pair):
    found = neuropyro.contrast(*pair)
    (lower, upper), inside = found.interval(), np.abs(found.times - 1.05)
    assert lower[inside < 0.2].min() > 0
    assert np.all((lower < 0) & (upper > 0) | (inside < 0.35))
    np.testing.assert_allclose(found.sd, np.hypot(pair[0].sd, pair[1].sd), rtol=0.15)
    np.testing.assert_allclose(neuropyro.contrast(pair[0], pair[0]).sd, np.sqrt(2) * pair[0].sd, rtol=0.15)
    np.testing.assert_array_equal(neuropyro.plot(found).axes[1].lines[0].get_ydata(), found.mean)


def test_counts_in_a_window_have_students_and_welchs_intervals(pair):
    first, second = (rate.counts[40:65].sum(axis=0) for rate in pair)
    np.testing.assert_allclose(pair[0].count(0.8, 1.3).interval(), stats.ttest_1samp(first, 0).confidence_interval())
    found, welch = neuropyro.contrast(*pair).count(0.8, 1.3), stats.ttest_ind(first, second, equal_var=False)
    np.testing.assert_allclose(found.interval(0.9), welch.confidence_interval(0.9))
    assert pair[0].count(0.8, 0.81).mean == pytest.approx(pair[0].counts[40].mean() / 2)


def test_rates_in_other_bins_are_contrasted_where_both_are_known(pair):
    later = neuropyro.smooth_rate(steady(np.random.default_rng(1), 5), start=1, stop=2, dt=0.07, draws=50)
    found = neuropyro.contrast(pair[0], later)
    np.testing.assert_allclose(found.mean, pair[0].mean[50:] - np.interp(found.times, later.times, later.mean))
    assert found.draws.shape == (50, 50)
    with pytest.raises(ValueError, match="reaches outside the rate, which runs from 1 to 2 s"):
        found.count(0.5, 1.5)
    with pytest.raises(ValueError, match=r"stop must be above 1\.5"):
        found.count(1.5, 1.2)
    with pytest.raises(ValueError, match="share no time"):
        neuropyro.contrast(later, neuropyro.smooth_rate([0.2], stop=0.5, dt=0.1))
    with pytest.raises(TypeError, match="second must be what smooth_rate returned, but is a list"):
        neuropyro.contrast(later, [0.2])


def test_version_1_rates_and_contrasts_open_whole_and_survive_saving(tmp_path):
    rate, found = (neuropyro.load(SAVED / f"{kind}-v1.nc") for kind in ("rate", "contrast"))
    for name, result in (("rate.nc", rate), ("contrast.nc", found)):
        neuropyro.save(result, tmp_path / name)
        copy = neuropyro.load(tmp_path / name)
        np.testing.assert_array_equal([copy.times, copy.mean, *copy.draws], [result.times, result.mean, *result.draws])
        assert (copy.count(0, 1), repr(copy)) == (result.count(0, 1), repr(result))
    assert (rate.count(0, 1).mean, found.count(0, 1).mean) == pytest.approx((3, 2))
    axes = neuropyro.plot(rate).axes[0]
    assert (axes.get_ylabel(), axes.lines[0].get_xdata().tolist()) == ("rate (Hz)", rate.times.tolist())


def test_version_1_smoothed_opens_whole_and_survives_saving(tmp_path):
    smoothed = neuropyro.load(SAVED / "smoothed-v1.nc")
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
        ({"times": [0.1], "draws": 1}, "draws must be at least 2"),
        ({"times": [0.1], "draws": 10**12}, "fewer draws"),
        ({"times": [0.1], "dt": 0}, "dt must be above 0"),
        ({"times": [10.5], "dt": 1e-9}, "at most 1,000,000"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        neuropyro.smooth_rate(**arguments)


def test_a_list_of_trains_keeps_the_time_that_each_was_observed():
    nap = extra("pynapple")
    trials = [nap.Ts(np.arange(0.05, stop, 0.1), time_support=nap.IntervalSet(0, stop)) for stop in (2, 3, 4)]
    rate = neuropyro.smooth_rate(trials, dt=0.5)
    np.testing.assert_allclose(rate.exposure.sum(axis=0), [2, 3, 4])
    np.testing.assert_allclose([*rate.mean, rate.count(0, 4).mean / 4], 10, rtol=0.02)


def test_a_contrast_keeps_the_names_of_its_conditions(pair, tmp_path):
    neuropyro.save(neuropyro.contrast(*pair, names=["air", "mint"]), tmp_path / "a.nc")
    rates, difference = neuropyro.load(tmp_path / "a.nc").panels()
    assert rates.names == ("air", "mint")
    assert difference.title.startswith("air − mint")
    with pytest.raises(ValueError, match="two names"):
        neuropyro.contrast(*pair, names="ab")


@pytest.mark.parametrize("time_unit", [None, "ms"])
def test_a_raster_of_bins_is_not_taken_for_times(time_unit):
    with pytest.raises(ValueError, match="looks like a raster"):
        neuropyro.smooth_rate(np.eye(5, 100, dtype=int), time_unit=time_unit)
