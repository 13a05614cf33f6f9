"""Data sets on a machine that has none, with a local server in place of their sources."""

import copy
import gzip
import http.server
import io
import json
import os
import re
import threading
import types
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import pooch
import pytest

from neuropyro import datasets
from neuropyro.datasets import DataUnavailableError
from tests.toolkit import published

CONVERTED = ["star-cockroach", "star-purkinje", "wind", "posteriordb", "orimap", "grasshopper", "lgn-h1"]
WEB_PAGE = b"<!DOCTYPE html>\n<html><body>Sign in to use this network</body></html>\n"


def urls(record):
    return record["url"] if isinstance(record["url"], list) else [record["url"]]


@pytest.fixture
def fresh(dataset, tmp_path, monkeypatch):
    """Call it with a data set's name, to take that away from this machine and put its sources on a server."""
    machine = types.SimpleNamespace(cache=tmp_path / "cache", served={}, asked=[], missing_bytes=0)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            machine.asked.append(name := unquote(self.path.rpartition("/")[2]))
            if name not in machine.served:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", str(len(machine.served[name]) + machine.missing_bytes))
            self.end_headers()
            return self.wfile.write(machine.served[name])

        def log_message(self, *_):
            pass

    def forget(name):
        machine.known = dataset(name)
        machine.served.update(published.sources(machine.known))
        entry = copy.deepcopy(datasets._catalogue()[name])
        for record in entry["files"].values():
            record["url"] = [
                f"http://127.0.0.1:{server.server_port}/{quote(url.split('/')[-1])}" for url in urls(record)
            ]
        monkeypatch.setattr(datasets, "_catalogue", lambda: {name: entry})
        monkeypatch.setattr(pooch, "os_cache", lambda _: machine.cache)
        monkeypatch.delenv("NEUROPYRO_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        return machine

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield forget
        server.shutdown()


def contents(folder):
    return sorted(path.name for path in folder.rglob("*") if path.is_file() or path.name.startswith("."))


def assert_same(data, known):
    assert list(data.files) == list(known.files)
    for file, path in data.files.items():
        if file.endswith(".npz"):
            np.testing.assert_equal(data[file], known[file])
        elif file.endswith("_reference.csv"):
            pd.testing.assert_frame_equal(data[file], known[file], rtol=1e-5, atol=0)
        else:
            unzip = gzip.decompress if file.endswith(".gz") else bytes
            assert unzip(path.read_bytes()) == unzip(known.files[file].read_bytes())


@pytest.mark.filterwarnings("ignore:.*swc has")  # the faults that test_morphologies counts
@pytest.mark.parametrize("name", datasets.names())
def test_each_data_set_loads_with_its_credit(name, dataset):
    data = dataset(name)
    assert data.credit
    assert len(dict(data)) == len(data.files)


def test_every_file_comes_from_a_fixed_commit():
    records = [record for entry in datasets._catalogue().values() for record in entry["files"].values()]
    fixed = re.compile(r"https://raw\.githubusercontent\.com/[\w-]+/[\w-]+/[0-9a-f]{40}/\S+")
    assert [url for record in records for url in urls(record) if not fixed.fullmatch(url)] == []


def test_the_catalogue_agrees_with_a_folders_manifest():
    manifest = Path(os.environ.get("NEUROPYRO_DATA", "")) / "manifest.json"
    if not manifest.is_file():
        pytest.skip("NEUROPYRO_DATA names no folder with a manifest")
    for file in json.loads(manifest.read_text("utf-8"))["files"]:
        name, key = file["path"].split("/")
        record = datasets._catalogue()[name]["files"][key]
        assert record["sha256"] == file["sha256"]
        expected = [f"{file['source_repo']}/{file['commit']}/{path}" for path in np.atleast_1d(file["source_path"])]
        assert [unquote(url).split("/", 3)[3] for url in urls(record)] == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*CONVERTED, "linear-track"])
def test_a_fresh_machine_gets_the_known_copy_and_downloads_each_source_once(name, fresh):
    machine = fresh(name)
    assert_same(datasets.load(name), machine.known)
    assert_same(datasets.load(name), machine.known)
    assert sorted(machine.asked) == sorted(machine.served)
    assert contents(machine.cache) == sorted(machine.known.files)


