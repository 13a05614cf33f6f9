"""One EM iteration with full covariances against scikit-learn's `GaussianMixture`, in float64.

Each library's iteration is the difference between a long and a short fit, so that set-up cancels.
"""

import warnings
from typing import Any

import numpy as np

import neuropyro
from neuropyro.models import MixtureSorter

from .measure import isolated, show, timed

N_FEATURES, N_UNITS = 12, 16


def events(n_events: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(n_events, N_FEATURES))
    for unit in range(N_UNITS):
        features[unit::N_UNITS] += rng.uniform(-3, 3, N_FEATURES)
    return features


def per_iteration(fit: Any, extra: int) -> dict[str, float]:
    first = timed(lambda: fit(1))
    seconds = [(timed(lambda: fit(1 + extra)).seconds - timed(lambda: fit(1)).seconds) / extra for _ in range(3)]
    return {"seconds": float(np.median(seconds)), "compile_s": first.compile_seconds}


def library(n_events: int, family: str) -> dict[str, Any]:
    model, data = MixtureSorter(N_UNITS, family, outliers=family == "student"), {"features": events(n_events)}

    def fit(iterations: int) -> None:
        neuropyro.fit(model, data, relax=None, max_iter=iterations, tol=0, progress=False)

    return {"library": f"neuropyro, {family}"} | per_iteration(fit, 40 if n_events < 10**6 else 8)


def peer(n_events: int) -> dict[str, Any]:
    from sklearn.mixture import GaussianMixture

    features = events(n_events)
    warnings.simplefilter("ignore")  # that so few iterations do not converge

    def fit(iterations: int) -> None:
        GaussianMixture(N_UNITS, max_iter=iterations, tol=0, init_params="random_from_data", random_state=0).fit(
            features
        )

    return {"library": "scikit-learn"} | per_iteration(fit, 4 if n_events < 10**6 else 1)


def run(quick: bool) -> None:
    for n_events in (20_000,) if quick else (200_000, 2_000_000):
        rows = [
            isolated(peer, n_events),
            *(isolated(library, n_events, family) for family in ("normal", "student")),
        ]
        show(f"N = {n_events:,}", [row | {"ratio": rows[0]["seconds"] / row["seconds"]} for row in rows])
