"""`LatentDynamics`, on simulations that share no code with it, and against exact answers."""

import dataclasses
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import signal, special, stats

import neuropyro
from neuropyro import NeuropyroWarning
from neuropyro.models import GLM, Filter, History, LatentDynamics, Linear
from neuropyro.models.states.latent.alignment import aligned
from tests.helpers import QUIET

DT, BINS, NEURONS, TIMESCALES = 0.05, 1000, 20, np.array([1.0, 0.15])
MODEL = LatentDynamics(2, dt=DT)


def drifting(rng, length, timescales):
    decays, noise = np.exp(-DT / np.asarray(timescales)), rng.normal(size=(len(timescales), length + 1000))
    return np.array(
        [signal.lfilter([np.sqrt(1 - a**2)], [1, -a], own) for a, own in zip(decays, noise, strict=True)]
    ).T[1000:]


def population(seed=0, strength=0.5):
    """Counts, their rates, the latents and the loading. Every seed has the same neurons."""
    rng = np.random.default_rng(0)
    loading, intercept = strength * rng.normal(size=(NEURONS, 2)), rng.normal(2.0, 0.4, NEURONS)
    latent = drifting(rng := np.random.default_rng(seed + 1), BINS, TIMESCALES)
    rates = np.exp(intercept + latent @ loading.T)
    return 1.0 * rng.poisson(DT * rates), rates, latent, loading


@pytest.fixture(scope="module")
def fit():
    return neuropyro.fit(MODEL, {"response": population()[0]}, **QUIET)


def test_a_fit_recovers_the_timescales_the_loading_and_the_latents(fit):
    _, _, latent, loading = population()
    assert fit.converged
    assert np.all(np.abs(np.log(fit.params["timescale"] / TIMESCALES)) < 3 * np.array([0.25, 0.12]))  # posterior sd
    signs = np.sign(np.sum(fit.params["loading"] * loading, axis=0))
    assert np.all(fit.params["loading"].sum(axis=0) > 0)
    assert np.sqrt(np.mean((fit.params["loading"] * signs - loading) ** 2)) < 0.12
    errors = fit.latents["latent"] * signs - latent
    assert 0.85 < np.mean(np.abs(errors - errors.mean(axis=0)) < 1.96 * fit.latents["latent_sd"]) < 0.98


@pytest.mark.slow
def test_the_number_of_latents_is_chosen(fit):
    chosen = neuropyro.fit(LatentDynamics(dt=DT), fit.data, **QUIET)
    assert chosen.model.n_latents == 2
    np.testing.assert_allclose(chosen.params["timescale"], fit.params["timescale"], rtol=0.03)


def test_latents_that_the_data_do_not_support_stay_finite_and_are_reported():
    with pytest.warns(NeuropyroWarning, match="support only 0 of the 2 latents"):
        found = neuropyro.fit(MODEL, {"response": population(strength=0.0)[0]}, **QUIET)
    assert np.abs(found.params["loading"]).max() < 0.2
    assert np.isfinite(found.latents["latent"]).all()


def test_a_silent_neuron_a_silent_stretch_and_missing_entries_are_fitted(fit):
    counts = population()[0]
    counts[:, 3], counts[:, 4], counts[200:215], counts[500:600] = 0, np.nan, 0, np.nan
    counts[np.random.default_rng(0).random(counts.shape) < 0.1] = np.nan
    found = neuropyro.fit(MODEL, {"response": counts}, **QUIET)
    assert found.converged
    assert found.params["intercept"][3] < -3
    assert np.corrcoef(*(abs(own.params["loading"][5:]).ravel() for own in (found, fit)))[0, 1] > 0.9
    np.testing.assert_allclose(found.latents["latent_sd"][550], 1, atol=0.03)  # far from any response


@pytest.mark.slow
def test_neurons_marked_by_nan_are_predicted_from_the_others(fit):
    counts, rates, *_ = population(seed=1)
    found = neuropyro.predict(fit, {"response": np.where(np.arange(NEURONS) % 4, counts, np.nan)}, draws=5)
    assert found["latent"].shape == (5, BINS, 2)
    own, truth = found.isel(neuron=slice(0, None, 4)), rates[:, ::4]
    assert np.mean((np.log(own["rate"] / truth)) ** 2) < 0.35 * np.log(truth).var(axis=0).mean()
    assert 0.88 < np.mean((own["lower"] < truth) & (truth < own["upper"])) < 0.98


