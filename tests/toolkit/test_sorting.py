import numpy as np
import pytest

import neuropyro
from experiments.pouzat_labels import matched
from experiments.simulations import TABLE_1, pouzat_trains
from neuropyro import NeuropyroWarning
from neuropyro.sorting import accuracy, simulate_recording
from neuropyro.sorting.doubt import Doubts
from neuropyro.sorting.result import unit_quality
from neuropyro.sorting.snippets import cut
from tests.helpers import QUIET

NOISE = np.random.default_rng(0).normal(size=(100_000, 4))


@pytest.mark.long
def test_dead_and_duplicated_channels_and_integer_samples():
    """Situations 19 and 24."""
    truth = simulate_recording(2, n_channels=2, duration=20, seed=1)
    first, second = np.round(32768 + 200 * truth.voltage.T).astype(np.uint16)
    recording = np.stack([first, 0 * first, second, first], axis=1)
    with pytest.warns(NeuropyroWarning, match="channel 1 is constant; channel 3 is a copy of channel 0"):
        sorting, from_floats = (neuropyro.sort(r, rate=truth.rate, **QUIET) for r in (recording, recording * 1.0))
    np.testing.assert_array_equal(sorting.probabilities, from_floats.probabilities)
    assert list(sorting.dropped_channels) == [1, 3]
    assert sorting.n_units == 2
    assert accuracy(sorting, truth.times, truth.labels)["accuracy"].min() > 0.9
    assert np.isfinite(sorting.quality.to_numpy()).all()
    assert sorting.templates.shape[2] == 4
    assert not sorting.templates[:, :, 1].any()
    assert sorting.quality["snr"].is_monotonic_decreasing

    # The posterior numbers units and events as the sorting does.
    labels = sorting.posterior["posterior"]["label"]
    np.testing.assert_allclose(
        (labels == 1).mean(("chain", "draw")), sorting.probabilities[labels["event"], 1], atol=0.15
    )
    np.testing.assert_allclose(sorting.probabilities.sum(axis=1), 1)


@pytest.mark.slow
def test_snippets_only():
    """Situation 18."""
    truth, rng = simulate_recording(3, seed=2), np.random.default_rng(0)
    chosen = rng.permutation(len(truth.times))[:500]
    times, labels = truth.times[chosen], truth.labels[chosen]
    snippets = cut(
        truth.voltage, np.round(times * truth.rate).astype(int) + rng.integers(-1, 2, 500), np.arange(-10, 22)
    )
    untouched = snippets.copy()
    sorting = neuropyro.sort_waveforms(snippets, times=times, **QUIET)
    np.testing.assert_array_equal(snippets, untouched)
    np.testing.assert_array_equal(sorting.times, times)
    assert sorting.amplitudes.shape == (500, 4)
    assert np.median(np.abs(sorting.amplitudes - snippets.min(axis=1))) < 0.4  # interpolated, in noise sd
    assert sorting.n_units == 3
    assert all(
        np.bincount(sorting.labels[labels == unit] + 1).max() > 0.9 * np.sum(labels == unit) for unit in range(3)
    )
    assert len(neuropyro.plot(sorting).axes) == 4 + 2 * 3


@pytest.mark.parametrize("n_samples", [100_000, 1000])
def test_pure_noise_gives_no_unit(n_samples):
    with pytest.warns(NeuropyroWarning, match="No unit was found"):
        sorting = neuropyro.sort(NOISE[:n_samples], rate=20_000, **QUIET)
    assert sorting.n_units == len(sorting.quality) == 0
    assert (sorting.labels == -1).all()


def test_quality_table():
    probabilities = np.array([[0.9, 0.1, 0.0], [0.6, 0.1, 0.3], [0.2, 0.8, 0.0], [0.1, 0.2, 0.7]])
    labels, times, unseen = np.array([0, 0, 1, -1]), np.array([1, 1.001, 2, 3]), np.array([0.5, 0.5, 0, 0])
    doubts = Doubts(np.array([0.9, 0.7]), np.zeros(2), np.array([[1, 0.1], [0.1, 1]]))
    table = unit_quality(labels, probabilities, np.array([9.0, 5.0]), times, 4.0, doubts, unseen)
    expected = [[2, 0.5, 9, 1, 0.9, 0.5, 0.3 + 0.08 + 1], [1, 0.25, 5, 0, 0.7, 0.2, 0.4 + 0.15]]
    np.testing.assert_allclose(table, expected)


