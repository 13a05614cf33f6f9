"""What `sort` does not know: brief, jumping and twin neurons, the doubt about units, and draws that carry it."""

import numpy as np
import pytest
from scipy import special, stats

import neuropyro
from neuropyro.models.sorting.templates.em import Spikes
from neuropyro.sorting import accuracy, doubt, from_trace, survey, units
from neuropyro.sorting.learning import is_near
from neuropyro.sorting.regrouping import regrouped
from tests.helpers import QUIET

RATE = 15_000.0
STEADY, BRIEF, TWIN = (14, 6, 3, 2), (11, 10, 3, 5), (13.5, 6.4, 3.2, 2)


def train(rng, rate, stop, start=0.0):
    times = start + 0.01 + np.cumsum(3e-3 + rng.exponential(1 / rate, round(2 * rate * (stop - start)) + 20))
    return times[times < stop - 0.01]


def tetrode(rng, duration, *neurons, width=1.6e-4):
    """White noise of sd 1, and for each neuron its times and its peaks (4) or (spikes, 4)."""
    voltage = rng.standard_normal((round(duration * RATE), 4), np.float32)
    for times, peaks in neurons:
        samples = np.round(times * RATE).astype(int)[:, None] + np.arange(-20, 45)
        lag = (samples / RATE - times[:, None]) / width
        shape = 0.3 * np.exp(-0.5 * ((lag - 4) / 2) ** 2) - np.exp(-0.5 * lag**2)
        np.add.at(voltage, samples, shape[..., None] * np.reshape(peaks, (-1, 1, 4)))
    return voltage


def sort(voltage):
    return neuropyro.sort(voltage, rate=RATE, **QUIET)


def scores(sorting, *trains):
    labels = np.repeat(np.arange(len(trains)), list(map(len, trains)))
    return accuracy(sorting, np.concatenate(trains), labels)["accuracy"]


@pytest.mark.parametrize("size", [1, pytest.param(12, marks=pytest.mark.slow)])
def test_a_neuron_that_the_survey_skips_is_found(monkeypatch, size):
    """Situation 57. The huge one leaves so much unexplained that the first scan masks it."""
    monkeypatch.setattr(survey, "_MIN_BLOCKS", 2)
    monkeypatch.setattr(survey, "_MAX_BLOCKS", 2)
    rng = np.random.default_rng(0)
    steady, brief = train(rng, 10, 24), train(rng, 20, 11.8, 8.2)
    voltage = tetrode(rng, 24, (steady, STEADY), (brief, size * np.array(BRIEF)))
    assert not {2} & set(survey.Blocks(neuropyro.data.traces.as_trace(voltage), RATE, (300, 6000), 10).spread[:2])
    sorting = sort(voltage)
    assert (sorting.n_units, len(sorting.masked)) == (2, 0)
    assert scores(sorting, steady, brief).min() > 0.95


@pytest.mark.long
@pytest.mark.parametrize("start", [100, 610])
def test_twenty_seconds_in_twenty_minutes(start):
    """Situation 57, at full length."""
    rng = np.random.default_rng(start)
    steady, brief = train(rng, 5, 1200), train(rng, 20, start + 20, start)
    sorting = sort(tetrode(rng, 1200, (steady, STEADY), (brief, BRIEF)))
    assert sorting.n_units == 2
    assert scores(sorting, steady, brief).min() > 0.98


@pytest.mark.parametrize(
    ("duration", "growth"),
    [(24, 1.3), pytest.param(24, 0.5, marks=pytest.mark.slow), pytest.param(120, 1.3, marks=pytest.mark.long)],
)
def test_a_neuron_whose_size_jumps_stays_whole(duration, growth):
    """Situation 58."""
    rng = np.random.default_rng(1)
    times, other = train(rng, 10, duration), train(rng, 8, duration)
    peaks = np.outer(np.where(times > 0.52 * duration, growth, 1), STEADY)
    sorting = sort(tetrode(rng, duration, (times, peaks), (other, BRIEF)))
    assert sorting.n_units == 2
    assert scores(sorting, times, other).min() > 0.97


@pytest.fixture(scope="module", params=[(40, 20), pytest.param((120, 10), marks=pytest.mark.long)])
def twins(request):
    rng, (duration, rate) = np.random.default_rng(2), request.param
    trains = [train(rng, rate, duration) for _ in range(3)]
    return sort(tetrode(rng, duration, *zip(trains, (STEADY, TWIN, (2, 4, 9, 9)), strict=True))), trains


