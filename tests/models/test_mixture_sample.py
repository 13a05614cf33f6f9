import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neuropyro
from neuropyro.data.preparation import prepare
from neuropyro.inference import NutsOptions, Program, build_sweep, initial_state, plan_sweep
from neuropyro.inference.numerics.matching import matching_orders
from neuropyro.models import MixtureSorter
from neuropyro.results.containers import arviz
from tests.helpers import QUIET, assert_mean, blobs

FEATURES, LABELS = blobs(df=5)
DATA = {"features": FEATURES}


@pytest.fixture(scope="module")
def posterior():
    return neuropyro.sample(MixtureSorter(), DATA, **QUIET)


def test_arviz_accepts_the_posterior(posterior):
    """Situation 9. CI runs it under both generations of ArviZ."""
    assert posterior["posterior"]["cov"].dims == ("chain", "draw", "unit", "feature", "other_feature")
    assert posterior["log_likelihood"]["features"].dims == ("chain", "draw", "event")
    assert posterior["observed_data"]["features"].dims == ("event", "feature")
    assert posterior["sample_stats"]["lp"].shape == (4, 1000)
    assert posterior["posterior"].attrs["size_chosen_by"] == "fit"
    assert len(arviz().summary(posterior, var_names=["center"])) == 6
    assert arviz().loo(posterior, pointwise=True).pareto_k.max() < 0.7


def test_chains_from_the_mode_need_only_a_short_warmup():
    assert neuropyro.sample(MixtureSorter(3), DATA, draws=10, diagnose=False, progress=False).posterior.warmup == 200


def test_pointwise_likelihood_is_that_of_em(posterior):
    model = MixtureSorter(3)
    draw = {name: site.values[2, 17] for name, site in posterior["posterior"].items() if name != "label"}
    at_draw = neuropyro.fit(model, DATA, init=draw, max_iter=1, tol=0, **QUIET)
    np.testing.assert_allclose(posterior["log_likelihood"]["features"][2, 17].sum(), at_draw.log_likelihood)


@pytest.mark.slow
def test_blocks_and_the_program_alone_give_one_posterior(posterior):
    alone = neuropyro.sample(MixtureSorter(3), DATA, kernel="nuts", chains=2, warmup=300, diagnose=False, **QUIET)
    assert "exact" not in alone["posterior"].attrs["kernels"]
    for name in ("proportion", "center", "cov", "df", "outlier_share"):
        ours, theirs = posterior["posterior"][name].values, alone["posterior"][name].values
        for index in np.ndindex(ours.shape[2:]):
            reference = theirs[(..., *index)]
            error = reference.std() / np.sqrt(float(arviz().ess(reference, method="mean")))
            assert_mean(ours[(..., *index)], reference.mean(), error)
    np.testing.assert_allclose(
        alone["log_likelihood"]["features"].mean(("chain", "draw")).sum(),
        posterior["log_likelihood"]["features"].mean(("chain", "draw")).sum(),
        atol=0.6,  # the total has sd 3, and each mean an ESS above 500
    )


def test_switched_chains_are_aligned(posterior):
    """Situation 16."""
    original = {name: site.values for name, site in posterior["posterior"].items()}
    switched, order = {name: value.copy() for name, value in original.items()}, np.array([2, 0, 1])
    for name in ("proportion", "center", "cov"):
        switched[name][:2] = original[name][:2, :, order]
    switched["label"][:2] = np.r_[np.argsort(order), 3][original["label"][:2]]
    assert arviz().rhat(switched["center"][..., 0, 0]) > 1.5

    aligned = MixtureSorter(3).align({name: v.reshape(4000, *v.shape[2:]) for name, v in switched.items()}, DATA)
    for name, value in original.items():
        np.testing.assert_array_equal(aligned[name].reshape(value.shape), value)
    np.testing.assert_allclose(aligned["center"][..., 0].mean(axis=0), [-6, 0, 6], atol=0.4)
    assert arviz().rhat(aligned["center"][:, 0, 0].reshape(4, -1)) < 1.01


@given(st.lists(st.permutations(range(4)), min_size=1, max_size=6))
def test_any_renumbering_is_undone(permutations):
    labels = np.arange(50) % 5
    numbers = np.array([[*permutation, 4] for permutation in permutations])
    orders = matching_orders(numbers[:, labels], 4)
    renumbered = np.take_along_axis(np.argsort(orders, axis=1), numbers[:, :4], axis=1)
    assert (renumbered == renumbered[0]).all()


def test_a_sweep_costs_n_times_k(x64):
    """Situation 17, in operations: a loop over events would show as a cost that does not grow."""

    def cost(n_events, n_units):
        program = Program.bind(*prepare(MixtureSorter(n_units, "normal"), {"features": blobs(n_events=n_events)[0]}))
        plan = plan_sweep(program, NutsOptions())
        assert plan.coupled == plan.nuts == ()
        state = jax.eval_shape(lambda: initial_state(jax.random.key(0), program, plan, {}))
        return jax.jit(lambda p, s: build_sweep(p, plan)(s)).lower(program, state).cost_analysis()["flops"]

    base = cost(10_000, 4)
    assert 1.8 < cost(20_000, 4) / base < 2.2
    assert cost(10_000, 8) / base < 2.2


def test_with_nothing_observed_the_posterior_is_the_prior():
    result = neuropyro.sample(MixtureSorter(3), {"features": np.full((300, 2), np.nan)}, diagnose=False, **QUIET)
    assert_mean(result["posterior"]["center"][..., 0, 0] ** 2, 4.0)
    assert_mean(result["posterior"]["df"], 21.0)


def test_summary_marks_constants_and_keeps_a_bad_rhat(posterior):
    """Situation 8."""
    groups = neuropyro.results.containers.to_groups(posterior)
    draws = groups["posterior"]
    chain = draws["chain"] + 0 * draws["draw"]
    draws = draws.assign(included=0 * chain + 1, stuck=chain % 2, apart=draws["df"] + 10 * chain)
    table = neuropyro.summary(neuropyro.results.containers.from_groups({"posterior": draws}))
    assert table.index[table["constant"]].tolist() == ["included"]
    assert table.loc["included", ["r_hat", "ess_bulk"]].isna().all()
    assert table.loc[["apart", "stuck"], "r_hat"].min() > 1.2
    assert not table.index.str.startswith("label").any()


def test_figures_show_clusters_and_the_check_of_fit(posterior):
    for result in (posterior, neuropyro.fit(MixtureSorter(3), DATA, **QUIET)):
        clusters, check = neuropyro.plot(result).axes
        assert len(clusters.patches) == 3
        np.testing.assert_array_equal(clusters.collections[0].get_offsets(), FEATURES)
        assert "KS" in check.get_title()
