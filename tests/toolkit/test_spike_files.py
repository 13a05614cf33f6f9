"""Files that could be misread: each gives the right units, trials and times, or says what settles it."""

import ast
import re
import sys

import numpy as np
import pandas as pd
import pytest

import neuropyro
from neuropyro import NeuropyroWarning, bin_spikes, cut_trials, design
from neuropyro.io import read_array, read_spikes, read_trials
from neuropyro.models import PoissonGLM
from tests.helpers import QUIET, recipe_of
from tests.toolkit import spike_files
from tests.toolkit.ecosystem import extra
from tests.toolkit.spike_files import cells, write_mat, write_nwb

VERSIONS = pytest.mark.parametrize("version", [5, 7.3])


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "spikes.csv").write_bytes(text.encode(encoding))
        return tmp_path / "spikes.csv"

    return write


def trains(table):
    return table.groupby([name for name in ("unit", "trial") if name in table])["time"].agg(list).to_dict()


def advised(path, message, **options):
    """The `columns=` that the error suggests, one after another."""
    with pytest.raises(ValueError, match=message) as error:
        read_spikes(path, **options)
    return [ast.literal_eval(found) for found in re.findall(r"\{[^{}]*\}", str(error.value))]


@pytest.mark.parametrize(
    "header", ["Channel,Unit,Timestamp", "tetrode,cell,t", "shank_id,clu,time", "Chan,Sort code,ts"]
)
def test_unit_numbers_that_restart_on_each_channel_are_different_units(file, header):
    table = read_spikes(file(f"{header}\n1,1,0.1\n1,2,0.2\n2,1,0.3\n2,1,0.4\n3,1,0.5\n"))
    assert trains(table) == {"1:1": [0.1], "1:2": [0.2], "2:1": [0.3, 0.4], "3:1": [0.5]}


def test_a_channel_is_used_only_where_it_tells_units_apart(file):
    assert trains(read_spikes(file("channel,unit,time\n1,5,0.1\n1,6,0.2\n2,7,0.3\n"))) == {5: [0.1], 6: [0.2], 7: [0.3]}
    assert trains(read_spikes(file("channel,time\n1,0.1\n2,0.2\n1,0.3\n"))) == {1: [0.1, 0.3], 2: [0.2]}
    spread = file("channel,unit,time\n1,5,0.1\n2,6,0.2\n3,6,0.3\n4,7,0.4\n")
    joined, _, ignored = advised(spread, r"\['channel'\] may tell neurons or trials apart")
    assert [read_spikes(spread, columns=columns)["unit"].nunique() for columns in (joined, ignored)] == [4, 3]
    assert read_spikes(file("unit,time\n1.1,0.1\n1.10,0.2\n"))["unit"].tolist() == ["1.1", "1.10"]


@pytest.mark.parametrize("unit", ["unit_idx", "neuron_num", "clu", "cluID", "Unit #", "cellNo"])
def test_columns_under_other_names_are_read(file, unit):
    table = read_spikes(file(f"{unit},trial_num,time,amplitude\n3,1,0.1,70\n4,1,0.2,70\n3,2,0.3,82\n3,2,0.4,75\n"))
    assert trains(table) == {(3, 1): [0.1], (3, 2): [0.3, 0.4], (4, 1): [0.2]}


@pytest.mark.parametrize("labels", [(1, 2, 1), ("air", "mint", "air"), (0.5, 2.5, 0.5)])
def test_a_column_that_cannot_be_placed_is_listed_and_each_advice_works(file, labels):
    rows = "".join(f"{label},7,{row + 0.5}\n" for row, label in enumerate(labels * 2))
    path = file("Reiz,unit,time\n" + rows)
    as_unit, as_trial, ignored = (read_spikes(path, columns=each) for each in advised(path, r"\['Reiz'\] may tell"))
    assert (as_unit["unit"].nunique(), as_trial["trial"].nunique(), list(trains(ignored))) == (2, 2, [7])


