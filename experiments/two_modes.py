"""A user's function with two far-apart modes of weights 0.3 and 0.7, with and without replica exchange."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import neuropyro

from .measure import save_figure, show, timed


def two_modes(size: int) -> None:
    """The modes are 40 of their own sd apart along each axis."""
    x = numpyro.sample("x", dist.Normal(0, 10).expand([size]))
    left, right = (dist.Normal(center, 0.4).log_prob(x).sum() for center in (-8, 8))
    numpyro.factor("modes", jnp.logaddexp(np.log(0.3) + left, np.log(0.7) + right))


def right_shares(size: int, **options: object) -> np.ndarray:
    """By chain, the share of draws in the heavier mode."""
    posterior = neuropyro.sample(two_modes, {"size": size}, diagnose=False, progress=False, **options)
    return np.mean(posterior["posterior"]["x"].values[..., 0] > 0, axis=1)


def run(quick: bool) -> None:
    rows, seeds = [], range(1 if quick else 10)
    for size, tempering in [(1, None), (1, 8), (1, 16), (2, 8), (2, 16), (5, 16)]:
        runs = [timed(lambda s=size, t=tempering, seed=seed: right_shares(s, tempering=t, seed=seed)) for seed in seeds]
        errors = np.abs(np.concatenate([run.result for run in runs]) - 0.7)
        row = {
            "dimensions": size,
            "replicas": tempering or 1,
            "chains": len(errors),
            "within_0.05": np.sum(errors < 0.05),
        }
        rows.append(row | {"worst": errors.max(), "seconds": runs[-1].seconds - runs[-1].compile_seconds})
    show("Error in the weight of a mode, by chain", rows)
    save_figure(neuropyro.plot(neuropyro.sample(two_modes, {"size": 2}, tempering=8, progress=False)), "two_modes")