def test_twins_are_not_called_one_clean_neuron(twins):
    """Situation 59."""
    sorting, trains = twins
    clean = np.argmax(
        [is_near(sorting.times[sorting.labels == k], trains[2], 4e-4).mean() for k in range(sorting.n_units)]
    )
    mixed = sorting.quality.drop(index=clean)
    assert len(mixed) == 2 or mixed["single_neuron"].item() < 0.05
    assert (mixed["false_positives"] > 0.1 * mixed["n_spikes"]).all()
    assert sorting.quality["single_neuron"][clean] > 0.97
    assert sorting.quality["false_positives"][clean] < 10
    np.testing.assert_allclose(sorting.probabilities.sum(axis=1), 1)


def test_the_posterior_is_that_of_the_model_that_gave_the_probabilities(twins):
    sorting, _ = twins
    draws = sorting.posterior["posterior"]
    assert draws.attrs["model_name"] == "TemplateSorter"
    for unit in range(sorting.n_units):
        given_one = sorting.probabilities[draws["event"], unit] / (1 - sorting.second_share[unit])
        np.testing.assert_allclose((draws["label"] == unit).mean(("chain", "draw")), given_one, atol=0.08)  # 5 errors
    peaks = draws["template"].mean(("chain", "draw")).min("lag")
    np.testing.assert_array_equal(peaks.argmin("channel") < 2, sorting.templates.min(axis=1).argmin(axis=1) < 2)


def test_draws_of_the_trains_have_the_errors_of_the_table(twins):
    sorting, _ = twins
    draws = [sorting.draw_spikes(seed) for seed in range(40)]
    counts = np.array([np.bincount(draw["unit"], minlength=sorting.n_units) for draw in draws])
    quality = sorting.quality
    expected = quality["n_spikes"] - quality["false_positives"] + quality["false_negatives"]
    assert np.all(np.abs(counts.mean(axis=0) - expected) < 4 * counts.std(axis=0) / np.sqrt(40) + 3)
    assert draws[0].equals(sorting.draw_spikes(0))
    assert not draws[0].equals(draws[1])
    assert np.nansum(neuropyro.bin_spikes(draws[0], dt=0.01, start=0, stop=sorting.duration)) >= len(draws[0]) - 2


def test_units_drawn_to_be_one_neuron_share_their_spikes(twins):
    sorting = neuropyro.Sorting(**vars(twins[0]) | {"same_neuron": np.full((twins[0].n_units,) * 2, 1.0)})
    assert sorting.draw_spikes().groupby("unit").size().nunique() == 1
    assert "Units 0 and 1 are the same neuron with probability 1.00" in repr(sorting)


def cluster(rng, times, center):
    return doubt.Train(np.asarray(center) + rng.normal(size=(len(times), 8)), times)


def test_pairs_are_judged_by_their_waveforms_and_their_intervals():
    rng, axes = np.random.default_rng(0), np.eye(8)
    times = train(rng, 30, 200)
    side, near, far = rng.random(len(times)) < 0.5, 15 * axes[0] + 3 * axes[1], 15 * axes[0] + 9 * axes[1]
    first = cluster(rng, times[side], 15 * axes[0])

    def same(times, center):
        return special.expit(doubt.log_odds_of_same(first, cluster(rng, times, center)))

    assert same(times[~side], near) > 0.99
    assert same(train(rng, 15, 200), near) < 0.01
    assert same(train(rng, 15, 200)[::40], far) < 0.01  # too few for the intervals to tell


def spikes_of(rng, *neurons, duration=100):
    """Matched events of neurons that each have times and features (8) or (spikes, 8), and their labels."""
    times = np.concatenate([own for own, _ in neurons])
    features = np.concatenate([center + rng.normal(size=(len(own), 8)) for own, center in neurons]).astype(np.float32)
    order, knots = np.argsort(times), np.arange(2.0, duration, 4)
    shapes = np.zeros(8, np.float32), np.full(8, 1 / 8, np.float32), 0.5 * np.roll(np.eye(8, dtype=np.float32), 4, 1)
    exposure, white = np.full(len(knots), 4.0), np.eye(8, dtype=np.float32)
    spikes = Spikes(features[order], times[order], *shapes, RATE, knots, exposure, True, white)
    return spikes, np.repeat(np.arange(len(neurons)), [len(own) for own, _ in neurons])[order]


def test_probabilities_are_those_of_the_true_laws_and_a_poor_fit_has_none():
    rng, axes = np.random.default_rng(0), np.eye(8)
    centers, odd = 20 * axes[0] + np.outer([0, 3], axes[1]), 20 * axes[0] + 16 * axes[2]
    neurons = [(train(rng, 20, 100), center) for center in centers]
    spikes, labels = spikes_of(rng, *neurons, (np.arange(1.0, 6), odd))
    found = regrouped(spikes, np.zeros(len(labels), int))  # all in one at first
    assert len(found.neurons) == 2
    second = np.argmax([neuron.template[1] for neuron in found.neurons])
    claimed = np.bincount(found.shares[second].rows, found.shares[second].own, len(labels))
    exact = special.softmax([stats.multivariate_normal.logpdf(spikes.features, c) for c in centers], axis=0)[1]
    assert np.abs(claimed - exact)[labels < 2].mean() < 0.03  # it knows of refractory periods too
    assert found.unknown[labels == 2].min() > 0.9