def test_columns_without_names_are_not_dropped_either(file, tmp_path):
    np.save(tmp_path / "spikes.npy", [[1, 1, 0.1], [1, 2, 0.2], [1, 1, 0.3]])
    for path in (tmp_path / "spikes.npy", file("1 1 0.1\n1 2 0.2\n1 1 0.3\n")):
        _, as_trial, _ = advised(path, r"\[1\] may tell", columns={"unit": 0, "time": 2})
        assert read_spikes(path, columns={"unit": 0, "time": 2} | as_trial)["trial"].tolist() == [1, 2, 1]


@pytest.mark.parametrize(("separator", "pad"), [(",", ""), ("\t", " "), (";", "NaN")])
def test_a_column_for_each_unit(file, separator, pad):
    rows = [["sig001a", "sig002a", "sig003a"], *([str(0.1 * n) if n < 4 else pad, f"{n}.5", pad] for n in range(1, 6))]
    table = read_spikes(file("\n".join(map(separator.join, rows))))
    assert table.groupby("unit").size().to_dict() == {"sig001a": 3, "sig002a": 5}
    counts = bin_spikes(table, dt=6, start=0, stop=6)
    assert (counts.units.tolist(), counts.tolist()) == (rows[0], [[3, 5, 0]])


def test_a_column_for_each_trial_and_columns_that_may_be_anything(file):
    table = read_spikes(file("Trial 1 (ms),Trial 2 (ms),Trial 3 (ms)\n100,,250\n300,,\n"))
    assert bin_spikes(table, dt=1, start=0, stop=1).tolist() == [[[2], [0], [1]]]
    path = file("left,right\n0.1,0.2\n0.3,0.4\n")
    assert trains(read_spikes(path, columns=advised(path, "list them")[1])) == {"left": [0.1, 0.3], "right": [0.2, 0.4]}
    with pytest.raises(ValueError, match="ends in zeros"):
        read_spikes(file("a,b\n0.1,0.2\n0,0.4\n"), columns={"time": ["a", "b"]})


def test_the_header_that_pandas_writes_is_no_spike(file):
    series, frame = pd.Series([0.11, 0.25, 0.37]), pd.DataFrame([[1.5, 2, 3], [4, 5, 6]])
    assert read_spikes(file(series.to_csv()))["time"].tolist() == series.tolist()
    assert read_array(file(frame.to_csv())).tolist() == frame.values.tolist()
    for saved, read in ((series, lambda *path, **options: read_spikes(*path, **options)["time"]), (frame, read_array)):
        with pytest.raises(ValueError, match=r"line 1: '0.*header=False or header=True"):
            read(path := file(saved.to_csv(index=False)))
        assert read(path, header=True).tolist() == saved.values.tolist()
        assert len(read(path, header=False)) == len(saved) + 1


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "mac-roman"])
def test_text_is_decoded_as_told_and_never_guessed(file, encoding):
    path = file("Unit,Time (µs)\r\nZelle ä,1.5\r\nZelle ö,2.5\r\n", encoding)
    with pytest.raises(ValueError, match="Save it as UTF-8, or pass encoding="):
        read_spikes(path)
    assert trains(read_spikes(path, encoding=encoding)) == {"Zelle ä": [1.5e-6], "Zelle ö": [2.5e-6]}


@pytest.mark.parametrize(
    "text",
    [
        "unit,time\n,ms\n1,500.0\n1,1250\n",
        "# Times in ms\nunit,time\n1,500.0\n1,1250\n",
        "unit,timeMs\n1,500\n1,1250\n",
    ],
)
def test_a_unit_is_applied_wherever_the_header_states_it(file, text):
    assert trains(read_spikes(file(text))) == {1: [0.5, 1.25]}
    assert trains(read_spikes(file("unit,onset_ms\n1,500.5\n"), columns={"time": "onset_ms"})) == {1: [0.5005]}
    with pytest.raises(ValueError, match=r"'time \(jiffies\)' is not in seconds"):
        read_spikes(file("unit,time (jiffies)\n1,0.5\n"))


