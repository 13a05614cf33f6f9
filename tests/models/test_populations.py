"""The models of many neurons or trials, on simulations that share no code with them."""

import itertools

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import neuropyro
from neuropyro.models import (
    CommonInputGLM,
    HierarchicalGLM,
    MixtureSorter,
    PairwiseMaxEnt,
    PoissonGLM,
    PolyaMixture,
    PolyaProcess,
    TunedSorter,
)
from neuropyro.models.polya import profile
from tests.helpers import QUIET


def titles(result):
    return [axes.get_title() for axes in neuropyro.plot(result).axes if axes.get_title()]


def population(n_neurons=60, n_bins=150):
    rng = np.random.default_rng(0)
    mean, cov = np.array([2.0, 0.4, -0.2]), np.array([[0.5, 0.1, 0.0], [0.1, 0.06, 0.0], [0.0, 0.0, 0.01]])
    truth, design = rng.multivariate_normal(mean, cov, n_neurons), rng.normal(size=(n_bins, 2))
    counts = rng.poisson(0.05 * np.exp(truth[:, 0] + design @ truth[:, 1:].T))
    return {"design": design, "counts": counts}, truth


def test_laplace_em_learns_the_population_and_beats_separate_fits():
    data, truth = population()
    fit, separate = (neuropyro.fit(kind(0.05), data, **QUIET) for kind in (HierarchicalGLM, PoissonGLM))
    assert fit.converged
    np.testing.assert_allclose(fit.params["mean"], truth.mean(axis=0), atol=0.07)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.params["cov"])), truth.std(axis=0), atol=0.07)
    errors = [np.sum((weights - truth[:, 1:]) ** 2) for weights in (fit.latents["weights"], separate.params["weights"])]
    assert errors[0] < 0.6 * errors[1]
    assert neuropyro.predict(fit, {"design": np.zeros((7, 2))}, draws=5)["counts"].dims == ("sample", "bin", "neuron")
    assert titles(fit) == ["Filter, 95% band", "All filters", "The population"]


@pytest.mark.long
def test_sampling_the_hierarchy_agrees_with_laplace_em_despite_a_silent_neuron():
    data, _ = population()
    data["counts"][:, 0] = 0
    fit, posterior = (
        neuropyro.fit(HierarchicalGLM(0.05), data, **QUIET),
        neuropyro.sample(HierarchicalGLM(0.05), data, **QUIET),
    )
    for name, estimate in (("mean", fit.params["mean"]), ("weights", fit.latents["weights"])):
        draws = posterior["posterior"][name]
        assert np.all(np.abs(draws.mean(("chain", "draw")) - estimate) < 0.5 * draws.std(("chain", "draw")))
    np.testing.assert_allclose(fit.stderr()["mean"], posterior["posterior"]["mean"].std(("chain", "draw")), rtol=0.25)


@pytest.mark.slow
def test_the_common_inputs_bound_lies_just_below_the_likelihood():
    log_means, loading, counts = (
        np.array([[0.5, -1.0, 1.5]]),
        np.array([[0.6], [-0.4], [0.3]]),
        np.array([[3.0, np.nan, 2.0]]),
    )
    nodes, masses = np.polynomial.hermite_e.hermegauss(80)
    chances = np.nanprod(stats.poisson.pmf(counts, np.exp(log_means + nodes[:, None] * loading.T)), axis=1)
    model = CommonInputGLM(1.0, 1, 0.0, log_means[0], loading)
    fit = neuropyro.fit(model, {"design": np.zeros((1, 1)), "counts": counts}, **QUIET)
    bound, mean = fit.log_likelihood, fit.latents["common"]
    assert 0 < np.log(chances @ masses / masses.sum()) - bound < 0.01
    assert mean[0, 0] == pytest.approx((chances * nodes) @ masses / (chances @ masses), abs=0.01)


