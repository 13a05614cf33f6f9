"""`sample` against the best NUTS with the labels summed out, on Shoham's simulation.

Both sample the same posterior from the same mode, with four chains on all cores, and return the draws.
The peer is hand-written for speed. A further row times the library's default call, which also finds the
mode, keeps the pointwise log likelihood and runs diagnostics, and whose warm-up is shorter since it adapts nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import init_to_value

import neuropyro
from neuropyro.models import MixtureSorter

from . import nuts
from .measure import isolated, mixing, show, timed
from .simulations import shoham_mixture

MODEL = MixtureSorter(5, outliers=False)
SITES = ("proportion", "center", "cov", "df")


def summed_out(model: MixtureSorter, features: jax.Array) -> None:
    """The model's posterior, written for NUTS: Cholesky factors, and one matrix product for all events."""
    size, prior = features.shape[1], model.cov
    proportion = numpyro.sample("proportion", model.proportion)
    center = numpyro.sample("center", model.center.expand((5, size)).to_event(2))
    factors = dist.InverseWishartCholesky(prior.concentration, scale_tril=prior.scale_tril)
    root = numpyro.sample("root", factors.expand((5,)).to_event(1))
    numpyro.deterministic("cov", root @ root.mT)
    df = numpyro.sample("df", model.df)
    whitener = jax.scipy.linalg.solve_triangular(root, jnp.broadcast_to(jnp.eye(size), root.shape), lower=True)
    whitened = (whitener.reshape(-1, size) @ features.T).reshape(5, size, -1) - whitener @ center[..., None]
    constant = jax.lax.lgamma((df + size) / 2) - jax.lax.lgamma(df / 2) + df / 2 * jnp.log(df)
    weights = jnp.log(proportion) - jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(axis=1) + constant
    joint = weights[:, None] - (df + size) / 2 * jnp.log(df + jnp.sum(whitened**2, axis=1))
    numpyro.factor("features", jax.nn.logsumexp(joint, axis=0).sum())


def library(features: np.ndarray, draws: int, defaults: bool) -> dict[str, Any]:
    data, options = {"features": features}, {}
    if not defaults:
        start = neuropyro.fit(MODEL, data, progress=False).params
        options = {"init": start, "warmup": draws, "log_likelihood": False, "diagnose": False}

    def call() -> Any:
        return neuropyro.sample(MODEL, data, draws=draws, progress=False, **options)

    first, second = timed(call), timed(call)
    name = "neuropyro, default call" if defaults else "neuropyro"
    row = {"sampler": name, "seconds": second.seconds, "compile_s": first.compile_seconds}
    return row | mixing({site: second.result["posterior"][site].values for site in SITES})


def peer(features: np.ndarray, draws: int, sampler: str) -> dict[str, Any]:
    nuts.set_up()
    mode = neuropyro.fit(MODEL, {"features": features}, progress=False)
    start = init_to_value(values=mode.params | {"root": jnp.linalg.cholesky(mode.params["cov"])})
    row, found = nuts.sample(sampler, lambda: summed_out(mode.model, features), draws=draws, warmup=draws, start=start)
    return row | mixing({name: found[name] for name in SITES})


def compare(df: int, n_events: int, index: int, draws: int) -> dict[str, Any]:
    features = shoham_mixture(np.random.default_rng([2003, df, index]), df, n_events).features
    rows = [isolated(library, features, draws, defaults) for defaults in (False, True)]
    rows += [isolated(peer, features, draws, sampler) for sampler in nuts.SAMPLERS]
    rows = [row | {"ess_per_s": row["ess"] / row["seconds"]} for row in rows]
    show(f"df = {df}, N = {n_events:,}, mixture {index}", rows)
    best = max(row["ess_per_s"] for row in rows[2:])
    ratios = {"ratio": rows[0]["ess_per_s"] / best, "default_call": rows[1]["ess_per_s"] / best}
    return {"df": df, "events": n_events} | ratios


def run(quick: bool) -> None:
    cases = [(df, 1000, index) for df in (3, 5, 20) for index in range(3)] + [(5, 10_000, 0)]
    show("Ratios of ESS per second", [compare(*case, 100 if quick else 1000) for case in cases[: 1 if quick else None]])
