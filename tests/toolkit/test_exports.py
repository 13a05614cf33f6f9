"""A sorting in Phy, NWB, SpikeInterface and pynapple, each judged by that tool's own reader."""

import dataclasses
import datetime
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from typer.testing import CliRunner

import neuropyro
from neuropyro import Sorting, bin_spikes, interop
from neuropyro.cli.arguments import app
from neuropyro.io import read_recording, read_spikes
from neuropyro.sorting import simulate_recording
from tests.helpers import recipe_of
from tests.toolkit.ecosystem import extra
from tests.toolkit.spike_files import write_nwb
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
    assert good.to_dict("list") == {"unit": [3] * 39, "time": list(100 + SAMPLES[LABELS < 2] / RATE)}
    np.testing.assert_array_equal(bin_spikes(good, dt=0.5, start=100, stop=101), [[20], [np.nan]])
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
    assert read_spikes(tmp_path)["time"].tolist() == (100 + sorting.times[1:]).tolist()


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


def test_the_manuals_recipe_adds_units_to_a_session(tmp_path, monkeypatch):
    pynwb = extra("pynwb")
    monkeypatch.chdir(tmp_path)
    with pynwb.NWBHDF5IO("session.nwb", "w") as writer:
        writer.write(pynwb.NWBFile("A session.", "one", datetime.datetime.now(datetime.UTC)))
    exec(recipe_of("ecosystem.md"), {"pynwb": pynwb, "sorting": SORTING})
    assert len(read_spikes("session.nwb")) == len(TIMES)


def test_spikeinterface_gets_exact_samples_and_the_quality():
    extra("spikeinterface")
    sorting, samples = late()
    converted = sorting.to_spikeinterface()
    assert (converted.unit_ids.tolist(), converted.sampling_frequency) == ([0, 1, 2], sorting.rate)
    assert converted.to_spike_vector()["sample_index"].tolist() == samples
    assert converted.get_unit_spike_train(1).tolist() == samples[::3]
    assert converted.get_property("group").tolist() == ["a", "a", "b"]
    counts = bin_spikes(SORTING.to_spikeinterface(), dt=0.5, start=100, stop=101)
    np.testing.assert_array_equal(counts, [[10, 10, np.nan], [np.nan] * 3])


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


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    """Of a command whose sorting is at hand."""
    monkeypatch.setattr("neuropyro.sorting.sort", lambda *_, **__: SORTING)
    monkeypatch.setattr("neuropyro.saving.folders.plot", lambda _: plt.figure())
    np.save(tmp_path / "raw.npy", VOLTAGE)
    return tmp_path / "raw.npy", "--rate", RATE, "--out", tmp_path


def test_the_command_keeps_a_curation_unless_told_to_replace_it(tmp_path, arguments):
    verdicts = tmp_path / "phy/cluster_group.tsv"
    assert command(*arguments, "--phy").exit_code == 0
    assert pd.read_csv(tmp_path / "masked.csv").values.tolist()[1] == [100.1, 100.11, "artefact in group b"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "spikes.csv")["time"], 100 + SORTING.times, atol=1e-7, rtol=0)
    verdicts.write_text("cluster_id\tgroup\n1\tgood\n")
    assert "--force" in command(*arguments).stderr
    assert "good" in verdicts.read_text()
    assert command(*arguments, "--force", "--phy").exit_code == 0
    assert "good" not in verdicts.read_text()


def test_force_leaves_no_export_of_an_earlier_sorting_and_touches_nothing_else(tmp_path, arguments):
    extra("pynwb")
    assert command(*arguments, "--phy", "--nwb").exit_code == command(*arguments, "--force").exit_code == 0
    assert not {"phy", "units.nwb"} & {file.name for file in tmp_path.iterdir()}
    assert command(*arguments, "--force", "--phy").exit_code == 0
    (tmp_path / "phy" / "notes.txt").write_text("mine")
    write_nwb(tmp_path / "units.nwb", {4: [0.5]})
    assert command(*arguments, "--force").exit_code == 0
    assert [file.name for file in (tmp_path / "phy").iterdir()] == ["notes.txt"]
    assert len(read_spikes(tmp_path / "units.nwb")) == 1


def test_a_sorting_is_binned_with_its_masks_and_without_its_leftovers(tmp_path):
    silent = dataclasses.replace(SORTING, labels=np.where(SORTING.labels == 1, -1, SORTING.labels))
    counts = bin_spikes(silent.spikes(), dt=0.25, start=100, stop=101)
    assert counts.units.tolist() == [0, 1, 2]
    np.testing.assert_array_equal(counts.T, [[5, 5, np.nan, 4], [0, 0, np.nan, 0], [np.nan, 5, np.nan, 5]])
    np.testing.assert_array_equal(bin_spikes(silent, dt=0.25, start=100, stop=101), counts)
    extra("pynwb")
    silent.to_nwb(tmp_path / "units.nwb")
    np.testing.assert_array_equal(bin_spikes(read_spikes(tmp_path / "units.nwb"), dt=0.25, start=100, stop=101), counts)


