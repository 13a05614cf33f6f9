"""Stepping stones on four problems whose evidence is known: is the stated error the actual one?"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import neuropyro
from neuropyro.models import BetaBinomialChain, MixtureSorter

from .measure import show


class Problem(NamedTuple):
    model: Any
    data: dict[str, Any]
    exact: float


def location(y: float) -> None:
    numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal()), 1), obs=y)


def regression(design: np.ndarray, response: np.ndarray) -> None:
    variance = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    weights = numpyro.sample("weights", dist.Normal(0, 3 * jnp.sqrt(variance)).expand([design.shape[1]]))
    numpyro.sample("response", dist.Normal(design @ weights, jnp.sqrt(variance)), obs=response)


def one_observation() -> Problem:
    return Problem(location, {"y": 1.0}, stats.norm.logpdf(1, 0, np.sqrt(2)))


def conjugate_regression() -> Problem:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(30, 3))
    response = design @ [1.0, -2.0, 0.5] + rng.normal(size=30)
    marginal = stats.multivariate_t(shape=2 / 3 * (np.eye(30) + 9 * design @ design.T), df=6)
    return Problem(regression, {"design": design, "response": response}, marginal.logpdf(response))


def enumerated_mixture() -> Problem:
    points, terms = np.array([-3.1, -2.4, -1.9, 0.2, 1.7, 2.2, 2.9, 3.6]), []
    for label in map(np.array, itertools.product([0, 1], repeat=len(points))):
        covariance = np.eye(len(points)) + 9.0 * (label[:, None] == label)
        prior = special.betaln(1 + label.sum(), 1 + len(label) - label.sum())
        terms.append(prior + stats.multivariate_normal.logpdf(points, cov=covariance))
    model = MixtureSorter(
        2, "normal", "identity", False, proportion=dist.Dirichlet(np.ones(2)), center=dist.Normal(0.0, 3.0)
    )
    return Problem(model, {"features": points[:, None]}, special.logsumexp(terms))


def low_rank_chain() -> Problem:
    """With a prior on `a`, so that there is no closed form. The exact value is by quadrature over it."""
    data = {"successes": np.array([0, 1, 0, 2, 4, 5, 5, 3, np.nan, 1, 0, 0]), "trials": 5}
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    given = [neuropyro.smooth(BetaBinomialChain(4, a=np.exp(0.7 * z)), data).log_evidence for z in nodes]
    exact = special.logsumexp(given, b=weights / weights.sum())
    return Problem(BetaBinomialChain(4, a=dist.LogNormal(0.0, 0.7)), data, exact)


PROBLEMS = [one_observation, conjugate_regression, enumerated_mixture, low_rank_chain]


def run(quick: bool) -> None:
    rows = []
    for make in PROBLEMS:
        model, data, exact = make()
        found = [neuropyro.evidence(model, data, seed=seed, progress=False) for seed in range(3 if quick else 50)]
        errors, stated = np.array([(f.log_evidence - exact, f.stderr) for f in found]).T
        row = {"problem": make.__name__, "exact": exact, "bias": errors.mean(), "spread": errors.std(ddof=1)}
        rows.append(row | {"stated": np.sqrt(np.mean(stated**2)), "beyond_3": int(np.sum(np.abs(errors) > 3 * stated))})
        show("The default call of evidence, over seeds", rows)