def shared(n_bins):
    rng = np.random.default_rng(0)
    loading, weights, design = rng.normal(0, 0.4, (6, 2)), rng.normal(0, 0.3, (6, 2)), rng.normal(size=(n_bins, 2))
    counts = rng.poisson(0.1 * np.exp(3 + design @ weights.T + rng.normal(size=(n_bins, 2)) @ loading.T))
    return {"design": design, "counts": counts}, weights, loading @ loading.T


@pytest.mark.parametrize("rank", [2, pytest.param(None, marks=pytest.mark.slow)])
def test_a_common_input_is_recovered(rank):
    data, weights, cov = shared(4000)
    fit = neuropyro.fit(CommonInputGLM(0.1, rank), data, **QUIET)
    np.testing.assert_allclose(fit.latents["cov"], cov, atol=0.06)
    assert np.all(np.abs(fit.params["weights"] - weights) < 4 * fit.stderr()["weights"])
    counts = neuropyro.predict(fit, {"design": data["design"][:500]}, draws=100)["counts"].values.reshape(-1, 6)
    np.testing.assert_allclose(np.corrcoef(counts.T), np.corrcoef(data["counts"].T), atol=0.1)
    assert titles(fit) == ["Filter, 95% band", "Common input"]


@pytest.mark.slow
def test_draws_of_a_loading_are_rotated_to_agree():
    data, _, cov = shared(200)
    posterior = neuropyro.sample(CommonInputGLM(0.1, 2), data, chains=2, warmup=300, draws=300, diagnose=False, **QUIET)
    loading = posterior["posterior"]["loading"].values.mean(axis=(0, 1))
    np.testing.assert_allclose(loading @ loading.T, cov, atol=0.25)


@pytest.mark.long
def test_tuning_helps_to_sort_and_sorting_first_biases_the_tuning():
    rng, dt, weights = np.random.default_rng(0), 0.02, np.array([[1.0], [-1.0]])
    design = rng.normal(size=(5000, 1))
    bins, unit = np.divmod(np.repeat(np.arange(10_000), rng.poisson(dt * 6 * np.exp(design @ weights.T)).ravel()), 2)
    features = rng.normal(size=(len(unit), 2)) + np.outer(unit, [2.0, 0.0])
    data = {"times": dt * (bins + rng.random(len(bins))), "features": features, "design": design}
    tuned = neuropyro.fit(TunedSorter(dt, 2), data, **QUIET)
    first = neuropyro.fit(MixtureSorter(2), {"features": features}, **QUIET).latents["label"].argmax(axis=1)
    after = neuropyro.fit(PoissonGLM(dt), tuned.model.binned(data, np.eye(3)[first, :2]), **QUIET)
    order = np.argsort(tuned.params["center"][:, 0])
    assert np.mean(tuned.latents["label"][:, order].argmax(axis=1) != unit) < 0.6 * np.mean(first != unit)
    assert (
        np.abs(tuned.params["weights"][order] - weights).max() < 0.3 * np.abs(after.params["weights"] - weights).max()
    )
    assert np.all(np.abs(tuned.params["weights"][order] - weights) < 4 * tuned.stderr()["weights"])
    assert neuropyro.predict(tuned, {"design": [[0.0]]})["rate"].values == pytest.approx(6, rel=0.15)
    assert titles(tuned)[1] == "Weight, 95% interval"


TIMES = 0.02 * (np.arange(60) + 0.5)
RATE = 15 + 50 * np.exp(-(((TIMES - 0.4) / 0.12) ** 2))


def trials(rng, rate=RATE, n_trials=30, spread=0.4):
    return rng.poisson(0.02 * np.outer(rate, rng.gamma(spread**-2, spread**2, n_trials)))


@pytest.mark.usefixtures("x64")
def test_the_fourier_prior_has_its_covariance_and_a_trials_end_does_not_reach_its_start():
    scaled = profile.basis(60, 300) * np.asarray(profile.mode_sd(0.8, 0.1, profile.frequencies(60, 300, 0.02)))
    np.testing.assert_allclose(
        scaled @ scaled.T, 0.64 * np.exp(-(np.subtract.outer(TIMES, TIMES) ** 2) / 0.02), atol=1e-6
    )


