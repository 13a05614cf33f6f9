"""`sample` on a `GLM` with a smooth filter and refractory history, against the best NUTS with a dense mass matrix.

The peer has the same bases and priors, and a stored design. It runs in centred and in non-centred form, and the better
one counts. The ESS is the least over the intercept, both filters and their four scales.

NUTS takes many minutes to adapt. So it also runs for a short time with that work given to it: it starts at the
library's draws, has their covariance as its inverse mass matrix, and is not charged for the fifth of its draws that
tune its step.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import signal

import neuropyro
from neuropyro.models import GLM, Filter, History, Linear

from . import nuts
from .measure import isolated, mixing, show, timed

DT, CHAINS = 0.001, 2
MODEL = GLM(dt=DT, terms={"sound": Filter(30), "history": History(40)})


def simulated(n_bins: int, seed: int = 0) -> dict[str, np.ndarray]:
    """A cell at about 24 Hz that never fires within 2 ms of a spike, driven by a correlated sound."""
    rng, lags = np.random.default_rng(seed), np.arange(36)
    sound = signal.lfilter([0.6], [1, -0.8], rng.normal(size=n_bins))
    drive = np.convolve(sound, np.sin(lags[:30] / 3) * np.exp(-lags[:30] / 8))[:n_bins]
    history = np.r_[-30, -30, -3, -1, 0.5 * np.exp(-lags / 8) - 0.2 * np.exp(-lags / 20)]
    log_means, spikes = np.r_[0.8 * drive / drive.std() + np.log(20 * DT), np.zeros(41)], np.zeros(n_bins)
    for t, level in enumerate(np.log(rng.exponential(size=n_bins))):
        if level < log_means[t]:
            spikes[t] = 1
            log_means[t + 1 : t + 41] += history
    return {"sound": sound, "response": spikes}


def library(data: dict[str, np.ndarray], draws: int) -> dict[str, Any]:
    options: dict[str, Any] = {"chains": CHAINS, "draws": draws, "warmup": draws, "diagnose": False, "progress": False}
    run = timed(lambda: neuropyro.sample(MODEL, data, **options))
    kept = {name: array.values for name, array in run.result["posterior"].items() if not name.endswith("_unit")}
    row = {"sampler": "neuropyro", "compile_s": run.compile_seconds, "seconds": run.seconds - run.compile_seconds}
    return row | mixing(kept) | {"draws": {name: array.values for name, array in run.result["posterior"].items()}}


def peer_program(priors: list[Any], log_likelihood: Any, centred: bool) -> None:
    coefficients = []
    for prior in priors:
        scales = {name: numpyro.sample(name, law) for name, law in prior.scales.items()}
        mean, sd = prior.mean(scales)[0], prior.sd(scales)[0]
        if centred:
            coefficients.append(numpyro.sample(f"{prior.name}_unit", dist.Normal(mean, sd)))
        else:
            coefficients.append(mean + sd * numpyro.sample(f"{prior.name}_unit", dist.Normal(0 * mean, 1.0)))
        numpyro.deterministic(prior.name, prior.weights(coefficients[-1][None]))
    numpyro.factor("response", log_likelihood(jnp.concatenate(coefficients)))


def program_of(data: dict[str, np.ndarray], centred: bool) -> functools.partial:
    nuts.set_up(CHAINS)
    predictor = MODEL.resolve(data).linear(data)
    design = predictor.rows(jnp.arange(predictor.length), 0)
    sums = data["response"] @ design

    def log_likelihood(coefficients: Any) -> Any:
        return sums @ coefficients - DT * jnp.exp(design @ coefficients).sum()

    return functools.partial(peer_program, [prior for _, prior in predictor.parts], log_likelihood, centred)


def adapted_peer(
    data: dict[str, np.ndarray], known: dict[str, np.ndarray], draws: int, centred: bool
) -> dict[str, Any]:
    program = program_of(data, centred)

    def position(values: dict[str, Any]) -> dict[str, Any]:
        sites = {}
        for prior in program.args[0]:
            sites |= {name: dist.biject_to(law.support).inv(values[name]) for name, law in prior.scales.items()}
            sites[f"{prior.name}_unit"] = (prior.coefficients if centred else prior.units)(values)[0]
        return sites

    points = jax.jit(jax.vmap(position))({name: np.concatenate(value) for name, value in known.items()})
    cov = np.cov(np.column_stack([points[name] for name in sorted(points)]).T)
    mass = {"dense_mass": [tuple(sorted(points))], "inverse_mass_matrix": {tuple(sorted(points)): cov}}
    kernel = numpyro.infer.NUTS(program, step_size=0.1, adapt_mass_matrix=False, **mass)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=draws // 4, num_samples=draws, num_chains=CHAINS, progress_bar=False)
    start = {name: value[-CHAINS:] for name, value in points.items()}
    run = timed(lambda: (mcmc.run(jax.random.key(0), init_params=start), mcmc.get_samples(True))[1])
    row = {"sampler": f"NumPyro NUTS, already adapted, {'' if centred else 'non-'}centred"}
    row |= {"compile_s": run.compile_seconds, "seconds": 0.8 * (run.seconds - run.compile_seconds)}
    return row | mixing({name: np.asarray(value) for name, value in run.result.items() if not name.endswith("_unit")})


def peer(data: dict[str, np.ndarray], draws: int, sampler: str, centred: bool) -> dict[str, Any]:
    program = program_of(data, centred)
    start = numpyro.infer.init_to_median
    row, samples = nuts.sample(sampler, program, draws=draws, warmup=draws, chains=CHAINS, dense=True, start=start)
    row["sampler"] += f", {'' if centred else 'non-'}centred"
    return row | mixing({name: value for name, value in samples.items() if not name.endswith("_unit")})


def long_recording(n_bins: int, draws: int) -> dict[str, Any]:
    """The default call, with 20 weights."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_bins, 20))
    data = {"x": x, "response": rng.poisson(20 * DT * np.exp(x @ rng.normal(0, 0.15, 20)))}
    run = timed(lambda: neuropyro.sample(GLM({"x": Linear()}, dt=DT), data, draws=draws, warmup=draws, progress=False))
    return {"bins": n_bins, "compile_s": run.compile_seconds, "seconds": run.seconds - run.compile_seconds}


def run(quick: bool) -> None:
    n_bins, draws = (2000, 50) if quick else (100_000, 500)
    data = simulated(n_bins)
    peers = [(sampler, centred) for sampler in nuts.SAMPLERS for centred in (True, False)[quick:]]
    known = (own := isolated(library, data, draws)).pop("draws")
    rows = [own, *(isolated(adapted_peer, data, known, draws // 5, centred) for centred in (True, False)[quick:])]
    rows += [isolated(peer, data, draws, *each) for each in peers]
    show(f"sample, T = {n_bins:,}", nuts.with_ratios(rows))
    if not quick:
        show("The default sample of a long recording", [isolated(long_recording, 200_000, 1000)])
