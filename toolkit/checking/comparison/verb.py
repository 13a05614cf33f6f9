"""`compare`: sample every model, refit where importance sampling will not do, and rank."""

import contextlib
import dataclasses
import inspect
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from ...data.preparation import bind, prepare, unsized
from ...inference.mcmc.held_out import Stretches
from ...inference.numerics.runtime import NeuropyroWarning, Values, float64
from ...models.core.fields import check_choice
from ...results.posterior import observations
from ...system.jobs import Job, check_executor, run_jobs
from ...workflow.sampling import Settings
from .entries import Entry, first_difference, present_values, refitted, require_same, sampled
from .folds import check_folds, plan_folds
from .results import held_out_scores, is_result
from .table import Comparison, ranked


@float64()
def compare(
    models: Mapping[str, Any],
    data: Mapping[str, Any] | None = None,
    *,
    method: str = "predictive",
    folds: Any = None,
    evidence: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> Comparison:
    """Rank models of the same observations, and return a DataFrame indexed by name, best first.

    The score is the log probability of each point given the others. It is by PSIS-LOO (Vehtari et al. 2017), and by
    refits wherever that is unreliable or points are dependent. `Comparison` describes the columns. A model that fails
    gets a row that says why, and a warning. Where lags or smooth covariates tie a `GLM`'s bins together, five folds of
    whole trials or blocks of time are held out.

    The quick way is to fit each model yourself, and pass the results with data that were held out of them. Nothing is
    then sampled. Each gets its `score`, with errors from the spread between trials, or between 20 blocks of rows.

    Args:
        models: By name, a model of the zoo or a NumPyro function; or a pair of one and data of its own, such as
            another design. Or else a `Fit` or a posterior for every name.
        data: Shared by all. Each model takes the keys that it has arguments for.
        method: What ranks them: "predictive" or "evidence".
        folds: Refit even where PSIS-LOO is reliable: a number of folds, which are trials or blocks of time where the
            model has those; or a label for each point.
        evidence: Whether to estimate it where it has no closed form, at 10 to 50 times the cost. "evidence" as the
            method does so anyway.
        executor: Where the models and refits run. By default in this process, one after another.
        progress: Whether to show progress bars.
        options: For `sample`, such as `seed`, `chains`, `draws` and `warmup`.

    Returns:
        A `Comparison`, with each model's score in nats, its gap to the best and their errors. It keeps any posteriors
        that it sampled.
    """
    check_choice("method", method, ("predictive", "evidence"))
    check_folds(folds)
    check_executor(executor)
    settings = Settings.of(options, "compare")
    if isinstance(models, Mapping) and any(map(is_result, models.values())):
        if unfitted := [name for name, given in models.items() if not is_result(given)]:
            raise TypeError(f"Pass models or their results, not both: {unfitted[0]!r} is no Fit or posterior.")
        if method != "predictive" or folds is not None or evidence or executor or set(options) - {"seed"}:
            raise ValueError("Results are only scored on the held-out data, so seed is the one option that applies.")
        scored = held_out_scores(models, data, settings.seed)
        return _with_warnings(ranked(scored, scored, method))
    candidates = _candidates(models, data)
    require_same(_early_observations(candidates))
    weigh, inner = evidence or method == "evidence", progress and executor is None
    jobs = [Job(sampled, (*candidate, settings, folds is None, weigh, inner)) for candidate in candidates.values()]
    outcomes = dict(zip(candidates, run_jobs(jobs, executor, "models", progress), strict=True))
    entries = _survivors(outcomes)
    everything = {name: present_values(entry.observed) for name, entry in entries.items()}
    if method == "evidence":
        require_same(everything)
    elif first_difference(everything):
        for entry in entries.values():
            entry.evidence = np.nan, np.nan
    try:
        _align_points(entries)
    except ValueError:
        if method == "predictive":
            raise
        for entry in entries.values():
            entry.scores, entry.method = np.zeros(0), "not scored"
    else:
        outcomes |= _refit(
            entries, {name: model for name, (model, _) in candidates.items()}, folds, settings, executor, progress
        )
        _survivors(outcomes)
    return _with_warnings(ranked(outcomes, entries, method))


def _with_warnings(table: Comparison) -> Comparison:
    for name, problems in table.problems.items():
        if problems:
            warnings.warn(f"{name}: {' '.join(problems)}", NeuropyroWarning, stacklevel=4)
    return table


def _candidates(models: Any, data: Any) -> dict[str, tuple[Any, Values]]:
    if not isinstance(models, Mapping) or not models:
        raise TypeError(f"models must be a mapping from names to models, with at least one, but is {models!r:.80}.")
    if not isinstance(data, Mapping | None):
        raise TypeError(f"data must be a mapping from the models' arguments to arrays, but is a {type(data).__name__}.")
    candidates, used, shared = {}, set[str](), dict(data or {})
    for name, given in models.items():
        model, own = given if isinstance(given, tuple) and len(given) == 2 else (given, {})
        if not isinstance(name, str):
            raise TypeError(f"The names of models must be text, but one is {name!r}.")
        if not callable(model) or isinstance(model, type) or not isinstance(own, Mapping):
            raise TypeError(
                f"models[{name!r}] must be a model such as SparseRegression(), a NumPyro function, or a pair of one "
                f"and its data, but is {given!r:.80}."
            )
        parameters = inspect.signature(model).parameters
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        taken = {key: value for key, value in shared.items() if takes_all or key in parameters}
        candidates[name], used = (model, taken | dict(own)), used | set(taken)
    if unused := [key for key in shared if key not in used]:
        known = dict.fromkeys(key for model, _ in candidates.values() for key in inspect.signature(model).parameters)
        raise TypeError(f"data has the key {unused[0]!r}, which no model takes. They take: {', '.join(known)}.")
    return candidates


def _early_observations(candidates: dict[str, tuple[Any, Values]]) -> dict[str, np.ndarray]:
    """Of the models that plainly observe one site, so that most refusals come before any sampling."""
    found = {}
    for name, candidate in candidates.items():
        with contextlib.suppress(Exception):  # its job fails too, and reports why
            model, data = prepare(*candidate)
            if not unsized(model) and len(observed := observations(bind(model, data))) == 1:
                found[name] = present_values(observed)
    return found


def _survivors(outcomes: dict[str, Any]) -> dict[str, Entry]:
    """The entries. If there is none, the first failure is raised."""
    if entries := {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Entry)}:
        return entries
    name, error = next(iter(outcomes.items()))
    error.add_note(f"This is the error of {name!r}. Every model failed.")
    raise error


