"""Scattered cells in pools about 180° apart, as in the spinal cord (Smith 2013, §5.8), with every field learnt.

A cell is near a border if one of its six nearest neighbours lies in a pool of the other kind.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import neuropyro
from neuropyro.models import BorderPotential, CosinePotential, DistancePotential, VonMisesMap

from .maps import error, noisy
from .measure import save_figure, show

PRIORS = {"cosine": CosinePotential(), "distance": DistancePotential(), "border": BorderPotential()}


def pools(n_cells: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions in µm, phases, and which cells are near a border. The phase drifts a little along the cord."""
    positions = rng.random((n_cells, 3)) * [600, 200, 100]
    kind = KDTree(rng.random((8, 3)) * [600, 200, 100]).query(positions)[1] % 2
    truth = rng.uniform(-np.pi, np.pi) + np.pi * kind + positions[:, 0] / 600
    return positions, truth, (kind[KDTree(positions).query(positions, 7)[1]] != kind[:, None]).any(axis=1)


def run(quick: bool) -> None:
    rows = []
    for concentration in (4.0,) if quick else (2.0, 4.0, 8.0):
        for seed in range(1 if quick else 3):
            rng = np.random.default_rng(seed)
            positions, truth, near = pools(150 if quick else 600, rng)
            data = {"angles": noisy(truth, concentration, rng), "positions": positions}
            row = {"concentration": concentration, "data": error(data["angles"], truth, near)}
            for name, prior in PRIORS.items():
                fit = neuropyro.fit(VonMisesMap(prior), data, progress=False)
                row[name] = error(fit.latents["phase"], truth, near)
            rows.append(row | {"ratio": row["border"] / row["cosine"]})
            print(rows[-1], fit.params, flush=True)
    table = pd.DataFrame(rows).groupby("concentration")
    show("Mean angular error near borders", table.mean().assign(worst_ratio=table["ratio"].max()).reset_index())
    save_figure(neuropyro.plot(fit), "map_borders")
