"""Data are padded to size classes, so a new length compiles nothing, and no result shows it."""

import dataclasses
import pickle
import weakref
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import neuropyro
from neuropyro import contract, models
from neuropyro.data.preparation import bind, prepare
from neuropyro.inference.numerics.runtime import compiled
from neuropyro.inference.program.padding import size_class
from neuropyro.models.core.padding import padded
from neuropyro.results import log_likelihood
from neuropyro.workflow import sampling

LENGTH, OTHER = 110, 123  # of one class
QUIET = {"progress": False}
SHORT = {"chains": 1, "draws": 20, "warmup": 20, "diagnose": False, **QUIET}


def with_gap(values):
    """Missing rows inside and at the end are the user's, and stay."""
    values = np.array(values, float)
    values[[5, -1]] = np.nan
    return values


def term_data(n):
    sound = np.random.default_rng(0).normal(size=n)
    response = np.random.default_rng(1).poisson(np.exp(np.sin(np.arange(n))))
    return {"sound": sound, "side": np.arange(n) % 3, "trial": np.arange(n) // 30, "response": with_gap(response)}


def design_data(n, name="counts"):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(n, 2)) + np.array([0, 2000])  # a row of zeros would have a vast rate
    return {"design": design, name: with_gap(rng.poisson(np.exp((design - [0, 2000]) @ [0.4, -0.5])))}


def events(n):
    return {"features": with_gap(8 * np.eye(2)[np.arange(n) % 2] + np.random.default_rng(0).normal(size=(n, 2)))}


def steps(n, name="counts", shape=()):
    return {name: with_gap(np.random.default_rng(0).integers(0, 3, (n, *shape)))}


