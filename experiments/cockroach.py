"""How well a rate estimated from the odd trials of `star-cockroach` predicts the even ones.

The score is the Poisson log likelihood in 5 ms bins, in bits a spike above a constant rate. The histogram and
the Gaussian kernel take their width, and a shrinkage to the mean rate, from leaving out one odd trial at a time.
"""

import itertools
import warnings
from collections.abc import Callable

import numpy as np
import numpyro.distributions as dist
from scipy import ndimage

import neuropyro
from neuropyro.models import BetaBinomialChain

from .measure import save_figure, show

DT, SLOT, BIN = 0.005, 0.001, 0.05
LENGTHS = {"CAL1V": 11.0, "e060817citron": 15.0, "e060817terpi": 15.0, "e060817mix": 15.0}


def histogram(rates: np.ndarray, width: int) -> np.ndarray:
    starts = np.arange(0, rates.shape[-1], width)
    sizes = np.diff(starts, append=rates.shape[-1])
    return np.repeat(np.add.reduceat(rates, starts, axis=-1) / sizes, sizes, axis=-1)


def gaussian(rates: np.ndarray, width: int) -> np.ndarray:
    return ndimage.gaussian_filter1d(rates, width, axis=-1)


def log_likelihood(rate: np.ndarray, counts: np.ndarray) -> float:
    return float(np.sum(counts * np.log(rate) - rate * DT))


def cross_validated(smoother: Callable[[np.ndarray, int], np.ndarray], counts: np.ndarray) -> np.ndarray:
    mean, others = counts.mean() / DT, (counts.sum(axis=0) - counts) / (len(counts) - 1) / DT
    smoothed = {width: smoother(others, width) for width in np.unique(np.geomspace(1, 1000, 30).astype(int))}
    settings = itertools.product(smoothed, (0.001, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7))
    width, share = max(settings, key=lambda s: log_likelihood((1 - s[1]) * smoothed[s[0]] + s[1] * mean, counts))
    return (1 - share) * smoother(counts.mean(axis=0) / DT, width) + share * mean


def beta_binomial(counts: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, int]:
    """Each millisecond of each trial is one Bernoulli trial."""
    successes = counts.sum(axis=0).reshape(-1, round(BIN / DT)).sum(axis=1)
    model = BetaBinomialChain(a=dist.LogNormal(0.5, 1.0), b=dist.LogNormal(5.0, 1.5))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The evidence was still rising")  # the table shows the rank
        fit = neuropyro.fit(model, {"successes": successes, "trials": len(counts) * round(BIN / SLOT)}, progress=False)
    return np.interp(times, BIN * (np.arange(len(successes)) + 0.5), fit.latents["state"]) / SLOT, fit.model.rank


def run(quick: bool) -> None:
    files, rows = neuropyro.datasets.load("star-cockroach"), []
    units = [(name, *unit) for name in LENGTHS for unit in files[name].groupby("unit")]
    for name, unit, spikes in units[: 1 if quick else None]:
        edges = np.linspace(0, LENGTHS[name], round(LENGTHS[name] / DT) + 1)
        trials = [spikes["time"][spikes["trial"] == trial].to_numpy() for trial in range(1, 21)]
        counts, times = np.array([np.histogram(trial, edges)[0] for trial in trials]), edges[:-1] + DT / 2
        train, test = counts[::2], counts[1::2]
        smoothed = neuropyro.smooth_rate(trials[::2], stop=LENGTHS[name], progress=False)
        rates = {"histogram": cross_validated(histogram, train), "kernel": cross_validated(gaussian, train)}
        rates["smooth_rate"] = np.interp(times, smoothed.times, smoothed.mean)
        rates["beta_binomial"], rank = beta_binomial(train, times)
        constant = log_likelihood(np.full(len(times), train.mean() / DT), test)
        bits = {method: (log_likelihood(r, test) - constant) / test.sum() / np.log(2) for method, r in rates.items()}
        rows.append({"file": name, "unit": unit} | bits | {"rank": smoothed.model.rank, "beta_binomial_rank": rank})
        if len(rows) == 1:
            save_figure(neuropyro.plot(smoothed), "cockroach")
    table = show("Held-out bits a spike", rows)
    show("Means", [table[list(rates)].mean()])
    show("Units on which each beats the kernel", [table[list(rates)].gt(table["kernel"], axis=0).sum()])