@pytest.mark.parametrize("foot", ["Total,1.75", "Grand total,", "SUM,1.75\nMean,0.875"])
def test_a_row_of_totals_is_left_out_and_reported(file, foot):
    with pytest.warns(NeuropyroWarning, match="line 4: the row .* is left out"):
        assert trains(read_spikes(file(f"unit,time\na,0.5\nb,1.25\n{foot}\n"))) == {"a": [0.5], "b": [1.25]}
    with pytest.warns(NeuropyroWarning, match="is left out"):
        assert read_array(file(f"unit,time\na,0.5\nb,1.25\n{foot}\n"), columns="time").tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("text", "line"), [("unit,time\n1,0.5\n2,1.25\nInsgesamt,2\n", 4), ("time\n0.1\n0.2\n0.3\n0.4\n0.7\n1.7\n", 7)]
)
def test_a_total_that_is_not_named_as_one_is_refused_with_its_line(file, text, line):
    with pytest.raises(ValueError, match=f"line {line}: "):
        read_spikes(file(text))


def test_noise_is_left_out_of_a_table_too(file):
    path = file("cluster_id,time,KSLabel\n1,0.1,good\n2,0.2,noise\n3,0.3,mua\n")
    assert [list(trains(read_spikes(path, groups=groups))) for groups in (None, "good", "all")] == [
        [1, 3],
        [1],
        [1, 2, 3],
    ]


@VERSIONS
def test_matlab_cells_take_their_own_ids(tmp_path, version):
    spikes = {"times": cells([0.1, 0.2], [0.3], []), "cluID": np.array([16.0, 26, 36]), "name": cells("a", "bc", "d")}
    path = write_mat(tmp_path / "a.mat", {"spikes": spikes}, version)
    for columns in (None, {"time": "spikes.times", "unit": "spikes.cluID"}):
        counts = bin_spikes(read_spikes(path, columns=columns), dt=1, start=0, stop=1)
        assert (counts.units.tolist(), counts.tolist()) == ([16, 26, 36], [[2, 1, 0]])
    assert trains(read_spikes(path, columns={"unit": "spikes.name"})) == {"a": [0.1, 0.2], "bc": [0.3]}
    write_mat(path, {"spikes": spikes | {"cluID": np.array([2.0, 3, 2]), "shankID": np.array([1.0, 1, 2])}}, version)
    assert read_spikes(path).attrs["units"] == ("1:2", "1:3", "2:2")
    write_mat(path, {"spikes": spikes | {"cluID": np.array([2.0, 2, 3])}}, version)
    assert list(trains(read_spikes(path, columns=advised(path, "share their ids")[0]))) == [0, 1]


@VERSIONS
@pytest.mark.parametrize("nested", [False, True])
def test_cells_of_units_by_trials_ask_which_axis_is_which(tmp_path, version, nested):
    rows = ([0.1], [0.2, 0.3], []), ([0.4], [0.5], [])
    path = write_mat(
        tmp_path / "a.mat", {"S": cells(*(cells(*row) for row in rows)) if nested else cells(*rows)}, version
    )
    by_trial, by_tetrode = advised(path, "2 × 3 cells. Say which axis is which")
    assert bin_spikes(read_spikes(path, columns=by_trial), dt=1, start=0, stop=1).tolist() == [[[1, 1], [2, 1], [0, 0]]]
    assert bin_spikes(read_spikes(path, columns={"trial": 0}), dt=1, start=0, stop=1).tolist() == [
        [[1, 2, 0], [1, 1, 0]]
    ]
    assert list(trains(read_spikes(path, columns=by_tetrode))) == ["0:0", "0:1", "1:0", "1:1"]


@VERSIONS
def test_nested_structs_and_trials_by_spike(tmp_path, version):
    first, second = {"time": np.array([0.1, 0.2]), "meanrate": 2.0}, {"time": np.array([0.3]), "meanrate": 1.0}
    path = write_mat(tmp_path / "a.mat", {"spikes": cells(cells(cells(first, [], second), [], cells(second)))}, version)
    assert trains(read_spikes(path)) == {"0:0": [0.1, 0.2], "0:2": [0.3], "2:0": [0.3]}
    write_mat(path, {"spike": {"time": cells([0.1, 0.2], [0.3]), "trial": cells([1, 2], [2])}}, version)
    assert trains(read_spikes(path)) == {(0, 1): [0.1], (0, 2): [0.2], (1, 2): [0.3]}
    write_mat(path, {"sig1": np.array([0.1, 0.2]), "sig2": np.array([0.3])}, version)
    assert trains(read_spikes(path, columns={"time": ["sig1", "sig2"]})) == {"sig1": [0.1, 0.2], "sig2": [0.3]}


