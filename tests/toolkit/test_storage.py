import dataclasses
from pathlib import Path

import h5netcdf
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import neuropyro
from neuropyro.models import MixtureSorter
from neuropyro.results.containers import arviz, to_groups
from neuropyro.results.model_json import model_from_json, model_to_json
from tests.helpers import QUIET

FIXTURES = Path(__file__).parent / "saved"


def scaled(y, n):
    scale = numpyro.sample("noise/scale", dist.HalfNormal(2.0))
    numpyro.sample("y", dist.Normal(0, scale).expand([n]), obs=y)


def again(result, tmp_path):
    neuropyro.save(result, tmp_path / "result.nc", overwrite=True)
    return neuropyro.load(tmp_path / "result.nc")


def test_version_1_sorting_opens_whole_and_survives_saving(tmp_path):
    sorting = neuropyro.load(FIXTURES / "sorting-v1.nc")
    assert (sorting.n_units, sorting.sign, sorting.dropped_channels) == (2, "negative", {2: "is constant"})
    assert sorting.quality["n_spikes"].tolist() == [np.sum(sorting.labels == unit) for unit in range(2)]
    copy = again(sorting, tmp_path)
    for name in ("times", "labels", "probabilities", "templates", "amplitudes", "features", "noise", "rate"):
        np.testing.assert_array_equal(getattr(copy, name), getattr(sorting, name))
    pd.testing.assert_frame_equal(copy.quality, sorting.quality)
    assert len(neuropyro.plot(copy).axes) > 4
    assert (copy.same_neuron, len(copy.close_pairs())) == (None, 0)


def test_version_1_sorting_by_templates_opens_with_its_doubts(tmp_path):
    sorting = neuropyro.load(FIXTURES / "sorting-templates-v1.nc")
    copy = again(sorting, tmp_path)
    assert (copy.same_neuron.shape, copy.second_share.shape) == ((2, 2), (2,))
    assert copy.quality["single_neuron"].min() > 0.9
    assert copy.draw_spikes(1).equals(sorting.draw_spikes(1))
    assert neuropyro.plot(copy.posterior).axes[0].get_title() == "Whitened templates"


def test_version_1_posterior_opens_whole_and_in_plain_arviz(tmp_path):
    posterior = neuropyro.load(FIXTURES / "posterior-v1.nc")
    groups = to_groups(posterior)
    assert set(groups) == {"posterior", "sample_stats", "log_likelihood", "observed_data"}
    for copy in (again(posterior, tmp_path), arviz().from_netcdf(tmp_path / "result.nc")):
        for name, group in to_groups(copy).items():
            xr.testing.assert_identical(group, groups[name])
        assert "KS" in neuropyro.plot(copy).axes[-1].get_title()


def test_version_1_fit_opens_whole_and_can_be_used(tmp_path):
    fit = again(neuropyro.load(FIXTURES / "fit-v1.nc"), tmp_path)
    assert fit.converged
    assert fit.search["size"].max() == fit.model.n_units == 2
    refit = neuropyro.fit(fit.model, fit.data, init=fit.params, max_iter=1, tol=0, **QUIET)
    np.testing.assert_allclose(refit.objective[0], fit.objective[-1])
    np.testing.assert_allclose(refit.latents["label"], fit.latents["label"], atol=1e-12)
    np.testing.assert_allclose(fit.stderr()["center"], 1 / np.sqrt(20), rtol=0.5)  # 20 events of sd 1 a unit


def test_version_1_comparison_and_calibration_open_whole(tmp_path):
    comparison = again(neuropyro.load(FIXTURES / "comparison-v1.nc"), tmp_path)
    assert comparison.index.tolist() == list(comparison.posteriors) == ["wide", "narrow"]
    np.testing.assert_allclose(comparison.pointwise.sum(), comparison["elpd"])
    assert neuropyro.sensitivity(comparison).loc[("narrow", "weights[0]"), "diagnosis"] == "prior-data conflict"
    calibration = again(neuropyro.load(FIXTURES / "calibration-v1.nc"), tmp_path)
    assert (calibration.ranks.shape, calibration.passed) == ((20, 2), True)


def test_a_plain_functions_results_survive_without_it(tmp_path):
    data = {"y": [1.0, -2.0, 0.5], "n": 3}
    fit = neuropyro.fit(scaled, data, **QUIET)
    copy = again(fit, tmp_path)
    assert (copy.model, copy.params, copy.stderr()) == (None, fit.params, fit.stderr())
    assert "converged" in neuropyro.plot(copy).axes[0].get_title()
    posterior = again(neuropyro.sample(scaled, data, draws=50, warmup=50, diagnose=False, **QUIET), tmp_path)
    assert posterior["sample_stats"]["diverging"].dtype == bool
    assert neuropyro.plot(posterior).axes[0].get_xlabel() == "noise.scale"


def test_a_sorting_with_no_events(tmp_path):
    with pytest.warns(neuropyro.NeuropyroWarning):
        sorting = neuropyro.sort(np.random.default_rng(0).normal(size=2000), rate=20_000, threshold=9)
    copy = again(sorting, tmp_path)
    assert (copy.posterior, copy.templates.shape, len(copy.spikes())) == (None, sorting.templates.shape, 0)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Laplace(0.5, np.array([1.0, 2.0])).to_event(1),
        dist.Normal(0.0, 3.0).expand([2]),
        dist.MultivariateNormal(np.zeros(2), precision_matrix=np.array([[2.0, 0.5], [0.5, 1.0]])),
        dist.TruncatedNormal(0.0, 2.0, low=-1.0),
        dist.StudentT(3.0, 1.0, 2.0),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_priors_are_saved_as_data(prior, x64):
    copy = model_from_json(model_to_json(MixtureSorter(2, center=prior))).center
    np.testing.assert_allclose(copy.log_prob(np.array([0.3, 1.2])), prior.log_prob(np.array([0.3, 1.2])), rtol=1e-6)


def test_a_prior_that_cannot_be_saved_is_never_ignored():
    class Mine(dist.Normal):
        pass

    model = model_from_json(model_to_json(MixtureSorter(2, center=Mine(0.0, 1.0))))
    assert "Mine(loc=0, scale=1)" in repr(model)
    with pytest.raises(ValueError, match="could not be saved"):
        neuropyro.simulate(model, {"features": np.zeros((4, 1))})
    assert dataclasses.replace(model, center=None).center is None


def test_nothing_is_lost(tmp_path, monkeypatch):
    result, path = neuropyro.load(FIXTURES / "fit-v1.nc"), tmp_path / "mine.nc"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        neuropyro.save(result, path)

    def fill_the_disk(self, target, **_):
        Path(target).write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        neuropyro.save(result, path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_truncated_and_newer_files_are_refused(tmp_path):
    path, content = tmp_path / "result.nc", (FIXTURES / "fit-v1.nc").read_bytes()
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(ValueError, match="truncated"):
        neuropyro.load(path)
    path.write_bytes(content)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ValueError, match="version 99"):
        neuropyro.load(path)
