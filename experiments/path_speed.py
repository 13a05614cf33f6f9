"""The default call of `sample` on a beta-binomial chain of rank 100, against the best NUTS on the same density.

The peer is hand-written for speed: it works on logits, and sums the auxiliary states by Horner's rule. Both
use four chains on all cores.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import neuropyro
from neuropyro.models import BetaBinomialChain

from . import nuts
from .measure import isolated, mixing, show, timed

RANK, TRIALS = 100, 5
COEFFICIENTS = special.comb(RANK, np.arange(RANK + 1)) ** 2


@jax.custom_jvp
def log_polynomial(log_odds: jax.Array) -> jax.Array:
    """log Σ C(R, z)² exp(z · log_odds). The polynomial is symmetric, so its argument can be kept below 1."""
    return _with_slope(log_odds)[0]


def _with_slope(log_odds: jax.Array) -> tuple[jax.Array, jax.Array]:
    odds, value, slope = jnp.exp(-jnp.abs(log_odds)), 0.0, 0.0
    for coefficient in COEFFICIENTS:
        value, slope = value * odds + coefficient, slope * odds + value
    mean = odds * slope / value
    return jnp.log(value) + RANK * jnp.maximum(log_odds, 0), jnp.where(log_odds > 0, RANK - mean, mean)


log_polynomial.defjvp(lambda primals, tangents: (lambda v, s: (v, s * tangents[0]))(*_with_slope(*primals)))


def on_logits(successes: np.ndarray) -> None:
    logit = numpyro.sample("logit", dist.ImproperUniform(dist.constraints.real, (), successes.shape))
    sides = RANK * np.r_[1, np.full(len(successes) - 2, 2), 1]
    own = (successes + 1) * logit - (TRIALS + 2 + sides) * jax.nn.softplus(logit)
    numpyro.factor("density", own.sum() + log_polynomial(logit[1:] + logit[:-1]).sum())


def library(successes: np.ndarray, draws: int) -> dict[str, Any]:
    def call() -> Any:
        data = {"successes": successes, "trials": TRIALS}
        return neuropyro.sample(BetaBinomialChain(RANK), data, draws=draws, warmup=draws, progress=False)

    first, second = timed(call), sorted((timed(call) for _ in range(3)), key=lambda run: run.seconds)[1]
    state = second.result["posterior"]["state"].values
    row = {"sampler": "neuropyro", "seconds": second.seconds, "compile_s": first.compile_seconds, "mean": state.mean()}
    return row | mixing({"state": state})


def peer(successes: np.ndarray, draws: int, sampler: str) -> dict[str, Any]:
    nuts.set_up()
    row, samples = nuts.sample(sampler, lambda: on_logits(successes), draws=draws, warmup=draws)
    state = special.expit(samples["logit"])
    return row | {"mean": state.mean()} | mixing({"state": state})


def run(quick: bool) -> None:
    for n_steps, seed in [(100, 0)] if quick else [(500, 0), (500, 1), (500, 2), (5000, 0)]:
        drawn = neuropyro.simulate(
            BetaBinomialChain(RANK), {"trials": np.full(n_steps, TRIALS)}, seed=jax.random.key(seed)
        )
        arguments = drawn["successes"], 100 if quick else 1000
        rows = [isolated(library, *arguments), *(isolated(peer, *arguments, sampler) for sampler in nuts.SAMPLERS)]
        show(f"T = {n_steps:,}, seed {seed}", nuts.with_ratios(rows))