def test_neurons_with_no_valley_between_them_are_split_by_their_intervals():
    rng, first = np.random.default_rng(0), np.eye(8)[0]
    for second, count in ((32.2, 2), (30, 1)):
        spikes, labels = spikes_of(rng, (train(rng, 25, 100), 30 * first), (train(rng, 25, 100), second * first))
        assert len(regrouped(spikes, 0 * labels).neurons) == count


def test_a_burst_is_one_unit_and_neither_an_echo_nor_noise_is_any():
    rng, axes = np.random.default_rng(0), np.eye(8)
    starts = np.arange(1, 400) * 0.25 + rng.uniform(0, 0.1, 399)
    later, echo = starts + rng.uniform(3e-3, 8e-3, 399), starts + 1.5e-3
    neurons = [(starts, 40 * axes[0]), (later, 22 * axes[0] + 5 * axes[1]), (train(rng, 4, 100), 20 * axes[2])]
    spikes, labels = spikes_of(rng, *neurons, (echo, 9 * axes[3]), (train(rng, 4, 100), 3.5 * axes[1]))
    found = regrouped(spikes, labels)
    members = [
        np.concatenate([found.shares[place].sure for place in unit]) for unit in units.chosen(spikes, found, None)[1]
    ]
    assert sorted(np.unique(labels[rows]).tolist() for rows in members) == [[0, 1], [2]]
    assert [len(units.chosen(spikes, found, count)[1]) for count in (1, 3, 7)] == [1, 3, 7]


def test_spikes_lost_under_the_threshold_count_as_false_negatives():
    rng = np.random.default_rng(3)
    times = train(rng, 20, 40)
    peaks = np.outer(np.interp(times, [0, 15, 25, 40], [1, 1, 0.08, 0.08]), STEADY)
    sorting = sort(tetrode(rng, 40, (times, peaks)))
    lost = np.sum(~is_near(times, sorting.times[sorting.labels == 0], 4e-4))
    assert lost > 200
    assert 0.5 < sorting.quality["false_negatives"][0] / lost < 2


def test_the_noise_in_the_features_is_white_though_a_spike_reaches_beyond_the_band(monkeypatch):
    rng, seen = np.random.default_rng(0), []
    monkeypatch.setattr(from_trace, "regrouped", lambda *given: seen.append(given[0]) or regrouped(*given))
    times = train(rng, 40, 24)
    neuropyro.sort(tetrode(rng, 24, (times, STEADY), width=2.8e-4), rate=RATE, band=(600, 6000), **QUIET)
    features = seen[0].features[is_near(seen[0].times, times, 4e-4)]
    axis = features.mean(axis=0) / np.linalg.norm(features.mean(axis=0))
    assert np.var(features @ seen[0].colour @ axis) < 0.8  # as matching saw it
    assert np.var(features @ axis) == pytest.approx(1, abs=0.15)  # 3 standard errors


def test_three_spikes_at_once_are_parted():
    rng, peaks = np.random.default_rng(0), [(40, 30, 12, 8), (30, 36, 20, 10), (24, 20, 30, 22)]
    piles = np.arange(0.5, 24, 3)  # too few for a template of their own
    trains = [train(rng, 10, 24) for _ in peaks]
    piled = piles + rng.uniform(-2e-4, 2e-4, (3, len(piles)))
    trains = [np.r_[own[~is_near(own, piles, 0.01)], more] for own, more in zip(trains, piled, strict=True)]
    sorting = sort(tetrode(rng, 24, *zip(trains, peaks, strict=True)))
    assert sorting.n_units == 3
    assert np.sum(is_near(sorting.times[sorting.probabilities[:, :3].max(axis=1) > 0.9], piles, 5e-4)) >= 22  # of 24


def test_a_clear_neighbour_casts_no_doubt_on_a_faint_neuron_but_a_crowd_does():
    rng, axes = np.random.default_rng(0), np.eye(8)
    faint, others = (train(rng, 1.5, 100), 5.8 * axes[0]), train(rng, 15, 100)
    spikes, labels = spikes_of(rng, faint, (others, 7 * axes[1]))
    assert len(units.chosen(spikes, regrouped(spikes, labels), None)[1]) == 2
    spikes, labels = spikes_of(rng, faint, (others, rng.normal(0, 2.2, (len(others), 8))))
    assert len(units.chosen(spikes, regrouped(spikes, np.where(labels, -1, 0)), None)[1]) == 0
