"""The manual's recipe for SLURM, against a stand-in that kills each worker at its walltime."""

import os
import shutil
import signal
import time
import types

import pytest

from neuropyro.system.jobs import Job, run_jobs
from tests.helpers import recipe_of
from tests.toolkit.ecosystem import extra

WALLTIME, LIFETIME, N_JOBS, SECONDS = 80, 30, 10, 4
SBATCH = f"""#!/bin/sh
timeout -s KILL {WALLTIME} bash -c "$(cat "$1")" >>"$(dirname "$0")/workers.log" 2>&1 &
echo "Submitted batch job $!"
"""
SCANCEL = '#!/bin/sh\nkill "$1" 2>/dev/null\nexit 0\n'


def give_up(*_):
    raise TimeoutError("No worker took the remaining jobs.")


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("timeout"), reason="the stand-in needs coreutils")
def test_the_recipe_outlasts_its_workers(tmp_path, monkeypatch):
    jobqueue = extra("dask_jobqueue")
    for name, script in {"sbatch": SBATCH, "scancel": SCANCEL}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    cluster = jobqueue.SLURMCluster
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def local(**options):
        options["worker_extra_args"] += ["--host", "127.0.0.1", "--no-dashboard"]
        return cluster(**options, scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"})

    def worker_after_a_wait():  # defined here, so that it is sent by value
        time.sleep(SECONDS)
        return os.getpid()

    def compare(*_, executor):
        return run_jobs([Job(worker_after_a_wait, ()) for _ in range(N_JOBS)], executor, "", False)

    monkeypatch.setattr(jobqueue, "SLURMCluster", local)
    recipe = recipe_of("long-runs.md")
    recipe = recipe.replace("225m", f"{LIFETIME}s").replace('"5m"', '"1s"').replace("jobs=8", "jobs=1")
    names = {"neuropyro": types.SimpleNamespace(compare=compare, save=lambda *_: None), "models": None, "data": None}
    before = signal.signal(signal.SIGALRM, give_up)
    signal.alarm(300)
    try:
        exec(recipe, names)
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, before)
    assert all(isinstance(worker, int) for worker in names["table"])
    assert len(set(names["table"])) > 1
