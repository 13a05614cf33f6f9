import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import neuropyro
from experiments.simulations import sahani_mixture
from neuropyro import NeuropyroWarning
from neuropyro.inference.em.size_scores import SCORES, build_score
from neuropyro.models import MixtureSorter
from neuropyro.models.sorting.modality import Fitted, one_mode
from neuropyro.models.sorting.moves import MixtureComponents
from tests.helpers import QUIET, blobs

FEATURES, LABELS = blobs(df=5)
NORMAL = {"family": "normal", "outliers": False}


def fit(model, features=FEATURES, **options):
    return neuropyro.fit(model, {"features": features}, **QUIET, **options)


def agreement(result, labels=LABELS):
    return np.mean(result.latents["label"].argmax(axis=1) == labels)


def test_likelihood_and_labels_match_scipy_over_several_chunks():
    features = blobs(np.eye(12)[:2] * 8, 10_001, df=4)[0]
    features[[5, 10_000]] = np.nan
    result = fit(MixtureSorter(2, noise=True), features, relax=None, max_iter=3, tol=0)
    params, seen = result.params, ~np.isnan(features[:, 0])
    laws = [
        stats.multivariate_t(c, s, float(params["df"])) for c, s in zip(params["center"], params["cov"], strict=True)
    ]
    densities = [law.logpdf(features[seen]) for law in (*laws, stats.multivariate_normal(np.zeros(12)))]
    densities.append(np.full(seen.sum(), -np.log(np.ptp(result.model.bounds, axis=0)).sum()))
    outliers, noise = params["outlier_share"], params["noise_share"]
    weights = np.r_[(1 - outliers) * np.r_[(1 - noise) * params["proportion"], noise], outliers]
    joint = np.log(weights) + np.stack(densities, axis=1)
    np.testing.assert_allclose(result.log_likelihood, special.logsumexp(joint, axis=1).sum(), rtol=1e-11)
    np.testing.assert_allclose(result.latents["label"][seen, :2], special.softmax(joint, axis=1)[:, :2], atol=1e-10)
    np.testing.assert_allclose(result.latents["label"][5], np.r_[weights[:2], weights[2:].sum()])


@pytest.mark.parametrize(
    "options",
    [
        *({"score": score} for score in SCORES),
        {"selection": "elimination"},
        {"relax": "rem2"},
        {"relax": None},
    ],
    ids=str,
)
@pytest.mark.long
def test_number_of_units_is_chosen(options):
    result = fit(MixtureSorter(), **options)
    assert result.model.n_units == 3
    assert result.converged
    assert agreement(result) > 0.95


def test_one_cluster_is_not_split_and_a_small_far_one_is_found():
    features = blobs([[0.0, 0.0]], seed=1)[0]
    assert fit(MixtureSorter(), features).model.n_units == 1
    features[:12] += 40
    assert fit(MixtureSorter(), features).model.n_units == 2


@pytest.mark.parametrize(
    ("centers", "n_events"),
    [
        pytest.param([[-6, 0], [0, 5], [6, 0]], 21_000, marks=pytest.mark.slow),
        *(pytest.param([[-6, 0], [0, 5], [6, 0]], size, marks=pytest.mark.long) for size in (600, 6000, 200_000)),
        *(pytest.param(8 * np.eye(4), size, marks=pytest.mark.long) for size in (2000, 6000, 21_000, 200_000)),
    ],
)
def test_the_number_of_units_does_not_grow_with_the_events(centers, n_events):
    """Independent Student coordinates are no Student cluster, so the likelihood alone would split them."""
    means = np.resize(centers, (n_events, np.shape(centers)[1]))
    result = fit(MixtureSorter(), means + np.random.default_rng(0).standard_t(5, means.shape))
    assert result.model.n_units == len(centers)


