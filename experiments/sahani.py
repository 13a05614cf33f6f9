"""Sahani (1999), §3.7: how often does a fit end below the true model? The thesis has 1 of 200."""

import warnings

import numpy as np

import neuropyro
from neuropyro.models import MixtureSorter

from .measure import show
from .simulations import sahani_mixture

RESTARTS = 10


def shortfalls(seed: int, index: int) -> dict[str, bool]:
    """Whether each method ends poor on one random mixture. Plain EM starts from random events, as in the thesis."""
    rng = np.random.default_rng([seed, index])
    mixture = sahani_mixture(rng)
    model = MixtureSorter(mixture.n_units, family="normal", covariance="identity", outliers=False)

    def ends(**options: object) -> float:
        return neuropyro.fit(model, {"features": mixture.features}, progress=False, **options).log_likelihood

    plain = []
    for _ in range(RESTARTS):
        start = {"center": rng.choice(mixture.features, mixture.n_units, replace=False)}
        start["proportion"] = np.full(mixture.n_units, 1 / mixture.n_units)
        plain.append(ends(relax=None, init=start, method="ml", tol=1e-7))
    results = {f"EM, best of {count + 1}": best for count, best in enumerate(np.maximum.accumulate(plain))}
    results |= {"REM-1": ends(relax="rem1"), "REM-2": ends(relax="rem2"), "fit (default)": ends()}
    return {method: value < mixture.log_likelihood for method, value in results.items()}


def run(quick: bool) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", neuropyro.NeuropyroWarning)
        poor = [shortfalls(1999, index) for index in range(3 if quick else 200)]
    show(
        f"Poor optima in {len(poor)} mixtures",
        [{"method": m, "poor": sum(row[m] for row in poor)} for m in poor[0]],
    )
