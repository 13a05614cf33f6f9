"""One model's share of a comparison: the jobs that a worker runs."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from ...data.preparation import bind, prepare, prepare_labelled
from ...inference import Program
from ...inference.mcmc.held_out import HasPoints, Points, Stretches, Terms, terms_at
from ...inference.mcmc.sweep import Plan
from ...inference.numerics.runtime import Values, compiled, to_numpy, widen
from ...inference.program.binding import suited
from ...inference.program.priors import draw_prior, prior_fault
from ...models import Model
from ...models.core.named_terms import HasTerms
from ...results.containers import from_groups, to_groups
from ...results.diagnostics import Health, health
from ...results.log_likelihood import MOST_HELD_BYTES
from ...results.posterior import axis_names, dataset, observations, pooled_draws, variable_name
from ...workflow.evidence import evidence, has_closed_form
from ...workflow.sampling import Ready, Settings, latent_draws, make_ready, posterior_of, typical_values, watched_sites
from ...workflow.seeds import derived_seed
from .loo import loo_scores

_FEW_SEQUENCES, _STRETCHES = 5, 20
_REFIT_ESS, _FEWEST_SWEEPS = 200, 100
_PRIOR_DRAWS, _PRIOR_ELEMENTS = 1000, 500


@dataclasses.dataclass(eq=False, kw_only=True)
class Scores:
    """What a row of the table is made from. `scores` are by point, and NaN wherever they must come from a refit."""

    scores: np.ndarray
    health: Health
    posterior: Any = None
    seconds: float = 0.0
    evidence: tuple[float, float] = (np.nan, np.nan)
    why_no_evidence: str = ""
    method: str = "PSIS-LOO"
    groups: np.ndarray | None = None  # of points whose scores depend on each other


@dataclasses.dataclass(eq=False)
class Entry(Scores):
    """A sampled model, with what its refits need."""

    model: Any
    data: Values
    plan: Plan
    observed: Values
    points: Points
    axes: tuple[str | None, ...]  # of the points' first site
    has_own_latent: bool = False  # whether each point has a latent of its own

    @property
    def scored_values(self) -> np.ndarray:
        """The numbers in its points."""
        return present_values({name: self.observed[name] for name in self.points.sites if name in self.observed})

    def refit_settings(self, settings: Settings) -> Settings:
        """Shorter chains, where this model's own mixed quickly and no single point moves its posterior far.

        A fold's score is then a mean of nearly constant terms, whose Monte Carlo error is far below its standard
        error. NUTS keeps its whole run, since it needs the warm-up to adapt.
        """
        are_tied_bins = isinstance(self.points, Terms) and not self.points.offered and not self.has_own_latent
        if not are_tied_bins or self.plan.nuts or settings.tempering is not None or not self.health.ess > _REFIT_ESS:
            return settings

        def shortened(sweeps: int) -> int:
            return min(sweeps, max(_FEWEST_SWEEPS, int(sweeps * _REFIT_ESS / self.health.ess)))

        return dataclasses.replace(settings, draws=shortened(settings.draws), warmup=shortened(settings.full_warmup))

    def cut_into_stretches(self, axis: int) -> None:
        """Score stretches of time, in place of terms."""
        site = self.points.sites[0]
        length = self.observed[site].shape[axis]
        self.points = Stretches(site, axis, np.linspace(0, length, min(length, _STRETCHES) + 1).astype(int), self.plan)
        self.scores = np.full(self.points.size, np.nan)


def present_values(observed: Values) -> np.ndarray:
    """All that is not missing, in one row."""
    values = np.concatenate([[], *(np.ravel(observed[name]) for name in sorted(observed))])
    return values[~np.isnan(values)]


def first_difference(values: dict[str, np.ndarray]) -> str | None:
    """How the observations of some models differ, if they do."""
    for (name, own), (other, others) in zip(values.items(), list(values.items())[1:], strict=False):
        if len(own) != len(others):
            return f"{name!r} is scored on {len(own):,} numbers and {other!r} on {len(others):,}"
        if not np.allclose(own, others, rtol=1e-6, atol=1e-12):
            return f"{name!r} and {other!r} are scored on different values, as after a transformation"
    return None


def require_same(values: dict[str, np.ndarray]) -> None:
    """Refuse models whose observations differ."""
    if difference := first_difference(values):
        raise ValueError(f"Models of different observations cannot be ranked: {difference}.")


def sampled(model: Any, data: Values, settings: Settings, use_psis: bool, weigh: bool, progress: bool) -> Entry:
    """Sample a model, and score its points by importance sampling wherever that is reliable."""
    began, (prepared, checked, labels) = time.perf_counter(), prepare_labelled(model, data)
    ready = make_ready(prepared, checked, settings.seed, progress)._replace(labels=labels)
    program, plan = ready.program, settings.plan(ready.program, from_mode=True)
    posterior = _with_prior(posterior_of(ready, settings, progress), ready, plan, settings.seed)
    found = health(posterior)
    if isinstance(ready.model, Model):
        found.problems.extend(ready.model.doubts(typical_values(program, posterior), checked))
    own = program.function.points(program.data) if isinstance(program.function, HasPoints) else None
    points = own or _terms(program, plan, posterior)
    names = axis_names(ready.model, checked, program)
    axes = names.get(next(iter(points.sites), ""), ())
    kept = to_numpy(ready.model) if isinstance(ready.model, Model) else model
    scores = np.full(points.size, np.nan)

    def lie_along(sites: tuple[str, ...]) -> bool:
        return bool(axes and axes[0]) and any(axes[0] in names.get(site, ()) for site in sites)

    observed = observations(program)
    entry = Entry(kept, checked, plan, observed, points, axes, scores=scores, health=found, posterior=posterior)
    entry.has_own_latent = lie_along(program.names("latent"))
    if isinstance(points, Terms) and points.offered and points.size:
        axis = program.site(points.sites[0]).sequence_axis
        if axis is not None and len(points.sites) == 1 and points.size < _FEW_SEQUENCES:
            entry.cut_into_stretches(axis)
        elif use_psis and settings.log_likelihood:
            entry.scores = _importance_scores(posterior, points, found.ess, lie_along(program.names("latent", False)))
    if weigh or (has_closed_form(plan) and "learnt_by_fit" not in ready.notes and not program.names("factor")):
        _weigh(entry, prepared if "learnt_by_fit" in ready.notes else ready.model, settings, progress)
    entry.seconds = time.perf_counter() - began
    return entry


def refitted(
    given: Any, fitted: Any, data: Values, points: Points, held: np.ndarray, settings: Settings
) -> tuple[np.ndarray, float]:
    """The scores of the points `held` after sampling without them, and the time taken.

    Whatever the model as `given` takes from the data, it takes from the other points alone: the scales of its default
    priors, its size and its learnt sites. The model as `fitted` to them all only says where the points lie.
    """
    began, program, start = time.perf_counter(), bind(*prepare(fitted, data)), None
    observed = observations(program)
    if isinstance(given, HasTerms):  # the data have been coded already
        given = given.with_categories({name: levels for name, levels in fitted.categories.items() if levels})
    if isinstance(given, Model):
        training = to_numpy(points.without(program, observed, held).data)
        ready = make_ready(*prepare(given, training), settings.seed, progress=False)
        program, start = suited(bind(*prepare(ready.model, data))), ready.start
    draws = latent_draws(widen(points.without(program, observed, held)), start, settings)
    return points.scores(program, observed, held, draws), time.perf_counter() - began


def _terms(program: Program, plan: Plan, posterior: Any) -> Terms:
    pooled = pooled_draws(posterior)
    draw = {name: pooled[variable_name(name)][0] for name in program.names("latent") if variable_name(name) in pooled}
    return Terms.of(program, plan.summed, to_numpy(terms_at(program, draw, plan.summed)))


def _importance_scores(posterior: Any, points: Terms, ess: float, has_own_latent: bool) -> np.ndarray:
    groups = to_groups(posterior)
    room = max(MOST_HELD_BYTES, groups["posterior"].nbytes)  # so that the passes stay few as the latents multiply
    tables = (groups["log_likelihood"][variable_name(name)] for name in points.present)
    return np.concatenate([loo_scores(terms, ess, has_own_latent, room) for terms in tables])


def _weigh(entry: Entry, model: Any, settings: Settings, progress: bool) -> None:
    options = {name: getattr(settings, name) for name in ("chains", "warmup", "seed", "kernel", "target_accept")}
    try:
        draws = None if settings.draws == Settings.draws else max(settings.draws, 16)
        found = evidence(model, entry.data, draws=draws, progress=progress, **options)
        entry.evidence = found.log_evidence, found.stderr
    except ValueError as error:
        entry.why_no_evidence = str(error)


def _with_prior(posterior: Any, ready: Ready, plan: Plan, seed: int) -> Any:
    """Add ArviZ's group `prior`, for the watched sites that are small enough to plot."""
    program, watched = ready.program, watched_sites(ready.model, ready.program, plan)
    names = tuple(s.name for s in program.sites if s.name in watched and np.prod(s.shape) <= _PRIOR_ELEMENTS)
    if not names or prior_fault(program):
        return posterior
    draws = to_numpy(_prior_draws(derived_seed(seed, program.function, program.data), program, names))
    dims = axis_names(ready.model, program.data, program)
    prior = dataset({name: rows[None] for name, rows in draws.items()}, dims, ("chain", "draw"))
    return from_groups(to_groups(posterior) | {"prior": prior})


@compiled("names", is_brief=True)
def _prior_draws(seed: int, program: Program, names: tuple[str, ...]) -> Values:
    def draw(key: Array) -> Values:
        trace = program.trace(draw_prior(key, program))
        return {name: trace[name]["value"] for name in names}

    return jax.lax.map(draw, jax.random.split(jax.random.key(seed), _PRIOR_DRAWS), batch_size=100)
