import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from neuropyro.cli import app
from neuropyro.containers import arviz


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


@pytest.fixture
def noise(tmp_path):
    np.random.default_rng(0).normal(size=(20_000, 2)).astype("<f4").tofile(tmp_path / "noise.dat")
    return tmp_path / "noise.dat"


@pytest.mark.slow
def test_locust_tetrode_is_sorted_by_one_command(dataset, tmp_path):
    files = dataset("locust-demo").files.values()
    assert run("sort", *files, "--rate", 15000, "--dtype", "float64", "--out", tmp_path).exit_code == 0
    spikes, units = pd.read_csv(tmp_path / "spikes.csv"), pd.read_csv(tmp_path / "units.csv")
    assert list(spikes) == ["time", "unit", "probability"]
    assert abs(len(spikes) - 1795) < 0.2 * 1795
    assert abs(len(units) - 10) <= 3
    assert units["n_spikes"].tolist() == np.bincount(spikes["unit"] + 1)[1:].tolist()
    assert units["refractory_violations"].sum() < 0.01 * len(spikes)
    assert arviz().from_netcdf(tmp_path / "posterior.nc")["posterior"].sizes["unit"] >= len(units)
    assert (tmp_path / "sorting.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("default:No unit was found")
def test_results_are_replaced_only_with_force(noise, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    for name in ("posterior.nc", "notes.txt"):
        (out / name).write_text("mine")
    command = ("sort", noise, "--rate", 20000, "--dtype", "float32", "--channels", 2, "--out", out)
    refused = run(*command)
    assert refused.exit_code == 1
    assert "--force" in refused.stderr
    assert (out / "posterior.nc").read_text() == "mine"

    assert run(*command, "--force").exit_code == 0
    assert sorted(file.name for file in out.iterdir()) == [
        "notes.txt",
        "sorting.png",
        "spikes.csv",
        "units.csv",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--dtype", "float32"), "--rate"),
        (("--rate", 20000), "dtype is needed"),
        (("--rate", 20000, "--dtype", "float32", "--channels", 3), "does not fit 3 channels"),
    ],
)
def test_bad_input_is_one_clear_line_and_writes_nothing(noise, tmp_path, options, message):
    result = run("sort", noise, "--out", tmp_path / "out", *options)
    assert result.exit_code != 0
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_importing_changes_no_global_setting():
    script = (
        "import os, jax; before = dict(jax.config.values), dict(os.environ); import neuropyro;"
        "assert before == ({name: jax.config.values[name] for name in before[0]}, dict(os.environ))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.filterwarnings("default:The amplitudes scatter")
@pytest.mark.long
def test_the_renewal_model_keeps_a_bursting_cell_whole(dataset, tmp_path):
    files = dataset("purkinje-cell-attached").files.values()
    options = "--rate", 15000, "--dtype", "float32", "--model", "renewal", "--units", 1
    assert run("sort", *files, *options, "--out", tmp_path).exit_code == 0
    assert abs(pd.read_csv(tmp_path / "units.csv")["n_spikes"].item() - 954) < 0.05 * 954
    assert arviz().from_netcdf(tmp_path / "posterior.nc")["posterior"]["depth"].min() > 0.1