FAULTS = {
    "web page": lambda content: WEB_PAGE,
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "garbled": lambda content: content[:60] + bytes(byte ^ 1 for byte in content[60:90]) + content[90:],
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("name", "source", "file"),
    [
        ("wind", "wind.rda", "wind.csv"),
        ("posteriordb", "hmm_example.json.zip", "hmm_example.json"),
        ("posteriordb", "hmm_example-hmm_example.json.zip", "hmm_example_reference.csv"),
        ("orimap", "35_prefDirMap.tif", "dsmap_widefield.npz"),
        ("linear-track", "spikes.mat", "spikes.mat"),
    ],
)
@pytest.mark.filterwarnings("ignore:::PIL")
def test_a_bad_download_is_like_a_missing_one_and_is_not_kept(name, source, file, fault, fresh):
    machine = fresh(name)
    sound, machine.served[source] = machine.served[source], FAULTS[fault](machine.served[source])
    with pytest.raises(DataUnavailableError, match=f"{file} is not available: its source .*{source}.*NEUROPYRO_DATA"):
        datasets.load(name)
    assert set(contents(machine.cache)) <= set(machine.known.files) - {file}
    machine.served[source] = sound
    assert_same(datasets.load(name), machine.known)


def test_a_missing_source_and_a_dropped_connection(fresh):
    machine = fresh("wind")
    machine.missing_bytes = 100
    with pytest.raises(DataUnavailableError, match="the download failed"):
        datasets.load("wind")
    machine.served.clear()
    with pytest.raises(DataUnavailableError, match=r"the download failed \(HTTPError\)"):
        datasets.load("wind")
    assert contents(machine.cache) == []


def test_a_source_that_converts_to_other_values_is_refused(fresh):
    machine = fresh("wind")
    machine.served["wind.rda"] = published.rda("wind", machine.known["wind"]["direction"].to_numpy() + 1e-12)
    with pytest.raises(DataUnavailableError, match="checksum"):
        datasets.load("wind")


def test_one_pixel_of_another_colour_is_refused(fresh):
    machine = fresh("orimap")
    arrays = machine.known["dsmap_widefield"]
    arrays["orientation"][100, 100] += 0.01
    machine.served.update(published._orimap({"dsmap_widefield": arrays}))
    with pytest.raises(DataUnavailableError, match="checksum"):
        datasets.load("orimap")


@pytest.mark.parametrize("column", ["mean", "sd", "q05", "q50", "q95"])
def test_reference_posteriors_may_differ_in_the_last_digit_but_not_by_a_monte_carlo_error(column, fresh):
    machine = fresh("posteriordb")
    known = machine.known["gp_pois_regr_reference"]

    def serve(change):
        summary = known.copy()
        summary.loc[0, column] += change
        machine.served["gp_pois_regr-gp_pois_regr.json.zip"] = published.reference_draws(summary)

    serve(known["sd"][0] / 100)
    with pytest.raises(DataUnavailableError, match="checksum"):
        datasets.load("posteriordb")
    serve(1e-5)
    found = datasets.load("posteriordb")["gp_pois_regr_reference"]
    assert found[column][0] - known[column][0] == pytest.approx(1e-5, abs=1e-7)


@pytest.mark.parametrize("damage", [lambda content: content[:-3], FAULTS["garbled"], FAULTS["empty"]])
@pytest.mark.parametrize(
    ("name", "file"),
    [("wind", "wind.csv"), ("posteriordb", "hmm_example_reference.csv"), ("orimap", "dsmap_widefield.npz")],
)
def test_a_damaged_cache_is_mended_or_else_unavailable(name, file, damage, fresh):
    machine = fresh(name)
    path = datasets.load(name).files[file]
    path.write_bytes(damage(path.read_bytes()))
    served, machine.served = machine.served, {}
    with pytest.raises(DataUnavailableError, match=file):
        datasets.load(name)
    machine.served = served
    assert_same(datasets.load(name), machine.known)