@pytest.mark.parametrize(
    ("name", "is_one"),
    [("skewed", True), ("drifting", True), ("bent", True), ("two", False), ("tight in broad", False)],
)
def test_tiles_of_one_cluster_are_one_mode_and_two_clusters_are_not(name, is_one):
    rng, size = np.random.default_rng(0), 8000
    events, along, second = rng.normal(size=(size, 2)), rng.normal(size=(size, 1)), rng.random((size, 1)) < 0.4
    events = {
        "skewed": events + [3, 0] * rng.gamma(1.5, size=(size, 1)),
        "drifting": events + [12, 0] * rng.random((size, 1)),
        "bent": events + np.c_[4 * along, 2 * along**2],
        "two": events + [3.2, 0] * second,
        "tight in broad": np.where(second, 0.3 * events + [5, 0], 3 * events),
    }[name]
    peer = pytest.importorskip("sklearn.mixture").GaussianMixture(2, tol=1e-5, random_state=0).fit(events)
    fitted = Fitted(peer.weights_, peer.means_, peer.covariances_, None)
    assert one_mode(fitted, events, peer.predict_proba(events)) == [(0, 1)] * is_one


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 8, 12])
def test_overlapping_units_are_found_though_a_chance_clump_fits_as_well(seed):
    rng = np.random.default_rng(seed)
    labels, features = (
        values[:2000] for values in (rng.choice(4, 20_000, p=[0.4, 0.3, 0.2, 0.1]), rng.normal(size=(20_000, 4)))
    )
    result = fit(MixtureSorter(4), features + np.outer(labels, [3, 0, 0, 0]))
    assert agreement(result, labels) > 0.87  # the true parameters give 0.90, and a merged pair under 0.81


def test_evidence_scores_approach_the_exact_evidence(x64):
    features = blobs([[0.0], [30.0]], 60)[0]
    model = MixtureSorter(None, "normal", "identity", False, center=dist.Normal(0.0, 20.0))
    family = MixtureComponents.of(model, features, 0)
    at = family.converge({"proportion": np.full(2, 0.5), "center": np.array([[0.0], [30.0]])})
    # So far apart that the labels are known, up to the two ways of numbering them.
    marginal = stats.multivariate_normal(np.zeros(30), np.eye(30) + 400)
    exact = np.log(2) + special.betaln(31, 31) + marginal.logpdf(features.reshape(30, 2).T).sum()
    for name, tolerance in (("cheeseman-stutz", 1e-6), ("laplace", 0.05)):  # exact, and O(1/N)
        np.testing.assert_allclose(build_score(name, family, None)[1](at), exact, atol=tolerance)


def test_rem2_splits_at_the_critical_temperature():
    features = blobs([[-3.0, 0.0], [3.0, 0.0]], 500)[0]
    moves = fit(MixtureSorter(2, covariance="identity", **NORMAL), features, relax="rem2").search
    critical = 1 / np.linalg.eigvalsh(np.cov(features.T))[-1]
    assert moves["move"][0] == "phase transition"
    assert critical < moves["beta"][0] < 1.7 * critical  # within two steps of the schedule


@pytest.mark.filterwarnings("ignore:EM did not converge")  # plain EM crawls where it is trapped
def test_relaxation_escapes_the_optima_that_trap_plain_em():
    mixtures = [sahani_mixture(np.random.default_rng([5, index])) for index in range(40)]
    poor = {None: 0, "auto": 0}
    for mixture in (m for m in mixtures if m.n_units == 5):
        for relax in poor:
            model = MixtureSorter(5, covariance="identity", **NORMAL)
            poor[relax] += fit(model, mixture.features, relax=relax).log_likelihood < mixture.log_likelihood
    assert poor["auto"] == 0 < poor[None]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [100, 101, 102])
def test_the_default_ends_as_high_as_relaxation_and_as_a_start_at_the_truth(seed):
    rng = np.random.default_rng(seed)
    centers = rng.uniform(-8, 8, (3, 2))
    features = blobs(centers, df=3, seed=seed)[0]
    truth = {"center": centers, "proportion": np.full(3, 1 / 3), "cov": np.eye(2), "df": 3.0, "outlier_share": 0.01}
    ends = [
        fit(MixtureSorter(3), features, **options).objective[-1] for options in ({"relax": "rem2"}, {"init": truth})
    ]
    assert fit(MixtureSorter(3), features).objective[-1] > max(ends) - 0.1  # the least gain that a move must make


@pytest.mark.parametrize("relax", ["rem1", "rem2"])
def test_relaxation_with_free_covariances(relax):
    assert agreement(fit(MixtureSorter(3), relax=relax)) > 0.95


def test_priors_given_unit_by_unit_keep_their_units():
    places = np.array([[6.0, 0.0], [-6.0, 0.0], [0.0, 5.0]])
    result = fit(MixtureSorter(3, covariance="identity", center=dist.Uniform(places - 2, places + 2), **NORMAL))
    assert agreement(result, (LABELS + 1) % 3) > 0.95


