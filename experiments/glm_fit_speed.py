"""The speed of a GLM's fit, warm and from a cold process: beside NeMoS, beside scikit-learn, and with a horseshoe."""

import importlib.util
import warnings
from collections.abc import Callable

import numpy as np
import numpyro.distributions as dist
from threadpoolctl import threadpool_limits

import neuropyro
from neuropyro import design
from neuropyro.inference.numerics.runtime import float64
from neuropyro.models import GLM, Coupling, Filter, History, Horseshoe, Linear, Ridge

from .glm_terms import folder, lgn, motor_cortex, network, rows
from .measure import isolated, show, timed

_SD = 0.1  # of each weight of the coupled population
_LAGS = 3


def cold_and_warm(function: Callable[[], object]) -> tuple[object, dict]:
    first, *later = (timed(function) for _ in range(4))
    return later[-1].result, {"cold_s": first.seconds, "warm_s": min(run.seconds for run in later)}


def fitting(terms: dict, data: dict, **fields: object) -> Callable[[], neuropyro.Fit]:
    return lambda: neuropyro.fit(GLM(terms, **fields), data, progress=False)


def population(size: str) -> np.ndarray:
    if size == "quick":
        return network(0, 8, 3000)[0]["response"]
    if size == "network":
        return network(0)[0]["response"]
    counts = motor_cortex()["response"][:12_000]
    return counts[:, counts.any(axis=0)]  # a silent neuron has no optimum without a prior on its intercept


def coupled(size: str, solver: str) -> dict:
    """Every neuron on the last three bins of all, under one fixed ridge."""
    counts = population(size)
    past = np.stack([np.pad(counts, ((lag, 0), (0, 0)))[:-lag] for lag in range(1, _LAGS + 1)], axis=2)
    past = past.reshape(len(counts), -1)
    if solver == "neuropyro":
        prior = dist.Normal(0.0, _SD)
        terms = {"history": History(_LAGS, prior=prior), "coupling": Coupling(_LAGS, prior=prior)}
        fit, times = cold_and_warm(fitting(terms, {"response": counts}, intercept=dist.Normal(0.0, 1e4)))
        filters = fit.params["coupling"] + np.eye(counts.shape[1])[..., None] * fit.params["history"]
        intercept, weights = fit.params["intercept"], filters.reshape(len(filters), -1).T
    else:
        import nemos

        # Centred columns have the same optimum, and L-BFGS reaches it far sooner.
        mean, options = past.mean(axis=0), {"tol": float(solver.split()[-1]), "maxiter": 5000}
        with float64():
            model = nemos.glm.PopulationGLM(
                regularizer="Ridge",
                regularizer_strength=1 / (len(past) * _SD**2),
                solver_name="LBFGS",
                solver_kwargs=options,
            )
            times = cold_and_warm(lambda: np.asarray(model.fit(past - mean, counts).coef_))[1]
        weights = np.asarray(model.coef_)
        intercept = np.asarray(model.intercept_) - mean @ weights
    predictor = intercept + past @ weights
    height = np.sum(counts * predictor - np.exp(predictor)) - np.sum(weights**2) / (2 * _SD**2)
    return {"data": size, "solver": solver, "log_posterior": f"{height:.3f}"} | times


def centre_of_field(n_frames: int) -> dict:
    """The LGN cell, with 6 lags of the central 8 × 8 pixels: 384 weights."""
    if folder("lgn-h1").exists():
        data = rows(lgn(), slice(n_frames))
        return data | {"movie": data["movie"][:, 4:12, 4:12]}
    rng = np.random.default_rng(0)
    movie = rng.choice([-1.0, 1.0], (n_frames, 8, 8))
    return {
        "movie": movie,
        "response": rng.poisson(np.exp(0.6 * movie[:, 3, 4] - 0.2 * np.roll(movie[:, 3, 4], 1) - 1)),
    }


def scales(n_frames: int, method: str) -> dict:
    data = centre_of_field(n_frames)
    columns = np.nan_to_num(np.asarray(design.lagged(data["movie"].reshape(n_frames, -1), 6)))
    if method in ("lbfgs", "newton-cholesky"):
        from sklearn.linear_model import PoissonRegressor
        from sklearn.model_selection import GridSearchCV

        search = GridSearchCV(PoissonRegressor(solver=method), {"alpha": np.logspace(-3, 1, 5)}, cv=5)
        # On two cores, NumPy's and SciPy's idle threads slow each other fortyfold.
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            times = cold_and_warm(lambda: search.fit(columns, data["response"]))[1]
        return {"frames": n_frames, "method": f"scikit-learn, {method}"} | times
    if method == "default":
        terms = {"movie": Filter(6), "history": History(6)}
    else:
        terms, data = {"x": Linear(prior={"ridge": Ridge(), "horseshoe": Horseshoe()}[method])}, data | {"x": columns}
    return {"frames": n_frames, "method": method} | cold_and_warm(fitting(terms, data))[1]


def run(quick: bool) -> None:
    solvers = ["neuropyro", *["NeMoS to 1e-4", "NeMoS to 1e-6"] * bool(importlib.util.find_spec("nemos"))]
    sizes = ["quick"] if quick else ["network", *["motor cortex"] * folder("m1-stevenson").exists()]
    show("A coupled population", [isolated(coupled, size, solver) for size in sizes for solver in solvers])
    methods = [
        "ridge",
        "horseshoe",
        "default",
        *["lbfgs", "newton-cholesky"] * bool(importlib.util.find_spec("sklearn")),
    ]
    frames = [500] if quick else [2600, 26_000]
    show("Learning the scales of 384 weights", [isolated(scales, n, method) for n in frames for method in methods])