def spoiled(value):
    recording = NOISE.copy()
    recording[123, 2] = value
    return recording


@pytest.mark.parametrize(
    ("recording", "options", "message"),
    [
        (NOISE, {"rate": None}, "rate is missing"),
        (NOISE, {"rate": 30}, "in hertz"),
        (spoiled(np.nan), {}, "nan at sample 123, channel 2"),
        (spoiled(np.inf), {}, "inf at sample 123, channel 2"),
        (spoiled(1e30), {}, "Channel 2 has values over"),
        (NOISE.T, {}, "transposed"),
        (NOISE.reshape(-1, 25, 4), {}, "sort_waveforms"),
        (NOISE[:0], {}, "empty"),
        (NOISE[:20], {}, "too short"),
        (NOISE.reshape(-1, 100), {}, "limit of 64"),
        (np.broadcast_to(np.int16(0), (10**11, 4)), {}, "would need about"),
        (np.ones_like(NOISE), {}, "Every channel is constant"),
        (NOISE, {"n_units": 50}, "n_units is 50, but only"),
        (NOISE, {"sign": "down"}, "sign must be one of"),
        (NOISE, {"band": (3000, 300)}, r"band\[1\] must be above 3000"),
    ],
)
def test_bad_recordings_are_refused(recording, options, message):
    with pytest.raises(ValueError, match=message):
        neuropyro.sort(recording, **{"rate": 20_000} | options)


@pytest.mark.parametrize(
    ("waveforms", "options", "message"),
    [
        (NOISE[:, 0], {}, "must have shape"),
        (NOISE.reshape(-1, 4, 32), {}, "transposed"),
        (spoiled(np.nan).reshape(-1, 32, 4), {}, "event 3, sample 27, channel 2"),
        (np.zeros((0, 32, 4)), {}, "holds 0 events"),
        (np.zeros((50, 32, 4)), {}, "constant"),
        (NOISE.reshape(-1, 32, 4), {"times": [1.0]}, "times has shape"),
        (NOISE.reshape(-1, 32, 4)[:3], {"n_units": 4}, "n_units is 4"),
    ],
)
def test_bad_waveforms_are_refused(waveforms, options, message):
    with pytest.raises(ValueError, match=message):
        neuropyro.sort_waveforms(waveforms, **options)


@pytest.mark.long
def test_the_renewal_sorter_keeps_snippets_in_their_order(tmp_path):
    rng = np.random.default_rng(0)
    data, truth = pouzat_trains(rng, 600)
    shape, shuffled = -np.exp(-0.5 * ((np.arange(24) - 8) / 1.5) ** 2), rng.permutation(600)
    sizes = np.zeros((600, 2))
    for unit, (peak, depth, rate, *_) in enumerate(zip(*TABLE_1.values(), strict=True)):
        gaps = np.diff(data["times"][truth == unit], prepend=-0.03)
        sizes[truth == unit] = np.outer(1 - depth * np.exp(-rate * gaps), peak)
    waveforms = (sizes[:, None] * shape[:, None] + rng.normal(size=(600, 24, 2)))[shuffled]
    with pytest.raises(ValueError, match="needs times"):
        neuropyro.sort_waveforms(waveforms, model="renewal")
    sorting = neuropyro.sort_waveforms(waveforms, times=data["times"][shuffled], model="renewal", n_units=3, **QUIET)
    neuropyro.save(sorting, tmp_path / "sorting.nc")
    sorting = neuropyro.load(tmp_path / "sorting.nc")
    assert np.mean(sorting.labels < 0) < 0.02
    assert matched(sorting.labels[sorting.labels >= 0], truth[shuffled][sorting.labels >= 0])[1] < 0.02
    labels = sorting.posterior["posterior"]["label"]
    shares = (labels == 1).mean(("chain", "draw")) * (1 - sorting.second_share[1])
    np.testing.assert_allclose(shares, sorting.probabilities[labels["event"], 1])
    assert len(neuropyro.time_rescaling(sorting)) == 3
