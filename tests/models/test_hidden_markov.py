"""The public HMM distribution, in the situations where others go wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import neuropyro
from neuropyro.models.distributions import HiddenMarkov
from tests.helpers import QUIET, assert_frequencies, assert_mean

pytestmark = pytest.mark.usefixtures("x64")

MOVES, SYMBOLS = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[0.8, 0.2], [0.3, 0.7]])


def two_states(n_steps, lengths=None, moves=MOVES, symbols=SYMBOLS):
    return HiddenMarkov([0.5, 0.5], moves, dist.Categorical(symbols), n_steps, lengths)


@pytest.mark.parametrize(("gap", "wide"), [(60.0, True), (200.0, False)])
def test_the_best_fitting_state_is_unreachable(gap, wide):
    """Situation 10."""
    with jax.enable_x64(wide):
        hmm = HiddenMarkov([1.0, 0.0], MOVES, dist.Bernoulli(logits=np.array([-gap, 1000.0])), 1)
        np.testing.assert_allclose(hmm.log_prob(np.ones(1)), -gap)
        np.testing.assert_array_equal(hmm.smooth(np.ones(1)), [[1, 0]])


def test_exact_zeros_in_the_transitions():
    """Situation 11."""
    ring, value = 0.8 * np.eye(3) + 0.2 * np.roll(np.eye(3), 1, axis=1), np.zeros(3)

    def hmm(initial, moves):
        return HiddenMarkov(initial, moves, dist.Normal(np.zeros(3)), 3)

    expected = [[1, 0, 0], [0.8, 0.2, 0], [0.64, 0.32, 0.04]]
    np.testing.assert_allclose(hmm(np.eye(3)[0], ring).smooth(value), expected, atol=1e-15)
    gradients = jax.jit(jax.grad(lambda *laws: hmm(*laws).log_prob(value), (0, 1)))(np.eye(3)[0], ring)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    np.testing.assert_allclose(gradients[1][0], [1.8, 1.8, 0])


def test_trials_of_unequal_length():
    """Situation 12."""
    total = jax.jit(lambda value: two_states(2, np.array([2, 1])).log_prob(value).sum())
    for padding in (0, 1, 7, np.nan):
        np.testing.assert_allclose(total(np.array([[0, 0], [1.0, padding]])), -1.8202, atol=5e-5)


def test_a_gap_inside_a_trial():
    """Situation 13."""
    density = jax.jit(jax.value_and_grad(lambda *laws: two_states(3, None, *laws).log_prob([0, np.nan, 1]), (0, 1)))
    value, gradients = density(MOVES, SYMBOLS)
    np.testing.assert_allclose(value, -1.6425, atol=5e-5)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_a_state_that_is_never_left():
    """Situation 14, with a missing last step that the verbs must leave to the distribution."""

    def program(path):
        moves = numpyro.sample("moves", dist.Dirichlet(jnp.ones((3, 3))).to_event(1))
        numpyro.sample("path", HiddenMarkov(jnp.ones(3) / 3, moves, dist.Categorical(jnp.eye(3)), 7), obs=path)

    data = {"path": np.array([0, 0, 1, 0, 1, 2, np.nan])}
    moves = neuropyro.fit(program, data, **QUIET).params["moves"]
    np.testing.assert_allclose(moves.sum(axis=1), 1)
    np.testing.assert_allclose(moves[:2], [[1 / 3, 2 / 3, 0], [0.5, 0, 0.5]], atol=1e-4)
    draws = neuropyro.sample(program, data, chains=2, warmup=300, diagnose=False, **QUIET)["posterior"]["moves"].values
    for column in range(3):
        assert_mean(draws[:, :, 0, column], [2 / 6, 3 / 6, 1 / 6][column])
        assert_mean(draws[:, :, 2, column], 1 / 3)


def test_filter_paths_and_simulation_in_a_batch():
    hmm, value = two_states(3, np.array([3, 2])), np.array([[0, 1, 1], [0, 1, 0]])
    paths = np.array(list(np.ndindex(2, 2, 2)))
    prior = 0.5 * MOVES[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    upto = prior[:, None] * np.cumprod(SYMBOLS[paths, value[0]], axis=1)
    filtered = (upto * paths).sum(axis=0) / upto.sum(axis=0)

    @jax.jit
    def run(key):
        simulated = two_states(3).sample(key, (20_000,))
        return hmm.filter(value), hmm.viterbi(value), hmm.sample_states(key, value, (20_000,)), simulated

    found, best, drawn, simulated = run(jax.random.key(0))
    np.testing.assert_allclose(found[..., 1], [filtered, filtered[[0, 1, 1]]])
    assert best[0].tolist() == paths[upto[:, 2].argmax()].tolist()
    assert_frequencies(drawn[:, 0] @ np.array([4, 2, 1]), upto[:, 2] / upto[:, 2].sum())
    assert_frequencies(simulated @ np.array([4, 2, 1]), prior @ SYMBOLS[paths[:, None], paths].prod(axis=2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": MOVES.T}, "Each row of transition must hold probabilities"),
        ({"initial": [1.0, 0.0, 0.0]}, r"must end in \(K\) and \(K, K\)"),
        ({"emission": dist.Normal()}, "emission has the batch shape"),
        ({"lengths": [0, 2]}, "lengths must be whole numbers from 1"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"initial": [0.5, 0.5], "transition": MOVES, "emission": dist.Categorical(SYMBOLS), "n_steps": 2}
    with pytest.raises(ValueError, match=message):
        HiddenMarkov(**arguments | change)
