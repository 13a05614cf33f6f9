"""`sort` on whole recordings: chunks, groups, drift, artefacts and faults of the signal."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import neuropyro
from neuropyro import NeuropyroWarning
from neuropyro.data.traces import Trace
from neuropyro.sorting import accuracy, blocks, simulate_recording
from neuropyro.sorting.learning import is_near
from tests.helpers import QUIET

TRUTH = simulate_recording(3, duration=10, seed=5)
RATE = TRUTH.rate


def sort(voltage, **options):
    return neuropyro.sort(voltage, **{"rate": RATE} | options, **QUIET)


def worst(sorting, truth=TRUTH):
    return accuracy(sorting, truth.times, truth.labels)["accuracy"].min()


def test_spikes_are_found_whatever_the_chunk():
    sorting, other = sort(TRUTH.voltage), sort(TRUTH.voltage, chunk=0.37)
    for name in ("times", "probabilities", "templates", "features", "amplitudes", "scales"):
        np.testing.assert_array_equal(getattr(sorting, name), getattr(other, name))
    assert sorting.n_units == 3
    assert worst(sorting) > 0.97
    assert len(sorting.masked) == 0
    assert (sorting.templates.min(axis=2).argmin(axis=1) == sorting.peak_index).all()
    errors = sorting.times[np.abs(TRUTH.times[:, None] - sorting.times).argmin(axis=1)] - TRUTH.times
    assert np.median(np.abs(errors)) * RATE < 0.2
    np.testing.assert_allclose(sorting.probabilities.sum(axis=1), 1)


def test_hum_an_offset_the_other_sign_and_dead_or_copied_channels():
    seconds = np.arange(len(TRUTH.voltage))[:, None] / RATE
    hum = 200 * np.sin(2 * np.pi * 50 * seconds) + 8 * np.sin(2 * np.pi * 150 * seconds)
    voltage = 1e-6 * (1e7 + hum - TRUTH.voltage)
    with pytest.warns(NeuropyroWarning, match="channel 4 is constant; channel 5 is a copy of channel 1"):
        sorting = sort(np.hstack([voltage, np.ones_like(hum), voltage[:, [1]]]))
    assert (sorting.n_units, sorting.sign) == (3, "positive")
    assert worst(sorting) > 0.97


def test_artefacts_and_saturation_are_masked_and_reported():
    voltage, rng = 20 * TRUTH.voltage, np.random.default_rng(0)
    voltage[20_000:22_000, 2] = 30_000
    voltage[79_000:83_000] += 800 * rng.normal(size=(4000, 4))  # across two blocks
    voltage[120_000:130_000] = 0
    for start in range(150_000, 190_000, 2000):  # a stimulator
        voltage[start : start + 6] += 10_000
    with pytest.warns(NeuropyroWarning, match="Masked, in 23 stretches: 0.11.* s saturated"):
        sorting = sort(voltage.astype(np.int16))
    assert sorting.masked_reasons[:4] == ["saturated", "artefact", "flat", "artefact"]
    np.testing.assert_allclose(sorting.masked[:3], [[1, 1.1], [3.95, 4.15], [6, 6.5]], atol=0.02)
    assert not np.any(np.searchsorted(sorting.masked.ravel(), sorting.times) % 2)
    outside = np.searchsorted(sorting.masked.ravel(), TRUTH.times) % 2 == 0
    assert sorting.n_units == 3
    assert worst(sorting, TRUTH._replace(times=TRUTH.times[outside], labels=TRUTH.labels[outside])) > 0.95


def test_groups_are_sorted_apart_and_saved_together(tmp_path):
    other = simulate_recording(2, n_channels=2, duration=10, seed=1)
    voltage = np.hstack([other.voltage[:, :1], TRUTH.voltage, other.voltage[:, 1:], np.zeros((len(other.voltage), 1))])
    with ThreadPoolExecutor(2) as pool, pytest.warns(NeuropyroWarning, match="channel 6 is constant"):
        sorting = sort(voltage, groups=list("baaaabc"), executor=pool)
    assert sorting.quality["group"].tolist() == list("aaabb")
    assert min(worst(sorting), worst(sorting, other)) > 0.95
    assert not sorting.templates[:3, :, [0, 5, 6]].any()
    assert np.all(np.diff(sorting.times) >= 0)
    assert len(neuropyro.plot(sorting).axes) >= 10
    neuropyro.save(sorting, tmp_path / "sorting.nc")
    copy = neuropyro.load(tmp_path / "sorting.nc")
    for name in ("groups", "masked", "masked_reasons", "scales", "band", "duration", "peak_index", "quality"):
        np.testing.assert_array_equal(getattr(copy, name), getattr(sorting, name))


@pytest.mark.parametrize(
    ("groups", "message"),
    [([0, 1], "holds 2 labels"), ([[0, 1], [1, 2]], "channel 1 more than once"), ([[0, 4]], "0 to 3"), (4, "is 4")],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        sort(TRUTH.voltage, groups=groups)


@pytest.mark.slow
def test_a_drifting_neuron_stays_one_unit():
    truth = simulate_recording(1, duration=60, seed=0)
    noise = simulate_recording(0, duration=60, seed=0).voltage
    spikes, share = 4 * (truth.voltage - noise), np.linspace(0, 1, len(noise))[:, None]
    sorting = sort(noise + (1 - share) * spikes + share * np.roll(spikes, 1, axis=1))
    assert sorting.n_units == 1
    assert worst(sorting, truth) > 0.99
    assert np.nanstd(sorting.scales[sorting.labels == 0]) < 0.07  # the simulation's own is 0.05


class Late:
    """`TRUTH` after 2³¹ samples of silence."""

    shape, dtype = (2**31 + len(TRUTH.voltage), 1), np.dtype(np.int16)

    def rows(self, start, stop, channels):
        if stop <= 2**31:
            return np.zeros((stop - start, 1), self.dtype)
        samples = (100 * TRUTH.voltage[max(start - 2**31, 0) : stop - 2**31, :1]).astype(self.dtype)
        return np.pad(samples, ((stop - start - len(samples), 0), (0, 0)))


def test_sample_numbers_beyond_two_to_the_31_stay_exact(monkeypatch):
    def last(self):  # skipping the silence, which would take a minute to read
        return np.arange(len(self) - 4, len(self))

    monkeypatch.setattr(blocks.Blocks, "__iter__", lambda self: self.at(last(self)))
    monkeypatch.setattr(blocks.Blocks, "spread", property(last))
    monkeypatch.setattr("neuropyro.sorting.checks._BYTES_A_SECOND", 0)
    with pytest.warns(NeuropyroWarning, match="flat"):
        sorting = sort(Trace.of(Late()))
    assert np.mean(is_near(sorting.times[sorting.labels == 0] - 2**31 / RATE, TRUTH.times, 1 / RATE)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("rate", [8_000.0, 24_414.0625, 96_000.0])
def test_other_sampling_rates(rate):
    truth = simulate_recording(3, duration=10, rate=rate, seed=5)
    sorting = sort(truth.voltage, rate=rate)
    assert sorting.n_units == 3
    assert worst(sorting, truth) > 0.95


@pytest.mark.slow
def test_the_bursting_purkinje_cell_is_one_unit(dataset):
    data = dataset("purkinje-cell-attached")
    sorting = sort(data.recording, rate=data.rate)
    assert (sorting.n_units, sorting.sign) == (1, "negative")
    assert abs(np.sum(sorting.labels == 0) - 954) <= 0.02 * 954
    assert np.diff(sorting.times[sorting.labels == 0]).min() >= 2e-3


@pytest.mark.slow
def test_each_group_has_its_posterior(tmp_path):
    other = simulate_recording(3, duration=10, seed=1)
    sorting = sort(np.hstack([TRUTH.voltage, other.voltage]), groups=[[0, 1, 2, 3], [4, 5, 6, 7]])
    neuropyro.save(sorting, tmp_path / "sorting.nc")
    copy = neuropyro.load(tmp_path / "sorting.nc")
    draws = copy.posteriors[1]["posterior"]
    assert copy.posterior is None
    assert draws["unit"].values.tolist() == [3, 4, 5]
    assert np.mean(draws["label"].values + 3 == copy.labels[draws["event"]]) > 0.97
    assert "6 units" in neuropyro.report(copy, tmp_path / "report.html").read_text("utf-8")
