"""Predictions, scores, bands and tests of fit, against closed forms and against each other."""

import pickle

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import neuropyro
from neuropyro import design
from neuropyro.models import (
    CommonInputGLM,
    Horseshoe,
    PoissonGLM,
    PolyaProcess,
    SparseRegression,
    SpikeAndSlab,
    SynapseModel,
)
from tests.helpers import QUIET, assert_mean

X, Y = np.ones(3), np.array([1.0, 2.0, 3.0])  # so that the slope's posterior is N(1.5, 0.5)
NEW = {"x": np.array([2.0, -1.0, 0.5, 0.0]), "y": np.array([2.5, -1.0, np.nan, 0.3])}
SHORT = {"warmup": 200, "diagnose": False, **QUIET}


def line(x, y=None):
    mean = numpyro.deterministic("trend", numpyro.sample("slope", dist.Normal()) * x)
    with numpyro.plate("row", len(x)):
        numpyro.sample("response", dist.Normal(mean, 1.0), obs=y)


@pytest.fixture(scope="module")
def posterior():
    return neuropyro.sample(line, {"x": X, "y": Y}, **SHORT)


def test_a_function_is_scored_and_predicted_as_its_closed_form_says(posterior):
    slopes = posterior["posterior"]["slope"].values.reshape(-1, 1)
    expected = np.nansum(np.log(stats.norm.pdf(NEW["y"], slopes * NEW["x"]).mean(axis=0)))
    assert neuropyro.score(posterior, NEW) == pytest.approx(expected)
    fit = neuropyro.fit(line, {"x": X, "y": Y}, **QUIET)
    assert neuropyro.score(fit, NEW) == pytest.approx(np.nansum(stats.norm.logpdf(NEW["y"], 1.5 * NEW["x"])), abs=1e-4)
    for result in (posterior, fit):
        found = neuropyro.predict(result, {"x": NEW["x"]}, draws=2000)
        assert found["response"].dims == ("sample", "row")
        assert found["trend"].shape == (2000, 4)
        edges = [found[name].values[0] for name in ("lower", "mean", "upper")]
        np.testing.assert_allclose(edges, 3 + np.array([-1.96, 0, 1.96]), atol=0.3)  # 4 errors of a quantile
        assert found["response"].values[:, 0].std() == pytest.approx(np.sqrt(2), rel=0.08)


def test_replicates_have_the_predictive_law_and_arviz_plots_them(posterior):
    assert neuropyro.posterior_predictive(posterior) is posterior
    replicates = posterior["posterior_predictive"]["response"]
    assert replicates.dims == ("chain", "draw", "row")
    residuals = replicates.values - posterior["posterior"]["trend"].values
    assert_mean(residuals[..., 0], 0.0)
    assert_mean(residuals[..., 0] ** 2, 1.0)
    assert neuropyro.posterior_predictive(posterior, draws=10)["posterior_predictive"].sizes["draw"] == 10
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(posterior)


def test_a_saved_posterior_asks_for_its_function(posterior, tmp_path):
    neuropyro.save(neuropyro.posterior_predictive(posterior, draws=5), tmp_path / "line.nc")
    for copy in (neuropyro.load(tmp_path / "line.nc"), pickle.loads(pickle.dumps(posterior))):
        assert copy["posterior_predictive"]["response"].shape == (4, 5, 3)
        with pytest.raises(ValueError, match="Pass it as model="):
            neuropyro.score(copy, NEW)
        assert neuropyro.score(copy, NEW, model=line) == neuropyro.score(posterior, NEW)
    with pytest.raises(ValueError, match="no observation"):
        neuropyro.score(posterior, {"x": X})
    with pytest.raises(TypeError, match="observes spike counts alone"):
        neuropyro.bits_per_spike(posterior, NEW)


