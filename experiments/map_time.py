"""Learning and sampling the 256 × 256 orientation map, from a new process to the posterior.

Ours is timed with an empty cache, and again in a second process. The file also runs as a script, so that another
release can be timed: give its Python in `NEUROPYRO_BASELINE`.
"""

import itertools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time


def measured(side: int, prior: str) -> dict[str, float]:
    start = time.perf_counter()
    import numpy as np

    import neuropyro
    from neuropyro import models

    arrays, rng = np.load(neuropyro.datasets.load("orimap").files["dsmap_widefield.npz"]), np.random.default_rng(0)
    truth, mask = (np.pad(arrays[name], (0, side), "reflect")[:side, :side] for name in ("orientation", "mask"))
    angles = (truth + rng.vonmises(0, 2.0, truth.shape) / 2) % np.pi
    data = {"angles": np.where(mask & (rng.random(mask.shape) > 0.2), angles, np.nan), "mask": mask}
    options = {"chains": 2, "warmup": 30, "draws": 120, "diagnose": False, "log_likelihood": False, "progress": False}
    posterior = neuropyro.sample(models.VonMisesMap(getattr(models, prior)(), period=np.pi), data, **options)
    found, seconds = neuropyro.phase_map(posterior), time.perf_counter() - start
    misses = np.abs(np.angle(np.exp(2j * (found["mean"].values - truth)))) / 2
    row = {"seconds": seconds, "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
    return row | {"error": misses[mask].mean()} | json.loads(posterior["posterior"].attrs["learnt_by_fit"])


def run(quick: bool) -> None:
    from .measure import show, with_empty_cache

    other = os.environ.get("NEUROPYRO_BASELINE")
    runs = [("this", sys.executable, side) for side in ((64,) if quick else (256, 810))]
    runs += [("other", other, runs[0][2])] if other else []
    rows = []
    for (name, python, side), prior in itertools.product(runs, ("GaussianField", "CosinePotential")[: 2 - quick]):
        with tempfile.TemporaryDirectory() as folder:
            for process in (1, 2) if name == "this" and not quick else (1,):
                command = [python, "-P", __file__, str(side), prior]
                printed = subprocess.run(command, env=with_empty_cache(folder), stdout=subprocess.PIPE, check=True)
                rows.append({"release": name, "side": side, "prior": prior, "process": process})
                rows[-1] |= json.loads(printed.stdout)
    show("Learning and sampling a map", rows)


if __name__ == "__main__":
    print(json.dumps(measured(int(sys.argv[1]), sys.argv[2])))
