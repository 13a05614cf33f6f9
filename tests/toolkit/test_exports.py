"""A sorting in Phy, NWB, SpikeInterface and pynapple, each judged by that tool's own reader."""

import dataclasses
import datetime
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from typer.testing import CliRunner

from neuropyro import Sorting, bin_spikes, interop
from neuropyro.cli import app
from neuropyro.io import read_recording, read_spikes
from neuropyro.sorting import simulate_recording
from tests.toolkit.ecosystem import extra
from tests.toolkit.test_vendors import intan

RATE, PEAK, LENGTH = 20_000.0, 16, 49
SIZES = np.array([[300, 120, 0, 0], [80, 200, 0, 0], [0, 0, 60, 150]])


def made(sizes=SIZES, groups=("a", "a", "b", "b")):
    """A recording, its true sorting with the first event in no unit, and each spike's multiple of its template."""
    rng, (n_units, n_channels) = np.random.default_rng(0), sizes.shape
    places, labels = 30 + 330 * np.arange(60) + rng.uniform(-0.5, 0.5, 60), np.arange(60) % n_units
    scales = rng.uniform(0.7, 1.3, 60)

    def shape(place):
        lag = (np.arange(20_000) - place) / 3
        return (lag**2 - 1) * np.exp(-(lag**2) / 2)

    voltage = sum(s * np.outer(shape(p), sizes[k]) for s, p, k in zip(scales, places, labels, strict=True))
    filtered = signal.sosfiltfilt(signal.butter(3, (300, 6000), "bandpass", fs=RATE, output="sos"), shape(5000))
    amplitudes, labels[0] = -scales[:, None] * sizes[labels], -1
    probabilities = np.zeros((60, n_units + 1))
    probabilities[np.arange(60), labels] = np.linspace(0.6, 1, 60)
    quality = {"n_spikes": np.bincount(labels[1:]), "rate": np.bincount(labels[1:]), "snr": sizes.max(axis=1) / 2}
    sorting = Sorting(
        times=places / RATE,
        labels=labels,
        probabilities=probabilities,
        templates=filtered[5000 - PEAK :][:LENGTH, None] * sizes[:, None],
        quality=pd.DataFrame(quality | {"group": np.array(groups)[sizes.argmax(axis=1)]}).rename_axis("unit"),
        amplitudes=amplitudes,
        features=rng.normal(size=(60, 3)),
        noise=np.full(n_channels, 2.0),
        dropped_channels={},
        sign="negative",
        rate=RATE,
        posterior=None,
        duration=1.0,
        band=(300.0, 6000.0),
        groups=np.array(groups),
        peak_index=PEAK,
        start_time=100.0,
        masked=np.array([[0.502, 0.51], [0.1, 0.11]]),
        masked_reasons=["saturated", "artefact in group b"],
    )
    return np.round(voltage + 1000 + rng.normal(0, 2, voltage.shape)).astype("<i2"), sorting, scales[1:]


VOLTAGE, SORTING, SCALES = made()
TIMES, LABELS, PROBABILITY = SORTING.times[1:], SORTING.labels[1:], np.linspace(0.6, 1, 60)[1:]
SAMPLES = 30 + 330 * np.arange(1, 60)


def opened(params):
    return extra("phylib.io.model").load_model(params)


