"""`smooth` and path draws against dense quadrature."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import neuropyro
from neuropyro.data.preparation import prepare
from neuropyro.models import (
    BetaBinomialChain,
    BetaBinomialTree,
    DirichletChain,
    GammaPoissonChain,
    SimplexSmoother,
    VonMisesChain,
    VonMisesTree,
)
from neuropyro.models.chains import base
from tests.helpers import QUIET
from tests.models import quadrature

NAN = np.nan
BINOMIAL = {"successes": [3, NAN, 0, 9, 1, 2], "trials": [5, 4, 0, 9, 12, 2]}
ANGLES = {"angles": np.array([3.0, -2.9, NAN, 5.9, 0.4, 1.0])}
FOREST = {"parents": [2, 2, -1, 2, 0, -1]}
COUNTS = {"counts": [2, NAN, 0, 7, 1], "exposure": [0.5, 1.0, 0.2, 1.0, 0.4]}

CASES = {
    "beta-binomial": (BetaBinomialChain(7, 0.5, 2.5), BINOMIAL, quadrature.beta_binomial),
    "jump": (BetaBinomialChain(7, 1.5, 1.0, jump=0.3), BINOMIAL, quadrature.beta_binomial),
    "beta-binomial tree": (BetaBinomialTree(5, 1.5, 0.5), BINOMIAL | FOREST, quadrature.beta_binomial),
    "gamma-Poisson": (GammaPoissonChain(55, 3.0, 4.0, 1.5), COUNTS, quadrature.gamma_poisson),
    "Dirichlet": (
        DirichletChain(3, np.array([0.5, 1.0, 2.0])),
        {"counts": np.array([[4, 0, 1], [NAN] * 3, [0, 3, 2], [1, 1, 0]])},
        quadrature.dirichlet,
    ),
    "von Mises": (VonMisesChain(4, 3.0, 2.0, drift=0.7), ANGLES, quadrature.von_mises),
    "von Mises tree": (VonMisesTree(4, 3.0, np.arange(1.0, 7)), ANGLES | FOREST, quadrature.von_mises),
}
every_case = pytest.mark.parametrize(("model", "data", "reference"), CASES.values(), ids=CASES)


def assert_matches(smoothed, dense):
    np.testing.assert_allclose(smoothed.log_evidence, dense.log_evidence, atol=1e-8)
    if "angles" in smoothed.data:
        found = np.exp(1j * smoothed.mean - smoothed.sd**2 / 2)
        np.testing.assert_allclose(found, dense.marginals @ np.exp(1j * dense.points), atol=1e-9)
    else:
        mean = dense.marginals @ dense.points
        np.testing.assert_allclose(smoothed.mean, mean, atol=1e-8)
        np.testing.assert_allclose(smoothed.sd, np.sqrt(dense.marginals @ dense.points**2 - mean**2), atol=1e-8)


@every_case
def test_smooth_matches_quadrature(model, data, reference):
    smoothed, dense = neuropyro.smooth(model, data), reference(model, data)
    assert_matches(smoothed, dense)
    if dense.points.ndim == 1:
        np.testing.assert_allclose(smoothed.pdf(dense.points) * dense.widths, dense.marginals, atol=1e-9)
    start, end = smoothed.quantile([0, 0.3])[:, 1].reshape(2, -1)[:, -1]
    np.testing.assert_allclose(integrate.quad(lambda x: np.ravel(smoothed.pdf(x)[1])[-1], start, end)[0], 0.3)


def assert_independent_mean(values, expected):
    assert np.all(np.abs(values.mean(axis=0) - expected) < 4.5 * values.std(axis=0) / np.sqrt(len(values)))


@every_case
def test_draws_match_the_marginals_and_neighbours(model, data, reference):
    dense = reference(model, data)
    posterior = neuropyro.sample(model, data, chains=2, draws=10_000, **QUIET)
    draws = np.concatenate(posterior["posterior"]["state"].values)
    functions = [np.cos, np.sin] if dense.points.ndim == 1 else [lambda x: x[..., 0], lambda x: x[..., 1] ** 2]
    for function in functions:
        assert_independent_mean(function(draws), dense.marginals @ function(dense.points))
        for node in np.flatnonzero(dense.parents >= 0):
            parent = dense.parents[node]
            centred = function(draws) - dense.marginals @ function(dense.points)
            means = (dense.marginals @ function(dense.points))[[parent, node]].prod()
            assert_independent_mean(
                centred[:, parent] * centred[:, node], dense.product(parent, node, function) - means
            )
    flat = functions[0](draws)[:, 0]
    assert abs(np.corrcoef(flat[1:], flat[:-1])[0, 1]) < 4.5 / np.sqrt(len(flat))
    # Situation 4: the observed site alone, without its missing points.
    (name,) = posterior["log_likelihood"].data_vars
    assert posterior["log_likelihood"][name].shape == (2, 10_000, len(dense.own) - 1)


@every_case
@pytest.mark.usefixtures("x64")
def test_the_priors_density_is_that_of_the_quadrature(model, data, reference):
    name = model.observed
    dense = reference(model, data | {name: np.full(np.shape(data[name]), NAN)})
    nodes = np.arange(len(dense.own))
    index = np.random.default_rng(0).integers(10, 100, len(nodes))
    pairs = np.where(dense.parents >= 0, dense.pair[index[dense.parents], index], 1.0)
    expected = np.log(dense.own[nodes, index] * pairs).sum() + dense.log_constant
    found = jax.jit(lambda model, data, x: model.prior(data).log_prob(x))(*prepare(model, data), dense.points[index])
    np.testing.assert_allclose(found, expected, atol=1e-7)


@every_case
def test_all_steps_missing_give_the_prior(model, data, reference):
    data = data | {model.observed: np.full(np.shape(data[model.observed]), NAN)}
    smoothed = neuropyro.smooth(model, data) if model.observed != "counts" or "exposure" not in data else None
    if smoothed is None:  # the prior's long tail needs a higher rank than any posterior, and that is reported
        with pytest.warns(neuropyro.NeuropyroWarning, match="truncation error"):
            neuropyro.smooth(dataclasses.replace(model, coupling=20.0), data)
        smoothed = neuropyro.smooth(dataclasses.replace(model, coupling=0.5), data)
        np.testing.assert_allclose([smoothed.mean, smoothed.sd], np.full((5, 2), [4, 4 / np.sqrt(1.5)]).T)
    else:
        assert_matches(smoothed, reference(model, data))
    assert abs(smoothed.log_evidence) < 1e-10


def test_one_step():
    smoothed = neuropyro.smooth(BetaBinomialChain(9, 2.0, 3.0), {"successes": [4], "trials": 5})
    np.testing.assert_allclose(smoothed.log_evidence, stats.betabinom.logpmf(4, 5, 2, 3))
    np.testing.assert_allclose(smoothed.interval(0.9)[:, 0], stats.beta.ppf([0.05, 0.95], 6, 4))
    smoothed = neuropyro.smooth(VonMisesChain(3, 5.0, 4.0), {"angles": [np.pi]})
    found = np.cos(smoothed.mean), np.exp(-(smoothed.sd**2) / 2), smoothed.log_evidence
    np.testing.assert_allclose(np.hstack(found), [-1, 0.8635, -np.log(2 * np.pi)], atol=5e-5)


def test_long_series_agree_in_both_arithmetics():
    """Long enough for scaled weights. A tree works in logarithms alone, and shares no pass with a chain."""
    rng = np.random.default_rng(0)
    trials = np.where(np.arange(700) // 50 == 9, 10**6, 4)  # one stretch is too extreme to scale
    data = {"successes": rng.binomial(trials, np.where(np.arange(700) % 100 < 70, 0.02, 0.9)), "trials": trials}
    chain = neuropyro.smooth(BetaBinomialChain(100, 0.7), data)
    tree = neuropyro.smooth(BetaBinomialTree(100, 0.7), data | {"parents": np.arange(700) - 1})
    counts = np.c_[data["successes"], trials - data["successes"]]
    shares = neuropyro.smooth(DirichletChain(100, np.array([0.7, 1.0])), {"counts": counts})
    for mean, sd, other in [(tree.mean, tree.sd, tree), (shares.mean[:, 0], shares.sd[:, 0], shares)]:
        np.testing.assert_allclose([mean, sd], [chain.mean, chain.sd], rtol=1e-6)
        np.testing.assert_allclose(other.log_evidence, chain.log_evidence, atol=1e-5)


def test_the_truncation_bound_holds_and_is_useful():
    model, data, reference = CASES["gamma-Poisson"]
    model = dataclasses.replace(model, rank=20)
    exact = reference(model, data).log_evidence
    for coupling in (1.0, 3.0, 12.0):
        model = dataclasses.replace(model, coupling=coupling)
        exact = reference(model, data).log_evidence
        with jax.enable_x64():
            error = -np.expm1(float(jax.jit(GammaPoissonChain.log_evidence)(*prepare(model, data))) - exact)
        assert error <= model.truncation_error(data) < 10 * error


def test_simplex_smoother_matches_quadrature():
    model, data = SimplexSmoother(3, 0.8, 1.5), {"counts": [5, 0, 2, 1]}
    points, weights, log_evidence = quadrature.histogram(model, data)
    smoothed, mean = neuropyro.smooth(model, data), weights @ points
    np.testing.assert_allclose(smoothed.log_evidence, log_evidence, atol=1e-9)
    np.testing.assert_allclose([smoothed.mean, smoothed.sd], [mean, np.sqrt(weights @ points**2 - mean**2)], atol=1e-9)
    x, widths = quadrature.unit_interval(40)
    np.testing.assert_allclose(smoothed.pdf(x)[0] * widths, weights.reshape(40, -1).sum(axis=1), atol=1e-7)

    draws = np.concatenate(neuropyro.sample(model, data, draws=5000, **QUIET)["posterior"]["state"].values)
    assert_independent_mean(draws, mean)
    assert_independent_mean(draws[:, 1:] * draws[:, :-1], weights @ (points[:, 1:] * points[:, :-1]))
    assert_independent_mean(draws < smoothed.quantile(0.2), 0.2)


@pytest.mark.parametrize(
    ("model", "burst", "is_looked_up"),
    [
        (BetaBinomialChain(20, 0.5, 2.0, jump=0.02), 0, True),
        pytest.param(GammaPoissonChain(40, 4.0, 2.0, 3.0), 0, True, marks=pytest.mark.slow),
        pytest.param(BetaBinomialChain(60), 10**12, False, marks=pytest.mark.slow),
    ],
)
def test_a_long_chain_of_few_counts_has_the_same_moments_by_its_table(model, burst, is_looked_up, monkeypatch):
    """A count so large that the scaled weights underflow must fall back to the general pass."""
    counts = np.random.default_rng(0).binomial(5, 0.3 + 0.25 * np.sin(np.arange(301) / 20)).astype(float)
    counts[40:60], counts[100] = NAN, burst
    is_binomial = isinstance(model, BetaBinomialChain)
    data = {"successes": counts, "trials": np.fmax(counts, 5)} if is_binomial else {"counts": counts, "exposure": 0.7}
    lookup, used = base._looked_up, []
    monkeypatch.setattr(base, "can_fuse", lambda: True)
    monkeypatch.setattr(base, "_looked_up", lambda *both: used.append(lookup(*both)) or used[-1])
    quick = neuropyro.smooth(model, data)
    monkeypatch.setattr(base, "_looked_up", lambda *_: None)
    general = neuropyro.smooth(model, data)
    assert (used[0] is not None) == is_looked_up
    for name in ("mean", "sd", "log_evidence"):
        np.testing.assert_allclose(getattr(quick, name), getattr(general, name), rtol=1e-10)