def test_an_interrupted_write_leaves_nothing_in_the_cache(fresh, monkeypatch):
    machine = fresh("wind")

    def write_half(path, content):
        with io.FileIO(path, "w") as file:
            file.write(content[:100])
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "write_bytes", write_half)
    with pytest.raises(KeyboardInterrupt):
        datasets.load("wind")
    assert contents(machine.cache) == []


def test_a_cache_that_cannot_be_written_is_named(fresh):
    fresh("wind").cache.touch()
    with pytest.raises(DataUnavailableError, match=r"could not be written to the cache .*XDG_CACHE_HOME"):
        datasets.load("wind")


@pytest.mark.parametrize("name", ["star-purkinje", "orimap", "lgn-h1"])
def test_the_errors_advice_works_with_no_network(name, fresh, tmp_path, monkeypatch):
    machine = fresh(name)
    sources, machine.served = machine.served, {}
    monkeypatch.setenv("NEUROPYRO_DATA", str(tmp_path))
    (tmp_path / name).mkdir()
    while len(contents(tmp_path / name)) < len(sources):
        with pytest.raises(DataUnavailableError) as caught:
            datasets.load(name)
        advice = re.findall(r"http\S+/(\S+) as (\S+)", str(caught.value))
        assert advice
        for source, place in advice:
            with (tmp_path / place).open("xb") as file:
                file.write(sources[source])
    assert_same(datasets.load(name), machine.known)


@pytest.mark.parametrize("name", ["orimap", "grasshopper"])
def test_one_machines_cache_serves_as_anothers_folder(name, fresh, tmp_path, monkeypatch):
    machine = fresh(name)
    datasets.load(name)
    machine.served.clear()
    monkeypatch.setenv("NEUROPYRO_DATA", str(machine.cache.rename(tmp_path / "copied")))
    assert_same(datasets.load(name), machine.known)


def test_a_damaged_file_of_the_users_own_and_an_unknown_name(tmp_path, monkeypatch):
    monkeypatch.setenv("NEUROPYRO_DATA", str(tmp_path))
    (tmp_path / "wind").mkdir()
    (tmp_path / "wind" / "wind.csv").write_text("day\n1\n")
    with pytest.raises(ValueError, match="checksum"):
        datasets.load("wind")
    with pytest.raises(ValueError, match="locust-demo"):
        datasets.load("locust")


def test_an_archives_members_are_read_by_name(dataset):
    data = dataset("lgn-h1")
    lgn, h1 = data["c2p3"], data["c1p8"]
    assert (lgn["stim"].shape, lgn["counts"].sum(), h1["rho"].sum()) == ((16, 16, 32767), 21_847, 53_601)


def test_a_trackers_positions_are_on_the_clock_of_the_spikes(dataset):
    positions = dataset("linear-track")["trajectory"]
    assert positions.shape == (118_965, 3)
    assert positions.iloc[0].to_dict() == {"time": 131_910_951 / 30_000, "x": 477, "y": 479}
    assert positions["time"].diff().median() == pytest.approx(1 / 60, rel=0.02)
    assert np.diff(positions["x"]).min() < 0


def test_head_direction_and_choices(dataset):
    cells, mice = dataset("head-direction")["dataHD"], dataset("mouse-choices")
    assert (cells["Qrun"].shape, cells["Qrun"].sum(), cells["angRun"].shape) == ((212_078, 19), 169_119, (212_078, 2))
    assert (mice["direct_x"].shape, mice["direct_sessions"][-1]) == ((49_177, 10), 49_177)
    assert mice["direct_y"].mean() == pytest.approx(0.504, abs=5e-4)


@pytest.mark.long  # CI runs it once, by name, from the wheel
def test_the_readme_runs_given_only_its_download(fresh, tmp_path, monkeypatch):
    machine = fresh("grasshopper")
    code = "".join(
        re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / "README.md").read_text("utf-8"), re.S)
    )
    monkeypatch.chdir(tmp_path)
    exec(compile(code, "README.md", "exec"), names := {"__name__": "__main__"})
    assert machine.asked
    table = names["table"]
    assert table["within_error"].to_dict() == {"smooth": True, "sparse": True, "no history": False}
    assert (tmp_path / "priors.png").stat().st_size