@pytest.mark.slow
def test_the_labels_of_new_rows_are_summed_out():
    def mixture(y):
        centers = jnp.array([-1.0, 1.0]) * numpyro.sample("gap", dist.LogNormal())
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Normal(centers[numpyro.sample("label", dist.Bernoulli(0.3))]), obs=y)

    fit = neuropyro.fit(mixture, {"y": np.array([-2.0, -2.5, 1.8, -1.5])}, **QUIET)
    gap, new = fit.params["gap"], NEW["y"]
    expected = np.nansum(np.log(0.7 * stats.norm.pdf(new, -gap) + 0.3 * stats.norm.pdf(new, gap)))
    assert neuropyro.score(fit, {"y": new}) == pytest.approx(expected)
    assert neuropyro.predict(fit, {"y": np.full(7, np.nan)})["y"].shape == (200, 7)


@pytest.mark.slow
def test_a_noise_of_each_row_is_drawn_afresh_and_a_walk_is_refused():
    def noisy(x, y, law):
        slope = numpyro.sample("slope", dist.Normal())
        numpyro.sample("y", dist.Normal(slope * x + numpyro.sample("noise", law(len(x)))), obs=y)

    data = {"x": X, "y": Y, "law": lambda size: dist.Normal().expand([size])}
    result = neuropyro.sample(noisy, data, **SHORT)  # the slope is N(1.2, √0.4)
    for size in (3, 4):
        x, y = NEW["x"][:size], NEW["y"][:size]
        expected = np.nansum(stats.norm.logpdf(y, 1.2 * x, np.sqrt(2 + 0.4 * x**2)))
        assert neuropyro.score(result, {"x": x, "y": y}) == pytest.approx(expected, abs=0.08)
    assert neuropyro.predict(result, {"x": np.zeros(5)})["y"].shape == (200, 5)
    walk = neuropyro.fit(noisy, data | {"law": lambda size: dist.GaussianRandomWalk(1.0, size)}, **QUIET)
    with pytest.raises(ValueError, match="'noise' ties the rows together"):
        neuropyro.score(walk, NEW)


def test_a_glms_score_has_every_constant_and_gives_its_bits():
    rng = np.random.default_rng(0)
    columns = pd.DataFrame(rng.normal(size=(400, 2)), columns=["speed", "light"])
    counts = rng.poisson(2 * np.exp(columns @ [0.5, -0.3])).astype(float)
    fit = neuropyro.fit(PoissonGLM(0.1), {"design": columns[:300], "counts": counts[:300]}, **QUIET)
    held_out, counts = {"design": columns[300:][["light", "speed"]], "counts": counts[300:]}, counts[300:]
    means = 0.1 * np.exp(fit.params["intercept"] + columns[300:] @ fit.params["weights"])
    expected = stats.poisson.logpmf(counts, means).sum()
    assert neuropyro.score(fit, held_out) == pytest.approx(expected)
    gain = expected - stats.poisson.logpmf(counts, counts.mean()).sum()
    assert neuropyro.bits_per_spike(fit, held_out) == pytest.approx(gain / counts.sum() / np.log(2))
    np.testing.assert_allclose(0.1 * neuropyro.predict(fit, held_out)["rate"], means)


@pytest.mark.slow
def test_replicated_counts_are_whole_numbers_as_the_real_ones_are_unless_some_are_missing():
    data = {"design": np.zeros((50, 0)), "counts": np.arange(50.0) % 5}
    result = neuropyro.posterior_predictive(neuropyro.sample(PoissonGLM(1.0), data, **SHORT))
    assert result["posterior_predictive"]["counts"].dtype == result["observed_data"]["counts"].dtype == int
    assert_mean(result["posterior_predictive"]["counts"].values.mean(axis=-1), 2.0, 1e-3)
    assert neuropyro.score(result, data) == pytest.approx(stats.poisson.logpmf(data["counts"], 2).sum(), abs=0.1)
    data["counts"][3] = np.nan
    result = neuropyro.posterior_predictive(neuropyro.sample(PoissonGLM(1.0), data, **SHORT))
    assert np.flatnonzero(result["posterior_predictive"]["counts"].isnull().any(("chain", "draw"))).tolist() == [3]