def test_an_array_of_structs_with_ids(tmp_path):
    records = np.array(
        [(4, 1, [0.1, 0.2]), (4, 2, [0.3]), (6, 1, [0.4])], [(n, object) for n in ("unit", "trial", "times")]
    )
    assert trains(read_spikes(write_mat(tmp_path / "a.mat", {"data": records}, 5))) == {
        (4, 1): [0.1, 0.2],
        (4, 2): [0.3],
        (6, 1): [0.4],
    }


@VERSIONS
def test_wave_clus_is_in_milliseconds_and_its_class_zero_is_no_unit(tmp_path, version):
    classes = np.array([[1, 100.5], [0, 150], [2, 250], [1, 500]])
    path = write_mat(
        tmp_path / "times_a.mat", {"cluster_class": classes, "spikes": np.ones((4, 64)), "par": {"sr": 3e4}}, version
    )
    assert trains(read_spikes(path)) == {1: [0.1005, 0.5], 2: [0.25]}
    assert len(read_spikes(path, groups="all")) == 4


def test_the_linear_track_goes_from_its_file_to_a_glm(dataset):
    spikes = read_spikes(dataset("linear-track").files["spikes.mat"])
    assert (spikes["unit"].nunique(), len(spikes)) == (31, 28_829)
    counts = bin_spikes(spikes, dt=0.5, start=4390, stop=6370)
    assert (counts.shape, counts.sum()) == ((3960, 31), 28_829)
    busiest = counts[:, np.argsort(counts.sum(axis=0))[-2:]]
    fit = neuropyro.fit(PoissonGLM(dt=counts.dt), {"design": design.history(busiest, 1), "counts": busiest}, **QUIET)
    assert fit.labels.axes["neuron"] == busiest.units.tolist()
    assert np.all(np.diag(fit.params["weights"]) > 0)  # a cell stays in its field for a while


STEADY = np.arange(0.05, 100, 0.1)


def test_nwb_time_that_was_not_observed_is_missing_and_a_silent_unit_has_a_column(tmp_path):
    spikes = {31: STEADY[:400], 32: np.zeros(0), 33: STEADY}
    observed = {31: [[0, 40.0]], 32: [[0, 100.0]], 33: [[0, 60.0], [60, 100]]}
    invalid = {"start_time": [10.5], "stop_time": [12.0]}
    table = read_spikes(write_nwb(tmp_path / "a.nwb", spikes, observed, invalid_times=invalid))
    counts = bin_spikes(table, dt=1, start=0, stop=100)
    assert (counts.units.tolist(), np.nanmean(counts, axis=0).tolist()) == ([31, 32, 33], [10, 0, 10])
    assert np.flatnonzero(np.isnan(counts[:, 0])).tolist() == [10, 11, *range(40, 100)]
    own = table[table["unit"] == 31]
    np.testing.assert_array_equal(bin_spikes(own, dt=1, start=0, stop=100), counts[:, :1])
    with pytest.raises(ValueError, match="not known which unit"):
        bin_spikes(own["time"], dt=1, start=0, stop=100)
    with pytest.raises(ValueError, match="No whole bin from 50 to 60 s was observed"):
        bin_spikes(own, dt=1, start=50, stop=60)


def test_nwb_trials_cut_the_spikes(tmp_path):
    trials = {"id": [3, 4, 8], "start_time": [10, 39.5, 70.0], "stop_time": [11, 40.5, 71.0], "odour": list("aba")}
    spikes, observed = {31: STEADY[:400], 32: [10.7]}, {31: [[0, 40.0]], 32: [[0, 100.0]]}
    table = read_trials(path := write_nwb(tmp_path / "a.nwb", spikes, observed, trials=trials))
    assert table["odour"].to_dict() == {3: "a", 4: "b", 8: "a"}
    counts = bin_spikes(cut_trials(read_spikes(path), table), dt=0.5, start=0, stop=1)
    np.testing.assert_array_equal(counts.T, [[[5, 5], [5, np.nan], [np.nan] * 2], [[0, 1], [0, 0], [0, 0]]])
    with pytest.raises(ValueError, match=r"no table 'epochs'. Its intervals are \['trials'\]"):
        read_trials(path, "epochs")


