"""The marginals and evidence of a dense HMM, from a table of log likelihoods, against dynamax and hmmlearn."""

from typing import Any

import jax
import numpy as np

from neuropyro.inference import Chain

from .measure import best_of, isolated, show

METHODS = ("neuropyro", "dynamax", "dynamax, marginals only", "hmmlearn, scaling", "hmmlearn, log")


def measure(method: str, size: int, n_steps: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import hmm_smoother
    from hmmlearn.base import BaseHMM

    rng = np.random.default_rng(0)
    initial, moves = np.full(size, 1 / size), 0.5 * np.eye(size) + 0.5 * rng.dirichlet(np.ones(size), size)
    likelihood = -0.5 * (rng.uniform(0, size, (n_steps, 1)) - np.arange(size)) ** 2 / size
    on_device = jax.device_put((initial, moves, likelihood))

    class Tabulated(BaseHMM):
        def _compute_log_likelihood(self, rows: np.ndarray) -> np.ndarray:
            return rows

    @jax.jit
    def ours(initial: Any, moves: Any, likelihood: Any) -> Any:
        """The evidence and the marginals alone, which is what hmmlearn and the pruned dynamax return."""
        return Chain.hidden_markov(jax.numpy.log(initial), jax.numpy.log(moves), likelihood).smooth()[:3]

    lean = jax.jit(lambda *arguments: (lambda p: (p.marginal_loglik, p.smoothed_probs))(hmm_smoother(*arguments)))
    other = Tabulated(size, implementation="log" if method.endswith("log") else "scaling")
    other.startprob_, other.transmat_ = initial, moves
    smoother = {"neuropyro": ours, "dynamax": hmm_smoother, "dynamax, marginals only": lean}.get(method)

    def call() -> Any:
        return smoother(*on_device) if smoother else other.score_samples(likelihood)

    return {"method": method} | best_of(call, 15 if smoother else 2) | {"log_evidence": float(call()[0])}


def run(quick: bool) -> None:
    for size in (101, 8):
        for n_steps in (1000,) if quick else (10_000, 100_000):
            rows = [isolated(measure, method, size, n_steps) for method in METHODS[: 5 if n_steps < 10**5 else 4]]
            show(f"K = {size}, T = {n_steps:,}", [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows])
