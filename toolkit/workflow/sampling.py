"""`sample`, for a model or any NumPyro function."""

import contextlib
import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np

from ..data.alignment import Labels
from ..data.preparation import bind, check_site_values, prepare_labelled, unsized, warn_of_doubts
from ..inference import NutsOptions, Program, plan_sweep
from ..inference.em.driver import estimate, widened_by_pilot
from ..inference.mcmc.capabilities import KnowsStart, Preconditioned, StartsAtMode, starts_of, unkept_of
from ..inference.mcmc.driver import Draws, Run, best_start, bytes_of, draw_layout
from ..inference.mcmc.ladder import check_tempering
from ..inference.mcmc.replica_exchange import with_ladder
from ..inference.mcmc.sweep import Plan
from ..inference.numerics.curvature import MAX_WHITENED
from ..inference.numerics.runtime import Function, NeuropyroWarning, Values, float64
from ..inference.program.binding import staged_shapes, suited
from ..inference.program.padding import NO_PADDING, Padding
from ..inference.program.priors import top_level_sites
from ..models import Model
from ..models.core.capabilities import HasWatched, Symmetric, watched_by_default
from ..models.core.fields import check_choice, check_count, check_number
from ..models.core.padding import padded, unpadded
from ..results.containers import importing
from ..results.diagnostics import health
from ..results.log_likelihood import MOST_HELD_BYTES, Likelihood
from ..results.posterior import to_container, variable_name, with_labels
from .checkpoints import Checkpoint
from .fitting import learnt
from .seeds import derived_seed

_WARMUP, _SHORT_WARMUP = 1000, 200
_MOST_BYTES, _THINNED_BYTES = 8e8, 2e8  # of draws: beyond the first, a run with running means keeps the second


@dataclasses.dataclass(frozen=True)
class Settings:
    """Those arguments of `sample` that shape its draws."""

    chains: int = 4
    draws: int = 1000
    warmup: int | None = None
    thin: int = 1
    seed: int = 0
    kernel: str = "auto"
    tempering: Any = None
    log_likelihood: bool = True
    target_accept: float = 0.8
    max_tree_depth: int = 10
    dense_mass: bool = False

    def __post_init__(self) -> None:
        for name in ("chains", "draws", "thin", "seed", "max_tree_depth"):
            check_count(name, getattr(self, name), 0 if name == "seed" else 1)
        check_count("warmup", self.full_warmup, 0)
        check_choice("kernel", self.kernel, ("auto", "nuts"))
        check_number("target_accept", self.target_accept, 0, 1)
        if self.tempering is not None:
            object.__setattr__(self, "tempering", check_tempering(self.tempering))

    @classmethod
    def of(cls, options: Mapping[str, Any], verb: str) -> Self:
        """From the spare keywords of another verb."""
        names = [field.name for field in dataclasses.fields(cls)]
        if unknown := [name for name in options if name not in names]:
            raise TypeError(f"{verb} has no option {unknown[0]!r}. Of sample's, it takes: {', '.join(names)}.")
        return cls(**options)

    def plan(self, program: Program, from_mode: bool) -> Plan:
        """The kernels. Only at a mode does the curvature give NUTS its mass matrix."""
        plan = plan_sweep(program, self.nuts, use_blocks=self.kernel == "auto")
        if self.tempering is not None:
            return with_ladder(plan, program, self.tempering, self.full_warmup)
        size = sum(int(np.prod(program.site(name).shape)) for name in plan.nuts)
        is_normal = isinstance(program.function, Preconditioned) and program.function.preconditioned
        if from_mode and is_normal and self.kernel == "auto" and 0 < size <= MAX_WHITENED:
            return plan._replace(options=self.nuts._replace(dense_mass=True, preconditioned=True))
        return plan

    @property
    def full_warmup(self) -> int:
        """That of a run which has to find the posterior, or to adapt."""
        return _WARMUP if self.warmup is None else self.warmup

    def warmup_from(self, start: Values | None, from_mode: bool, program: Program, plan: Plan) -> int:
        """By default it is short for a kernel that adapts nothing, and starts at a mode or finds its own start."""
        if self.warmup is not None or plan.nuts or plan.coupled or plan.ladder or not plan.staged:
            return self.full_warmup
        if from_mode and isinstance(program.function, StartsAtMode) and program.function.starts_at_mode:
            return _SHORT_WARMUP
        if start is not None:
            return _WARMUP
        kernel = staged_shapes(program).kernel
        return _SHORT_WARMUP if isinstance(kernel, KnowsStart) and kernel.start is not None else _WARMUP

    @property
    def allows_padding(self) -> bool:
        """Latent rows that are padding have a flat density, in which NUTS would wander, and a ladder has no prior."""
        return self.kernel == "auto" and self.tempering is None

    @property
    def nuts(self) -> NutsOptions:
        """Those for NUTS."""
        return NutsOptions(self.full_warmup, float(self.target_accept), self.max_tree_depth, bool(self.dense_mass))


