"""The chain and tree kernels against enumeration, and against plain NumPy recursions in logarithms."""

import dataclasses
import itertools
import math

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.special import logsumexp, softmax

from neuropyro.inference import Chain, Hankel, Tree
from tests.helpers import assert_frequencies

pytestmark = pytest.mark.usefixtures("x64")

evidence_and_gradient = jax.jit(
    jax.value_and_grad(lambda *weights: Chain.hidden_markov(*weights).log_evidence(), argnums=(0, 1, 2))
)


def random_hmm(seed, n_steps, size, spread, zeros=0.0):
    rng = np.random.default_rng(seed)
    initial, moves = rng.normal(size=size), rng.normal(size=(size, size))
    initial[1:][rng.random(size - 1) < zeros] = -np.inf
    moves[(rng.random((size, size)) < zeros) & ~np.eye(size, dtype=bool)] = -np.inf
    return initial, moves, spread * rng.normal(size=(n_steps, size))


def every_labelling(parents, initial, moves, likelihood):
    labellings = np.array(list(itertools.product(range(len(initial)), repeat=len(parents))))
    links = np.where(parents < 0, initial[labellings], moves[labellings[:, parents], labellings])
    return labellings, np.sum(links + likelihood[np.arange(len(parents)), labellings], axis=1)


def recursions(start, matrices, end):
    """The log evidence, the marginals (T + 1, K) and the pair probabilities (T, K, K)."""
    forward, backward = [start], [end]
    for ahead, behind in zip(matrices, matrices[::-1], strict=True):
        forward.append(logsumexp(forward[-1][:, None] + ahead, axis=0))
        backward.insert(0, logsumexp(behind + backward[0], axis=1))
    forward, backward = np.array(forward), np.array(backward)
    total = logsumexp(forward[-1] + end)
    return (
        total,
        np.exp(forward + backward - total),
        np.exp(forward[:-1, :, None] + matrices + backward[1:, None] - total),
    )


@pytest.mark.parametrize("n_steps", [1, 5])
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1.0, 3000.0]), zeros=st.sampled_from([0.0, 0.6]))
def test_everything_matches_all_paths(n_steps, seed, spread, zeros):
    weights = random_hmm(seed, n_steps, 3, spread, zeros)
    paths, joint = every_labelling(np.arange(n_steps) - 1, *weights)
    hot = np.eye(3)[paths]
    marginals = np.einsum("p,ptk->tk", softmax(joint), hot)
    counts = np.einsum("p,pti,ptj->ij", softmax(joint), hot[:, :-1], hot[:, 1:])

    chain = Chain.hidden_markov(*weights)
    value, gradient = evidence_and_gradient(*weights)
    np.testing.assert_allclose([value, chain.log_evidence()], logsumexp(joint), rtol=1e-12)
    for found, expected in zip(
        (*gradient, chain.marginals()), (marginals[0], counts, marginals, marginals), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-10)
    path, weight = chain.viterbi()
    assert path.tolist() == paths[joint.argmax()].tolist()
    np.testing.assert_allclose(weight, joint.max())


def test_draws_have_the_law_of_whole_paths():
    weights = random_hmm(1, 4, 3, 1.0, zeros=0.3)
    _, joint = every_labelling(np.arange(4) - 1, *weights)
    paths = jax.vmap(Chain.hidden_markov(*weights).filter().draw)(jax.random.split(jax.random.key(0), 40_000))
    assert_frequencies(np.ravel_multi_index(paths.T, (3,) * 4), softmax(joint))


@pytest.mark.parametrize("trouble", ["none", "extreme likelihoods", "a state that underflows and then wins"])
def test_long_chains_stay_exact_across_stretches_and_padding(trouble):
    """Three stretches. The last case is beyond any scaled recursion: a lead of 1,000 nats is later reversed."""
    initial, moves, likelihood = random_hmm(2, 3400, 40, 500.0 if trouble == "extreme likelihoods" else 1.0)
    if trouble.startswith("a state"):
        moves[1:, 0] = moves[0, 1:] = -np.inf
        moves[0, 0], likelihood[:, 0] = 4.2, 0.5
        likelihood[1500:1510, 0], likelihood[2500:2510, 0] = -200.0, 500.0
    length = 3333
    total, marginals, pairs = recursions(initial, likelihood[: length - 1, :, None] + moves, likelihood[length - 1])
    likelihood[length:] = np.nan

    value, (_, counts, states) = evidence_and_gradient(initial, moves, likelihood, length)
    np.testing.assert_allclose(value, total, rtol=1e-12)
    np.testing.assert_allclose(states[:length], marginals, atol=1e-7)
    np.testing.assert_allclose(counts, pairs.sum(axis=0), atol=1e-5, rtol=1e-7)
    assert not states[length:].any()
    assert (marginals[:, 0].min() > 0.99) == trouble.startswith("a state")


