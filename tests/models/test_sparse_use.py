"""The sparse priors in a user's hands: their own programs, files, figures and mistakes."""

import dataclasses

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import neuropyro
from neuropyro import models
from neuropyro.inference import Quadratic
from neuropyro.models import BayesianLasso, Horseshoe, Model, SparseRegression, SpikeAndSlab, observe, site
from tests.helpers import QUIET, assert_mean


def wide(seed=0, n=40, p=60):
    rng, truth = np.random.default_rng(seed), np.r_[3.0, -2.0, np.zeros(p - 2)]
    design = rng.normal(size=(n, p))
    design[:, -1], design[:, -2], design[:, -3] = 0.0, 1.0, design[:, -4]
    return {"design": design, "response": 5 + design @ truth + 0.5 * rng.normal(size=n)}, truth


@pytest.mark.long
def test_the_default_model_is_free_of_units_and_compiles_once(compilations):
    data, truth = wide()
    data["response"][3] = np.nan
    first = neuropyro.sample(SparseRegression(), data, **QUIET)
    np.testing.assert_allclose(first["posterior"]["weights"].mean(("chain", "draw"))[:-2], truth[:-2], atol=0.3)
    assert first["log_likelihood"]["response"].shape == (4, 1000, 39)
    with compilations() as compiled:
        second = neuropyro.sample(SparseRegression(), data | {"response": 1e-6 * data["response"] + 1}, seed=1, **QUIET)
    assert not compiled
    for name, index in (("noise", ...), ("weights", (..., 0))):
        assert_mean(1e6 * second["posterior"][name][index] - first["posterior"][name][index], 0.0)
    assert [axes.get_title() for axes in neuropyro.plot(first).axes] == ["Weights, with 90% intervals", "Fit"]


@pytest.mark.long
def test_a_fit_is_drawn_saved_and_sampled_from(tmp_path):
    data, truth = wide()
    fit = neuropyro.fit(SparseRegression(SpikeAndSlab(scale=2.0)), data, **QUIET)
    assert set(fit.params) == {"weights_inclusion", "noise", "intercept"}
    np.testing.assert_array_equal(fit.latents["weights_included"] > 0.9, truth != 0)
    assert 0.03 < fit.stderr()["noise"] < 0.12  # about 0.5 / √(2n)
    neuropyro.save(fit, tmp_path / "fit.nc")
    loaded = neuropyro.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    assert [axes.get_title() for axes in neuropyro.plot(loaded).axes] == ["Weights", "Inclusion", "Fit"]
    posterior = neuropyro.sample(loaded.model, data, init=loaded.params, **QUIET)["posterior"]
    assert abs(posterior["noise"].mean() - fit.params["noise"]) < fit.stderr()["noise"]


@pytest.mark.parametrize(
    ("prior", "law"),
    [(SpikeAndSlab(0.3, 0.5, "lognormal"), stats.lognorm(0.5)), (BayesianLasso(0.5, signs=1), stats.expon(scale=0.5))],
)
@pytest.mark.slow
def test_a_prior_works_in_a_users_program_with_another_likelihood(prior, law):
    def firing(counts):
        numpyro.sample("counts", dist.Poisson(1 + site("gain", prior, (2,)).sum()), obs=counts)

    grid, spike = np.r_[0.0, law.ppf((np.arange(800) + 0.5) / 800)], 0.7 * isinstance(prior, SpikeAndSlab)
    masses, total = np.r_[spike, np.full(800, (1 - spike) / 800)], np.add.outer(grid, grid)
    shares = np.outer(masses, masses) * stats.poisson.pmf(4, 1 + total)
    posterior = neuropyro.sample(firing, {"counts": np.array(4)}, diagnose=False, **QUIET)["posterior"]
    assert_mean(posterior["gain"].values.sum(axis=2), np.sum(shares * total) / shares.sum(), 2e-3)


