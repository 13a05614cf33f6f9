"""Shoham et al. (2003): how often is the number of Student clusters found? The paper has 90–98%."""

import numpy as np

import neuropyro
from neuropyro.models import MixtureSorter

from .measure import show
from .simulations import shoham_mixture

SETTINGS = [
    ("cascade", "likelihood-ratio"),
    ("cascade", "cheeseman-stutz"),
    ("cascade", "bic"),
    ("cascade", "laplace"),
    ("cascade", "heldout"),
    ("elimination", "likelihood-ratio"),
    ("elimination", "bic"),
]


def chosen_sizes(df: int, n_mixtures: int, selection: str, score: str, seed: int = 2003) -> np.ndarray:
    """The number of units found in each random mixture of five."""
    mixtures = (shoham_mixture(np.random.default_rng([seed, df, index]), df) for index in range(n_mixtures))
    options = {"selection": selection, "score": score, "progress": False}
    return np.array(
        [neuropyro.fit(MixtureSorter(), {"features": m.features}, **options).model.n_units for m in mixtures]
    )


def run(quick: bool) -> None:
    rows = []
    for selection, score in SETTINGS[:1] if quick else SETTINGS:
        count = 3 if quick else 10 if score == "laplace" else 100  # which takes a Hessian for each candidate
        sizes = {df: chosen_sizes(df, count, selection, score) for df in (3, 5, 20)}
        pooled = np.concatenate(list(sizes.values()))
        row = {"selection": selection, "score": score} | {f"df={df}": np.mean(s == 5) for df, s in sizes.items()}
        rows.append(row | {"all": np.mean(pooled == 5), "too_few": np.sum(pooled < 5), "too_many": np.sum(pooled > 5)})
        show("Share of mixtures in which five units were found", rows)