def test_the_manuals_recipe_cuts_a_session_into_trials(tmp_path, monkeypatch):
    starts = np.array([10.0, 20, 30])
    trials = {"start_time": starts, "stop_time": starts + 4, "go_time": starts + 2, "hit": [True, False, True]}
    write_nwb(
        tmp_path / "session.nwb", {12: STEADY, 13: [12.205]}, dict.fromkeys((12, 13), ((0, 100.0),)), trials=trials
    )
    monkeypatch.chdir(tmp_path)
    exec(recipe_of("spike-input.md"), names := {"neuropyro": neuropyro})
    assert names["counts"].sum(axis=0).tolist() == [[15, 1], [15, 0]]
    assert names["rate"].counts.sum() == 30


SPIKES = [(1, 1, 10.5), (2, 1, 10.75), (1, 2, 11.0), (1, 1, 12.25), (2, 255, 12.5)]


@pytest.mark.parametrize(("vendor", "name"), [("plexon", "a.plx"), ("blackrock", "a.nev"), ("neuralynx", "")])
def test_a_vendors_units_stay_apart_on_its_own_clock(tmp_path, vendor, name):
    extra("neo")
    path = getattr(spike_files, f"write_{vendor}")(tmp_path / name, SPIKES)
    assert sorted(trains(read_spikes(path)).values()) == [[10.5, 12.25], [10.75], [11]]
    assert len(read_spikes(path, groups="all")) == 5
    if vendor == "neuralynx":
        assert read_spikes(path / "SE2.nse")["time"].tolist() == [10.75]


def test_neuroexplorer_keeps_names_and_silent_units(tmp_path):
    extra("neo")
    path = spike_files.write_neuroexplorer(tmp_path / "a.nex", {"sig001a": [1, 2.5], "sig002a": [], "sig003b": [3]})
    counts = bin_spikes(read_spikes(path), dt=5, start=0, stop=5)
    assert (counts.units.tolist(), counts.tolist()) == (["sig001a", "sig002a", "sig003b"], [[2, 0, 1]])
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(ValueError, match="truncated"):
        read_spikes(path)


def test_a_vendors_file_names_the_extra_that_it_needs(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "neo.rawio", None)
    (tmp_path / "a.plx").touch()
    with pytest.raises(ImportError, match=r"neuropyro\[neo\]"):
        read_spikes(tmp_path / "a.plx")


@pytest.mark.parametrize(
    "top",
    [
        "# recording length 10 min",
        "# bin width 1 ms",
        "Spike times of cell H",
        "sig001_h",
        "Recording time (min): 10\ntime",
        "# refractory time in ms: 2\ntime",
    ],
)
def test_another_duration_in_a_title_is_not_the_unit_of_the_times(file, top):
    assert read_spikes(file(f"{top}\n0.5\n1.5\n"))["time"].tolist() == [0.5, 1.5]


@pytest.mark.parametrize("top", ["timeMS", "ms_since_start", "TimeUnits=ms\ntime", "Time (mSec)"])
def test_milliseconds_in_other_words(file, top):
    assert read_spikes(file(f"{top}\n500.0\n1500.5\n"))["time"].tolist() == [0.5, 1.5005]


@pytest.mark.parametrize("name", ["time (0.1 ms)", "Time [x100 us]", "latency (0.1 ms)"])
def test_a_multiple_of_a_unit_is_asked_about(file, name):
    with pytest.raises(ValueError, match="is not in seconds"):
        read_spikes(path := file(f"{name}\n15.5\n"))
    assert read_spikes(path, rate=10_000)["time"].tolist() == [0.00155]