@pytest.mark.slow
def test_a_polya_process_is_recovered_and_its_test_has_uniform_ranks():
    rng = np.random.default_rng(0)
    fits = [neuropyro.fit(PolyaProcess(0.02), {"counts": trials(rng)}, **QUIET) for _ in range(40)]
    assert np.mean([fit.params["gain_spread"] for fit in fits]) == pytest.approx(0.4, abs=0.04)
    np.testing.assert_allclose(np.mean([fit.latents["rate"] for fit in fits], axis=0), RATE, rtol=0.12)
    ranks = [neuropyro.polya_test(fit, seed=seed).rank for seed, fit in enumerate(fits)]
    assert stats.kstest((np.array(ranks) + rng.random(40)) / 100, "uniform").pvalue > 0.005

    shifted = np.column_stack([np.roll(trial, rng.integers(-8, 9)) for trial in trials(rng).T])
    assert neuropyro.polya_test(neuropyro.fit(PolyaProcess(0.02), {"counts": shifted}, **QUIET)).rank == 0
    thesis = neuropyro.polya_test(fits[0], simulations=10, conditional=False)
    assert abs(thesis.observed - thesis.simulated.mean()) < 2 * thesis.simulated.std()
    assert titles(fits[0])[0] == "Rate, 95% band"


@pytest.mark.long
def test_sampling_a_polya_process_agrees_with_its_fit():
    data = {"counts": trials(np.random.default_rng(0))}
    fit, result = neuropyro.fit(PolyaProcess(0.02), data, **QUIET), neuropyro.sample(PolyaProcess(0.02), data, **QUIET)
    for name in ("gain_spread", "rate", "gain"):
        draws = result["posterior"][name]
        assert np.all(
            np.abs(draws.mean(("chain", "draw")) - (fit.params | fit.latents)[name])
            < 0.6 * draws.std(("chain", "draw"))
        )
    assert neuropyro.predict(result, {"counts": np.full((60, 3), np.nan)})["counts"].shape == (200, 60, 3)


@pytest.mark.long
def test_cells_are_clustered_by_their_time_course():
    rng, truth = np.random.default_rng(0), np.arange(18) % 3
    counts = np.array([trials(rng, [RATE, RATE[::-1], 25 + 0 * RATE][kind], 10) for kind in truth], float)
    counts[0, :, 6:] = np.nan
    fit = neuropyro.fit(PolyaMixture(0.02), {"counts": counts}, **QUIET)
    label = fit.latents["label"].argmax(axis=1)
    assert fit.model.n_clusters == 3
    np.testing.assert_array_equal(label == label[:, None], truth == truth[:, None])
    assert titles(fit) == ["Rates", "Cells, in order of cluster", "Fit by size"]


def test_proportional_fitting_matches_every_rate_and_coincidence():
    rng = np.random.default_rng(0)
    words = 1.0 * (rng.normal(size=(3000, 5)) + rng.normal(size=(3000, 1)) > 1.5)
    words[words[:, 3] == 1, 4] = 0  # a pair that never fires together
    fit = neuropyro.fit(PairwiseMaxEnt(), {"words": words}, method="ml", tol=1e-13, **QUIET)
    states, (first, second) = np.array(list(itertools.product([0, 1], repeat=5))), np.triu_indices(5, 1)
    shares = special.softmax(
        states @ fit.params["bias"] + (states[:, first] * states[:, second]) @ fit.params["coupling"]
    )
    np.testing.assert_allclose(states.T * shares @ states, words.T @ words / 3000, atol=1e-6)
    assert fit.log_likelihood == pytest.approx(np.log(shares[(words @ 2 ** np.arange(5)[::-1]).astype(int)]).sum())
    assert titles(fit) == ["Couplings", "Synchrony"]

    drawn = neuropyro.simulate(PairwiseMaxEnt(coupling=dist.Normal(0, 50)), {"words": words}, params=fit.params)[
        "words"
    ]
    np.testing.assert_allclose(drawn.T @ drawn / 3000, words.T @ words / 3000, atol=0.03)