def driven(n):
    """Five neurons that share an input, which steps up and down."""
    drive = np.sign(np.sin(np.arange(n) / 6))[:, None] * np.linspace(0.5, 1.0, 5)
    return {"response": with_gap(np.random.default_rng(0).poisson(3 * np.exp(drive))), "trial": np.arange(n) // 50}


TERMS = {"sound": models.Filter(4), "side": models.Linear((0, 1, 2)), "history": models.History(3)}
CASES = {
    "glm": (models.GLM(TERMS, dt=0.1), term_data),
    "poisson": (models.PoissonGLM(dt=0.1), design_data),
    "regression": (models.SparseRegression(dist.Normal(0.0, 1.0)), lambda n: design_data(n, "response")),
    "population": (models.HierarchicalGLM(dt=0.1), lambda n: {"design": np.sin(np.c_[:n])} | steps(n, shape=(3,))),
    "words": (models.PairwiseMaxEnt(), lambda n: {"words": steps(n, shape=(3,))["counts"] % 2}),
    "switching": (models.SwitchingGLM(), driven),
    "latent": (models.LatentDynamics(), driven),
    "mixture": (models.MixtureSorter(2, "normal", "diagonal"), events),
    "beta": (models.BetaBinomialChain(4, jump=0.1), lambda n: steps(n, "successes") | {"trials": 2}),
    "gamma": (models.GammaPoissonChain(6, 5.0, 1.0, 2.0), steps),  # whose truncation loses weight at every step
    "dirichlet": (models.DirichletChain(2), lambda n: steps(n, shape=(3,))),
    "angle": (models.VonMisesChain(4, 2.0, 3.0, 0.2), lambda n: steps(n, "angles")),
    "learnt": (models.GammaPoissonChain(30, coupling=5.0), steps),
}


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def long(*names):
    return [pytest.param(name, marks=pytest.mark.long) for name in names]


@pytest.fixture
def without_padding(monkeypatch):
    """Call a function with the padding of a model's class turned off."""

    def call(model, function):
        with monkeypatch.context() as patch:
            patch.setattr(type(model), "padded_observation", lambda self, data: None)
            return function()

    return call


def assert_same(found, expected, tolerance=1e-9):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for first, second in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(first, second, rtol=tolerance, atol=tolerance, strict=True)


def test_size_classes_are_few_and_waste_less_as_data_grow():
    lengths = np.unique(np.geomspace(1, 1e8, 20_000).astype(int))
    sizes = np.array([size_class(int(length)) for length in lengths])
    assert np.all(sizes >= lengths)
    for least, waste in ((16, 1 / 2), (512, 1 / 4), (2**15, 1 / 8), (2**18, 1 / 16)):
        assert np.max((sizes / lengths)[lengths >= least]) <= 1 + waste
    assert len({size_class(length) for length in range(2000, 6000)}) == 7
    near = [size_class(round(length * 1.005)) == size for length, size in zip(lengths.tolist(), sizes, strict=True)]
    assert np.mean(np.array(near)[lengths > 2**18]) > 0.85


def test_only_what_declares_it_is_padded():
    class Centred(models.Linear):
        def features(self, x):
            return x - jnp.mean(x)

    class Heir(models.PoissonGLM):
        pass

    def function(counts):
        numpyro.sample("counts", dist.Poisson(1.0), obs=counts)

    for model, data in [
        (function, steps(LENGTH)),
        (Heir(dt=0.1), design_data(LENGTH)),
        (models.GLM({"sound": Centred()}), term_data(LENGTH)),
        (models.GLM(dt=0.1, jitter=0.1), term_data(LENGTH)),
        (models.VonMisesChain(4, 2.0, np.ones(LENGTH)), steps(LENGTH, "angles")),
    ]:
        model, data = prepare(model, data)
        assert padded(model, data)[1] is data


@pytest.mark.slow
def test_the_contract_refuses_a_model_whose_density_counts_the_padding():
    class Careless(models.Paddable):
        dims: ClassVar = {"gain": ("time",), "counts": ("time",)}

        def __call__(self, counts):
            gain = models.site("gain", dist.Exponential(1.0), np.shape(counts))
            models.observe("counts", dist.Poisson(gain), counts)

        def padded_observation(self, data):
            return "counts"

    with pytest.raises(contract.ContractError, match="With its data padded, the log density is"):
        contract.check_program(Careless(), steps(8))


def test_padding_holds_one_copy_of_the_data_at_a_time(x64):
    design = padded(*prepare(CASES["poisson"][0], design_data(50_000)))[1]["design"]
    placed = jax.device_put(design, jax.devices("cpu")[0])
    assert placed.unsafe_buffer_pointer() == design.ctypes.data
    copy = weakref.ref(design.base)
    del design, placed
    padded(*prepare(CASES["poisson"][0], design_data(LENGTH)))
    assert copy() is None


@compiled()
def log_density(program, values):
    return program.log_density(values)


@pytest.mark.filterwarnings("ignore:At rank 6")
@pytest.mark.parametrize("name", ["gamma", *slow("angle"), *long("beta", "dirichlet")])
def test_a_chain_is_smoothed_as_if_it_were_not_padded(name, without_padding, compilations):
    model, make = CASES[name]

    def smoothed(n):
        found = neuropyro.smooth(model, make(n))
        return found.log_evidence, found.mean, found.sd, found.pdf([0.3, 0.6]), found.data, found.model

    assert_same(smoothed(LENGTH), without_padding(model, lambda: smoothed(LENGTH)))
    with compilations() as names:
        assert len(smoothed(OTHER)[1]) == OTHER
    assert names == []


def test_the_bound_on_a_truncation_counts_no_padding(without_padding):
    model, data = CASES["gamma"][0], steps(LENGTH)
    assert_same(model.truncation_error(data), without_padding(model, lambda: model.truncation_error(data)))


@pytest.mark.parametrize(
    "name",
    ["poisson", *slow("mixture"), *long("glm", "regression", "population", "words", "switching", "latent", "learnt")],
)
def test_a_fit_is_that_of_the_data_alone(name, without_padding, compilations):
    model, make = CASES[name]

    def fitted(n):
        found = neuropyro.fit(model, make(n), **QUIET)
        parts = {field.name: getattr(found, field.name) for field in dataclasses.fields(found)}
        return [parts[part] for part in ("model", "data", "params", "latents", "log_likelihood")], found.objective[-1]

    assert_same(fitted(LENGTH), without_padding(model, lambda: fitted(LENGTH)), 1e-6)
    with compilations() as names:
        fitted(OTHER)
    assert names == []


@pytest.mark.parametrize("name", [*slow("poisson"), *long("glm", "switching")])
def test_so_are_its_predictions_scores_and_errors(name, without_padding, compilations):
    model, make = CASES[name]

    def used(fit):
        fit, data = dataclasses.replace(fit), make(max(map(len, fit.data.values())) + 2)  # with no errors kept
        predicted = {key: array.values for key, array in neuropyro.predict(fit, data).items()}
        if name == "switching":  # a path's last state is drawn from the last random number, so only the mean is exact
            predicted = predicted["mean" if "mean" in predicted else "rate"]
        return predicted, neuropyro.score(fit, data), dict(fit.stderr())

    fit = neuropyro.fit(model, make(LENGTH), **QUIET)
    assert_same(used(fit), without_padding(model, lambda: used(fit)), 1e-5)
    with compilations() as names:
        used(neuropyro.fit(model, make(OTHER), **QUIET))
    assert names == []


@pytest.mark.filterwarnings("ignore:At rank 6")
@pytest.mark.parametrize(
    "name", [*slow("mixture", "gamma"), *long("glm", "poisson", "regression", "beta", "dirichlet", "angle", "learnt")]
)
def test_a_posterior_holds_the_densities_of_the_data_alone(name, compilations, x64):
    model, make = CASES[name]
    posterior = neuropyro.sample(model, make(LENGTH), **SHORT)
    with compilations() as names:
        neuropyro.sample(model, make(OTHER), **SHORT)
    assert names == []

    resolved, data = prepare(model, make(LENGTH))
    program = bind(resolved, data)
    last = {site: posterior["posterior"][site].values[0, -1] for site in program.names("latent")}
    assert {site: value.shape for site, value in last.items()} == {site: program.site(site).shape for site in last}
    np.testing.assert_allclose(posterior["sample_stats"]["lp"][0, -1], log_density(program, last), rtol=1e-9)
    (observed,) = program.names("observed")
    np.testing.assert_array_equal(posterior["observed_data"][observed], data[observed])
    terms = posterior["log_likelihood"][observed]
    np.testing.assert_array_equal(terms[terms.dims[2]], np.delete(np.arange(LENGTH), [5, -1]))

    unpadded = log_likelihood.Likelihood(program, (), {site: value[None, None] for site, value in last.items()})
    np.testing.assert_allclose(terms[0, -1], np.delete(unpadded.first[observed], [5, -1]), rtol=1e-9)


@pytest.mark.long
def test_a_start_a_checkpoint_and_a_log_likelihood_that_is_read_later_know_no_padding(monkeypatch, tmp_path):
    model, data = CASES["mixture"][0], events(LENGTH)
    init = neuropyro.fit(model, data, **QUIET).params | {"label": np.arange(LENGTH) % 2}
    with pytest.raises(ValueError, match=rf"shape \(3,\), but the site has \({LENGTH},\)"):
        neuropyro.sample(model, data, init={"label": [0, 1, 0]})
    held = neuropyro.sample(model, data, init=init, **SHORT)
    monkeypatch.setattr(sampling, "MOST_HELD_BYTES", 0)
    for _ in range(2):
        later = neuropyro.sample(model, data, init=init, checkpoint=tmp_path / "run.npz", **SHORT)
        later = pickle.loads(pickle.dumps(later))
        np.testing.assert_array_equal(later["posterior"]["label"], held["posterior"]["label"])
        np.testing.assert_allclose(later["log_likelihood"]["features"], held["log_likelihood"]["features"], rtol=1e-9)
