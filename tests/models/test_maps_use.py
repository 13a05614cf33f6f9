"""Maps through the verbs: learning, symmetries, summaries, files and bad input."""

import dataclasses
import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special

import neuropyro
from experiments.maps import blur, coverage, error, noisy, one_pinwheel, pinwheel_map
from neuropyro import NeuropyroWarning
from neuropyro.data.preparation import prepare
from neuropyro.inference import Program
from neuropyro.inference.program.unconstrained import wrap
from neuropyro.models import CosinePotential, DistancePotential, GaussianField, LowRankPotential, VonMisesMap
from neuropyro.results.diagnostics import health, rhat_of_averages
from neuropyro.workflow import sampling
from tests.helpers import QUIET, assert_mean

SHORT = {"chains": 2, "draws": 600, "warmup": 50} | QUIET
MODEL = VonMisesMap(CosinePotential(2.0), 3.0)
TRUTH = one_pinwheel(12)
ANGLES = noisy(TRUTH, 3.0, np.random.default_rng(0))
CELLS = {"angles": np.array([0.1, 3.0, -2.0]), "edges": [[0, 1], [1, 2], [0, 2]]}


@pytest.fixture(scope="module")
def posterior():
    return neuropyro.sample(MODEL, {"angles": ANGLES}, diagnose=False, **SHORT)


def test_the_map_is_better_than_its_data_and_its_pinwheel_is_found(posterior):
    found = neuropyro.phase_map(posterior)
    assert found["mean"].dims == ("row", "column")
    assert error(found["mean"].values, TRUTH) < 0.6 * error(ANGLES, TRUTH)
    first = neuropyro.pinwheels(posterior).iloc[0]
    assert np.hypot(first["row"] - 5.5, first["column"] - 5.5) < 1.5
    assert first["charge"] == 1
    assert first["probability"] > 0.8


def test_rotating_the_data_rotates_the_posterior(posterior):
    turned = neuropyro.sample(MODEL, {"angles": wrap(ANGLES + 2.5)}, diagnose=False, **SHORT)
    before, after = (each["posterior"]["phase"].values.reshape(2, 600, -1) for each in (posterior, turned))
    for site in range(0, 144, 13):
        for wave in (np.cos, np.sin):
            assert_mean(wave(after[..., site] - 2.5) - wave(before[..., site]), 0.0)


def test_halving_the_angles_and_the_period_halves_every_draw_and_summary(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "neuropyro.workflow.sampling.derived_seed", lambda *_: 0
    )  # so that the two share their random numbers
    posterior = neuropyro.sample(MODEL, {"angles": ANGLES}, diagnose=False, **SHORT)
    halved = neuropyro.sample(dataclasses.replace(MODEL, period=np.pi), {"angles": ANGLES / 2}, diagnose=False, **SHORT)
    np.testing.assert_allclose(2 * halved["posterior"]["phase"], posterior["posterior"]["phase"], atol=1e-9)
    neuropyro.save(halved, tmp_path / "map.nc")
    halved = neuropyro.load(tmp_path / "map.nc")
    np.testing.assert_allclose(2 * neuropyro.phase_map(halved).to_array(), neuropyro.phase_map(posterior).to_array())
    figure = neuropyro.plot(halved)
    assert [axes.get_title() for axes in figure.axes][:2] == ["Observed orientation", "Posterior mean, with pinwheels"]
    plt.close(figure)


@pytest.mark.slow
def test_nuts_crosses_the_seam_of_an_orientation_and_its_summary_is_circular():
    data = {"angles": np.array([np.pi / 2, np.nan]), "edges": [[0, 1]]}
    found = neuropyro.sample(
        VonMisesMap(CosinePotential(1.0), 4.0, np.pi), data, kernel="nuts", diagnose=False, **SHORT
    )
    assert_mean(np.cos(2 * found["posterior"]["phase"].values[..., 0] - np.pi), 0.8635)
    row = neuropyro.summary(found).iloc[0]
    assert abs(abs(row["mean"]) - np.pi / 2) < 0.05
    assert row["sd"] < 0.35