@pytest.mark.slow
def test_a_common_input_and_a_gain_are_summed_out():
    counts, loading = np.array([[3.0, 0.0, 5.0], [1.0, np.nan, 0.0], [0.0, 2.0, 1.0]]), np.array([[0.8], [-0.5], [0.6]])
    data = {"design": np.zeros((3, 1)), "counts": counts}
    fit = neuropyro.fit(CommonInputGLM(1.0, 1, weights=0.0, loading=loading), data, **QUIET)
    nodes, masses = np.polynomial.hermite_e.hermegauss(80)
    chances = stats.poisson.pmf(counts[:, None], np.exp(fit.params["intercept"] + nodes[:, None] * loading.T))
    expected = np.log(np.nanprod(chances, axis=2) @ masses / masses.sum()).sum()
    assert neuropyro.score(fit, data) == pytest.approx(expected, abs=0.03)

    fit = neuropyro.fit(PolyaProcess(1.0, 0.5, amplitude=0.5, length_scale=1.0), {"counts": counts}, **QUIET)
    gains = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 4, scale=0.25)[:, None, None]
    chances = np.nanprod(stats.poisson.pmf(counts, gains * fit.latents["rate"][:, None]), axis=1)
    assert neuropyro.score(fit, {"counts": counts}) == pytest.approx(np.log(chances.mean(axis=0)).sum(), abs=1e-3)


@pytest.mark.slow
def test_a_sparse_regression_predicts_and_its_fit_has_bands():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(60, 4))
    response = 1 + 2 * columns[:, 0] + 0.5 * rng.normal(size=60)
    seen, new = ({"design": columns[rows], "response": response[rows]} for rows in (slice(50), slice(50, None)))
    model = SparseRegression(SpikeAndSlab(0.3, 2.0))
    fit, result = neuropyro.fit(model, seen, **QUIET), neuropyro.sample(model, seen, **SHORT)
    means = fit.params["intercept"] + new["design"] @ fit.latents["weights"]
    expected = stats.norm.logpdf(new["response"], means, fit.params["noise"]).sum()
    assert neuropyro.score(fit, new) == pytest.approx(expected)
    own, sampled = (neuropyro.predict(each, {"design": new["design"]}) for each in (fit, result))
    np.testing.assert_allclose(own["mean"], means)
    np.testing.assert_allclose(own["upper"] - own["lower"], sampled["upper"] - sampled["lower"], rtol=0.2)
    assert neuropyro.posterior_predictive(result)["posterior_predictive"]["response"].shape == (4, 1000, 50)


@pytest.mark.long
def test_a_cable_predicts_its_response_to_new_inputs():
    model = SynapseModel(np.array([[0.5, 0.3], [0.1, 0.6]]), dist.Normal(), 0.05, 0.05)
    rng, weights = np.random.default_rng(0), np.array([[1.0], [-0.5]])
    seen, new = ({"inputs": rng.normal(size=(n, 1)), "compartments": np.tile([0, 1], (n, 1))} for n in (80, 20))
    for data in (seen, new):
        data["voltage"] = neuropyro.simulate(model, data, params={"weights": weights})["voltage"]
    fit = neuropyro.fit(model, seen, **QUIET)
    assert neuropyro.score(fit, seen) == pytest.approx(fit.log_likelihood)
    found = neuropyro.predict(fit, {name: new[name] for name in ("inputs", "compartments")})
    assert np.std(found["mean"] - new["voltage"]) < 0.12 < np.std(new["voltage"]) / 5


def tuned_cell(n_bins):
    rng, grid = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    angles, speed = rng.uniform(0, 2 * np.pi, n_bins), 2 + rng.normal(size=n_bins)
    columns, basis = (design.splines(x, 10, low=0, high=2 * np.pi, periodic=True) for x in (angles, grid))
    counts = rng.poisson(0.01 * 10 * np.exp(np.cos(angles) + 0.3 * (speed - 2)))
    on_grid = {"design": np.column_stack([basis, np.full(len(grid), speed.mean())])}
    return {"design": np.column_stack([columns, speed]), "counts": counts}, basis, on_grid, 10 * np.exp(np.cos(grid))


