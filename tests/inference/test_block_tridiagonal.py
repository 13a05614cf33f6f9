"""The smoother of a block tridiagonal precision, against dense linear algebra."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

from neuropyro.inference.forward_backward.block_tridiagonal import Factor
from neuropyro.inference.numerics.runtime import compiled


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("length", "size"), [(5, 3), (1, 1), (4, 13)])  # the last goes through LAPACK
def test_every_pass_agrees_with_the_dense_inverse(length, size):
    rng = np.random.default_rng(0)
    roots, coupling = rng.normal(size=(length, size, size)), rng.uniform(-1, 1, (length, size))
    blocks, right = roots @ roots.mT + 2 * np.eye(size), rng.normal(size=(length, size))
    coupling[::3] = 0  # a trial starts
    below = np.diag(coupling[1:].ravel(), -size)
    cov = np.linalg.inv(block_diag(*blocks) - below - below.T)

    @compiled()
    def passes(blocks, coupling):
        factor = Factor.of(blocks, coupling)
        coloured = jax.vmap(factor.colour)(np.eye(length * size).reshape(-1, length, size))
        return factor.solve(right), factor.log_volumes().sum(), coloured.reshape(len(cov), -1), *factor.covariances()

    mean, log_volume, coloured, own, lagged = passes(blocks, coupling)
    by_step, steps = cov.reshape(length, size, length, size), np.arange(length)
    np.testing.assert_allclose(mean.ravel(), cov @ right.ravel(), atol=1e-12)
    np.testing.assert_allclose(2 * log_volume, np.linalg.slogdet(cov)[1], atol=1e-11)
    np.testing.assert_allclose(coloured.T @ coloured, cov, atol=1e-12)
    np.testing.assert_allclose(own, by_step[steps, :, steps], atol=1e-12)
    np.testing.assert_allclose(lagged[1:], by_step[steps[:-1], :, steps[1:]], atol=1e-12)
    assert not np.any(lagged[0])
