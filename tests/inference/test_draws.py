import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from neuropyro.inference.gibbs.slice_sampling import slice_step
from neuropyro.inference.numerics import draws, logspace
from neuropyro.inference.numerics.runtime import compiled
from neuropyro.inference.numerics.truncated_normal import log_positive_mass, positive_normal

pytestmark = pytest.mark.usefixtures("x64")
COUNT, LEVEL = 40_000, 1e-4
KEY = jax.random.key(0, impl="philox4x32")


@pytest.mark.parametrize("shared", [True, False])
def test_gamma_has_the_gamma_law(shared):
    draw = jax.jit(lambda a: draws.log_gamma(KEY, a if shared else jnp.full(COUNT + 1, a), (COUNT + 1,)))
    for concentration in (0.01, 0.3, 1.0, 4.0, 1e5):
        assert stats.kstest(draw(concentration), stats.loggamma(concentration).cdf).pvalue > LEVEL
    assert not np.exp(draw(0.0)).any()


def test_categorical_matches_its_weights_and_never_draws_an_impossible_state():
    log_weights = np.array([-np.inf, np.log(0.2), -np.inf, np.log(0.8), -np.inf]) - 2000
    counts = np.bincount(draws.categorical(KEY, jnp.tile(log_weights[:, None], COUNT)), minlength=5)
    assert not counts[[0, 2, 4]].any()
    assert stats.binomtest(counts[1], COUNT, 0.2).pvalue > LEVEL


def test_overrelaxed_gamma_keeps_its_law_and_returns_from_the_tail():
    move = jax.jit(draws.overrelax_gamma)
    for concentration in (0.4, 2.0, 300.0):
        before = stats.gamma(concentration).rvs(COUNT, random_state=0)
        after = move(KEY, before, concentration)
        assert stats.kstest(after, stats.gamma(concentration).cdf).pvalue > LEVEL
        assert np.mean(after != before) > 0.3
    assert stats.spearmanr(before, after).statistic < -0.4
    far = jnp.full(COUNT, 1e9)
    for key in jax.random.split(KEY, 150):
        far = move(key, far, 2.0)
    assert stats.kstest(far, stats.gamma(2.0).cdf).pvalue > LEVEL


def test_overrelaxed_inverse_wishart_keeps_its_law():
    scale = np.array([[2.0, 0.7, 0.0], [0.7, 1.0, -0.3], [0.0, -0.3, 0.5]])
    before, other = (stats.invwishart(6, scale).rvs(COUNT, random_state=seed) for seed in (0, 1))
    move = compiled()(draws.overrelax_inverse_wishart)
    after = np.asarray(move(KEY, before, jnp.full(COUNT, 6.0), np.broadcast_to(scale, before.shape)))
    for i, j in zip(*np.triu_indices(3), strict=True):
        assert stats.ks_2samp(after[:, i, j], other[:, i, j]).pvalue > LEVEL
    assert stats.spearmanr(before[:, 0, 1], after[:, 0, 1]).statistic < -0.2


def test_the_quick_logarithms_are_numpys():
    rng = np.random.default_rng(0)
    numbers = np.r_[np.exp(rng.uniform(-700, 700, 999)), 1 + rng.normal(0, 1e-6, 99), rng.uniform(0.5, 2, 999)]
    np.testing.assert_allclose(logspace.quick_log(numbers), np.log(numbers), rtol=1e-15)
    edges = np.array([0.0, 1.0, np.inf, -1.0, -np.inf, np.nan])
    np.testing.assert_array_equal(logspace.quick_log(edges), [-np.inf, 0.0, np.inf, np.nan, np.nan, np.nan])
    assert jax.grad(jax.grad(logspace.quick_log))(4.0) == -1 / 16
    np.testing.assert_allclose(logspace.sum_of_logs(numbers[-999:]), np.log(numbers[-999:]).sum(), rtol=1e-13)


def test_slice_step_keeps_a_skewed_law():
    law = stats.loggamma(0.7)
    before = law.rvs(COUNT, random_state=0)
    after = jax.jit(lambda x: slice_step(KEY, lambda t: 0.7 * t - jnp.exp(t), x, 2.0))(before)
    assert stats.kstest(after, law.cdf).pvalue > LEVEL
    assert np.all(after != before)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("mean", [40.0, 2.0, 0.0, -7.9, -8.1, -30.0, -1e3])
def test_positive_normal_inverts_its_law_far_into_the_tail(mean):
    uniforms = np.array([1e-12, 1e-3, 0.3, 0.9, 1 - 1e-6])
    sizes = np.asarray(positive_normal(uniforms, mean))
    np.testing.assert_allclose(special.log_ndtr(mean - sizes) - special.log_ndtr(mean), np.log(uniforms), atol=1e-8)
    expected = np.log(special.erfcx(-mean / np.sqrt(2)) / 2) if mean < 10 else mean**2 / 2
    np.testing.assert_allclose(log_positive_mass(mean), expected, rtol=1e-11)