class Ready(NamedTuple):
    """A model whose size is known and whose sites can all be sampled, with notes on how that came about."""

    model: Any
    program: Program
    start: Values | None = None
    notes: Mapping[str, Any] = {}
    labels: Labels = Labels()
    padding: Padding = NO_PADDING  # of the program alone


class _InterruptedError(KeyboardInterrupt):
    """Ctrl-C, with the posterior so far as its argument."""


def _keeping_draws(function: Function) -> Function:
    @functools.wraps(function)
    def keeping(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except _InterruptedError as interruption:
            (posterior,) = interruption.args
        message = f"Sampling was interrupted, and the result has {posterior['posterior'].sizes['draw']} draws a chain."
        warnings.warn(message, NeuropyroWarning, stacklevel=2)
        return posterior

    return cast(Function, keeping)


@_keeping_draws
@float64()
def sample(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    thin: int = 1,
    seed: int = 0,
    kernel: str = "auto",
    tempering: int | Sequence[float] | None = None,
    log_likelihood: bool = True,
    init: Mapping[str, Any] | None = None,
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    dense_mass: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    diagnose: bool = True,
    progress: bool = True,
) -> Any:
    """Draw from the posterior of `model(**data)`, and return ArviZ's container.

    Ctrl-C returns as many draws as every chain has, with a warning.

    Args:
        model: A model of the zoo, or a NumPyro function.
        data: Its arguments by name. NaN in an observation means missing.
        chains: They run in parallel, one to a core.
        draws: The number kept from each chain.
        warmup: Sweeps discarded first, during which NUTS adapts. By default 1,000; or 200 for a model's own sampler
            that starts within the posterior, as a GLM's and a mixture's do. Exact independent draws need none.
        thin: Sweeps for each draw kept.
        seed: It is mixed with the model and the data, so the posteriors of different data or models are independent.
            With the same versions and machine, the same call gives the same draws.
        kernel: "auto" uses the model's exact blocks and NUTS for the rest. "nuts" uses the program alone.
        tempering: For replica exchange, a number of replicas, whose temperatures adapt during warm-up; or a
            ladder of inverse temperatures that includes 1. It multiplies the cost by the number of replicas.
        log_likelihood: Whether to give the pointwise log likelihood, 8 bytes for each draw and point. Beyond 200 MB it
            takes no memory, and is computed from the draws when it is read.
        init: Where every chain starts, by site, such as `Fit.params`. By default a model of the zoo finds
            its own start, and a function starts at random.
        target_accept, max_tree_depth, dense_mass: The settings of NUTS.
        checkpoint: A file to save the run to as it goes. If it exists, the run resumes from it, and gives the
            draws of an unbroken run. One from another model, other data or other settings is refused.
        diagnose: Whether to warn of high R-hat, low ESS, divergences and a ladder that does not connect.
        progress: Whether to show progress bars.

    Returns:
        A `DataTree` under ArviZ 1, or an `InferenceData` before it. Its group `posterior` has each site as
        (chain, draw, ...), beside `sample_stats`, `log_likelihood` and the data.
    """
    settings = Settings(
        chains, draws, warmup, thin, seed, kernel, tempering, log_likelihood, target_accept, max_tree_depth, dense_mass
    )
    return sample_with(model, data, settings, init, checkpoint, diagnose, progress)


sample_whole = sample.__wrapped__  # type: ignore[attr-defined]
"""`sample` as a step of something larger, which Ctrl-C must stop."""


def sample_with(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None,
    settings: Settings,
    init: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    diagnose: bool = False,
    progress: bool = False,
    enough: Callable[[Run], bool] = lambda run: True,
) -> Any:
    """`sample_whole`, whose chains go on, to twice their length each time, until they have `enough` draws."""
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    model, data, labels = prepare_labelled(model, data)
    if init is not None and unsized(model):
        raise ValueError("init needs a model of known size. Pass the fit's own model with its params.")
    ready = make_ready(model, data, settings.seed, progress, settings.allows_padding)._replace(labels=labels)
    if init is not None:
        ready = ready._replace(start=check_site_values("init", init, ready.program, ready.padding))
    posterior = posterior_of(ready, settings, progress, saved, init is None, enough, diagnose)
    if diagnose:
        for problem in health(posterior, quick=True).problems:
            warnings.warn(problem, NeuropyroWarning, stacklevel=5)
        warn_of_doubts(ready.model, typical_values(ready.program, posterior), data, stacklevel=6)
    return posterior


def make_ready(model: Any, data: Values, seed: int, progress: bool, pad: bool = False) -> Ready:
    """Of a prepared model, learn what must be held, widen any truncation, perhaps `pad`, and choose any size."""
    model, held = learnt(model, data, seed, progress)
    notes: Values = {"learnt_by_fit": held} if held else {}
    model = widened_by_pilot(model, data, seed)
    model, data, padding = padded(model, data) if pad else (model, data, NO_PADDING)
    program, start = bind(model, data), None
    if unsized(model):
        program, start = _mode(program, seed, progress)
        model, notes["size_chosen_by"] = program.function, "fit"
    if not program.names("latent"):
        raise ValueError("The model has no latent site to sample. Give at least one field a prior.")
    return Ready(unpadded(model), suited(program), start, notes, padding=padding)


def posterior_of(
    ready: Ready,
    settings: Settings,
    progress: bool,
    saved: Checkpoint | None = None,
    from_mode: bool = True,
    enough: Callable[[Run], bool] = lambda run: True,
    for_diagnostics: bool = False,
) -> Any:
    """Run the chains, and return ArviZ's container."""
    ready = _padded(ready, settings)
    if saved:
        init, data = None if from_mode else ready.start, ready.padding.real(ready.program.data)
        saved.belongs_to(ready.program, data, dataclasses.asdict(settings), init)
    run = _run(ready, settings, progress, from_mode, resuming=bool(saved and saved.exists))
    if run.stride > 1:
        message = (
            f"{settings.chains * settings.draws:,} draws would take over {_MOST_BYTES / 1e9:g} GB, so one in "
            f"{run.stride} is kept. The running summaries in the group 'averages' use them all."
        )
        warnings.warn(message, NeuropyroWarning, stacklevel=6)
    try:
        with importing(for_diagnostics), saved.keeping(run) if saved else contextlib.nullcontext(lambda: None) as watch:
            result = run.finish(progress, watch)
            while not enough(run):
                run.double()
                result = run.finish(progress, watch)
    except KeyboardInterrupt:
        if not min(chain.kept for chain in run.chains):
            raise
        notes = {**ready.notes, "interrupted": 1}
        raise _InterruptedError(_container(ready._replace(notes=notes), settings, run, run.result())) from None
    return _container(ready, settings, run, result)


def latent_draws(program: Program, start: Values | None, settings: Settings) -> Values:
    """The latent sites' draws alone, with the chains end to end."""
    settings = dataclasses.replace(settings, log_likelihood=False)
    ready = _padded(Ready(program.function, program, start), settings)
    found = _run(ready, settings, False, from_mode=start is None).finish().posterior
    return {name: _pooled(found[name]) for name in program.names("latent") if name in found}


def watched_sites(model: Any, program: Program, plan: Plan) -> tuple[str, ...]:
    """The sites whose mixing is checked."""
    sites = (*(name for name in program.names("latent", False) if name not in unkept_of(program)), *plan.coupled)
    if isinstance(model, HasWatched):
        return model.watched(sites)
    return watched_by_default(model, sites) if isinstance(model, Model) else sites


def typical_values(program: Program, posterior: Any) -> Values:
    """The mean of each continuous site, and one draw of each discrete one."""
    names = (name for name in program.names("latent") if name not in unkept_of(program))
    sites = {name: posterior["posterior"][variable_name(name)].values for name in names}
    return {name: d[0, -1] if program.site(name).discrete else d.mean(axis=(0, 1)) for name, d in sites.items()}


def _padded(ready: Ready, settings: Settings) -> Ready:
    """For a caller that needed the program as the data gave it. The run shares its compiled code with `sample`."""
    program = ready.program
    if not settings.allows_padding or program.replaced or program.masks:
        return ready
    model, data, padding = padded(program.function, program.data)
    if padding is NO_PADDING:
        return ready
    start = ready.start and padding.extended(ready.start)
    return ready._replace(program=suited(bind(model, data)), start=start, padding=padding)


def _run(ready: Ready, settings: Settings, progress: bool, from_mode: bool, resuming: bool = False) -> Run:
    program, start, padding = ready.program, ready.start, ready.padding
    plan, seed = settings.plan(program, from_mode), settings.seed
    stream = derived_seed(seed, program.function, padding.real(program.data), program.replaced, program.masks)
    stride = _stride(program, plan, settings, padding)
    draws = -(-settings.draws // stride)
    held = settings.log_likelihood and settings.chains * draws * _term_bytes(program, plan, padding) <= MOST_HELD_BYTES
    warmup = settings.warmup_from(start, from_mode, program, plan)
    if resuming:
        start = {}
    elif start is None and not plan.independent:
        draw_layout(program, plan, held, settings.chains * draws, padding)  # refuse before a search
        if starts := starts_of(program, seed):
            start = best_start(program, settings.nuts, starts, stream, held)
        elif isinstance(program.function, StartsAtMode) and program.function.starts_at_mode:
            _, start = _mode(program, seed, progress)
    shared: Values = {"chains": settings.chains, "warmup": warmup, "thin": settings.thin, "padding": padding}
    return Run(program, plan, draws=draws, stride=stride, start=start, seed=stream, log_likelihood=held, **shared)


def _container(ready: Ready, settings: Settings, run: Run, result: Draws) -> Any:
    model, program = ready.model, ready.program
    real = dataclasses.replace(program, data=ready.padding.real(program.data))
    if isinstance(model, Symmetric):
        pooled = {name: _pooled(value) for name, value in result.posterior.items()}
        aligned = model.align(pooled, real.data)
        result = result._replace(posterior={n: aligned[n].reshape(v.shape) for n, v in result.posterior.items()})
    attrs = {name: getattr(settings, name) for name in ("seed", "thin", "max_tree_depth")} | dict(ready.notes)
    top_level = [program.site(name) for name in top_level_sites(program)]
    attrs |= {
        "warmup": run.warmup,
        "kernels": run.plan.kernels(),
        "independent": int(run.plan.independent),
        "watched": [variable_name(name) for name in watched_sites(model, program, run.plan)],
        "top_level": [variable_name(site.name) for site in top_level if not (site.hidden or site.discrete)],
    }
    attrs |= {"averaged_for_each_draw": run.stride} if run.stride > 1 else {}
    lazy = settings.log_likelihood and not run.log_likelihood
    likelihood = Likelihood(program, run.plan.summed, result.posterior, ready.padding) if lazy else None
    return with_labels(to_container(model, real, result, attrs, likelihood), ready.labels)


def _pooled(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def _term_bytes(program: Program, plan: Plan, padding: Padding) -> int:
    """The size of one draw's pointwise log likelihood."""
    return 8 * sum(term.size for term in draw_layout(program, plan, True, 0, padding).log_likelihood.values())


def _stride(program: Program, plan: Plan, settings: Settings, padding: Padding) -> int:
    """For a program with running means, one in how many draws to keep."""
    layout = draw_layout(program, plan, settings.log_likelihood, 0, padding)
    size = settings.chains * settings.draws * bytes_of(layout)
    if not layout.averages or size <= _MOST_BYTES:
        return 1
    return -(-settings.draws // max(int(settings.draws * _THINNED_BYTES / size), 1))


def _mode(program: Program, seed: int, progress: bool) -> tuple[Program, Values]:
    """An approximate mode, as a start for chains, and the program with its size filled in."""
    steps, end, _ = found = estimate(program, seed=seed, max_iter=200, tol=1e-7, progress=progress)
    hidden = found.latents() if any(site.hidden for site in program.sites) else {}
    return steps.program, end.params | {name: hidden[name] for name in hidden if name in program.names("latent", False)}