class NormalMeans(Model):
    means: object

    def __call__(self, values):
        observe("values", dist.Normal(site("means", self.means, values.shape), 0.5), values)

    def blocks(self, data, beta):
        form = Quadratic.of_rows(np.eye(len(data["values"])) / 0.5, data["values"] / 0.5).power(beta)
        return models.weight_blocks("means", self.means, data["values"].shape, lambda values: form)


def means_alone(values):
    numpyro.sample(
        "values", dist.Normal(site("means", SpikeAndSlab(dist.Uniform(), 2.0), values.shape), 0.5), obs=values
    )


@pytest.mark.parametrize("model", [NormalMeans(SpikeAndSlab(dist.Uniform(), 2.0)), means_alone], ids=["block", "plain"])
@pytest.mark.long
def test_a_users_program_is_fitted_by_monte_carlo_em(model):
    values, grid = np.array([2.0, -1.5, 0.9, 0.1, -0.2, 0.3, 0.0, -0.4]), np.linspace(0.01, 0.99, 99)[:, None]
    slab, spike = grid * stats.norm.pdf(values, scale=np.hypot(2, 0.5)), (1 - grid) * stats.norm.pdf(values, scale=0.5)
    evidence = np.log(slab + spike).sum(axis=1)
    fit = neuropyro.fit(model, {"values": values}, **QUIET)
    best = np.argmin(np.abs(grid - fit.params["means_inclusion"]))
    assert evidence[best] > evidence.max() - 0.05
    np.testing.assert_allclose(fit.latents["means_included"], special.expit(np.log(slab / spike))[best], atol=0.08)


def test_priors_print_and_are_swapped_by_name():
    model = SparseRegression(SpikeAndSlab(0.1, slab="positive"))
    assert "weights ~ SpikeAndSlab(inclusion = 0.1, scale ~ LogNormal" in repr(model)
    swapped = dataclasses.replace(model.weights, scale=dist.HalfNormal(2.0))
    assert repr(swapped) == "SpikeAndSlab(inclusion = 0.1, scale ~ HalfNormal(scale=2), slab='positive')"
    with pytest.raises(TypeError, match=r"no field 'scales'.*scale, slab_scale, signs"):
        Horseshoe(scales=1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Horseshoe(-1.0), "scale must be positive"),
        (lambda: Horseshoe(dist.Normal()), "scale must be positive.*allows other values"),
        (lambda: Horseshoe(Horseshoe()), "scale must be a number or a NumPyro distribution"),
        (lambda: SpikeAndSlab(1.5), "inclusion must be between 0 and 1"),
        (lambda: SpikeAndSlab(slab="gamma"), "slab must be one of"),
        (lambda: SpikeAndSlab(signs=[1, -1]), "signs needs a slab of one sign"),
        (lambda: SpikeAndSlab(location=1.0), "location belongs to"),
        (lambda: BayesianLasso(signs=[1, 0]), "signs must be fixed at 1"),
        (lambda: SparseRegression(noise=Horseshoe()), "Horseshoe is a prior for weights"),
        (lambda: models.BetaBinomialChain(3, a=Horseshoe()), "Horseshoe is a prior for weights"),
        (lambda: neuropyro.fit(models.MixtureSorter(2, center=Horseshoe()), {"features": np.eye(3)}), "for weights"),
    ],
)
def test_bad_priors_are_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": np.ones(3)}, r"design must have shape \(points, predictors\)"),
        ({"design": [[1.0], [np.nan], [0.0]]}, r"design must be finite, but is not at \[1, 0\]"),
        ({"response": np.ones(4)}, r"response must have shape \(3,\)"),
        ({"response": [0.0, np.inf, 1.0]}, "response is infinite"),
        ({"design": np.ones((3, 3))}, r"scale has shape \(2,\), which does not fit weights"),
    ],
)
def test_bad_data_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        neuropyro.sample(
            SparseRegression(Horseshoe([1.0, 2.0])), {"design": np.ones((3, 2)), "response": np.ones(3)} | changes
        )