def test_a_run_too_large_to_keep_has_the_same_running_means(posterior, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_BYTES", 1e5)
    monkeypatch.setattr(sampling, "_THINNED_BYTES", 0.95e5)
    with pytest.warns(NeuropyroWarning, match="one in 30 is kept"):
        few = neuropyro.sample(MODEL, {"angles": ANGLES}, diagnose=False, **SHORT)
    np.testing.assert_array_equal(few["posterior"]["phase"], posterior["posterior"]["phase"][:, 29::30])
    np.testing.assert_allclose(few["averages"]["phase_vector"], posterior["averages"]["phase_vector"], atol=1e-12)
    widths = [(found["upper"] - found["lower"]).mean() for found in map(neuropyro.phase_map, (few, posterior))]
    np.testing.assert_allclose(*widths, rtol=0.05)


def test_r_hat_from_running_means_tells_chains_that_disagree():
    agreeing = np.tile([[0.9], [0.0]], (4, 1, 1))
    apart = agreeing + np.array([0, 0, 0.2, 0.2])[:, None, None] * [[0], [1]]
    assert rhat_of_averages({"phase_vector": agreeing})["phase"] == 1
    assert rhat_of_averages({"phase_vector": apart})["phase"] > 1.03
    means = apart[:, 1]
    assert rhat_of_averages({"x": means, "x_square": means**2 + 0.19})["x"] == pytest.approx(
        np.sqrt(1 + 0.04 / 3 / 0.19)
    )


def test_lone_sites_masks_and_a_concentration_of_a_million_are_right():
    mask, concentration, angles = np.ones((12, 12), bool), np.full((12, 12), 3.0), ANGLES.copy()
    mask[1], mask[0, 1], concentration[5, 5], angles[8] = False, False, 1e6, np.nan
    model = dataclasses.replace(MODEL, concentration=concentration)
    found = neuropyro.sample(model, {"angles": angles, "mask": mask}, diagnose=False, **SHORT)
    phase, summary = found["posterior"]["phase"].values, neuropyro.phase_map(found)
    assert np.isfinite(phase).all()
    assert found["log_likelihood"]["angles"].shape[2] == mask.sum() - 12
    assert_mean(np.cos(phase[..., 0, 0] - angles[0, 0]), special.i1(3) / special.i0(3))  # it has no neighbour
    assert_mean(1e6 * wrap(phase[..., 5, 5] - angles[5, 5]) ** 2, 1.0)
    np.testing.assert_array_equal(np.isnan(summary["mean"]), ~mask)
    assert error(summary["mean"].values[8], TRUTH[8]) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "site", "value"),
    [
        (CosinePotential(), "potential_coupling", 1.2),
        (GaussianField(roughness=0.15, smoothness=1.5), "potential_length_scale", 3.0),
    ],
)
@pytest.mark.filterwarnings("ignore:phase was drawn by MCMC")
def test_fit_learns_the_smoothness_and_its_intervals_cover(prior, site, value, tmp_path):
    truth = {site: value, "concentration": 6.0}
    drawn = neuropyro.simulate(VonMisesMap(prior), {"angles": np.full((32, 32), np.nan)}, params=truth)
    neuropyro.save(neuropyro.fit(VonMisesMap(prior), {"angles": drawn["angles"]}, **QUIET), tmp_path / "fit.nc")
    fit = neuropyro.load(tmp_path / "fit.nc")
    assert fit.converged
    assert fit.stderr()[site] < 0.2 * value
    assert all(abs(fit.params[name] - truth[name]) < 3.5 * fit.stderr()[name] for name in truth)
    assert 0.85 < coverage(fit, drawn["phase"]) < 0.95


def assert_level_with_the_best_blur(truth, concentration):
    rng = np.random.default_rng(0)
    seen = np.where(rng.random(truth.shape) < 0.2, np.nan, noisy(truth, concentration, rng, np.pi))
    fit = neuropyro.fit(VonMisesMap(period=np.pi), {"angles": seen}, **QUIET)
    best = min(error(blur(seen, width, np.pi), truth, period=np.pi) for width in np.arange(0.4, 5, 0.1))
    assert error(fit.latents["phase"], truth, period=np.pi) < best
    assert abs(fit.params["concentration"] / concentration - 1) < 0.2
    return fit


