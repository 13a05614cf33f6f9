"""`PoissonGLM` against the fastest settings of NeMoS, scikit-learn and statsmodels, and against the best NUTS.

The design is 30 lags of a correlated stimulus. Every fit but the default one, "map", is by maximum likelihood. A peer's
counts only if its estimate is within a hundredth of a standard error of the optimum.
"""

import warnings
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import signal
from threadpoolctl import threadpool_limits

import neuropyro
from neuropyro.models import PoissonGLM

from . import nuts
from .measure import isolated, mixing, show, timed

DT, LAGS = 0.005, 30


def simulated(n_bins: int, correlation: float) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    stimulus = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=n_bins))
    design = neuropyro.design.lagged(stimulus, LAGS)
    drive = design @ (np.sin(np.arange(LAGS) / 3) * np.exp(-np.arange(LAGS) / 8))
    return {"design": design, "counts": rng.poisson(DT * 20 * np.exp(0.8 * drive / drive.std())).astype(float)}


def fitter(name: str, design: np.ndarray, counts: np.ndarray) -> Any:
    """A function that fits, and returns the weights."""
    library, _, solver = name.partition(" ")
    if library == "neuropyro":
        data = {"design": design, "counts": counts}
        return lambda: neuropyro.fit(PoissonGLM(DT), data, method=solver, progress=False).params["weights"]
    if library == "scikit-learn":
        from sklearn.linear_model import PoissonRegressor

        return lambda: PoissonRegressor(alpha=0, solver=solver, tol=1e-6, max_iter=1000).fit(design, counts).coef_
    if library == "statsmodels":
        import statsmodels.api as sm

        return lambda: sm.Poisson(counts, sm.add_constant(design)).fit(method=solver, disp=False).params[1:]
    jax.config.update("jax_enable_x64", True)
    import nemos

    return lambda: np.asarray(nemos.glm.GLM(solver_name=solver, solver_kwargs={"tol": 1e-7}).fit(design, counts).coef_)


def fit_row(name: str, data: dict[str, np.ndarray], best: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    function = fitter(name, **data)
    if name.startswith("scikit-learn"):  # on two cores, NumPy's and SciPy's idle threads slow each other
        threadpool_limits(1)
    first = timed(function)
    runs = [timed(function) for _ in range(15 if first.seconds < 3 else 2)]
    seconds = min(run.seconds - run.compile_seconds for run in runs)
    return {
        "fit": name,
        "seconds": seconds,
        "compile_s": first.compile_seconds,
        "miss": np.abs((first.result - best) / errors).max(),
    }


def library(data: dict[str, np.ndarray], draws: int) -> dict[str, Any]:
    model = PoissonGLM(DT, dist.Normal(), dist.Normal(0.0, 10.0))
    run = timed(lambda: neuropyro.sample(model, data, draws=draws, warmup=draws // 2, progress=False))
    row = {"sampler": "neuropyro", "compile_s": run.compile_seconds}
    kept = {name: array.values for name, array in run.result["posterior"].items()}
    return row | {"seconds": run.seconds - run.compile_seconds} | mixing(kept)


def peer(data: dict[str, np.ndarray], draws: int, sampler: str) -> dict[str, Any]:
    nuts.set_up()

    def program() -> None:
        weights = numpyro.sample("weights", dist.Normal().expand([LAGS]))
        log_mean = numpyro.sample("intercept", dist.Normal(0.0, 10.0)) + data["design"] @ weights + np.log(DT)
        numpyro.factor("counts", data["counts"] @ log_mean - jax.numpy.exp(log_mean).sum())

    start = numpyro.infer.init_to_median
    row, samples = nuts.sample(sampler, program, draws=draws, warmup=draws // 2, dense=True, start=start)
    return row | mixing(samples)


def compare_fits(n_bins: int, correlation: float) -> None:
    data = simulated(n_bins, correlation)
    fit = neuropyro.fit(PoissonGLM(DT), data, method="ml", tol=1e-13, progress=False)
    names = [
        "neuropyro ml",
        "neuropyro map",
        "scikit-learn lbfgs",
        "scikit-learn newton-cholesky",
        "statsmodels newton",
        "nemos LBFGS",
    ]
    names = names if n_bins <= 100_000 else names[:4]  # the rest would take minutes
    rows = [isolated(fit_row, name, data, fit.params["weights"], fit.stderr()["weights"]) for name in names]
    show(f"fit, T = {n_bins:,}, stimulus correlation {correlation}", rows)
    print(f"ratio: {min(row['seconds'] for row in rows[2:] if row['miss'] < 0.01) / rows[0]['seconds']:.1f}")


def run(quick: bool) -> None:
    n_bins, draws = (5000, 100) if quick else (100_000, 400)
    for size, correlation in ((n_bins, 0.0), (n_bins, 0.8), (10 * n_bins, 0.8)):
        compare_fits(size, correlation)
    data = simulated(n_bins, 0.0)
    rows = [isolated(library, data, draws), *(isolated(peer, data, draws, sampler) for sampler in nuts.SAMPLERS)]
    show(f"sample, T = {n_bins:,}", nuts.with_ratios(rows))