@pytest.mark.parametrize("stored", ["memory", "file"])
def test_phy_has_all_that_a_curator_looks_at(tmp_path, stored, monkeypatch):
    monkeypatch.setattr(interop.phy_features, "_CHUNK", 1)
    VOLTAGE.tofile(raw := tmp_path / "rät's.dat")
    recording = VOLTAGE if stored == "memory" else read_recording(raw, dtype="int16", channels=4)
    model = opened(SORTING.to_phy(tmp_path / "phy", recording, progress=False))
    assert (model.dat_path == [raw.resolve()]) == (stored == "file")
    np.testing.assert_array_equal(model.traces[:], VOLTAGE)
    np.testing.assert_array_equal(model.spike_samples, SAMPLES)
    np.testing.assert_array_equal(model.spike_clusters, LABELS)
    np.testing.assert_allclose(model.spike_attributes["probability"], PROBABILITY)
    np.testing.assert_allclose(model.amplitudes, SCALES, atol=0.03)
    assert model.metadata["snr"] == {0: 150, 1: 100, 2: 75}
    assert model.metadata["channel_group"] == {0: "a", 1: "a", 2: "b"}
    assert model.similar_templates[0] == pytest.approx([1, 0.6897, 0], abs=1e-3)
    for unit, channels in enumerate([[0, 1], [1, 0], [3, 2]]):
        template, spikes = model.get_template(unit), np.flatnonzero(unit == LABELS)
        assert template.channel_ids.tolist() == channels
        assert model.get_waveforms(spikes[1:], channels).mean(axis=0)[:, 0].argmin() == template.template[:, 0].argmin()
        expected = SCALES[spikes, None] * np.linalg.norm(template.template, axis=0)
        np.testing.assert_allclose(model.get_features(spikes, channels)[:, :, 0], expected, atol=8)
        assert np.all(model.get_template_features(spikes).argmax(axis=1) == unit)


@pytest.mark.parametrize("sizes", [[[200, 100]], [[200], [90]], [[200]]])
@pytest.mark.parametrize("with_recording", [False, True])
def test_phy_opens_one_unit_and_one_channel(tmp_path, sizes, with_recording):
    voltage, sorting, scales = made(np.array(sizes), [0] * len(sizes[0]))
    model = opened(sorting.to_phy(tmp_path, voltage if with_recording else None, progress=False))
    template = model.get_template(0).template
    assert template.shape == (65, len(sizes[0]))
    np.testing.assert_allclose(template[32], sorting.templates[0, PEAK], rtol=1e-6)
    spikes = np.flatnonzero(model.spike_clusters == 0)
    assert np.corrcoef(model.get_features(spikes, [0])[:, 0, 0], scales[spikes])[0, 1] > 0.99


def test_curation_in_phy_comes_back_and_is_not_overwritten_unasked(tmp_path):
    model = opened(SORTING.to_phy(tmp_path))
    model.save_spike_clusters(np.where(LABELS < 2, 3, LABELS))
    model.save_metadata("group", {3: "good", 2: "noise"})
    model.save_metadata("comment", {3: "merged"})
    model.close()
    good = read_spikes(tmp_path, groups="good")
    assert good.to_dict("list") == {"unit": [3] * 39, "time": list(SAMPLES[LABELS < 2] / RATE)}
    with pytest.raises(FileExistsError, match="discards any curation"):
        SORTING.to_phy(tmp_path)
    (tmp_path / ".phy").mkdir()
    (tmp_path / "notes.txt").write_text("mine")
    SORTING.to_phy(tmp_path, overwrite=True)
    assert read_spikes(tmp_path)["unit"].tolist() == LABELS.tolist()
    assert [(tmp_path / name).exists() for name in ("notes.txt", ".phy", "cluster_comment.tsv")] == [True, False, False]


def late():
    samples = 2**31 - 20 + np.arange(60) ** 6
    return dataclasses.replace(SORTING, times=samples / 30_000.07, rate=30_000.07), samples[1:].tolist()


def test_late_samples_stay_exact_in_phy(tmp_path):
    sorting, samples = late()
    sorting.to_phy(tmp_path)
    assert np.load(tmp_path / "spike_times.npy").tolist() == samples
    assert read_spikes(tmp_path)["time"].tolist() == sorting.times[1:].tolist()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"times": None}, {}, "needs spike times"),
        ({"rate": None}, {}, "has no rate"),
        ({"labels": np.full(60, -1)}, {}, "0 spikes"),
        ({}, {"recording": VOLTAGE[:, :3]}, "has 3 channels"),
        ({}, {"recording": VOLTAGE[:9000]}, "not the one that was sorted"),
        ({}, {"positions": np.zeros((4, 2))}, "4 different finite points"),
    ],
)
def test_what_phy_could_not_open_is_refused(tmp_path, changes, options, message):
    with pytest.raises(ValueError, match=message):
        interop.to_phy(dataclasses.replace(SORTING, **changes), tmp_path / "phy", **options)
    assert not list(tmp_path.iterdir())


