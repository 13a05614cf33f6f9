"""Large batches of matrices are cut up inside the library's own compiled functions, and nowhere else."""

import re
import subprocess
import sys
import textwrap

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from neuropyro.inference.numerics.matrix_batches import MAY_DEADLOCK
from neuropyro.inference.numerics.runtime import compiled

pytestmark = pytest.mark.skipif(not MAY_DEADLOCK, reason="This JAX needs no batch cut up.")


def largest_batch(lowered):
    return max(map(int, re.findall(r"lapack_.*: \(tensor<(\d+)x20x20x", lowered.as_text())))


def test_batches_are_cut_under_vmap_grad_and_cond_and_the_users_own_are_not(x64):
    def slopes(covs):
        def density(cov):
            return dist.MultivariateNormal(covariance_matrix=cov, validate_args=False).log_prob(cov[0])

        return jax.lax.cond(covs[0, 0, 0] > 0, jax.vmap(jax.grad(density)), lambda covs: covs, covs)

    roots = np.random.default_rng(0).normal(size=(50, 20, 20))
    covs, ours, users = roots @ roots.mT + np.eye(20), compiled()(slopes), jax.jit(slopes)
    np.testing.assert_allclose(ours(covs), users(covs), atol=1e-12)
    assert largest_batch(ours.variant(covs)[0].lowered()) == 6
    assert largest_batch(users.lower(covs)) == 50


@pytest.mark.slow
def test_large_batches_of_matrices_in_two_threads_do_not_deadlock():
    """In a process of its own, since a deadlock would take the whole run with it."""
    script = """
        from concurrent.futures import ThreadPoolExecutor
        import jax, jax.numpy as jnp, numpy as np
        from neuropyro.inference.numerics.runtime import compiled

        @compiled()
        def roots(matrices):
            def step(_, pair):
                halves = [jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(m), m, lower=True) for m in pair[:2]]
                return halves[0].mT @ halves[0] + 0 * pair[2][0, 0], halves[1].mT @ halves[1], jnp.tanh(pair[2])
            return jnp.linalg.cholesky(jax.lax.fori_loop(0, 30, step, (matrices, matrices, jnp.ones((600, 600))))[0])

        matrices = np.arange(1.0, 31).reshape(5, 6, 1, 1) * np.eye(32)
        for result in ThreadPoolExecutor(2).map(roots, [matrices] * 4):
            np.testing.assert_allclose(result, np.sqrt(matrices), rtol=1e-4)
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True, timeout=120)