@pytest.mark.slow
def test_for_normal_responses_the_score_and_the_prediction_are_exact():
    rng, trial = np.random.default_rng(0), np.array([0, 0, 0, 0, 1, 2, 2, 2, 2])  # one has a single bin
    response, loading, noise = rng.normal(size=(9, 3)), rng.normal(size=(3, 2)), np.array([0.5, 1.0, 0.3])
    response[[1, 6, 6, 6], [0, 0, 1, 2]] = np.nan
    fields = {"intercept": 0.4, "dispersion": noise, "loading": loading, "timescale": TIMESCALES}
    data = {"response": response, "trial": trial}
    found = neuropyro.fit(LatentDynamics(family="normal", dt=DT, **fields), data, **QUIET)
    lags = DT * np.abs(np.subtract.outer(*[np.arange(9)] * 2))
    shared = sum(
        np.kron(np.exp(-lags / t) * (trial == trial[:, None]), np.outer(c, c))
        for t, c in zip(TIMESCALES, loading.T, strict=True)
    )
    seen = ~np.isnan(response.ravel())
    cov, gap = (shared + np.diag(np.tile(noise**2, 9)))[np.ix_(seen, seen)], response.ravel()[seen] - 0.4
    assert found.log_likelihood == pytest.approx(expected := stats.multivariate_normal.logpdf(gap, cov=cov))
    assert neuropyro.score(found, data) == pytest.approx(expected)
    mean = neuropyro.predict(found, data, draws=1)["mean"].values.ravel()
    np.testing.assert_allclose(mean, 0.4 + shared[:, seen] @ np.linalg.solve(cov, gap), atol=1e-9)


@pytest.mark.slow
def test_the_score_of_counts_is_that_of_a_filter_on_a_grid():
    rng, loading, decay = np.random.default_rng(0), np.array([[1.2], [0.8], [-0.5]]), np.exp(-DT / 0.2)
    data = {"response": rng.poisson(DT * np.exp(2 + drifting(rng, 600, [0.2]) @ loading.T))}
    found = neuropyro.fit(LatentDynamics(dt=DT, intercept=2.0, loading=loading, timescale=0.2), data, **QUIET)
    grid = np.linspace(-7, 7, 300)
    moves, belief, exact = stats.norm.pdf(grid, decay * grid[:, None], np.sqrt(1 - decay**2)), stats.norm.pdf(grid), 0.0
    for counts in data["response"]:
        joint = (
            belief * stats.poisson.pmf(counts, DT * np.exp(2 + grid[:, None] * loading.T)).prod(1) * (grid[1] - grid[0])
        )
        belief, exact = joint @ moves / joint.sum(), exact + np.log(joint.sum())
    assert 0.5 < exact - found.log_likelihood < 5  # which is a bound
    assert neuropyro.score(found, data) == pytest.approx(exact, abs=0.4)


@pytest.mark.slow
def test_a_slow_covariate_has_errors_that_allow_for_the_latents():
    (_, rates, *_), rng = population(), np.random.default_rng(5)
    speed, weights = drifting(rng, BINS, [2.0])[:, 0], rng.normal(0, 0.3, NEURONS)
    data = {"speed": speed, "response": rng.poisson(DT * rates * np.exp(np.outer(speed, weights)))}
    found = neuropyro.fit(dataclasses.replace(MODEL, terms={"speed": Linear()}), data, **QUIET)
    assert np.sqrt(np.mean(((found.params["speed"] - weights) / found.stderr()["speed"]) ** 2)) < 1.6
    band = neuropyro.filters(found, "speed")
    np.testing.assert_allclose((band["upper"] - band["lower"]) / 3.92, found.stderr()["speed"], rtol=0.15)


@pytest.mark.long
@pytest.mark.parametrize("family", ["bernoulli", "negative-binomial", "com-poisson", "normal"])
def test_every_family_recovers_the_timescales_and_its_dispersion(family):
    rates, rng = population()[1], np.random.default_rng(0)
    response, dispersion = {
        "bernoulli": (rng.random(rates.shape) < special.expit(2 * np.log(rates / 8)), None),
        "negative-binomial": (rng.poisson(4 * DT * rates * rng.gamma(2, 0.5, rates.shape)), 0.5),
        "com-poisson": (rng.poisson(4 * DT * rates), 1.0),
        "normal": (1e4 + 100 * rng.normal(np.log(rates), 0.7), 70.0),
    }[family]
    found = neuropyro.fit(dataclasses.replace(MODEL, family=family), {"response": response}, **QUIET)
    assert found.converged
    assert np.all(np.abs(np.log(found.params["timescale"] / TIMESCALES)) < 3 * np.array([0.25, 0.12]))
    assert dispersion is None or np.median(found.params["dispersion"]) == pytest.approx(dispersion, rel=0.1)