def test_nwb_is_valid_and_holds_the_units(tmp_path):
    pynwb, path = extra("pynwb"), tmp_path / "units.nwb"
    SORTING.to_nwb(path, volts=1e-6, experimenter="Ada")
    assert pynwb.validate(path=path) == []
    with pynwb.NWBHDF5IO(path) as reader:
        table = reader.read().units.to_dataframe()
        assert table.index.tolist() == [0, 1, 2]
        for unit, row in table.iterrows():
            assert row["spike_times"].tolist() == (100 + TIMES[unit == LABELS]).tolist()
            assert row["spike_probability"].tolist() == PROBABILITY[unit == LABELS].tolist()
            np.testing.assert_allclose(row["waveform_mean"], 1e-6 * SORTING.templates[unit], rtol=1e-6)
            edges = [0, *[0.1, 0.11] * (unit == 2), 0.502, 0.51, 1]
            np.testing.assert_allclose(row["obs_intervals"].ravel(), np.add(100, edges))
        assert [group.name for group in table["electrode_group"]] == ["group0", "group0", "group1"]
    assert read_spikes(path).sort_values("time")["unit"].tolist() == LABELS.tolist()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        SORTING.to_nwb(path)


def test_pynapple_opens_the_nwb_file(tmp_path):
    nap, _ = extra("pynapple"), extra("pynwb")
    SORTING.to_nwb(path := tmp_path / "units.nwb")
    assert nap.load_file(str(path))["units"].firing_rate.tolist() == [19, 20, 20]


def test_a_session_gains_a_units_table(tmp_path):
    pynwb = extra("pynwb")
    with pynwb.NWBHDF5IO(path := tmp_path / "session.nwb", "w") as writer:
        writer.write(pynwb.NWBFile("A session.", "one", datetime.datetime.now(datetime.UTC)))
    with pynwb.NWBHDF5IO(path, "r+") as writer:
        SORTING.to_nwb(session := writer.read())
        assert "waveform_mean" not in session.units.colnames  # which would claim to be in volts
        writer.write(session)
    assert pynwb.validate(path=path) == []
    assert len(read_spikes(path)) == len(TIMES)


def test_spikeinterface_gets_exact_samples_and_the_quality():
    extra("spikeinterface")
    sorting, samples = late()
    converted = sorting.to_spikeinterface()
    assert (converted.unit_ids.tolist(), converted.sampling_frequency) == ([0, 1, 2], sorting.rate)
    assert converted.to_spike_vector()["sample_index"].tolist() == samples
    assert converted.get_unit_spike_train(1).tolist() == samples[::3]
    assert converted.get_property("group").tolist() == ["a", "a", "b"]
    counts = bin_spikes(SORTING.to_spikeinterface(), dt=0.5, start=0, stop=1)
    assert counts.tolist() == [[10, 10, 10], [9, 10, 10]]


def test_pynapple_gets_probabilities_and_the_stretches_that_were_sorted():
    extra("pynapple")
    group = SORTING.to_pynapple()
    np.testing.assert_allclose(group.time_support.values, [[100, 100.502], [100.51, 101]])
    np.testing.assert_allclose(group[2].t, 100 + TIMES[LABELS == 2], rtol=0, atol=1e-9)
    np.testing.assert_array_equal(group[2].d, PROBABILITY[LABELS == 2])
    assert group.snr.tolist() == [150, 100, 75]


