"""Sparse against dense forward-backward, where one step in 200 holds an event (Sahani 1999, §4.3)."""

from typing import Any

import jax
import numpy as np

from neuropyro.inference import Chain, SparseChain

from .measure import best_of, isolated, show


def measure(size: int, n_steps: int, zeros: bool) -> dict[str, Any]:
    """Half of the states are silent. Without `zeros` any state may do anything, which suits the dense kernel best."""
    jax.config.update("jax_enable_x64", True)
    rng, is_silent, barred = np.random.default_rng(0), np.arange(size) < size // 2, -np.inf if zeros else -8.0
    moves = rng.dirichlet(np.ones(size), size) * np.where(is_silent, 1.0, 1 / 200)
    moves, initial = np.log(moves / moves.sum(axis=1, keepdims=True)), np.full(size, -np.log(size))
    steps, silent = np.sort(rng.choice(n_steps, n_steps // 200, replace=False)), np.where(is_silent, 0.0, barred)
    likelihood = np.where(is_silent, barred, rng.normal(size=(len(steps), size)))
    table = np.tile(silent, (n_steps, 1))
    table[steps] = likelihood
    chain = Chain.hidden_markov(initial, moves, table)
    dense = jax.jit(lambda chain: chain.smooth())

    def sparse() -> Any:
        return SparseChain.hidden_markov(initial, moves, silent, steps, likelihood, n_steps).smooth()

    ours, theirs = best_of(sparse, 9), best_of(lambda: dense(chain), 3)
    error = np.abs(sparse().marginals - np.vstack([dense(chain).steps, dense(chain).last])[steps]).max()
    times = {"sparse_ms": 1e3 * ours["seconds"], "dense_ms": 1e3 * theirs["seconds"], "compile_s": ours["compile_s"]}
    return {
        "states": size,
        "steps": n_steps,
        "zeros": zeros,
        **times,
        "ratio": theirs["seconds"] / ours["seconds"],
        "error": error,
    }


def run(quick: bool) -> None:
    cases = [(8, 20_000)] if quick else [(8, 200_000), (8, 2_000_000), (32, 200_000)]
    rows = [isolated(measure, size, n_steps, zeros) for zeros in (True, False) for size, n_steps in cases]
    show("The evidence, the marginals and the counts of moves", rows)
