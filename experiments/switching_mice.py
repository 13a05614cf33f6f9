"""The GLM-HMM on mice's choices: what held-out sessions gain, and how often a fit finds the best optimum."""

from typing import Any

import numpy as np

import neuropyro
from neuropyro.models import GLM, Linear, SwitchingGLM

from .measure import show


def choices() -> tuple[dict[str, Any], dict[str, Any]]:
    """The sessions to fit, and every fifth, which is held out."""
    files = neuropyro.datasets.load("mouse-choices")
    session = np.repeat(np.arange(266), np.diff(files["direct_sessions"]).astype(int))
    data = {"x": files["direct_x"][:, 1:], "response": files["direct_y"].ravel(), "trial": session}
    seen, held = ({name: entry[rows] for name, entry in data.items()} for rows in (session % 5 != 4, session % 5 == 4))
    return seen, held


def bits_a_choice(fit: Any, held: dict[str, Any]) -> float:
    """Over a fair coin."""
    return 1 + neuropyro.score(fit, held) / len(held["response"]) / np.log(2)


def run(quick: bool) -> None:
    (seen, held), seeds = choices(), range(1 if quick else 20)
    rows = [{"states": 1, "bits": bits_a_choice(neuropyro.fit(GLM({"x": Linear()}, "bernoulli"), seen), held)}]
    for size in (3,) if quick else (3, 4):
        model = SwitchingGLM(size, {"x": Linear()}, "bernoulli")
        fits = {r: [neuropyro.fit(model, seen, relax=r, seed=s, progress=False) for s in seeds] for r in ("auto", None)}
        best = max((fit for own in fits.values() for fit in own), key=lambda fit: fit.objective[-1])
        found = [sum(fit.objective[-1] > best.objective[-1] - 0.1 for fit in own) for own in fits.values()]
        rows.append({"states": size, "bits": bits_a_choice(best, held), "default": found[0], "plain EM": found[1]})
    show(f"Held-out bits a choice, and how many of {len(seeds)} seeds reach the best optimum", rows)