def _align_points(entries: dict[str, Entry]) -> None:
    """Make sure that all are scored on the same points. If one needs stretches of time, all get them."""
    require_same({name: entry.scored_values for name, entry in entries.items()})
    if cut := [entry for entry in entries.values() if isinstance(entry.points, Stretches)]:
        points: Any = cut[0].points
        for entry in entries.values():
            if [np.shape(entry.observed.get(site, 0)) for site in entry.points.sites] == [
                cut[0].observed[points.site].shape
            ]:
                entry.cut_into_stretches(points.axis)
    sizes = {name: entry.points.size for name, entry in entries.items()}
    if min(sizes.values()) < 2:
        name = min(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"{name!r} has {sizes[name]} separate observations, so there is none to predict from the others. Observe "
            "independent ones in a plate, and not as one event. Or rank by method='evidence'."
        )
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name!r} into {size:,}" for name, size in sizes.items())
        raise ValueError(f"Models of different observations cannot be ranked: the data are cut by {listed} points.")


def _refit(
    entries: dict[str, Entry],
    models: Mapping[str, Any],
    folds: Any,
    settings: Settings,
    executor: Executor | None,
    progress: bool,
) -> dict[str, Exception]:
    """Fill in the entries' scores, and return any failures."""
    tasks, jobs, failures = [], [], {}
    for name, plan in plan_folds(entries, folds, settings.seed).items():
        entry = entries[name]
        entry.method, entry.groups = plan.method, plan.groups
        for fold in range(plan.numbers.max() + 1):
            held = plan.numbers == fold
            own = dataclasses.replace(entry.refit_settings(settings), seed=settings.seed + 1 + fold)
            tasks.append((name, held))
            jobs.append(Job(refitted, (models[name], entry.model, entry.data, entry.points, held, own)))
    for (name, held), outcome in zip(tasks, run_jobs(jobs, executor, "refits", progress), strict=True):
        if isinstance(outcome, Exception):
            failures[name] = outcome
        else:
            entries[name].scores[held] = outcome[0]
            entries[name].seconds += outcome[1]
    return failures
