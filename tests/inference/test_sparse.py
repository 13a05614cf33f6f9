"""Sparse forward-backward against the dense kernel."""

import jax
import numpy as np
import pytest

from neuropyro.inference import Chain, SparseChain
from tests.helpers import assert_frequencies

pytestmark = pytest.mark.usefixtures("x64")


def both(steps, n_steps, zeros=True, spread=1.0):
    rng = np.random.default_rng(0)
    initial, moves, silent = rng.normal(size=4), rng.normal(size=(4, 4)), rng.normal(size=4)
    likelihood = spread * rng.normal(size=(len(steps), 4))
    if zeros:
        silent[2:], likelihood[:, :2], moves[2, 3] = -np.inf, -np.inf, -np.inf
    table = np.tile(silent, (n_steps, 1))
    table[steps] = likelihood
    sparse = SparseChain.hidden_markov(initial, moves, silent, steps, likelihood, n_steps)
    return sparse, Chain.hidden_markov(initial, moves, table)


@pytest.mark.parametrize(
    ("steps", "n_steps", "options"),
    [
        ([3, 4, 90, 1500, 1502], 3000, {}),
        ([3, 4, 90, 1500, 1502], 3000, {"spread": 900.0}),
        pytest.param([0, 7, 299], 300, {"zeros": False}, marks=pytest.mark.long),
        pytest.param([], 40, {}, marks=pytest.mark.long),
        pytest.param([0], 1, {}, marks=pytest.mark.long),
    ],
)
def test_it_equals_the_dense_kernel(steps, n_steps, options):
    sparse, dense = both(np.array(steps, int), n_steps, **options)
    found, expected = sparse.smooth(), dense.smooth()
    np.testing.assert_allclose(found.log_evidence, expected.log_evidence, rtol=1e-12)
    np.testing.assert_allclose(found.marginals, np.vstack([expected.steps, expected.last])[steps], atol=1e-10)
    np.testing.assert_allclose(found.moves, expected.transition.moves, rtol=1e-9, atol=1e-10)


@pytest.mark.long
def test_draws_follow_the_marginals():
    sparse, _ = both(np.array([3, 4, 90]), 100, zeros=False)
    draws = np.asarray(jax.vmap(sparse.draw)(jax.random.split(jax.random.key(0), 5000)))
    for drawn, probabilities in zip(draws.T, np.asarray(sparse.smooth().marginals), strict=True):
        assert_frequencies(drawn, probabilities)


@pytest.mark.slow
def test_a_path_too_faint_for_floats_is_kept():
    """Only a state that is left at half the steps can fire, and it is never entered again."""
    with np.errstate(divide="ignore"):
        initial, moves, silent, fired = map(np.log, ([1, 0.0], [[0.5, 0.5], [0, 1]], [1.0, 1], [[1.0, 0]]))
    chain = SparseChain.hidden_markov(initial, moves, silent, [10**9], fired, 10**9 + 1)
    np.testing.assert_allclose(chain.log_evidence(), 10**9 * np.log(0.5), rtol=1e-12)
    np.testing.assert_allclose(chain.smooth().moves, [[1e9, 0], [0, 0]], rtol=1e-6)


@pytest.mark.long
def test_the_gradient_counts_the_steps():
    sparse, _ = both(np.array([3, 4, 90]), 100)
    slopes = jax.grad(SparseChain.log_evidence, allow_int=True)(sparse)
    totals = [slopes.initial.sum(), slopes.moves.sum(), slopes.silent.sum(), slopes.likelihood.sum()]
    np.testing.assert_allclose(totals, [1, 99, 97, 3])


@pytest.mark.parametrize("steps", [[3, 3], [5, 2], [-1, 2], [2, 10], [0.5, 2]])
def test_bad_steps_are_refused(steps):
    with pytest.raises(ValueError, match="increase strictly, from 0 up to 9"):
        SparseChain.hidden_markov(np.zeros(2), np.zeros((2, 2)), np.zeros(2), steps, np.zeros((2, 2)), 10)