@pytest.mark.parametrize(
    ("module", "name", "arguments"),
    [("pynwb", "nwb", ["units.nwb"]), ("spikeinterface.core", "spikeinterface", []), ("pynapple", "pynapple", [])],
)
def test_a_missing_extra_is_named(monkeypatch, module, name, arguments):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"neuropyro\[{name}\]"):
        getattr(interop, f"to_{name}")(SORTING, *arguments)


def command(*arguments):
    return CliRunner().invoke(app, ["sort", "--quiet", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.filterwarnings("default:.*from an earlier sorting")
def test_the_command_keeps_a_curation_unless_told_to_replace_it(tmp_path, monkeypatch):
    monkeypatch.setattr("neuropyro.sorting.sort", lambda *_, **__: SORTING)
    monkeypatch.setattr("neuropyro.export.plot", lambda _: plt.figure())
    np.save(tmp_path / "raw.npy", VOLTAGE)
    arguments, verdicts = (tmp_path / "raw.npy", "--rate", RATE, "--out", tmp_path), tmp_path / "phy/cluster_group.tsv"
    assert command(*arguments, "--phy").exit_code == 0
    assert pd.read_csv(tmp_path / "masked.csv").values.tolist()[1] == [0.1, 0.11, "artefact in group b"]
    verdicts.write_text("cluster_id\tgroup\n1\tgood\n")
    assert "from an earlier sorting" in command(*arguments, "--force").stderr
    assert "good" in verdicts.read_text()
    assert command(*arguments, "--force", "--phy").exit_code == 0
    assert "good" not in verdicts.read_text()


@pytest.mark.filterwarnings("default:.*[Nn]o unit")
def test_a_vendors_file_with_no_spikes_gives_an_empty_valid_table(tmp_path):
    pynwb, _ = extra("pynwb"), extra("spikeinterface")
    result = command(intan(tmp_path), "--out", out := tmp_path / "out", "--phy", "--nwb", "--threshold", 8)
    assert (result.exit_code, "nothing is written for Phy" in result.stderr) == (0, True)
    assert pynwb.validate(path=out / "units.nwb") == []
    assert len(read_spikes(out / "units.nwb")) == 0


@pytest.mark.long
def test_two_tetrodes_go_from_spikeinterface_through_the_command_to_phy_and_nwb(tmp_path):
    core, pynwb = extra("spikeinterface.core"), extra("pynwb")
    truths = [simulate_recording(3, duration=20.0, seed=seed) for seed in (1, 2)]
    recording = core.NumpyRecording(np.round(50 * np.hstack([truth.voltage for truth in truths])).astype("i2"), RATE)
    recording.set_channel_gains(0.2)
    recording.set_channel_offsets(0)
    recording.set_channel_groups(np.repeat(["left", "right"], 4))
    recording.save(folder=tmp_path / "raw", progress_bar=False, verbose=False)
    out = tmp_path / "out"
    assert command(tmp_path / "raw", "--out", out, "--phy", "--nwb", "--jobs", 2).exit_code == 0

    model, spikes = opened(out / "phy" / "params.py"), read_spikes(out / "units.nwb")
    assert pynwb.validate(path=out / "units.nwb") == []
    assert sorted(file.name for file in out.glob("*.nc")) == ["posterior-group-left.nc", "posterior-group-right.nc"]
    np.testing.assert_allclose(model.spike_times, np.sort(spikes["time"]), rtol=0, atol=0.51 / RATE)
    assert np.median(model.amplitudes) == pytest.approx(1, abs=0.05)
    for truth, group in zip(truths, ("left", "right"), strict=True):
        units = [unit for unit, label in model.metadata["channel_group"].items() if label == group]
        found = spikes["time"][spikes["unit"].isin(units)].to_numpy()
        assert np.mean(np.abs(found[:, None] - truth.times).min(axis=0) < 3e-4) > 0.9
    with pynwb.NWBHDF5IO(out / "units.nwb") as reader:
        assert 50e-6 < np.abs(reader.read().units["waveform_mean"][:]).max() < 200e-6
