"""The fit of a GLM's terms: against closed forms and brute force, at the edges, and on recordings."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats
from scipy.special import expit

import neuropyro
from experiments import glm_terms
from neuropyro.inference.numerics.runtime import float64
from neuropyro.models import (
    GLM,
    BayesianLasso,
    Coupling,
    Filter,
    History,
    Horseshoe,
    Linear,
    PoissonGLM,
    Ridge,
    Smoothness,
    SpikeAndSlab,
    Tuning,
)
from neuropyro.models.glm.kernels import curvatures
from tests.models.test_terms import lagged


def fit(terms, data, method="map", **fields):
    found = neuropyro.fit(GLM(terms, **fields), data, method=method, progress=False)
    assert found.converged
    return found


def test_normal_scales_peak_the_exact_evidence_of_collinear_columns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(60, 20))
    y = x @ rng.normal(0, 0.3, 20) + rng.normal(0, 0.5, 60)
    wide = dist.LogNormal(0.0, 2.0)
    fields = {"family": "normal", "intercept": 0.0, "dispersion": wide}
    found = fit({"x": Linear(prior=Ridge(wide, 1.0))}, {"x": x, "response": y}, **fields)

    def height(logs):
        cov = np.exp(2 * logs[0]) * x @ x.T + np.exp(2 * logs[1]) * np.eye(60)
        return stats.multivariate_normal.logpdf(y, cov=cov) - logs @ logs / 8

    scale, noise = found.params["x_scale"], found.params["dispersion"]
    assert height(np.log([scale, noise])) > -optimize.minimize(lambda logs: -height(logs), [0, 0]).fun - 0.005
    cov = np.linalg.inv(x.T @ x / noise**2 + np.eye(20) / scale**2)
    np.testing.assert_allclose(found.params["x"], cov @ x.T @ y / noise**2, atol=1e-6)
    np.testing.assert_allclose(found.stderr()["x"], np.sqrt(np.diag(cov)), rtol=1e-6)
    np.testing.assert_allclose(found.log_likelihood, stats.norm.logpdf(y, x @ found.params["x"], noise).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [Horseshoe(0.2), SpikeAndSlab(0.3, 1.0, "positive"), BayesianLasso(0.4), dist.Gamma(2.0, 3.0)]
)
def test_other_priors_give_the_posterior_means_of_an_orthogonal_design(prior):
    y, draws = np.array([-0.5, 0.1, 0.9, 2.5]), 400_000
    rng = np.random.default_rng(0)
    weights = {
        Horseshoe: 0.2 * rng.standard_cauchy(draws) * rng.normal(size=draws),
        SpikeAndSlab: np.abs(rng.normal(size=draws)) * (rng.random(draws) < 0.3),
        BayesianLasso: rng.laplace(0, 0.4, draws),
        dist.Gamma: rng.gamma(2, 1 / 3, draws),
    }[type(prior)]
    fields = {"family": "normal", "intercept": 0.0, "dispersion": 0.5}
    found = fit({"x": Linear(prior=prior)}, {"x": np.eye(4), "response": y}, **fields)
    likelihood = stats.norm.pdf(y[:, None], weights, 0.5)
    # The fit stops within about a tenth of a posterior sd, which is at most 0.5.
    np.testing.assert_allclose(found.params["x"], likelihood @ weights / likelihood.sum(axis=1), atol=0.04)
    if isinstance(prior, SpikeAndSlab):
        np.testing.assert_allclose(
            found.latents["x_included"], likelihood @ (weights > 0) / likelihood.sum(1), atol=0.01
        )


@pytest.mark.slow
def test_a_shared_gram_matrix_finds_the_same_mode(monkeypatch):
    data, _ = glm_terms.network(0, 8, 3000)
    data["trial"] = np.arange(3000) // 100
    monkeypatch.setattr(curvatures, "_EXACT_COST", 0)
    terms = {"coupling": Coupling(4, prior=dist.Normal(0, 0.5)), "history": History(4, prior=dist.Normal(0, 2.0))}
    found = fit(terms, data, intercept=dist.Normal(0, 10.0)).params
    y = data["response"]
    past, sd = lagged(y, range(1, 5), data["trial"]), np.where(np.eye(8), 2.0, 0.5)[..., None]
    filters = found["coupling"] + np.eye(8)[..., None] * found["history"]
    residual = y - np.exp(found["intercept"] + np.einsum("tls,nsl->tn", past, filters))
    np.testing.assert_allclose(np.einsum("tls,tn->nsl", past, residual), filters / sd**2, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flaw", [None, "rare column", "outlier"])
def test_a_long_recording_has_the_same_fit_with_or_without_a_sample_of_its_bins(flaw, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(70_000, 8))
    x[:, 0] = np.arange(70_000) % 9000 == 17 if flaw == "rare column" else x[:, 0]
    y = rng.poisson(0.3 * np.exp(x @ np.linspace(0.5, -0.3, 8))).astype(float)
    y[20_000:25_000] = np.nan
    if flaw == "outlier":
        x[np.flatnonzero(y == 0)[3], 1] = 3000.0
    data, columns = {"x": x, "response": y}, np.column_stack([np.ones(70_000), x])[~np.isnan(y)]
    plain, learnt = (fit({"x": Linear()}, data, method).params for method in ("ml", "map"))
    rates = np.exp(columns @ np.r_[plain["intercept"], plain["x"]])
    slope = (y[~np.isnan(y)] - rates) @ columns
    assert slope @ np.linalg.solve(columns.T * rates @ columns, slope) < 1e-5  # in squared standard errors
    monkeypatch.setattr(curvatures, "_ROWS_EACH", np.inf)
    np.testing.assert_allclose(learnt["x_scale"], fit({"x": Linear()}, data).params["x_scale"], rtol=5e-3)


@pytest.mark.slow
def test_pooling_learns_the_population_and_its_bands_cover():
    rng = np.random.default_rng(1)
    x, mean = rng.normal(size=300), np.exp(-np.arange(8) / 3) * np.cos(np.arange(8)) / 2
    truth = mean + 0.05 * rng.normal(size=(20, 8))
    data = {"x": x, "response": rng.poisson(0.2 * np.exp(lagged(x, range(8), np.zeros(300)) @ truth.T))}
    pooled, apart = (fit({"x": Filter(8, pooled=pooled)}, data) for pooled in (True, False))
    assert np.std(pooled.params["x"] - truth) < 0.65 * np.std(apart.params["x"] - truth)
    np.testing.assert_allclose(pooled.params["x_mean"], mean, atol=0.1)
    assert 0.6 < np.std((pooled.params["x"] - truth) / pooled.stderr()["x"]) < 1.6


@pytest.mark.slow
def test_separation_silence_and_unvisited_places_give_finite_answers_with_wide_bands():
    rng = np.random.default_rng(2)
    place, cue = np.r_[rng.uniform(0, 1, 2000), rng.uniform(3, 4, 2000)], rng.normal(size=4000)
    response = np.column_stack([rng.random(4000) < expit(2 * np.sin(5 * place)), cue > 0, np.zeros(4000)])
    data = {"place": place, "cue": cue, "response": response}
    found = fit({"place": Tuning(), "cue": Linear()}, data, family="bernoulli")
    with float64():
        draws = found.model.draws_around(found.params, found.data)
    assert all(np.isfinite(value).all() for value in (*found.params.values(), *draws.values()))
    np.testing.assert_allclose(draws["place"].std(axis=0), found.stderr()["place"], rtol=0.15)
    band = (draws["place"] + draws["intercept"][..., None]).std(axis=0)
    assert band[0, 32] > 5 * band[0, 8]
    assert found.params["cue"][1] > 10
    assert found.stderr()["cue"][1:].min() > 5 * found.stderr()["cue"][0]


def test_the_band_of_a_nearly_silent_neuron_is_that_of_the_exact_posterior():
    spikes, levels = np.array([0, 1, 2]), np.array([0.025, 0.975])
    found = fit({}, {"response": 1.0 * (np.arange(500)[:, None] < spikes)})
    with float64():
        lower, upper = np.quantile(found.model.draws_around(found.params, found.data)["intercept"], levels, axis=0)
    grid, prior = np.linspace(-40, 0, 4000)[:, None], found.model.intercept
    mass = np.cumsum(np.exp(spikes * grid - 500 * np.exp(grid)) * stats.norm(prior.loc, prior.scale).pdf(grid), axis=0)
    exact = grid[np.argmax(mass > levels[:, None, None] * mass[-1], axis=1), 0]
    np.testing.assert_allclose(upper, exact[1], atol=0.25)  # a normal law's is 3 too high for the silent one
    # And 4 too high here. Such a quantile of 2,000 draws errs by a twentieth of the band's width.
    assert np.all(np.abs(lower - exact[0]) < 0.1 * (exact[1] - exact[0]))


@pytest.mark.slow
def test_the_lower_band_of_a_refractory_weight_sums_over_its_scale():
    after = np.arange(1000) % 5 == 0
    response = np.where(after, 0.0, np.random.default_rng(0).poisson(0.1, 1000))
    terms = {"after": Linear(prior=Ridge(dist.LogNormal(0.0, 0.7), 2.0))}
    found = fit(terms, {"after": after, "response": response}, intercept=np.log(0.1))
    weights, logs = np.linspace(-200, 2, 4000), np.linspace(-4, 4, 200)[:, None]
    prior = np.sum(stats.norm.pdf(weights, 0, 2 * np.exp(logs)) * stats.norm.pdf(logs, 0, 0.7), axis=0)
    mass = np.cumsum(prior * np.exp(-20 * np.exp(weights)))
    exact = weights[np.argmax(mass > 0.025 * mass[-1])]
    np.testing.assert_allclose(neuropyro.filters(found, "after")["lower"], exact, rtol=0.25)  # Laplace's is half of it


@pytest.mark.slow
def test_maximum_likelihood_leaves_a_silent_neuron_the_rates_that_its_silence_allows():
    rng = np.random.default_rng(0)
    x, counts = rng.normal(size=(500, 2)), np.column_stack([np.zeros(500), rng.poisson(1, 500)])
    narrow = GLM({"x": Linear(prior=dist.Normal(0, 0.001))}, dt=0.01)
    for model, data in (narrow, {"x": x, "response": counts}), (PoissonGLM(0.01), {"design": x, "counts": counts}):
        found = neuropyro.predict(neuropyro.fit(model, data, method="ml", progress=False))
        lower, rate, upper = (np.median(each, axis=0) for each in (found.lower, found.rate, found.upper))
        assert lower[0] < rate[0]
        assert 0.1 < upper[0] < 1  # no spike in 5 s rules out 0.4 Hz, by the likelihood ratio
        assert 0.15 < np.log(upper[1] / lower[1]) < 0.35  # 3.9 errors of 0.045, and more away from the covariates' mean


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "ml"])
def test_conway_maxwell_fits_constant_and_binary_counts(method):
    counts = np.column_stack([np.full(500, 3), np.ones(500), np.full(500, 40), np.arange(500) % 3 == 0])
    found = fit({}, {"response": counts}, method, family="com-poisson")
    assert len(found.objective) < 30
    assert np.all(found.params["dispersion"] > 5)
    with float64():
        law = found.model.law(found.params, found.data)
        np.testing.assert_allclose(law.mean[0], counts.mean(axis=0), rtol=0.01)
    with pytest.raises(ValueError, match="dispersion must be at most 15"):
        fit({}, {"response": counts}, family="com-poisson", dispersion=20.0)


@pytest.mark.slow
def test_no_neuron_is_coupled_to_itself_under_a_plain_prior():
    data, _ = glm_terms.network(0, 3, 300)
    model = GLM({"coupling": Coupling(2, prior=dist.Normal(0.1, 0.3))})
    draws = neuropyro.sample(model, data, chains=1, draws=20, warmup=5, progress=False, diagnose=False)["posterior"]
    for coupling in fit(model.terms, data).params["coupling"], draws["coupling"].values[0, -1]:
        np.testing.assert_array_equal(coupling.all(axis=2), ~np.eye(3, dtype=bool))
        assert not np.diagonal(coupling).any()


@pytest.mark.slow
def test_a_dead_channel_keeps_some_noise():
    response = np.column_stack([np.random.default_rng(0).normal(0, 3, 500), np.zeros(500)])
    noise = fit({}, {"response": response}, family="normal").params["dispersion"]
    np.testing.assert_allclose(noise, [response[:, 0].std(), 0.5 / np.e], rtol=0.02)


def test_one_weight_cannot_be_smoothed():
    with pytest.raises(ValueError, match="x is one weight, but Smoothness needs an axis"):
        fit({"x": Linear(prior=Smoothness())}, {"x": np.arange(9.0), "response": np.ones((9, 3))})


@pytest.mark.slow
def test_local_finds_its_window_and_maximum_likelihood_ignores_it():
    rng, field = np.random.default_rng(3), np.zeros((3, 7, 7))
    field[:2, 4:6, 1:3] = rng.normal(0, 0.5, (2, 2, 2))
    movie = rng.normal(size=(300, 7, 7))
    columns = np.column_stack([np.ones(300), lagged(movie, range(3), np.zeros(300)).reshape(300, -1)])
    data = {"movie": movie, "response": columns[:, 1:] @ field.ravel() + rng.normal(size=300)}
    local, plain = (fit({"movie": Filter(3)}, data, method, family="normal") for method in ("map", "ml"))
    weights, squares = np.linalg.lstsq(columns, data["response"])[:2]
    np.testing.assert_allclose(plain.params["movie"].ravel(), weights[1:], atol=1e-6)
    np.testing.assert_allclose(plain.params["dispersion"], np.sqrt(squares[0] / 300), rtol=1e-3)
    np.testing.assert_allclose(plain.stderr()["dispersion"], plain.params["dispersion"] / np.sqrt(600), rtol=1e-2)
    np.testing.assert_allclose(local.params["movie_centre"][1:], [4.5, 1.5], atol=0.5)
    assert np.std(local.params["movie"] - field) < 0.4 * np.std(plain.params["movie"] - field)


@pytest.mark.long
def test_coupling_is_found_in_a_network():
    assert glm_terms.connections(0)["area"] > 0.95


def needs(name):
    return pytest.mark.skipif(not glm_terms.folder(name).exists(), reason=f"NEUROPYRO_DATA has no {name}")


@pytest.mark.long
@needs("lgn-h1")
@pytest.mark.parametrize(("frames", "least"), [(3000, 0.75), (26_000, 0.89)])
def test_the_default_finds_a_receptive_field(frames, least):
    assert glm_terms.receptive_field(frames, None)["bits"] > least


@pytest.mark.long
@needs("m1-stevenson")
def test_dispersion_and_coupling_predict_motor_cortex_better():
    plain = glm_terms.motor("poisson", False, 40)["bits"]
    assert glm_terms.motor("com-poisson", False, 40)["bits"] > plain + 0.01
    assert glm_terms.motor("poisson", True, 40)["bits"] > plain


@pytest.mark.long
@pytest.mark.parametrize("name", [pytest.param(name, marks=needs(name)) for name in ("head-direction", "linear-track")])
def test_tuning_predicts_as_well_as_the_best_smoothed_histogram(name):
    found = glm_terms.tuning(name)
    assert found["bits"] > found["best_histogram"] - 0.005