@pytest.mark.slow
def test_the_default_beats_the_best_blur_on_a_real_map_and_its_intervals_cover_it(dataset):
    truth = np.load(dataset("orimap").files["dsmap_widefield.npz"])["orientation"][48:96, 104:152].astype(float)
    fit = assert_level_with_the_best_blur(truth, 4.0)
    assert 0.85 < coverage(fit, truth) < 0.95


@pytest.mark.long
def test_the_default_beats_the_best_blur_on_a_map_of_one_wavelength():
    fit = assert_level_with_the_best_blur(pinwheel_map(48, 12, np.random.default_rng(1)) / 2, 4.0)
    assert fit.params["potential_smoothness"] > 2.5


@pytest.mark.slow
def test_a_smooth_field_mixes_at_the_edge_of_its_map_beside_a_pinwheel():
    rows, columns = np.indices((40, 40)) / 5
    truth = np.angle(np.sin(rows) + 1j * np.sin(columns + rows / 3))
    data = {"angles": truth + np.random.default_rng(0).vonmises(0, 2.0, truth.shape)}
    model = VonMisesMap(GaussianField(14.0, 0.09, 1.1), 2.0)
    found = health(neuropyro.sample(model, data, draws=400, warmup=100, diagnose=False, **QUIET))
    assert found.ess > 250
    assert found.r_hat < 1.025


def test_the_default_potential_follows_the_sites():
    places = np.random.default_rng(0).random((1001, 2))
    for data, expected in (
        ({"angles": ANGLES}, GaussianField),
        ({"positions": places[:30], "mask": np.arange(30) > 2}, GaussianField),
        ({"positions": places}, DistancePotential),
        (CELLS, CosinePotential),
        ({"positions": places[:4], "edges": CELLS["edges"]}, CosinePotential),
        ({"angles": ANGLES[:1]}, CosinePotential),
    ):
        assert type(VonMisesMap().resolve(VonMisesMap().check(data)).potential) is expected


def test_the_program_has_a_prior_on_each_unset_field_until_a_number_fills_it():
    model, data = prepare(VonMisesMap(GaussianField(roughness=0.2)), {"angles": ANGLES})
    learnt = {"potential_length_scale": 1.0, "potential_smoothness": 2.0, "concentration": 3.0}
    assert Program.bind(model, data).names("latent") == (*learnt, "potential_white", "phase")
    assert list(model.learnt_first()) == list(learnt)
    assert Program.bind(model.fixed_at(learnt).resolve(data), data).names("latent") == ("potential_white", "phase")


def test_sample_learns_on_a_chain_what_the_exact_evidence_prefers():
    data = {
        "angles": noisy(np.cumsum(np.random.default_rng(0).vonmises(0, 3, (1, 200)), 1), 8.0, np.random.default_rng(1))
    }
    fit = neuropyro.fit(VonMisesMap(concentration=8.0), data, method="ml", **QUIET)
    exact = [
        neuropyro.smooth(
            VonMisesMap(CosinePotential(factor * fit.params["potential_coupling"]), 8.0), data
        ).log_evidence
        for factor in (0.88, 1.0, 1.12)
    ]
    assert np.argmax(exact) == 1
    assert np.isnan(fit.log_likelihood)
    found = neuropyro.sample(VonMisesMap(concentration=8.0), data, diagnose=False, **SHORT)["posterior"]
    assert (
        abs(json.loads(found.attrs["learnt_by_fit"])["potential_coupling"] / fit.params["potential_coupling"] - 1) < 0.1
    )


