"""`fit`, for a model or any NumPyro function."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from ..data.preparation import bind, check_site_values, prepare_labelled, unsized, warn_of_doubts
from ..inference import Climb, Stop
from ..inference.em.driver import estimate
from ..inference.em.monte_carlo import needs_sampling
from ..inference.em.size_scores import SCORES
from ..inference.em.size_search import SELECTIONS, Move
from ..inference.numerics.runtime import NeuropyroWarning, Values, float64, to_numpy, widen
from ..models import Model
from ..models.core.capabilities import LearntFirst
from ..models.core.fields import check_choice, check_count, check_number
from ..models.core.padding import padded, unpadded
from ..results.fit import Fit, StandardErrors
from .parallel_fits import fit_in_parts
from .seeds import derived_seed

_ADVICE = {
    Stop.MAX_ITER: "EM did not converge in {count} iterations. Try a larger max_iter or tol.",
    Stop.NOT_FINITE: (
        "EM stopped after {count} iterations because its objective was not finite, and the result is the last "
        "finite estimate. Often a component has collapsed onto repeated points: try method='map', a firmer "
        "prior on its scale, or fewer components."
    ),
}


@float64()
def fit(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    method: str = "map",
    relax: str | None = "auto",
    selection: str = "cascade",
    score: str = "likelihood-ratio",
    sizes: Sequence[int] | None = None,
    init: Mapping[str, Any] | None = None,
    seed: int = 0,
    max_iter: int = 2000,
    tol: float = 1e-9,
    progress: bool = True,
    executor: Executor | None = None,
) -> Fit:
    """Find the mode of the continuous sites by EM, with the discrete ones summed out.

    Under a sparse prior, where a mode of the weights would mean nothing, Monte Carlo EM fits the other sites and
    `latents` holds the weights' posterior means.

    Args:
        model: A model of the zoo, or a NumPyro function.
        data: Its arguments by name. NaN in an observation means missing.
        method: "map" for the posterior mode in the sites' own space, or "ml" to ignore the priors.
        relax: How to escape poor optima: "rem1" or "rem2" (Relaxation EM), None for plain EM from one
            start, or "auto" for whatever suits the model.
        selection: How a mixture's size is searched for, if left as None: "cascade" or "elimination".
        score: What compares those: "likelihood-ratio", "cheeseman-stutz", "bic", "laplace" or "heldout".
        sizes: The ranks of a chain, or numbers of Polya clusters, to try in place of a search.
        init: Where to start, by site. It replaces the search.
        seed: It fixes the starts.
        max_iter: The most iterations of the last climb.
        tol: Stop when four iterations gain less than this share of the objective. 0 runs them all.
        progress: Whether to show a progress bar.
        executor: Where to run. Neurons that the model fits independently are shared out among its workers.

    Returns:
        A `Fit`, with the estimate of each site in `params`, shaped as the site and in its own unit.

    Raises:
        ValueError: Also for an option that could have no effect, such as `relax="rem2"` under Monte Carlo EM.
    """
    check_choice("method", method, ("map", "ml"))
    check_choice("relax", relax, ("auto", "rem1", "rem2", None))
    check_choice("selection", selection, SELECTIONS)
    check_choice("score", score, SCORES)
    check_count("seed", seed, 0)
    check_count("max_iter", max_iter)
    check_number("tol", tol, 0, strict=False)
    options: Values = {"method": method, "relax": relax, "selection": selection, "score": score, "sizes": sizes}
    options |= {"init": init, "seed": seed, "max_iter": max_iter, "tol": tol}
    if executor is not None:
        return fit_in_parts(fit, model, data, options, executor, progress)
    model, data, labels = prepare_labelled(model, data)
    if init is not None and unsized(model):
        raise ValueError("init needs a model of known size.")
    if sizes is not None:
        options["sizes"] = _checked_sizes(sizes, model)
    return dataclasses.replace(fit_prepared(model, data, **options, progress=progress), labels=labels)


def fit_prepared(
    model: Any,
    data: Values,
    *,
    method: str = "map",
    init: Mapping[str, Any] | None = None,
    seed: int = 0,
    max_iter: int = 2000,
    tol: float = 1e-9,
    with_latents: bool = True,
    **options: Any,
) -> Fit:
    """`fit`, of a resolved model and checked data. Other options are those of `estimate`."""
    model, longer, padding = padded(model, data)
    program = bind(model, longer)
    start = None if init is None else check_site_values("init", init, program, padding)
    seed = derived_seed(seed, program.function, padding.real(program.data)) if needs_sampling(program) else seed
    found = estimate(program, use_prior=method == "map", start=start, seed=seed, max_iter=max_iter, tol=tol, **options)
    program, end = found.steps.program, found.climb
    objective, stderr = _reviewed(end, tol), found.stderr()
    latents = padding.trimmed(found.latents()) if with_latents else {}
    labels = {name: latents[name] for name in program.names("latent", discrete=True) if name in latents}
    fitted = unpadded(program.function)
    warn_of_doubts(fitted, labels | end.params, data, stacklevel=5)
    return Fit(
        model=to_numpy(fitted) if isinstance(model, Model) else model,
        data=data,
        params=found.params(),
        latents=latents,
        log_likelihood=end.log_likelihood,
        objective=objective,
        reason=end.stop.name.lower(),
        method=method,
        search=pd.DataFrame(found.moves, columns=list(Move._fields)),
        _errors=None if stderr is None else StandardErrors(stderr, {n: e * np.nan for n, e in stderr.items()}, np.nan),
    )


def learnt(model: Any, data: Values, seed: int, progress: bool) -> tuple[Any, Values]:
    """The model with any sites that are `learnt_first` fixed at their estimates, and those estimates."""
    if not isinstance(model, LearntFirst) or not (names := model.learnt_first()):
        return model, {}
    fitted = fit_prepared(model, data, seed=seed, progress=progress, with_latents=False)
    held = {name: float(fitted.params[name]) for name in names}
    return widen(fitted.model.fixed_at(held).resolve(data)), held


def _reviewed(end: Climb, tol: float) -> np.ndarray:
    """The finite part of a climb's objective, with a warning if it did not converge."""
    objective = end.objective[np.isfinite(end.objective)]
    if not len(objective):
        raise ValueError("The objective of EM is not finite at its start. Check init, fixed fields and priors.")
    if end.stop == Stop.NOT_FINITE or (end.stop == Stop.MAX_ITER and tol > 0):
        warnings.warn(_ADVICE[end.stop].format(count=len(objective)), NeuropyroWarning, stacklevel=5)
    return objective


def _checked_sizes(sizes: Any, model: Any) -> list[int]:
    if not unsized(model):
        raise ValueError("sizes needs a model whose size is left as None, such as the rank of a chain or a tree.")
    if np.ndim(sizes) != 1 or not len(sizes):
        raise ValueError(f"sizes must be a list of whole numbers, but is {sizes!r}.")
    for size in sizes:
        check_count("Each of sizes", size)
    return sorted(set(sizes))