STAMPS = 100 + np.arange(20_000) / RATE + 60 * (np.arange(20_000) >= 10_000)


def session(path):
    """Of eight electrodes, of which the series has the last four, and pauses for a minute halfway."""
    pynwb = extra("pynwb")
    file = pynwb.NWBFile("A session.", "one", datetime.datetime(2020, 5, 17, tzinfo=datetime.UTC))
    groups = [file.create_electrode_group(name, "A tetrode.", "CA1", file.create_device(name)) for name in "xy"]
    for row in range(8):
        file.add_electrode(id=20 + row, group=groups[row // 4], location="CA1")
    for name, rows in {"raw": [7, 6, 5, 4], "other": [0, 1, 2, 3]}.items():
        electrodes = file.create_electrode_table_region(rows, "Four.")
        series = pynwb.ecephys.ElectricalSeries(name=name, data=VOLTAGE, electrodes=electrodes, timestamps=STAMPS)
        file.add_acquisition(series)
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)
    return path


@pytest.fixture
def paused(monkeypatch):
    """The sorter finds the true spikes in whatever it is given."""
    monkeypatch.setattr("neuropyro.sorting.pipeline.sort_group", lambda *_: SORTING)
    monkeypatch.setattr("neuropyro.sorting.pipeline.combined", lambda *_: SORTING)
    monkeypatch.setattr("neuropyro.sorting.pipeline._reported", lambda sorting: sorting)


@pytest.mark.usefixtures("paused")
@pytest.mark.parametrize("source", ["nwb", "pynapple"])
def test_a_pause_survives_in_every_export(tmp_path, source):
    nap, _, _ = extra("pynapple"), extra("spikeinterface"), extra("pynwb")
    recording = nap.TsdFrame(STAMPS, VOLTAGE)
    if source == "nwb":
        recording = read_recording(session(tmp_path / "session.nwb"), stream="acquisition/raw")
    neuropyro.save(neuropyro.sort(recording, progress=False), tmp_path / "sorting.nc")
    sorting, expected = neuropyro.load(tmp_path / "sorting.nc"), STAMPS[SAMPLES[LABELS == 1]]
    sorting.to_nwb(tmp_path / "units.nwb")
    tables = [sorting.spikes(), read_spikes(tmp_path / "units.nwb"), read_spikes(sorting.to_phy(tmp_path / "phy"))]
    group, converted = sorting.to_pynapple(), sorting.to_spikeinterface()
    found = [table["time"][table["unit"] == 1] for table in tables]
    for times in (*found, group[1].t, converted.get_unit_spike_train(1, return_times=True)):
        np.testing.assert_allclose(times, expected, rtol=0, atol=0.51 / RATE)
    for spikes in (*tables, group, converted):
        counts = bin_spikes(spikes, dt=0.25, start=100, stop=161)[:, 1]
        assert counts.times[~np.isnan(counts)].tolist() == [100.125, 100.375, 160.875]


def test_a_saved_sorting_keeps_its_clock():
    sorting = neuropyro.load(Path(__file__).parent / "saved" / "sorting-clock-v1.nc")
    assert sorting.on_clock(np.array([0.25, 0.75])) == pytest.approx([100.25, 160.75])
    assert sorting.electrodes.tolist() == [27, 26, 25, 24]


@pytest.mark.usefixtures("paused")
def test_units_point_to_the_electrodes_of_their_own_series(tmp_path, monkeypatch):
    pynwb, _ = extra("pynwb"), extra("spikeinterface")
    monkeypatch.setattr("neuropyro.saving.folders.plot", lambda _: plt.figure())
    path = session(tmp_path / "session.nwb")
    assert command(path, "--stream", "acquisition/raw", "--out", tmp_path / "out", "--nwb").exit_code == 0
    with pynwb.NWBHDF5IO(tmp_path / "out" / "units.nwb") as reader:
        file = reader.read()
        assert (file.session_start_time.year, file.units["electrodes"][0].index.tolist()) == (2020, [27, 26, 25, 24])
    sorted_here = neuropyro.sort(read_recording(path, stream="acquisition/raw"), progress=False)
    for sorting, options in ((sorted_here, {}), (SORTING, {"electrodes": [7, 6, 5, 4]})):
        with pynwb.NWBHDF5IO(path) as reader:
            with pytest.raises(ValueError, match="Pass electrodes="):
                SORTING.to_nwb(file := reader.read())
            sorting.to_nwb(file, **options)
            assert file.units["electrodes"][0].index.tolist() == [27, 26, 25, 24]
            assert {group.name for group in file.units["electrode_group"][:]} == {"y"}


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