@pytest.mark.filterwarnings("ignore:Continuous inference poorly handles circular")
def test_an_unknown_normaliser_is_refused_or_announced():
    def numpyro_alone(model, data):
        MCMC(NUTS(model), num_warmup=1, num_samples=1).run(jax.random.key(0), **data)

    for verb in (neuropyro.sample, numpyro_alone):
        with pytest.raises(ValueError, match="normaliser of the potential is unknown"):
            verb(VonMisesMap(CosinePotential(dist.HalfNormal(3.0)), 2.0), CELLS)
    with pytest.raises(ValueError, match="unknown normaliser"):
        neuropyro.evidence(MODEL, CELLS)
    with pytest.raises(ValueError, match="has loops"):
        neuropyro.smooth(MODEL, CELLS)
    with pytest.warns(NeuropyroWarning, match="by MCMC"):
        neuropyro.simulate(MODEL, CELLS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [[0, 3]]}, r"edges\[0\] is \(0, 3\), which is out of range"),
        ({"edges": [[0, 1], [-1, 2]]}, r"edges\[1\].*out of range"),
        ({"edges": [[0, 1.5]]}, "whole numbers"),
        ({"edges": [[0, 1], [2, 2]]}, "joins site 2 to itself"),
        ({"edges": [[0, 1], [1, 2], [1, 0]]}, r"edges\[2\] is a repeated edge: edges\[0\]"),
        ({"edges": [0, 1, 2]}, r"shape \(E, 2\)"),
        ({"edges": None}, "need edges"),
        ({"angles": np.zeros((2, 2))}, "takes no edges"),
        ({"angles": [0, np.inf, 1]}, "infinite"),
        ({"positions": np.zeros((2, 2))}, "2 rows"),
        ({"positions": np.full((3, 2), np.nan)}, "finite"),
        ({"mask": [1, 0]}, "mask has shape"),
    ],
)
def test_bad_data_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        neuropyro.sample(MODEL, CELLS | change)


def test_bad_fields_are_refused():
    with pytest.raises(ValueError, match="concentration must be zero or more"):
        VonMisesMap(concentration=[1.0, -1.0])
    with pytest.raises(TypeError, match="prior on maps"):
        VonMisesMap(2.0)
    for prior, message in (
        (GaussianField(), "positions"),
        (DistancePotential(), "positions"),
        (LowRankPotential(sampler="columns"), "lattice"),
    ):
        with pytest.raises(ValueError, match=message):
            neuropyro.fit(VonMisesMap(prior), CELLS)


def test_orientations_draw_a_warning_and_phases_do_not():
    for orientations in (ANGLES / 2, ANGLES / 2 % np.pi):
        with pytest.warns(NeuropyroWarning, match="look like orientations"):
            MODEL.check({"angles": orientations})
    for centre in (0.0, np.pi / 2):
        MODEL.check({"angles": np.random.default_rng(0).vonmises(centre, 12.0, (12, 12))})


def test_concentrations_from_trials_and_spikes_match_the_errors():
    rng = np.random.default_rng(0)
    tuning, stimuli = rng.normal(size=(3000, 2)) @ [1, 1j], rng.uniform(0, 2 * np.pi, 40)
    responses = 5 + (np.exp(-2j * stimuli[:, None]) * tuning).real + 4 * rng.normal(size=(40, 3000))
    responses[:5, :100], responses[:, 0] = np.nan, 1.0
    means = rng.uniform(-np.pi, np.pi, 3000)
    spikes = [rng.vonmises(mean, 1.0, count) for mean, count in zip(means, np.r_[0, rng.poisson(8, 2999)], strict=True)]
    for (angles, concentration), errors in (
        (found := neuropyro.preferred_angles(responses, stimuli), 2 * found.angles - np.angle(tuning)),
        (found := neuropyro.mean_phases(spikes), found.angles - means),
    ):
        assert np.isnan(angles[0])
        assert concentration[0] == 0
        for group in np.array_split(np.argsort(concentration)[10:], 3):
            expected = np.mean(special.i1e(concentration[group]) / special.i0e(concentration[group]))
            assert abs(np.cos(errors[group]).mean() - expected) < 0.07
    with pytest.raises(ValueError, match="degrees"):
        neuropyro.preferred_angles(responses, np.degrees(stimuli))