@pytest.mark.parametrize("name", ["stim_amplitude", "amplitude", "depth", "freq_khz"])
def test_a_condition_that_is_named_like_a_measurement_is_not_dropped(file, name):
    table = pd.DataFrame({name: np.repeat(np.arange(24) + 0.5, 20), "rep": np.arange(480) % 2, "time": 0.25})
    with pytest.raises(ValueError, match=name):
        read_spikes(file(table.to_csv(index=False)))


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("group,cluster,time\n1,1,0.1\n2,1,0.2\n", ["1:1", "2:1"]),
        ("unit,time\nUnit # 1,0.1\nUnit # 2,0.2\n", ["Unit # 1", "Unit # 2"]),
        ("unit,time\n#1,0.1\n#2,0.2\n", ["#1", "#2"]),
        ("Unit\tTrial #\tTime\n4\t1\t0.1\n5\t1\t0.2\n", [4, 5]),
        ('"unit" "time"\n"1" 4 0.1\n"2" 5 0.2\n', [4, 5]),
    ],
)
def test_labels_as_other_programs_write_them(file, text, units):
    assert read_spikes(file(text))[["unit", "time"]].to_dict("list") == {"unit": units, "time": [0.1, 0.2]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# unit 1\n0.1\n0.2\n# unit 2\n0.15\n", "only comments such as '# unit 2' part its trains"),
        ("7\n0.1\n0.2\n", "line 1: 7 may be a time or a name"),
        (",0,1,2\nu1,0.1,0.2,0.3\nu2,0.15,0.25,\n", "none of its columns"),
        ("unit,time\na,0.1\na Total,0.1\n" + "b,0.2\n" * 9, "line 3: the unit 'a Total' looks like a summary"),
    ],
)
def test_other_layouts_that_would_be_misread_are_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_spikes(file(text))


@VERSIONS
def test_matlab_vectors_keep_their_labels_and_their_unit(tmp_path, version):
    times, labels = np.array([0.1, 0.2, 0.3]), np.array([1.0, 2, 1])
    for variables in (
        {"times": times, "unit": cells("1", "2", "1")},
        {"spikes": {"times": times}, "sorting": {"cluster": labels}},
        {"Ch5": {"times": times, "codes": np.c_[labels, np.zeros((3, 3))]}},
        {"times": 1000 * times, "cluster": labels, "units": "ms"},
    ):
        assert trains(read_spikes(write_mat(tmp_path / "a.mat", variables, version))) == {1: [0.1, 0.3], 2: [0.2]}
    path = write_mat(tmp_path / "a.mat", {"times": times, "cluster": labels[:2]}, version)
    with pytest.raises(ValueError, match=r"'cluster' does not have one entry for each of 3 spikes.*'ignore'"):
        read_spikes(path)
    assert len(read_spikes(path, columns={"ignore": "cluster"})) == 3
    write_mat(path, {"S": cells([0.1], [], [0.2, 0.3])}, version)
    counts = bin_spikes(read_spikes(path, columns={"unit": 0, "trial": 1}), dt=1, start=0, stop=1)
    assert counts.tolist() == [[[1], [0], [2]]]


def test_float32_in_a_file_is_still_known_to_be_coarse(tmp_path):
    np.save(tmp_path / "a.npy", np.float32([40_000.5]))
    with pytest.raises(ValueError, match="float32"):
        bin_spikes(read_spikes(tmp_path / "a.npy"), dt=0.001, start=40_000, stop=40_001)


@pytest.mark.parametrize("text", ["1,15000\n2,15400\n", "2,15400\n1,15000\n"])
def test_a_comma_that_may_part_units_from_samples_is_asked_about(file, text):
    with pytest.raises(ValueError, match=r"may part two columns.*decimal="):
        read_spikes(path := file(text))
    assert trains(read_spikes(path, decimal=".", columns={"unit": 0, "time": 1}, rate=1e4)) == {1: [1.5], 2: [1.54]}
    assert sorted(read_spikes(path, decimal=",")["time"]) == [1.15, 2.154]


def test_a_column_is_chosen_by_its_exact_name_before_one_in_another_case(file):
    path = file("T,t,Unit\n20.5,0.5,3\n21.5,1.5,3\n")
    assert read_array(path, columns=["t", "T", "unit"]).tolist() == [[0.5, 20.5, 3], [1.5, 21.5, 3]]
    assert trains(read_spikes(path, columns={"time": "t", "unit": "unit"})) == {3: [0.5, 1.5]}


def test_a_title_that_names_matlab_is_text(file):
    path = file("MATLAB export of rat 4\ntime\n0.5\n1.5\n")
    assert read_spikes(path)["time"].tolist() == read_array(path).tolist() == [0.5, 1.5]
