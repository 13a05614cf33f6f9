"""The verbs on a GLM of named terms, against laws and designs built by hand."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import neuropyro
from experiments import glm_feedback
from neuropyro import design
from neuropyro.data.preparation import prepare, prepare_labelled
from neuropyro.inference import Program
from neuropyro.models import GLM, Coupling, Filter, History, Linear, Tuning
from neuropyro.workflow.prediction.verbs import _banded
from tests.helpers import QUIET

DT, HISTORY = 0.01, np.array([-2.0, -1.0, -0.3])


@pytest.fixture(scope="module")
def population():
    """Two named, overdispersed neurons with a tuning curve, a category and a refractory period."""
    rng = np.random.default_rng(0)
    data = {"angle": rng.uniform(0, 2 * np.pi, 4000), "odour": rng.choice(["air", "mint"], 4000)}
    data["trial"] = np.arange(4000) // 100
    drive = np.log(40) + np.cos(data["angle"][:, None] - [0, 2]) + 0.5 * (data["odour"] == "mint")[:, None]
    counts = np.zeros((4000, 2))
    for t in range(4000):
        past = counts[t - min(t % 100, 3) : t][::-1]
        counts[t] = rng.negative_binomial(2, 2 / (2 + DT * np.exp(drive[t] + HISTORY[: len(past)] @ past)))
    data["response"] = pd.DataFrame(counts, columns=["a", "b"])
    terms = {"angle": Tuning(2 * np.pi, points=16), "odour": Linear(), "history": History(3)}
    return neuropyro.fit(GLM(terms, "negative-binomial", DT), data, **QUIET), data


def by_hand(fit, data):
    """The mean count in each bin."""
    sites, counts, grid = fit.params, np.asarray(data["response"]), np.arange(16) * np.pi / 8
    columns = [
        sites["intercept"][n]
        + np.interp(data["angle"], grid, sites["angle"][n], period=2 * np.pi)
        + sites["odour"][n] * (data["odour"] == "mint")
        + design.history(counts[:, n], 3, trial=data["trial"]) @ sites["history"][n]
        for n in range(2)
    ]
    return DT * np.exp(np.transpose(columns))


def test_scores_and_rates_are_those_of_the_family(population):
    fit, data = population
    mean, counts, shape = by_hand(fit, data), data["response"].to_numpy(), 1 / fit.params["dispersion"]
    expected = stats.nbinom(shape, shape / (shape + mean)).logpmf(counts).sum()
    shuffled = data | {"response": data["response"][["b", "a"]]}
    assert neuropyro.score(fit, shuffled) == pytest.approx(expected)
    gain = (expected - stats.poisson(counts.mean(0)).logpmf(counts).sum()) / counts.sum() / np.log(2)
    assert neuropyro.bits_per_spike(fit, data) == pytest.approx(gain)
    found = neuropyro.predict(fit, shuffled, draws=20)
    np.testing.assert_allclose(found["rate"].sel(neuron=["a", "b"]), mean / DT)
    assert ((found["lower"] < found["rate"]) & (found["rate"] < found["upper"])).all()
    assert (neuropyro.time_rescaling(fit)["pvalue"] > 0.001).all()


def test_a_term_comes_in_its_own_units_and_is_drawn(population):
    fit, data = population
    history, tuning = neuropyro.filters(fit, "history"), neuropyro.filters(fit, "angle")
    np.testing.assert_allclose(history["lag"], [0.01, 0.02, 0.03])
    assert (abs(history["mean"] - HISTORY) < history["upper"] - history["lower"]).all()
    np.testing.assert_allclose(tuning["occupancy"].sum("grid"), 40)
    mean_rates = (tuning["rate"] * tuning["occupancy"]).sum("grid") / 40
    np.testing.assert_allclose(mean_rates, data["response"].mean() / DT, rtol=0.05)
    titles = [axes.get_title() for axes in neuropyro.plot(fit).axes]
    assert [title.split(",")[0] for title in titles] == ["angle", "odour", "history"]
    assert neuropyro.plot(tuning.sel(neuron="b")).axes[0].get_ylabel() == "Hz"
    with pytest.raises(ValueError, match=r"no inferred term 'angel'. It has: angle, odour, history"):
        neuropyro.filters(fit, "angel")


@pytest.mark.long
def test_responses_that_are_left_out_are_simulated_and_fed_back(population):
    fit, data = population
    found = neuropyro.predict(fit, {name: value for name, value in data.items() if name != "response"}, draws=30)
    real, drawn = data["response"].to_numpy(), found["response"].values
    for statistic in (np.mean, lambda y: np.mean(y[1:] * y[:-1])):
        each = np.array([statistic(own) for own in drawn])
        assert abs(statistic(real) - each.mean()) < 4 * each.std()
    assert found["rate"].mean() * DT == pytest.approx(real.mean(), abs=4 * drawn.mean(axis=(1, 2)).std())


def test_a_population_is_simulated_from_its_covariates_alone(population):
    fit, data = population
    covariates = {name: value for name, value in data.items() if name != "response"}
    drawn = neuropyro.simulate(fit.model, covariates, params=fit.params)["response"]
    np.testing.assert_allclose(drawn.mean(axis=0), data["response"].mean(), atol=0.06)  # 4 standard errors
    given = {"intercept": [-30.0, 5.0, 5.0], "x": np.zeros(3)}
    drawn = neuropyro.simulate(GLM({"x": Linear()}), {"x": np.arange(5.0)}, params=given)["response"]
    assert (drawn > 0).tolist() == [[False, True, True]] * 5


def test_a_graph_gives_a_term_its_own_axes_and_not_those_of_its_covariate():
    figure = neuropyro.graph(GLM({"sound": Filter(3)}), {"sound": np.arange(5.0), "response": np.ones(5)})
    assert "sound [sound_lag]" in [text.get_text() for text in figure.axes[0].texts]


def test_a_comparison_draws_each_term_under_every_model_that_has_it():
    posterior = neuropyro.load(Path(__file__).parent / "saved" / "posterior-terms-v1.nc")
    rows = pd.DataFrame({"diff": [0.0, 3.0], "diff_se": [0.0, 1.0]}, ["first", "second"])
    posteriors = dict.fromkeys(rows.index, posterior)
    table = neuropyro.Comparison.of(rows, posteriors=posteriors, pointwise=None, problems={}, ranked_by="predictive")
    ranking, *terms = neuropyro.plot(table).axes
    assert [label.get_text() for label in ranking.get_yticklabels()] == ["first", "second"]
    history = next(axes for axes in terms if axes.get_title().startswith("history"))
    assert history.get_xlabel() == "lag (s)"
    assert [text.get_text() for text in history.get_legend().get_texts()] == ["first", "second"]


@pytest.mark.slow
def test_a_neuron_is_not_shown_coupled_to_itself():
    data = {"response": np.random.default_rng(0).poisson(0.5, (200, 2))}
    fit = neuropyro.fit(GLM({"coupling": Coupling(1, prior=dist.Normal(1.0, 1.0))}), data, **QUIET)
    found = neuropyro.filters(fit, "coupling").to_array().values[..., 0]
    assert (found != 0).tolist() == [[[False, True], [True, False]]] * 3


def test_new_data_must_be_like_the_fitted(population):
    fit, data = population
    with pytest.raises(ValueError, match="category 'rose', but the fit had only"):
        neuropyro.predict(fit, data | {"odour": np.full(4000, "rose")})
    with pytest.raises(ValueError, match="reads 'angle', but data has only"):
        neuropyro.predict(fit, {"odour": data["odour"]})
    with pytest.raises(ValueError, match="the fit had 2 neurons"):
        neuropyro.score(fit, data | {"response": np.zeros((4000, 3))})


def test_a_saved_fit_predicts_as_before(population, tmp_path):
    fit, data = population
    neuropyro.save(fit, tmp_path / "fit.nc")
    assert neuropyro.score(neuropyro.load(tmp_path / "fit.nc"), data) == pytest.approx(neuropyro.score(fit, data))


def test_version_1_posterior_opens_with_its_terms_and_categories():
    posterior = neuropyro.load(Path(__file__).parent / "saved" / "posterior-terms-v1.nc")
    assert neuropyro.filters(posterior, "side")["level"].values.tolist() == ["right"]
    sound = neuropyro.filters(posterior, "sound")
    np.testing.assert_allclose(sound["lag"], 0.005 * np.arange(4))
    assert sound["mean"].argmax("lag") == 1


@pytest.mark.slow
def test_a_fit_is_checked_and_reported(population, tmp_path):
    page = neuropyro.report(population[0], tmp_path / "report.html").read_text("utf-8")
    assert "like the real ones in every statistic" in page
    assert page.count("<img") == 2


def test_a_runaway_stays_finite_and_is_reported():
    model = GLM({"history": History(2)}, dt=DT, intercept=3.0)
    with pytest.warns(neuropyro.NeuropyroWarning, match="ran away"):
        drawn = neuropyro.simulate(model, {"response": np.full(300, np.nan)}, params={"history": [2.0, 1.0]})
    assert 50 < drawn["response"].max() < 200
    with warnings.catch_warnings(action="error"):
        neuropyro.simulate(model, {"response": np.full(300, np.nan)}, params={"history": [-2.0, 0.1]})


def test_binned_trials_are_laid_end_to_end():
    spikes = pd.DataFrame({"unit": [7, 9, 9, 7], "trial": [1, 1, 2, 3], "time": [0.05, 0.15, 0.35, 0.25]})
    counts = neuropyro.bin_spikes(spikes, dt=0.1, start=0, stop=0.4)
    data = {"response": counts, "tone": np.arange(4.0), "side": pd.Series(["r", "l", "l"], index=[3, 1, 2])}
    _, data, labels = prepare_labelled(GLM({"tone": Filter(2), "side": Linear()}, dt=0.1), data)
    assert labels.axes["neuron"] == [7, 9]
    assert np.argwhere(data["response"]).tolist() == [[0, 0], [1, 1], [7, 1], [10, 0]]
    assert data["tone"].tolist() == [0, 1, 2, 3] * 3
    assert data["side"].tolist() == [0] * 8 + [1] * 4
    assert data["trial"].tolist() == [0] * 4 + [1] * 4 + [2] * 4


def test_no_lag_reaches_across_a_gap_in_the_clock():
    response = xr.DataArray(np.ones(6), {"time": [0.0, 0.1, 0.2, 5.0, 5.1, 5.2]})
    assert prepare(GLM({"history": History(2)}, dt=0.1), {"response": response})[1]["trial"].tolist() == [
        0,
        0,
        0,
        1,
        1,
        1,
    ]


@pytest.mark.parametrize("count", [1, 7, 300])
def test_a_band_from_batches_is_that_of_all_the_draws(count):
    draws = np.random.default_rng(0).normal(size=(count, 4))
    found = _banded(({"y": draws[first : first + 9]} for first in range(0, count, 9)), 300, 0.025)["y"]
    np.testing.assert_allclose(found, [draws.mean(0), *np.quantile(draws, [0.025, 0.975], axis=0)])


def test_held_out_bins_are_still_read_by_history():
    model, data = prepare(GLM({"history": History(2)}, dt=DT), {"response": np.arange(8.0) % 3})
    rest = model.points(data).without(Program.bind(model, data), data, np.arange(8) < 4).data
    assert np.isnan(rest["response"]).tolist() == [True] * 4 + [False] * 4
    values = {"intercept": 0.0, "history": np.array([1.0, -3.0])}
    np.testing.assert_array_equal(model.predictor(values, rest), model.predictor(values, data))


@pytest.mark.parametrize(("dt", "step", "is_tied"), [(DT, 0.01, True), (DT, 2.0, False), (None, 0.01, False)])
def test_a_smooth_covariate_ties_bins_in_time(dt, step, is_tied):
    model, data = prepare(GLM({"x": Linear()}, dt=dt), {"x": np.sin(step * np.arange(500)), "response": np.ones(500)})
    assert (model.points(data) is not None) == is_tied


@pytest.mark.long
@pytest.mark.filterwarnings("default::neuropyro.NeuropyroWarning")
def test_variants_are_compared_on_whole_trials_and_reported(tmp_path):
    rng = np.random.default_rng(0)
    data = {
        "sound": rng.normal(size=1500),
        "side": rng.choice(["left", "right"], 1500),
        "trial": np.arange(1500) // 100,
    }
    data["response"] = rng.random(1500) < special.expit(design.lagged(data["sound"], 2) @ [0.5, 1.0] - 1.5)
    model = GLM({"sound": Filter(4), "side": Linear(), "history": History(3)}, "bernoulli", 0.005)
    table = neuropyro.compare(
        {"whole": model, "deaf": model.without("sound", "history")}, data, chains=1, draws=100, warmup=60, **QUIET
    )
    assert table.index.tolist() == ["whole", "deaf"]
    assert table["method"].tolist() == ["5 folds of trials"] * 2
    posterior = table.posteriors["whole"]
    assert 0 < neuropyro.score(posterior, data) - table["elpd"].iloc[0] < 30  # the optimism of 9 weights is about 9
    assert neuropyro.summary(posterior, "history").index.tolist() == ["history[1]", "history[2]", "history[3]"]
    neuropyro.save(posterior, tmp_path / "posterior.nc")
    assert not neuropyro.posterior_check(posterior).table["misfit"].any()
    assert neuropyro.posterior_predictive(posterior)["posterior_predictive"]["response"].shape == (1, 100, 1500)
    neuropyro.graph(model, data)
    neuropyro.report(table, tmp_path / "report.html")


@pytest.mark.slow
def test_a_simulated_fly_has_the_real_ones_shortest_intervals(dataset):
    dataset("lgn-h1")
    model, data = glm_feedback.fly(30_000)
    real, drawn = glm_feedback.interval_shares(data["response"], 0), glm_feedback.simulated_shares(model, data, 4)
    error = np.sqrt(real * (1 - real) / data["response"].sum() * (1 + 1 / 4))
    assert np.all(np.abs(drawn.mean(axis=0) - real)[:2] < 4 * error[:2])


@pytest.fixture(scope="module")
def unseen(population):
    """The same trials, with other counts."""
    fit, data = population
    return data | {"response": neuropyro.simulate(fit.model, data, params=fit.params, seed=1)["response"]}


def test_fits_are_ranked_on_held_out_trials_with_the_error_of_their_difference(population, unseen, tmp_path):
    fit, data = population
    flat = dataclasses.replace(fit, params=fit.params | {"angle": 0 * fit.params["angle"]})
    table = neuropyro.compare({"flat": flat, "tuned": fit}, unseen)
    counts, gains = np.asarray(unseen["response"]), 0
    for sign, own in ((1, fit), (-1, flat)):
        size = 1 / own.params["dispersion"]
        terms = stats.nbinom.logpmf(counts, size, size / (size + by_hand(own, unseen)))
        gains += sign * terms.reshape(40, -1).sum(axis=1)
    assert table["verdict"].to_dict() == {"tuned": "best", "flat": "worse"}
    assert table.loc["tuned", ["elpd", "method"]].tolist() == [
        pytest.approx(neuropyro.score(fit, unseen)),
        "40 held-out trials",
    ]
    np.testing.assert_allclose(
        table.loc["flat", ["diff", "diff_se"]].tolist(), [gains.sum(), gains.std(ddof=1) * 40**0.5]
    )

    neuropyro.save(table, tmp_path / "a.nc")
    pd.testing.assert_frame_equal(pd.DataFrame(loaded := neuropyro.load(tmp_path / "a.nc")), pd.DataFrame(table))
    assert [label.get_text() for label in neuropyro.plot(loaded).axes[0].get_yticklabels()] == ["tuned", "flat"]
    neuropyro.report(table, tmp_path / "a.html")
    assert "tuned predicts the data best" in (tmp_path / "a.html").read_text("utf-8")
    one_trial = {name: entry for name, entry in unseen.items() if name != "trial"}
    assert neuropyro.compare({"tuned": fit}, one_trial)["method"].tolist() == ["20 held-out blocks"]

    with pytest.raises(ValueError, match="fitted to these very data"):
        neuropyro.compare({"tuned": fit}, data)
    with pytest.raises(TypeError, match="'model' is no Fit or posterior"):
        neuropyro.compare({"tuned": fit, "model": fit.model}, unseen)
    with pytest.raises(ValueError, match="seed is the one option"):
        neuropyro.compare({"tuned": fit}, unseen, folds=3)


def test_a_prediction_is_drawn_in_hertz_over_time_for_each_neuron(population):
    found = neuropyro.predict(population[0], draws=2)
    for axes, neuron in zip(neuropyro.plot(found).axes, "ab", strict=True):
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("time from the first bin (s)", "rate (Hz)")
        assert axes.get_title().endswith(f"neuron {neuron}")
        np.testing.assert_allclose(
            axes.lines[0].get_data(), [(np.arange(4000) + 0.5) * DT, found["rate"].sel(neuron=neuron)]
        )
