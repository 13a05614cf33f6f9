"""The simulations of the papers."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Mixture(NamedTuple):
    """Events (N, D), their labels, and their log likelihood under the mixture that made them."""

    features: np.ndarray
    labels: np.ndarray
    n_units: int
    log_likelihood: float


def sahani_mixture(rng: np.random.Generator, n_events: int = 500) -> Mixture:
    """Three to six unit normals in the plane, with random weights and means (Sahani 1999, §3.7)."""
    n_units = int(rng.integers(3, 7))
    weights = rng.dirichlet(np.ones(n_units))
    laws = [stats.multivariate_normal(center) for center in rng.uniform(-5, 5, (n_units, 2))]
    return _draw(rng, weights, laws, n_events)


def shoham_mixture(rng: np.random.Generator, df: float, n_events: int = 1000) -> Mixture:
    """Five Student clusters in five dimensions (Shoham et al. 2003)."""
    laws = [stats.multivariate_t(rng.uniform(-5, 5, 5), np.diag(rng.uniform(0.5, 2, 5)), df) for _ in range(5)]
    return _draw(rng, np.array([0.3, 0.3, 0.2, 0.1, 0.1]), laws, n_events)


def _draw(rng: np.random.Generator, weights: np.ndarray, laws: list, n_events: int) -> Mixture:
    labels = rng.choice(len(laws), n_events, p=weights)
    features = np.stack([law.rvs(n_events, random_state=rng) for law in laws])[labels, np.arange(n_events)]
    joint = np.log(weights)[:, None] + np.stack([law.logpdf(features) for law in laws])
    return Mixture(features, labels, len(laws), float(special.logsumexp(joint, axis=0).sum()))


TABLE_1 = {
    "peak": np.array([[15.0, 9.0], [8.0, 8.0], [6.0, 12.0]]),
    "depth": np.array([0.7, 0.8, 0.6]),
    "recovery_rate": np.array([100 / 3, 40.0, 50.0]),
    "isi_scale": np.array([0.025, 0.03, 0.018]),
    "isi_shape": np.array([0.5, 0.4, 1.0]),
}
"""The three neurons of Pouzat (2004)."""


def pouzat_trains(rng: np.random.Generator, n_spikes: int = 3000) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Data from `TABLE_1`, at about 100 spikes a second, and the true labels. The neurons were firing before."""
    spikes = []
    for unit, (peak, depth, rate, scale, shape) in enumerate(zip(*TABLE_1.values(), strict=True)):
        gaps = rng.lognormal(np.log(scale), shape, n_spikes + 1000)
        amplitudes = np.outer(1 - depth * np.exp(-rate * gaps), peak) + rng.normal(size=(len(gaps), 2))
        spikes.append(np.column_stack([np.cumsum(gaps) - 5, np.full(len(gaps), unit), amplitudes]))
    table = np.concatenate(spikes)
    table = table[np.argsort(table[:, 0])]
    table = table[table[:, 0] >= 0][:n_spikes]
    return {"times": table[:, 0], "amplitudes": table[:, 2:]}, table[:, 1].astype(int)