def test_a_flat_stretch():
    features = np.r_[np.zeros(50), np.random.default_rng(0).normal(5, 1, 50)][:, None]
    model = MixtureSorter(2, covariance="diagonal", **NORMAL)
    result = fit(model, features, relax=None, max_iter=100, tol=0)
    assert (result.params["cov"] > 0).all()
    assert np.diff(result.objective).min() > -1e-9
    with pytest.warns(NeuropyroWarning, match="collapsed"):
        failed = fit(model, features, method="ml", relax=None)
    assert failed.reason == "not_finite"
    assert (failed.params["cov"] > 0).all()
    assert np.isfinite(failed.objective).all()


def test_a_large_offset_in_float32():
    features = np.array([[9999], [10000], [10001]], np.float32)
    result = fit(MixtureSorter(1, covariance="diagonal", **NORMAL), features, method="ml")
    np.testing.assert_allclose(result.params["cov"], 2 / 3, rtol=1e-12)


@given(shift=st.floats(-1e7, 1e7), log_scale=st.floats(-6, 6))
@pytest.mark.slow
def test_units_of_measure_change_no_assignment(shift, log_scale):
    moved = fit(MixtureSorter(3), (FEATURES + shift) * 10**log_scale, tol=0, max_iter=40)
    np.testing.assert_allclose(moved.latents["label"], fit(MixtureSorter(3)).latents["label"], atol=1e-3)


def test_far_apart_units_keep_their_own_variance():
    features = blobs([[-1e4, 0.0], [0.0, 1e4], [1e4, 0.0]])[0]
    result = fit(MixtureSorter(3), features)
    np.testing.assert_allclose(np.diagonal(result.params["cov"], axis1=1, axis2=2), 1, atol=0.4)  # 3 sd of 100 events


def test_fits_in_a_loop_compile_once(compilations):
    sets = [blobs(seed=seed)[0] + seed for seed in range(50)]
    fit(MixtureSorter(3), sets[0])
    with compilations() as compiled:
        results = [fit(MixtureSorter(3), features) for features in sets]
    assert compiled == []
    for features, result in zip(sets, results, strict=True):
        means = features.reshape(100, 3, 2).mean(axis=0)
        np.testing.assert_allclose(result.params["center"], means, atol=0.15)  # Student weights, not a plain mean
    np.testing.assert_array_equal(fit(MixtureSorter(3), sets[7]).params["cov"], results[7].params["cov"])


@pytest.mark.parametrize("n_units", [None, 3])
def test_constant_features_stay_finite(n_units):
    result = fit(MixtureSorter(n_units), np.full((300, 2), 0.1))
    assert all(np.isfinite(value).all() for value in (*result.params.values(), result.latents["label"]))
    assert result.model.n_units == (n_units or 1)


def test_partly_missing_events_are_reported():
    features = FEATURES.copy()
    features[3, 0] = np.nan
    with pytest.warns(NeuropyroWarning, match="1 events have some NaN"):
        assert agreement(fit(MixtureSorter(3), features)) > 0.95


def test_quantile_check_tells_student_from_normal():
    features = blobs([[0.0, 0.0]], 3000, df=3)[0]
    for family in ("student", "normal"):
        result = fit(MixtureSorter(1, family, outliers=False), features)
        assert (result.model.qq(result.params, features).pvalue > 1e-3) == (family == "student")


def test_simulation_follows_its_parameters():
    cov = np.array([[2.0, -0.8], [-0.8, 1.0]])
    model = MixtureSorter(2, cov=cov, df=4.0, outlier_share=0.1, bounds=[[-9, -9], [9, 9]])
    params = {"proportion": [0.25, 0.75], "center": [[0.0, 0.0], [3.0, 3.0]]}
    sites = neuropyro.simulate(model, {"features": np.full((20_000, 2), np.nan)}, params=params)
    assert stats.chisquare(np.bincount(sites["label"]), 20_000 * np.array([0.225, 0.675, 0.1])).pvalue > 1e-4
    offsets = sites["features"][sites["label"] == 1] - 3
    distances = np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(cov), offsets)
    assert stats.kstest(distances / 2, stats.f(2, 4).cdf).pvalue > 1e-4
    assert stats.kstest(sites["features"][sites["label"] == 2, 0], stats.uniform(-9, 18).cdf).pvalue > 1e-4
