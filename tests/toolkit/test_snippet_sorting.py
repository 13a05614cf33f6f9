"""Overlaps, bursts and jumps among snippets. The posterior, which compiles and changes no label, is left out."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import neuropyro
from experiments.snippet_cases import accuracies, drawn, hippocampal
from neuropyro.sorting import clustering, tile_units, tiles
from neuropyro.sorting.peeling import peeled

GAINS = np.array([[1.0, 0.5, 0.3, 0.2], [0.3, 0.4, 1.0, 0.7]])


@pytest.fixture(autouse=True)
def _no_posterior(monkeypatch):
    monkeypatch.setattr(clustering, "sample_mixture", lambda *_: SimpleNamespace(posterior=None))


def spikes(peaks, gains, lags=0.0):
    course = np.arange(32) - 10 - np.reshape(lags, (-1, 1))
    shapes = 0.3 * np.exp(-0.5 * ((course - 6) / 3) ** 2) - np.exp(-0.5 * (course / 1.8) ** 2)
    return (np.reshape(peaks, (-1, 1)) * shapes)[..., None] * np.reshape(gains, (-1, 1, np.shape(gains)[-1]))


def sort(clean, times=None, **options):
    noise = np.random.default_rng(1).normal(size=clean.shape)
    return neuropyro.sort_waveforms(clean + noise, times=times, progress=False, **options)


def test_a_second_spike_is_subtracted_and_single_ones_are_left_alone():
    rng, labels = np.random.default_rng(0), np.arange(600) % 2
    clean = spikes(12.0, GAINS[labels]) + rng.normal(size=(600, 32, 4))
    both = clean.copy()
    both[:60] += spikes(12.0, GAINS[1 - labels[:60]], rng.choice([-1, 1], 60) * rng.uniform(3, 9, 60))
    errors = np.sqrt(np.mean((peeled(both, labels, np.eye(128)) - clean) ** 2, axis=(1, 2)))
    assert np.median(errors[:60]) < 0.4  # of 2.3 noise sd, and what a shift that is off by an eighth would leave
    assert np.mean(errors[60:] > 0) < 0.02


def test_tiles_have_the_student_density_and_recover_a_cluster():
    law = stats.multivariate_t([9.0, 0.0], [[2.0, 0.6], [0.6, 1.0]], df=6)
    points = law.rvs(4000, random_state=0)
    found, joint = tiles.fitted(points, np.ones((1, 4000)), 20)
    exact = stats.multivariate_t(found.center[0], found.cov[0], df=6).logpdf(points)
    np.testing.assert_allclose(joint[0], exact + np.log(found.proportion[0]))
    np.testing.assert_allclose(found.cov[0], law.shape, atol=0.2)  # 3.5 standard errors of the largest


@pytest.mark.parametrize(("change", "n_units"), [("burst", 1), ("jump", 1), ("none", 2), ("together", 2)])
def test_two_sizes_of_one_shape_are_one_unit_only_if_their_times_say_so(change, n_units):
    rng = np.random.default_rng(0)
    first = np.cumsum(0.05 + rng.exponential(0.2, 300))
    later = {
        "burst": first + rng.uniform(3e-3, 8e-3, 300),
        "jump": first + first[-1],
        "none": rng.uniform(0, first[-1], 300),
        "together": first + rng.choice([-1, 1], 300) * rng.uniform(3e-3, 8e-3, 300),
    }[change]
    order = rng.permutation(600)
    sorting = sort(spikes(np.repeat([16.0, 11.0], 300), GAINS[0])[order], np.r_[first, later][order])
    assert sorting.n_units == n_units
    assert (
        accuracies(np.repeat(np.eye(n_units, dtype=bool), 600 // n_units, axis=0)[order], sorting.labels).min() > 0.98
    )


@pytest.mark.parametrize("n_units", [1, 2])
def test_like_tiles_are_two_units_if_they_share_neither_bursts_nor_a_refractory_period(n_units):
    rng = np.random.default_rng(0)
    bursts = np.cumsum(0.03 + rng.exponential(0.1, (2, 800, 1)), axis=1) + np.array([0, 5e-3, 11e-3])
    side = rng.random(2400) < 0.5
    trains = bursts.reshape(2, -1) if n_units == 2 else [bursts[0].ravel()[half] for half in (side, ~side)]
    shapes = spikes(6.0, [GAINS[0], GAINS[0] + [0, 0.08, 0, 0]])
    points = [shape[10] + rng.normal(size=(len(times), 4)) for shape, times in zip(shapes, trains, strict=True)]
    both = [tile_units.Tile(s, s.ravel(), p, t) for s, p, t in zip(shapes, points, trains, strict=True)]
    assert tile_units.owners(both, np.eye(128)).max() + 1 == n_units


def test_without_times_only_several_channels_can_join_two_sizes():
    peaks = np.repeat([16.0, 11.0], 300)
    assert [sort(spikes(peaks, gains)).n_units for gains in (GAINS[0], GAINS[0, :1])] == [1, 2]


def test_a_units_last_spike_sharpens_its_next_and_the_probabilities_stay_true():
    rng = np.random.default_rng(0)
    first = np.cumsum(0.05 + rng.exponential(0.2, 3000))
    times = np.r_[first, first + rng.uniform(3e-3, 5e-3, 3000), rng.uniform(0, first[-1], 3000)]
    tile = np.repeat(np.arange(3), 3000)[np.argsort(times)]
    centers = np.array([[12.0], [1.5], [0.0]])
    joint = np.vstack([-0.5 * (centers[tile, 0] + rng.normal(size=9000) - centers) ** 2, np.full(9000, -99.0)])
    owner = np.array([0, 0, 1, -1])
    np.testing.assert_allclose(tile_units.probabilities(joint, owner, None)[:, 1], special.softmax(joint, axis=0)[2])
    chances = tile_units.probabilities(joint, owner, np.sort(times))
    assert np.mean((chances[:, 1] > 0.5) != (tile == 2)) < 0.02  # waveforms alone give 0.15
    assert chances[:, 1].sum() == pytest.approx(3000, abs=60)


@pytest.mark.parametrize("kind", ["skewed", "bursting"])
def test_clusters_that_are_not_gaussian_stay_whole(kind):
    waveforms, own, _ = drawn(kind, 1, n_units=3)
    sorting = neuropyro.sort_waveforms(waveforms, progress=False)
    assert sorting.n_units == 3
    assert accuracies(own, sorting.labels).min() > 0.98


@pytest.mark.parametrize(("n_events", "n_units"), [(2, 2), (12, None), (12, 5), (200, 1), (200, 4)])
def test_few_events_and_a_given_number_of_units(n_events, n_units):
    sorting = sort(spikes(12.0, GAINS[np.arange(n_events) % 2 * (n_events > 12)]), n_units=n_units)
    assert sorting.n_units == (n_units or 1)
    np.testing.assert_allclose(sorting.probabilities.sum(axis=1), 1)


@pytest.mark.slow
def test_bursting_cells_in_real_noise_among_distant_neurons(dataset):
    dataset("locust-demo")
    waveforms, own, times = hippocampal(1)
    assert accuracies(own, neuropyro.sort_waveforms(waveforms, times=times, progress=False).labels).min() > 0.93
