"""`sort_waveforms` against isosplit6, on snippets whose clusters are not Gaussian."""

import numpy as np
import pandas as pd
from isosplit6 import isosplit6
from scipy import optimize, signal

import neuropyro

from .measure import show

KINDS = ("normal", "skewed", "bursting", "heavy-tailed", "mixed")
_PEER_FEATURES = (4, 6, 12)  # principal components. MountainSort5 would give it 12.


def snippets(kind: str, seed: int, n_units: int = 6) -> tuple[np.ndarray, np.ndarray]:
    """Tetrode snippets (events, 32, 4) in correlated noise, and their units, which have 100 to 1000 spikes."""
    rng, waveforms, labels = np.random.default_rng(seed), [], []
    for unit in range(n_units):
        count, own = int(10 ** rng.uniform(2, 3)), KINDS[unit % 4] if kind == "mixed" else kind
        sizes, widths = rng.normal(1, 0.05, count), np.full(count, rng.uniform(1.5, 3))
        if own == "skewed":
            sizes = 0.8 + rng.gamma(1.5, 0.15, count)
        elif own == "bursting":
            tiredness = (1 - 0.6 ** (rng.geometric(0.45, count) - 1)) * rng.uniform(0.7, 1, count)
            sizes, widths = sizes * (1 - 0.5 * tiredness), widths * (1 + 0.2 * tiredness)
        lags = (np.arange(32) - 10 - rng.uniform(-0.5, 0.5, (count, 1))) / widths[:, None]
        shapes = rng.uniform(0.2, 0.45) * np.exp(-0.5 * ((lags - 4) / 2) ** 2) - np.exp(-0.5 * lags**2)
        gains = rng.uniform(0.15, 1, 4)
        white = rng.normal(size=(count, 52, 5))
        noise = signal.lfilter([1.0], [1.0, -0.4], white[..., 1:] + 0.5 * white[..., :1], axis=1)[:, 20:]
        noise *= (
            np.sqrt(5 / rng.chisquare(5, (count, 1, 1))) / noise.std() if own == "heavy-tailed" else 1 / noise.std()
        )
        waveforms.append(rng.uniform(6, 16) * (sizes[:, None] * shapes)[..., None] * gains / gains.max() + noise)
        labels.append(np.full(count, unit))
    order = rng.permutation(sum(map(len, labels)))
    return np.concatenate(waveforms)[order], np.concatenate(labels)[order]


def accuracy(truth: np.ndarray, labels: np.ndarray) -> float:
    """The mean over true units of hits / (hits + misses + false), with units matched one to one."""
    hits = pd.crosstab(truth, labels)
    scores = hits / (hits.sum(axis=1).to_numpy()[:, None] + hits.sum().to_numpy() - hits)
    scores = scores.drop(columns=-1, errors="ignore").to_numpy()
    return float(scores[optimize.linear_sum_assignment(scores, maximize=True)].sum() / len(hits))


def measure(kind: str, seed: int) -> dict[str, float | str]:
    waveforms, truth = snippets(kind, seed)
    flat = waveforms.reshape(len(waveforms), -1)
    scores = flat @ np.linalg.svd(flat - flat.mean(axis=0), full_matrices=False)[2].T
    row = {"kind": kind, "neuropyro": accuracy(truth, neuropyro.sort_waveforms(waveforms, progress=False).labels)}
    return row | {f"isosplit6, {n}": accuracy(truth, isosplit6(scores[:, :n].copy())) for n in _PEER_FEATURES}


def run(quick: bool) -> None:
    rows = [measure("mixed", 0)] if quick else [measure(kind, seed) for kind in KINDS for seed in range(100, 110)]
    show("Mean accuracy", pd.DataFrame(rows).groupby("kind", sort=False).mean().reset_index())
