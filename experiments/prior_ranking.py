"""Does `compare` pick the right prior? Regressions of 80 points on 30 predictors, with 3 true weights or with all."""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import neuropyro
from neuropyro.models import Horseshoe, SparseRegression, SpikeAndSlab

from .measure import show

PRIORS = {"normal": dist.Normal(), "horseshoe": Horseshoe(), "slab": SpikeAndSlab()}


def run(quick: bool) -> None:
    warnings.simplefilter("ignore", neuropyro.NeuropyroWarning)
    rows = []
    for truth in ("sparse", "dense"):
        for seed in range(1 if quick else 20):
            rng = np.random.default_rng(seed)
            design = rng.normal(size=(80, 30))
            weights = rng.normal(size=30) if truth == "dense" else np.r_[2.0, -1.5, 1.0, np.zeros(27)]
            data = {"design": design, "response": design @ weights + rng.normal(size=80)}
            candidates = {name: SparseRegression(prior) for name, prior in PRIORS.items()}
            table = neuropyro.compare(candidates, data, chains=2, draws=500, warmup=100, seed=seed, progress=False)
            row = {
                f"{name} above normal": table["elpd"][name] > table["elpd"]["normal"] for name in ("horseshoe", "slab")
            }
            rows.append({"truth": truth} | row | {"normal best or within error": table["within_error"]["normal"]})
    show("Counts of simulations", pd.DataFrame(rows).groupby("truth").sum().reset_index())
