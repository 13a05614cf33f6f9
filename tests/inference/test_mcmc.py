"""The MCMC driver on plain NumPyro functions."""

import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import neuropyro
from neuropyro import NeuropyroWarning
from neuropyro.inference import Sweep
from neuropyro.models import MixtureSorter
from tests.helpers import QUIET, assert_mean, blobs

SHORT = {"draws": 500, "warmup": 300, "diagnose": False, "progress": False}
SETTINGS = {"prior_sd": 1.0}


def location(y):
    mean = numpyro.sample("mean", dist.Normal(0, SETTINGS["prior_sd"]))
    numpyro.deterministic("double", 2 * mean)
    with numpyro.plate("trial", len(y)):
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


Y = {"y": np.array([1.0, 2.0, 3.0])}


def kernels(posterior):
    return json.loads(posterior["posterior"].attrs["kernels"])


def test_conjugate_posterior_with_named_axes():
    result = neuropyro.sample(location, Y, **SHORT)
    mean = result["posterior"]["mean"].values
    assert_mean(mean, 1.5)
    assert_mean((mean - 1.5) ** 2, 0.25)
    np.testing.assert_allclose(result["posterior"]["double"], 2 * mean)
    assert result["log_likelihood"]["y"].dims == ("chain", "draw", "trial")
    assert mean.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_missing_observations_are_dropped():
    result = neuropyro.sample(location, {"y": np.array([1.0, np.nan, 3.0])}, **SHORT)
    assert_mean(result["posterior"]["mean"], 4 / 3)
    assert result["log_likelihood"]["y"]["trial"].values.tolist() == [0, 2]
    assert np.isnan(result["observed_data"]["y"][1])


def test_draws_depend_on_the_seed_alone(capsys):
    """Situation 27."""
    jnp.ones(2).sum()
    quiet = neuropyro.sample(location, Y, **SHORT)["posterior"]["mean"].values
    assert not capsys.readouterr().err
    shown = neuropyro.sample(location, Y, **SHORT | {"progress": True})["posterior"]["mean"].values
    assert "sampling" in capsys.readouterr().err
    np.testing.assert_array_equal(quiet, shown)
    assert len({chain.tobytes() for chain in quiet}) == 4
    assert not np.array_equal(quiet, neuropyro.sample(location, Y, seed=1, **SHORT)["posterior"]["mean"])
    thinned = neuropyro.sample(location, Y, **SHORT | {"draws": 100, "thin": 5})["posterior"]["mean"]
    np.testing.assert_array_equal(thinned, quiet[:, 4::5])


def test_threads_get_the_draws_they_would_get_alone():
    def run(shift):
        return neuropyro.sample(location, {"y": Y["y"] + shift}, **SHORT)["posterior"]["mean"].values

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(run, range(3)))
    np.testing.assert_array_equal(together, [run(shift) for shift in range(3)])


def test_new_data_compile_nothing_but_a_changed_global_is_seen(compilations, monkeypatch):
    neuropyro.sample(location, Y, **SHORT)
    with compilations() as compiled:
        assert_mean(neuropyro.sample(location, {"y": -Y["y"]}, seed=5, **SHORT)["posterior"]["mean"], -1.5)
    assert compiled == []
    monkeypatch.setitem(SETTINGS, "prior_sd", 0.1)
    with compilations() as compiled:
        assert_mean(neuropyro.sample(location, Y, **SHORT)["posterior"]["mean"], 6 / 103)
    assert compiled


