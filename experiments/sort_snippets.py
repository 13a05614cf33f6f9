"""`sort_waveforms` against isosplit6, on clusters that are not Gaussian, and on a tetrode of bursting cells."""

from typing import Any

import numpy as np
import pandas as pd
from isosplit6 import isosplit6

import neuropyro

from .measure import show
from .snippet_cases import SHAPES, accuracies, drawn, hippocampal

KINDS = (*SHAPES, "tetrode", "tetrode with jumps")
_PEER_FEATURES = (4, 6, 12)  # principal components. MountainSort5 would give it 12.
_ISOLATED = 0.85  # the accuracy of a cell that stands apart


def measure(kind: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each true unit's accuracy by each method; and each event's probability of being an isolated one's."""
    waveforms, own, times = drawn(kind, seed) if kind in SHAPES else hippocampal(seed, jumps=kind != "tetrode")
    flat = waveforms.reshape(len(waveforms), -1)
    scores = flat @ np.linalg.eigh(np.cov(flat.T))[1][:, ::-1]
    sorting = neuropyro.sort_waveforms(waveforms, times=times, progress=False)
    timeless = sorting if times is None else neuropyro.sort_waveforms(waveforms, progress=False)
    labels = {"neuropyro": sorting.labels, "without times": timeless.labels}
    labels |= {f"isosplit6, {n}": isosplit6(scores[:, :n].copy()) for n in _PEER_FEATURES}
    units = pd.DataFrame({name: accuracies(own, found) for name, found in labels.items()})
    own = own[:, units["neuropyro"] > _ISOLATED]
    matched = [np.bincount(sorting.labels[spikes] + 1).argmax() - 1 for spikes in own.T]
    claims = pd.DataFrame({"claimed": sorting.probabilities[:, matched].ravel(), "true": own.ravel()})
    return units.assign(kind=kind), claims.assign(kind=kind)


def calibration(claims: pd.DataFrame) -> dict[str, Any]:
    """The expected calibration error in ten bins: of all claims over 0.1, and of those under 0.9."""

    def error(some: pd.DataFrame) -> float:
        bins = (some["claimed"] - some["true"]).groupby(np.minimum(some["claimed"] // 0.1, 9))
        return bins.sum().abs().sum() / max(len(some), 1)

    claims = claims[claims["claimed"] > 0.1]
    doubtful = claims[claims["claimed"] < 0.9]
    return {"all": error(claims), "doubtful": error(doubtful), "n_doubtful": len(doubtful)}


def run(quick: bool) -> None:
    cases = [(kind, seed) for kind in KINDS for seed in range(100, 110 if kind in SHAPES else 106)]
    units, claims = map(pd.concat, zip(*(measure(*case) for case in ([("mixed", 0)] if quick else cases)), strict=True))
    show("Mean accuracy", units.groupby("kind", sort=False).mean().reset_index())
    isolated = units[units[f"isosplit6, {_PEER_FEATURES[-1]}"] > _ISOLATED]
    show("Of the units that isosplit6 isolates", isolated.groupby("kind", sort=False).mean().reset_index())
    show("Calibration", [{"kind": kind} | calibration(some) for kind, some in claims.groupby("kind", sort=False)])
