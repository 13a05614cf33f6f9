"""From the start of Python to a GLM's posterior in ArviZ, and to the end of `neuropyro demo`.

Each script makes 4 chains of 1,000 draws on 30 lags of a stimulus, with the pointwise log likelihood. Ours are default
calls, which learn the prior's scale or smoothness and run diagnostics. The peers have the easier task of a fixed prior.
`NEUROPYRO_BINS` sets another size. `NEUROPYRO_BASELINE` names the Python of another install, whose demo is timed too.
"""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from neuropyro.design import lagged

from .measure import from_scratch, mixing, show, with_empty_cache

DT, LAGS = 0.005, 30


def poisson_glm(stimulus: Any, design: Any, counts: Any, dt: float, draws: int) -> Any:
    import neuropyro
    from neuropyro.models import PoissonGLM

    posterior = neuropyro.sample(PoissonGLM(dt), {"design": design, "counts": counts}, draws=draws, progress=False)
    return posterior["posterior"]["weights"].values


def glm(stimulus: Any, design: Any, counts: Any, dt: float, draws: int) -> Any:
    import neuropyro
    from neuropyro.models import GLM, Filter

    model = GLM({"stimulus": Filter(design.shape[1])}, dt=dt)
    posterior = neuropyro.sample(model, {"stimulus": stimulus, "response": counts}, draws=draws, progress=False)
    return posterior["posterior"]["stimulus"].values


def numpyro_nuts(stimulus: Any, design: Any, counts: Any, dt: float, draws: int) -> Any:
    import numpyro

    numpyro.set_host_device_count(4)
    numpyro.enable_x64()
    import arviz
    import jax
    import numpyro.distributions as dist

    def model(design: Any, counts: Any) -> None:
        weights = numpyro.sample("weights", dist.Normal().expand(design.shape[1:]))
        log_rate = numpyro.sample("intercept", dist.Normal(0.0, 10.0)) + design @ weights
        numpyro.sample("counts", dist.Poisson(dt * jax.numpy.exp(log_rate)), obs=counts)

    lengths = {"num_warmup": draws, "num_samples": draws, "num_chains": 4}
    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **lengths, progress_bar=False)
    mcmc.run(jax.random.key(0), design, counts)
    return arviz.from_numpyro(mcmc, log_likelihood=True)["posterior"]["weights"].values


def nutpie_nuts(stimulus: Any, design: Any, counts: Any, dt: float, draws: int) -> Any:
    """With the density and its gradient worked out by hand in NumPy, so that nothing is compiled."""
    import numpy as np
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc
    from scipy.special import gammaln

    rows, precision = np.c_[np.ones(len(design)), design], np.r_[0.01, np.ones(design.shape[1])]
    sums = counts @ rows

    def with_gradient(point: Any) -> Any:
        with np.errstate(all="ignore"):  # early steps overflow
            means = dt * np.exp(rows @ point)
            return sums @ point - means.sum() - precision @ point**2 / 2, sums - means @ rows - precision * point

    shapes = [np.dtype(float)], [sums.shape], ["point"]
    model = from_pyfunc(len(sums), lambda: with_gradient, lambda *_: lambda point: {"point": np.array(point)}, *shapes)
    found = nutpie.sample(model, draws=draws, chains=4, seed=0, save_warmup=False, progress_bar=False)
    points = found["posterior"]["point"].values
    log_means = points @ rows.T + np.log(dt)
    terms = counts * log_means - np.exp(log_means) - gammaln(counts + 1)
    found["posterior"]["log_likelihood"] = (("chain", "draw", "bin"), terms)
    return points[..., 1:]


def posteriors(n_bins: int, draws: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(0)
    design = lagged(stimulus := rng.normal(size=n_bins), LAGS)
    drive = design @ (np.sin(np.arange(LAGS) / 3) * np.exp(-np.arange(LAGS) / 8))
    counts = rng.poisson(DT * 20 * np.exp(0.8 * drive / drive.std())).astype(float)
    rows = []
    for script in (poisson_glm, glm, numpyro_nuts, nutpie_nuts):
        row = from_scratch(script, stimulus, design, counts, DT, draws, second=script in (poisson_glm, glm))
        rows.append({"script": script.__name__} | mixing({"weights": row.pop("result")}) | row)
    numpyro = rows[2]["cold"]
    return [row | {"cold_ratio": numpyro / row["cold"], "second_ratio": numpyro / row["second"]} for row in rows]


def demo(python: str, runs: int) -> list[float]:
    """The seconds of each run in turn, from an empty cache."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        environment = with_empty_cache(folder) | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        for _ in range(runs):
            began, command = time.perf_counter(), [python, "-m", "neuropyro", "demo", "--quiet"]
            subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)
            seconds.append(time.perf_counter() - began)
    return seconds


def run(quick: bool) -> None:
    n_bins = int(os.environ.get("NEUROPYRO_BINS", 500 if quick else 5000))
    show(
        f"Seconds to a posterior on {n_bins:,} bins, and ratios to NumPyro", posteriors(n_bins, 100 if quick else 1000)
    )
    if not quick:
        row = dict(zip(("first", "second"), demo(sys.executable, 2), strict=True))
        if baseline := os.environ.get("NEUROPYRO_BASELINE"):
            row["baseline"] = demo(baseline, 1)[0]
            row["ratio"] = row["baseline"] / row["second"]
        show("Seconds of neuropyro demo", [row])