def test_labels_are_summed_out():
    """Situation 6."""

    def mixture(y):
        label = numpyro.sample("label", dist.Categorical(jnp.array([0.5, 0.5])))
        numpyro.sample("y", dist.Normal(jnp.array([-1.0, 1.0])[label], 1), obs=y)

    sorter = MixtureSorter(2, "normal", "identity", False, proportion=[0.5, 0.5], center=[[-1.0], [1.0]])
    for model, data in ((mixture, {"y": 1.0}), (sorter, {"features": [[1.0]]})):
        result = neuropyro.sample(model, data, **SHORT)
        np.testing.assert_allclose(result["log_likelihood"][next(iter(data))], -1.4852, atol=1e-4)
        assert_mean(result["posterior"]["label"].values.reshape(4, -1), 0.8808)
        np.testing.assert_allclose(neuropyro.fit(model, data, **QUIET).latents["label"][..., 1], 0.8808, atol=1e-4)


def test_coupled_indicators_are_not_summed_one_by_one():
    def spike_and_slab(y):
        with numpyro.plate("input", 2):
            included = numpyro.sample("included", dist.Bernoulli(0.5))
            slab = numpyro.sample("slab", dist.Normal())
        numpyro.sample("y", dist.Normal(jnp.sum(included * slab), 1), obs=y)

    result = neuropyro.sample(spike_and_slab, {"y": 3.0}, **SHORT | {"draws": 2000})
    assert kernels(result) == {"included": "single-site Gibbs", "slab": "NUTS"}
    assert_mean(result["posterior"]["included"].all("input"), 0.4458)
    assert_mean(result["posterior"]["included"][..., 0], 0.7037)
    with pytest.raises(ValueError, match="cannot sum out"):
        neuropyro.fit(spike_and_slab, {"y": 3.0}, **QUIET)


def test_function_that_reads_its_data_with_numpy_and_has_a_moving_support():
    def grouped(group, y):
        with numpyro.handlers.scope(prefix="level"):
            top = numpyro.sample("top", dist.Uniform(1, 2))
            below = numpyro.sample("below", dist.Uniform(0, top).expand([len(np.unique(group))]))
        numpyro.sample("y", dist.Normal(below[group], 1e3), obs=y)

    result = neuropyro.sample(grouped, {"group": [0, 1, 1], "y": [0.0, 0.0, 0.0]}, **SHORT)["posterior"]
    assert_mean(result["level.top"], 1.5)
    assert_mean(result["level.below"][..., 1], 0.75)


def test_doubtful_runs_warn_with_advice():
    def funnel():
        scale = numpyro.sample("log_scale", dist.Normal(0, 4))
        numpyro.sample("x", dist.Normal(0, jnp.exp(scale)).expand([5]))

    with pytest.warns(NeuropyroWarning) as caught:
        neuropyro.sample(funnel, draws=200, warmup=100, target_accept=0.5, **QUIET)
    text = " ".join(str(warning.message) for warning in caught)
    assert all(part in text for part in ("diverged", "target_accept", "R-hat", "ESS"))


def test_impossible_data_and_unusable_sites_are_named():
    def positive(y):
        numpyro.sample("y", dist.Exponential(numpyro.sample("rate", dist.Exponential())), obs=y)

    with pytest.raises(ValueError, match="'y' is not finite"):
        neuropyro.sample(positive, {"y": np.array([1.0, -1.0])}, **QUIET)
    with pytest.raises(ValueError, match="'count' is discrete"):
        neuropyro.sample(lambda: numpyro.sample("count", dist.Poisson(3.0)), **QUIET)
    with pytest.raises(ValueError, match=r"numpyro\.param"):
        neuropyro.fit(lambda: numpyro.param("weight", 1.0), **QUIET)


def test_sweep_runs_inside_numpyros_mcmc():
    features, _ = blobs(((-4.0,), (4.0,)), 100)
    model = MixtureSorter(2, "normal", "identity", False, center=dist.Normal(np.array([[-1.0], [1.0]]), 100.0))
    mcmc = MCMC(Sweep(model), num_warmup=50, num_samples=500, progress_bar=False, jit_model_args=True)
    mcmc.run(jax.random.key(0), features, init_params={"center": np.array([[-1.0], [1.0]])})
    assert_mean(mcmc.get_samples()["center"][None, :, 1, 0], features[1::2].mean())
