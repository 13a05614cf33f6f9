"""Beta-binomial smoothing at rank 100 against dynamax, which is handed the same time-varying transitions.

dynamax is timed on its smoother alone, which looks each step's matrix up in a table that is already built, and is
compiled to return only the marginals. The library is timed on the whole call, from checking the data to means and sds.
"""

from typing import Any

import jax
import numpy as np
from scipy import special

import neuropyro
from neuropyro.data.preparation import prepare
from neuropyro.models import BetaBinomialChain

from .measure import best_of, isolated, show

RANK, TRIALS = 100, 5


def counts(n_steps: int) -> dict[str, Any]:
    probability = 0.3 + 0.25 * np.sin(np.arange(n_steps) / 200)
    return {"successes": np.random.default_rng(0).binomial(TRIALS, probability), "trials": TRIALS}


def library(n_steps: int, repeats: int = 7) -> dict[str, Any]:
    model, data = BetaBinomialChain(RANK), counts(n_steps)
    row = {"method": "neuropyro", "steps": n_steps} | best_of(lambda: neuropyro.smooth(model, data), repeats)
    return row | {"log_evidence": neuropyro.smooth(model, data).log_evidence}


def evidence_alone(n_steps: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    arguments, evidence = prepare(BetaBinomialChain(RANK), counts(n_steps)), jax.jit(BetaBinomialChain.log_evidence)
    row = {"method": "the evidence alone", "steps": n_steps} | best_of(lambda: evidence(*arguments), 1)
    return row | {"log_evidence": float(evidence(*arguments))}


def peer(n_steps: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import hmm_smoother

    successes, z, y = counts(n_steps)["successes"], np.arange(RANK + 1), np.arange(TRIALS + 1)[:, None, None]
    shared = z[:, None] + z
    weights = (
        special.beta(1 + y + shared, 1 + TRIALS - y + 2 * RANK - shared) / special.beta(1 + z, 1 + z[::-1])[:, None]
    )
    weights *= special.comb(RANK, z) * special.comb(TRIALS, y)
    sums = weights.sum(axis=2)
    moves, logs = jax.device_put((weights / sums[..., None], np.log(sums)[successes]))

    @jax.jit
    def smoother(moves: Any, logs: Any, successes: Any) -> Any:
        start = np.full(RANK + 1, 1 / (RANK + 1))
        found = hmm_smoother(start, None, logs, transition_fn=lambda step: moves[successes[step]])
        return found.marginal_loglik, found.smoothed_probs

    row = {"method": "dynamax", "steps": n_steps} | best_of(lambda: smoother(moves, logs, successes))
    return row | {"log_evidence": float(smoother(moves, logs, successes)[0])}


def run(quick: bool) -> None:
    for n_steps in (1000,) if quick else (10_000, 100_000):
        rows = [isolated(library, n_steps), isolated(peer, n_steps)]
        show(f"T = {n_steps:,}", [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows])
    if not quick:
        show("A million steps", [isolated(library, 10**6, 1), *(isolated(evidence_alone, n) for n in (10**5, 10**6))])