@pytest.mark.slow
def test_a_fits_tuning_curve_is_in_hertz_with_the_bands_of_the_posterior():
    data, basis, on_grid, truth = tuned_cell(50_000)
    result = neuropyro.sample(PoissonGLM(0.01), data, chains=2, warmup=50, log_likelihood=False, **QUIET)
    sampled = neuropyro.filters(result, basis, columns=slice(10))
    width = sampled["rate_upper"] - sampled["rate_lower"]
    assert np.all(np.abs(sampled["rate"] - truth) < width)
    assert np.all(sampled["upper"] - sampled["lower"] < 0.3)
    for method in ("map", "ml"):
        fit = neuropyro.fit(PoissonGLM(0.01), data, method=method, **QUIET)
        curve, predicted = neuropyro.filters(fit, basis, columns=slice(10)), neuropyro.predict(fit, on_grid)
        np.testing.assert_allclose(np.exp(curve["mean"]), predicted["rate"], rtol=1e-6)
        for edge in ("lower", "upper"):  # a quantile of 2,000 draws errs by a fortieth of the width
            assert np.all(np.abs(curve[f"rate_{edge}"] - sampled[f"rate_{edge}"]) < 0.15 * width)
            assert np.all(np.abs(predicted[edge].values - sampled[f"rate_{edge}"]) < 0.15 * width)


def test_a_filter_leaves_the_intercept_out_though_its_basis_sums_to_one():
    rng, basis = np.random.default_rng(0), design.raised_cosines(8, 3)
    data = {"design": design.lagged(rng.normal(size=400), 8, basis=basis)[:, :2], "counts": rng.poisson(2.0, 400)}
    fit = neuropyro.fit(PoissonGLM(0.1), {name: array[:300] for name, array in data.items()}, **QUIET)
    found = neuropyro.filters(fit)
    np.testing.assert_allclose(found["mean"], fit.params["weights"])
    np.testing.assert_allclose(found["upper"] - found["lower"], 3.92 * fit.stderr()["weights"], rtol=0.08)
    assert "rate" not in found


@pytest.mark.long
def test_a_fit_under_a_sparse_prior_has_the_bands_of_the_posterior():
    rng = np.random.default_rng(0)
    data = {"design": rng.normal(size=(500, 4))}
    data["counts"] = rng.poisson(np.exp(0.5 * data["design"][:, 0]))
    own, sampled = (
        neuropyro.filters(verb(PoissonGLM(1.0, Horseshoe()), data, **QUIET))
        for verb in (neuropyro.fit, neuropyro.sample)
    )
    np.testing.assert_allclose(own["upper"] - own["lower"], sampled["upper"] - sampled["lower"], rtol=0.2)


@pytest.mark.parametrize(("n_bins", "is_binary"), [(100_000, True), (5000, False)], ids=["binary", "Poisson"])
@pytest.mark.slow
def test_time_rescaling_rejects_a_true_model_at_the_stated_rate(n_bins, is_binary):
    rng, dt = np.random.default_rng(0), 0.001 if is_binary else 0.02
    x = np.sin(np.arange(n_bins) / 40)[:, None]
    means = np.broadcast_to(dt * 50 * np.exp(0.7 * x) / special.i0(0.7), (n_bins, 120))
    data = {"design": x, "counts": rng.binomial(1, means) if is_binary else rng.poisson(means)}
    pvalues = neuropyro.time_rescaling(neuropyro.fit(PoissonGLM(dt), data, **QUIET))["pvalue"]
    assert stats.kstest(pvalues, "uniform").pvalue > 1e-3
    deaf = {"design": x[:, :0], "counts": data["counts"][:, :1]}
    assert neuropyro.time_rescaling(neuropyro.fit(PoissonGLM(dt), deaf, **QUIET))["pvalue"][0] < 1e-3


def test_a_functions_own_site_named_rate_is_not_drawn_as_the_prediction():
    def firing(x, counts):
        rate = numpyro.deterministic("rate", jnp.exp(numpyro.sample("slope", dist.Normal()) * x))
        numpyro.sample("counts", dist.Poisson(2 * rate), obs=counts)

    fit = neuropyro.fit(firing, {"x": np.linspace(0, 1, 4), "counts": np.array([2, 1, 4, 6])}, **QUIET)
    found = neuropyro.predict(fit, draws=3)
    (axes,) = neuropyro.plot(found).axes
    assert axes.get_ylabel() == "mean of counts"
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), found["mean"])
