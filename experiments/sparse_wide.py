"""The sparse regressions of `sparse_speed` with ten times the predictors, and their memory at p = 10,000."""

from typing import Any

from .measure import isolated, mixing, show
from .sparse_speed import compare, library, simulated


def wide(kind: str, p: int, draws: int) -> dict[str, Any]:
    """The whole default call, in a process that holds nothing else."""
    data, truth = simulated(200, p, 0.0, 0)
    row = library(kind, data, draws, repeat=False)
    kept = row.pop("draws")
    return row | {"sampler": kind} | mixing(kept | {"weights": kept["weights"][..., truth != 0]})


def run(quick: bool) -> None:
    factor = 20 if quick else 1
    compare("spike-and-slab", 100, 2000 // factor, 0.9, 0, 1000 // factor, 200 // factor)  # fewer for the slow peer
    rows = [isolated(wide, kind, 10_000 // factor, 1000 // factor) for kind in ("spike-and-slab", "horseshoe")]
    show(f"n = 200, p = {10_000 // factor:,}", rows)