@pytest.mark.parametrize(("size", "n_rows"), [(12, 2), (110, 1)])
def test_hankel_operator_matches_its_matrices(size, n_rows):
    rng = np.random.default_rng(3)
    n_steps = 40_000 // size**2 + 2
    (start, end, right), left = rng.normal(size=(3, size)), rng.normal(size=(n_rows, size))
    tables, cells = 3 * rng.normal(size=(n_steps, 2 * size - 1)), np.add.outer(*[np.arange(size)] * 2)
    entering = np.diag(np.exp(left[0])) + (np.exp(left[1]) if n_rows == 2 else 0)
    total, marginals, pairs = recursions(start, right[:, None] + np.log(entering @ np.exp(tables[:, cells])), end)

    chain = Chain(start, end, Hankel(right, left), tables)
    smoothing = chain.smooth(Partial(lambda inputs, expected: expected[:2]))
    np.testing.assert_allclose(smoothing.log_evidence, total, rtol=1e-12)
    np.testing.assert_allclose(smoothing.steps[0], marginals[:-1], atol=1e-11)
    np.testing.assert_allclose(smoothing.transition.right, marginals[:-1].sum(axis=0), rtol=1e-9)
    if n_rows == 1:
        np.testing.assert_allclose(
            smoothing.steps[1], [np.bincount(cells.ravel(), p.ravel()) for p in pairs], atol=1e-11
        )


def test_impossible_data_give_no_nan():
    initial, moves, likelihood = random_hmm(0, 5, 3, 1.0)
    likelihood[2] = -np.inf
    value, gradient = evidence_and_gradient(initial, moves, likelihood)
    assert value == -np.inf
    assert all(np.isfinite(part).all() for part in gradient)


def test_memory_is_linear_and_the_evidence_keeps_nothing_by_state():
    n_steps, size = 200_000, 101
    zeros = jnp.zeros(size)
    tabulate = Partial(lambda inputs: inputs[:, None] * jnp.arange(2.0 * size - 1))
    chain = Chain(zeros, zeros, Hankel(zeros, zeros[None]), jnp.zeros(n_steps), tabulate)

    def largest_array(function):
        def sizes(jaxpr):
            yield from (math.prod(v.aval.shape) for equation in jaxpr.eqns for v in equation.outvars)
            for inner in jax.extend.core.subjaxprs(jaxpr):
                yield from sizes(inner)

        return max(sizes(jax.make_jaxpr(lambda x: function(dataclasses.replace(chain, inputs=x)))(chain.inputs).jaxpr))

    assert largest_array(Chain.log_evidence) < 1.01 * n_steps
    assert largest_array(Chain.marginals) < 1.01 * n_steps * size


@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1.0, 3000.0]), zeros=st.sampled_from([0.0, 0.6]))
def test_tree_matches_all_labellings(seed, spread, zeros):
    rng = np.random.default_rng(seed)
    order, parents = rng.permutation(6), np.full(6, -1)
    for place, node in enumerate(order):
        parents[node] = np.r_[order[:place], -1][rng.integers(place + 1)]
    weights = random_hmm(seed, 6, 3, spread, zeros)
    labellings, joint = every_labelling(parents, *weights)

    tree = Tree.hidden_markov(parents, *weights)
    smoothing = tree.smooth()
    np.testing.assert_allclose([smoothing.log_evidence, tree.log_evidence()], logsumexp(joint), rtol=1e-12)
    hot = np.eye(3)[labellings]
    np.testing.assert_allclose(smoothing.beliefs, np.einsum("p,pnk->nk", softmax(joint), hot), atol=1e-10)
    counts = np.einsum("p,pni,pnj,n->ij", softmax(joint), hot[:, parents], hot, parents >= 0)
    np.testing.assert_allclose(smoothing.branch.moves, counts, atol=1e-10)