@pytest.mark.long
def test_structured_terms_are_fitted_sampled_and_fed_back():
    (_, rates, *_), rng = population(), np.random.default_rng(5)
    sound, shape = rng.normal(size=BINS), 0.3 * np.exp(-np.arange(4) / 2)
    response = 1.0 * rng.poisson(DT * rates * np.exp(np.convolve(sound, shape)[:BINS, None]))
    data = {"sound": sound, "trial": np.arange(BINS) // 130, "response": response}
    model = dataclasses.replace(MODEL, terms={"sound": Filter(4), "history": History(3)})
    found = neuropyro.fit(model, data, **QUIET)
    np.testing.assert_allclose(found.params["sound"].mean(axis=0), shape, atol=0.05)
    assert np.abs(found.params["history"].mean(axis=0)).max() < 0.05  # which would stand in for the latents in a GLM
    draws = neuropyro.sample(model, data, chains=1, warmup=50, draws=150, diagnose=False, **QUIET)["posterior"]
    for name in ("sound", "timescale"):
        assert np.all(
            abs(draws[name].mean(("chain", "draw")) - found.params[name]) < 1.5 * draws[name].std(("chain", "draw"))
        )
    hidden = data | {"response": np.where(np.arange(NEURONS) % 4, response, np.nan)}
    assert np.isfinite(neuropyro.predict(found, hidden, draws=2)["rate"]).all()


@pytest.mark.long
def test_chains_agree_with_each_other_and_with_the_fit(fit):
    posterior = neuropyro.sample(MODEL, fit.data, warmup=100, draws=700, **QUIET)  # which warns if they do not mix
    mean, sd = (own(("chain", "draw")) for own in (posterior["posterior"].mean, posterior["posterior"].std))
    for name in ("loading", "timescale", "intercept"):
        assert np.all(abs(mean[name] - fit.params[name]) < sd[name])
    for name in ("timescale", "intercept"):
        np.testing.assert_allclose(fit.stderr()[name], sd[name], rtol=0.3)


@pytest.mark.long
def test_compare_gives_credit_for_the_latents():
    models = {"two": MODEL, "one": LatentDynamics(1, dt=DT), "none": GLM(dt=DT)}
    with pytest.warns(NeuropyroWarning):  # so short a run has few effective draws
        table = neuropyro.compare(
            models, {"response": population()[0]}, folds=2, chains=1, warmup=20, draws=40, **QUIET
        )
    assert list(table.index) == ["two", "one", "none"]


def test_draws_are_aligned_only_by_symmetries_of_the_priors():
    rng = np.random.default_rng(0)
    loading, latent = rng.normal(size=(6, 2)) + 1, rng.normal(size=(5, 2))
    turns = np.array([np.eye(2), [[0, -1], [1, 0]], [[-1, 0], [0, 1]]])
    draws = {"loading": loading @ turns, "latent": latent @ turns, "timescale": TIMESCALES[::-1] @ abs(turns)}
    found = aligned(draws, dist.Normal(), dist.LogNormal(), "latent")
    for name, expected in {"loading": loading[:, ::-1], "latent": latent[:, ::-1], "timescale": TIMESCALES}.items():
        np.testing.assert_allclose(found[name], np.broadcast_to(expected, found[name].shape))
    assert aligned(draws, dist.Normal(0.5), dist.LogNormal(), "latent") is draws
    kept = aligned(draws, dist.Normal(), dist.LogNormal(np.array([0.0, 1.0])), "latent")
    np.testing.assert_array_equal(kept["timescale"], draws["timescale"])


@pytest.mark.slow
def test_a_fit_is_plotted_reported_and_saved(fit, tmp_path):
    titles = [axes.get_title() for axes in neuropyro.plot(fit).axes if axes.get_title()]
    assert titles == ["Latents, 95% bands", "Loadings", "Timescales"]
    assert "The fit converged." in neuropyro.report(fit, tmp_path / "report.html").read_text("utf-8")
    neuropyro.save(fit, tmp_path / "fit.nc")
    assert neuropyro.score(neuropyro.load(tmp_path / "fit.nc"), fit.data) == pytest.approx(
        neuropyro.score(fit, fit.data)
    )


def test_version_1_results_open_whole():
    folder = Path(__file__).parents[1] / "toolkit" / "saved"
    found, posterior = (neuropyro.load(folder / f"{kind}-latent-v1.nc") for kind in ("fit", "posterior"))
    assert found.model.n_latents == 2
    assert found.latents["latent"].shape == (60, 2)
    assert posterior["posterior"]["loading"].dims == ("chain", "draw", "neuron", "factor")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LatentDynamics(0), "n_latents must be"),
        (lambda: LatentDynamics(terms={"latent": Linear()}), "cannot be named 'latent'"),
        (lambda: neuropyro.fit(MODEL, {"response": np.ones(9)}), r"pass response\[:, None\]"),
        (lambda: neuropyro.fit(LatentDynamics(2, timescale=-1.0), {"response": np.ones((9, 3))}), "timescale must be"),
        (
            lambda: neuropyro.fit(LatentDynamics(2, loading=np.ones((4, 2))), {"response": np.ones((9, 3))}),
            "loading has",
        ),
        (
            lambda: neuropyro.fit(LatentDynamics(loading=dist.Laplace()), {"response": np.ones((9, 3))}),
            "Give n_latents",
        ),
        (lambda: neuropyro.simulate(LatentDynamics(), {"response": np.ones((9, 3))}), "Give n_latents"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
