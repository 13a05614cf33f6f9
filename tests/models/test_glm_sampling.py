"""The sampler of `GLM`: where the likelihood is far from normal, where it uses a subsample, and with jitter."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import neuropyro
from experiments import glm_sampling, measure
from neuropyro import contract
from neuropyro.inference.numerics.splitmix import quick_key
from neuropyro.models import GLM, Coupling, Filter, History, Horseshoe, JitteredGLM, Linear, Tuning
from neuropyro.models.glm.kernels import sampling
from tests.helpers import QUIET, assert_mean
from tests.models.test_glm import DT, FILTER, jittered
from tests.test_contract import CASES


def mixing(posterior, *names):
    assert "NUTS" not in posterior.attrs["kernels"]
    return measure.mixing({name: posterior[name].values for name in names})


@pytest.mark.usefixtures("x64")
def test_quick_keys_give_independent_uniform_streams():
    key = quick_key(jax.random.key(0))
    keys = [*jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
    streams = np.array([jax.random.uniform(each, (10_000,)) for each in keys])
    assert stats.kstest(streams.ravel(), "uniform").pvalue > 1e-3
    lagged = np.corrcoef(np.vstack([streams[:, 1:], streams[:, :-1]]))
    assert np.abs(lagged - np.eye(8)).max() < 4.5 / np.sqrt(10_000)


@pytest.mark.slow
def test_a_refractory_weight_matches_quadrature_on_a_long_recording():
    spikes = glm_sampling.simulated(20_000)["response"]
    model = GLM({"history": History(1, prior=dist.Normal(0.0, 20.0))}, dt=0.001, intercept=dist.Normal(3.0, 1.0))
    posterior = neuropyro.sample(model, {"response": spikes}, chains=2, draws=500, warmup=20, **QUIET)["posterior"]
    intercept, weight, count = np.linspace(2.5, 4, 300)[:, None], np.linspace(-120, 5, 3000), spikes[:-1].sum()
    expected = 0.001 * np.exp(intercept) * (len(spikes) - count + count * np.exp(weight))
    shares = special.softmax(spikes.sum() * intercept - expected - (intercept - 3) ** 2 / 2 - weight**2 / 800)
    for name, grid in (("intercept", intercept), ("history", weight)):
        mean, draws = np.sum(shares * grid), posterior[name].values.reshape(2, -1)
        for power in (1, 2):
            assert_mean((draws - mean) ** power, np.sum(shares * (grid - mean) ** power))
    assert mixing(posterior, "intercept", "history")["ess"] > 400


@pytest.mark.long
@pytest.mark.parametrize("name", ["glm-bernoulli", "glm-horseshoe"])
def test_the_worst_of_subsamples_keeps_the_posterior(name, monkeypatch):
    monkeypatch.setattr(sampling, "subsample_size", lambda *sizes: 2)
    jax.clear_caches()
    assert contract.check_blocks(*CASES[name], draws=20_000).startswith("The blocks")
    jax.clear_caches()


@pytest.mark.long
def test_scales_that_walk_under_cavities_keep_the_posterior(monkeypatch):
    monkeypatch.setattr(sampling, "_MANY", 0)
    jax.clear_caches()
    assert contract.check_blocks(*CASES["glm-bernoulli"], draws=20_000).startswith("The blocks")
    jax.clear_caches()


@pytest.mark.long
def test_a_smooth_filter_and_refractory_history_mix_with_their_scales():
    posterior = neuropyro.sample(glm_sampling.MODEL, glm_sampling.simulated(100_000), chains=2, warmup=50, **QUIET)
    assert mixing(posterior["posterior"], "sound", "sound_scale", "history", "history_scale")["ess"] > 600


@pytest.mark.long
def test_a_horseshoe_on_many_weights_mixes():
    rng, truth = np.random.default_rng(0), 0.4 * (np.arange(384) % 50 == 0)
    data = {"x": rng.normal(size=(3000, 384))}
    data["response"] = rng.poisson(0.3 * np.exp(data["x"] @ truth))
    model = GLM({"x": Linear(prior=Horseshoe())})
    posterior = neuropyro.sample(model, data, chains=2, draws=400, warmup=50, diagnose=False, **QUIET)["posterior"]
    assert np.abs(posterior["x"].mean(("chain", "draw")) - truth).max() < 0.12  # 4.5 standard errors
    assert mixing(posterior, "x")["ess"] > 80


@pytest.mark.long
def test_a_population_with_sharp_fields_and_coupling_mixes():
    rng = np.random.default_rng(0)
    angle = np.cumsum(rng.normal(0, 0.3, 4000)) % (2 * np.pi)
    data = {"angle": angle, "response": rng.poisson(np.exp(5 * (np.cos(angle[:, None] - np.arange(4)) - 1)))}
    model = GLM({"angle": Tuning(2 * np.pi, 32), "coupling": Coupling(5)})
    posterior = neuropyro.sample(model, data, chains=2, draws=400, warmup=50, diagnose=False, **QUIET)["posterior"]
    assert mixing(posterior, "intercept", "angle", "angle_scale", "angle_length", "coupling_scale")["ess"] > 80


@pytest.mark.slow
def test_jitter_is_recovered_with_terms():
    design, counts = jittered(0, 3.0)[0].values()
    data = {"sound": design[:, 0], "response": counts}
    fit = neuropyro.fit(GLM({"sound": Filter(len(FILTER))}, dt=DT, jitter=dist.HalfNormal(0.06)), data, **QUIET)
    errors, bands = fit.stderr(), neuropyro.filters(fit, "sound")
    assert abs(fit.params["jitter"] - 3 * DT) < min(4 * errors["jitter"], 0.15 * 3 * DT)
    assert np.all(np.abs(fit.params["sound"] - 1.5 * FILTER) < 4 * errors["sound"])
    np.testing.assert_allclose(bands["upper"] - bands["lower"], 2 * 1.96 * errors["sound"], rtol=0.12)
    assert neuropyro.score(fit, data) == pytest.approx(fit.log_likelihood)


@pytest.mark.long
def test_a_population_shares_its_jitter_and_pools_its_filters():
    rng = np.random.default_rng(0)
    sound, truth = rng.normal(size=4000), np.sin(np.arange(8) / 1.2) / 3 + 0.03 * rng.normal(size=(6, 8))
    spikes = rng.poisson(0.4 * np.exp([np.convolve(sound, own)[:4000] for own in truth]))
    times = [np.repeat(np.arange(4000), own) + rng.random(own.sum()) + rng.normal(0, 1.5, own.sum()) for own in spikes]
    data = {"sound": sound, "response": np.transpose([np.histogram(own, np.arange(4001))[0] for own in times])}
    fit = neuropyro.fit(GLM({"sound": Filter(8, pooled=True)}, dt=DT, jitter=dist.HalfNormal(3 * DT)), data, **QUIET)
    errors, bands = fit.stderr(), neuropyro.filters(fit, "sound")
    assert abs(fit.params["jitter"] - 1.5 * DT) < min(4 * errors["jitter"], 0.3 * DT)
    np.testing.assert_allclose(fit.params["sound_mean"], truth.mean(axis=0), atol=0.1)
    assert np.mean((bands["lower"] < truth) & (truth < bands["upper"])) > 0.8


@pytest.mark.long
def test_the_default_prior_gives_one_jitter_by_either_algorithm():
    data = jittered(0, 3.0)[0]
    fit = neuropyro.fit(JitteredGLM(DT, algorithm="em"), data, **QUIET)
    assert fit.params["jitter"] == neuropyro.fit(JitteredGLM(DT), data, **QUIET).params["jitter"]


@pytest.mark.parametrize(
    "fields", [{"dt": None}, {"family": "bernoulli"}, {"terms": {"history": History(3)}}], ids=lambda each: str(*each)
)
def test_jitter_is_refused_where_its_likelihood_would_be_wrong(fields):
    with pytest.raises(ValueError, match="jitter needs family='poisson', a dt, and no History"):
        GLM(**{"dt": DT, "jitter": 0.01} | fields)


@pytest.mark.long
def test_a_local_field_is_sampled_beside_a_prior_that_goes_to_nuts():
    rng, field = np.random.default_rng(0), np.zeros((2, 5, 5))
    field[0, 1:3, 3] = 0.5
    data = {"movie": rng.normal(size=(1000, 5, 5)), "speed": rng.normal(size=1000)}
    data["response"] = rng.poisson(np.exp(np.tensordot(data["movie"], field[0]) + 0.3 * data["speed"]))
    model = GLM({"movie": Filter(2), "speed": Linear(prior=dist.Exponential(1.0))})
    posterior = neuropyro.sample(model, data, chains=2, draws=200, warmup=100, diagnose=False, **QUIET)["posterior"]
    assert '"speed": "NUTS"' in posterior.attrs["kernels"]
    mean, sd = posterior.mean(("chain", "draw")), posterior.std(("chain", "draw"))
    assert np.all(np.abs(mean["movie"] - field) < 4.5 * sd["movie"])
    assert abs(mean["speed"] - 0.3) < 4.5 * sd["speed"]
    assert measure.mixing({name: posterior[name].values for name in ("movie", "movie_centre", "speed")})["ess"] > 40
