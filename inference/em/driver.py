"""The EM driver: choose any size, pick the steps, find and relax the starts, climb, and widen any truncation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

from ..mcmc.capabilities import starts_of
from ..mcmc.driver import best_start
from ..mcmc.nuts import NutsOptions
from ..numerics.runtime import Values, compiled, to_numpy
from ..program.binding import Program
from ..program.random_start import no_finite_start, random_start
from .capabilities import ChoosesSize, Truncated, em_steps_of, grown_of
from .climb import Climb, climb
from .components import Components
from .iterations import SampledSteps
from .monte_carlo import MonteCarloSteps, needs_sampling
from .relaxation import relax_steps
from .size_scores import SCORES
from .size_search import SELECTIONS, Move, search
from .steps import ProgramSteps, Steps, into_support


class Estimate(NamedTuple):
    """Where EM ended. The program of `steps` has any size that was chosen, and any wider truncation."""

    steps: Steps | SampledSteps
    climb: Climb
    moves: list[Move]

    def params(self) -> Values:
        """The estimates by site."""
        return self.steps.estimates(self.climb.params) if isinstance(self.steps, Steps) else self.climb.params

    def latents(self) -> Values:
        """The posterior means of the sites that were summed or integrated out."""
        return latents(self.steps, self.climb.params) if isinstance(self.steps, Steps) else self.climb.stats.latents

    def stderr(self) -> Values | None:
        """Standard errors by site, where EM gave them on its way. Exact steps leave them to `information`."""
        return None if isinstance(self.steps, Steps) else self.climb.stats.stderr


def estimate(
    program: Program,
    *,
    use_prior: bool = True,
    relax: str | None = "auto",
    selection: str = SELECTIONS[0],
    score: str = SCORES[0],
    sizes: Sequence[int] | None = None,
    start: Values | None = None,
    seed: int = 0,
    max_iter: int = 1000,
    tol: float = 1e-9,
    progress: bool = False,
) -> Estimate:
    """Maximise the posterior density, or the likelihood, with the discrete and hidden sites summed out.

    If the estimate presses on a truncation of the program, that is widened and the climb is made again.

    Args:
        program: A model or function with its data. Its size may be open.
        use_prior: True for the posterior mode, and False for maximum likelihood.
        relax, selection, score, sizes, seed, progress: As for `neuropyro.fit`. One that can have no effect is refused.
        start: Values of some sites. They replace any search.
        max_iter, tol: They govern the last climb, at β = 1 and the final size.

    Returns:
        The steps that were used, the end of the best climb, and the moves of any search that led to it.
    """
    moves: list[Move] = []
    with tqdm(desc="EM", unit="step", disable=not progress) as bar:

        def on_move(move: Move) -> None:
            moves.append(move)
            bar.set_postfix(components=move.size, refresh=False)
            bar.update()

        sizing = SizeSearch(program, use_prior, relax, selection, score, sizes, seed, on_move)
        if start is None and (chosen := sizing.run()):
            (program, start), relax = chosen, sizing.relax
        else:
            sizing.refuse_mixture_options()
        if needs_sampling(program):
            if relax not in ("auto", None):
                hidden = ", ".join(site.name for site in program.sites if site.hidden)
                raise ValueError(
                    f"relax={relax!r} needs an exact E-step, but fit integrates {hidden} out by MCMC. Leave relax out, "
                    "or use sample with tempering."
                )
            if (wider := widened_by_pilot(program.function, program.data, seed)) is not program.function:
                program = Program.bind(wider, program.data)
            own = em_steps_of(program, use_prior)
            steps: Any = own if isinstance(own, SampledSteps) else MonteCarloSteps(program, use_prior)
            staged, starts = steps, [start or {}]
        else:
            if start is None and (own_starts := starts_of(program, seed)):
                start = best_start(program, NutsOptions(), own_starts, seed)
            steps = steps_for(program, use_prior)
            staged = jax.device_put(steps)
            guesses = [{}] if start and set(start) >= set(steps.sites) else steps.guesses()
            starts = [each for guess in guesses for each in _starts(staged, guess, start or {}, relax, seed)]
        ends = [climb(staged, s, max_iter=max_iter, tol=tol, seed=seed, on_progress=bar.update) for s in starts]
    end = max(ends, key=lambda end: end.objective[-1])
    if (grown := grown_of(program, end.params)) is None:
        return Estimate(steps, end, moves)
    options: Values = {"use_prior": use_prior, "relax": relax, "seed": seed, "max_iter": max_iter, "tol": tol}
    return estimate(Program.bind(grown, program.data), progress=progress, **options)._replace(moves=moves)


def steps_for(program: Program, use_prior: bool) -> Steps:
    """The program's own exact EM steps, or else those derived from it."""
    own = em_steps_of(program, use_prior)
    return own if isinstance(own, Steps) else ProgramSteps.derive(program, use_prior)


def widened_by_pilot(model: Any, data: Values, seed: int) -> Any:
    """A resolved model, grown as far as the mode of its pilot needs. For MCMC, which cannot grow it as it runs."""
    if not isinstance(model, Truncated) or (pilot := model.pilot(data)) is None:
        return model
    end = estimate(Program.bind(pilot, data), seed=seed, max_iter=200, tol=1e-7).climb
    return model.grown(end.params, data) or model


@dataclasses.dataclass
class SizeSearch:
    """What a model's `choose_size` works with. The last climb starts from the best fit at the size that it returns."""

    program: Program
    use_prior: bool
    relax: str | None
    selection: str
    score: str
    sizes: Sequence[int] | None
    seed: int
    on_move: Callable[[Move], None]
    _fitted: dict[Any, tuple[float, Program, Values]] = dataclasses.field(default_factory=dict)

    def __call__(self, model: Any, start: Values | None = None, by_likelihood: bool = False) -> tuple[float, Values]:
        """Fit a model of known `size` roughly. Return its objective, or its log likelihood, and its parameters."""
        self.refuse_mixture_options()
        if self.sizes is not None and model.size not in self.sizes:
            raise self._no_sizes()
        sized = Program.bind(model, self.program.data)
        steps = jax.device_put(steps_for(sized, self.use_prior))
        guesses = steps.guesses() if start is None else [start]
        ends = [climb(steps, _starts(steps, g, {}, None, self.seed)[0], max_iter=100, tol=1e-7) for g in guesses]
        end = max(ends, key=lambda end: end.objective[-1])
        value = end.log_likelihood if by_likelihood else end.objective[-1]
        if model.size not in self._fitted or value > self._fitted[model.size][0]:
            self._fitted[model.size] = value, sized, end.params
        self.on_move(Move("fit", 1.0, model.size, end.log_likelihood, end.objective[-1]))
        return value, end.params

    def components(self, family: Components) -> Any:
        """Place a mixture's components by relaxation, splits and births, and count them if their number is open.

        Return the model that the family makes of them.
        """
        if family.size is not None:
            self.refuse_mixture_options()
        if self.sizes is not None:
            raise self._no_sizes()
        found = search(family, self.relax, self.selection, self.score, self.seed, self.on_move)
        model, start = family.adopt(found, self.program)
        self._fitted[model.size], self.relax = (np.inf, Program.bind(model, self.program.data), start), None
        return model

    def run(self) -> tuple[Program, Values] | None:
        """The program at the size that its model chooses, and a start. None if it has nothing to search for."""
        model = self.program.function
        best = model.choose_size(self.program.data, self, self.sizes) if isinstance(model, ChoosesSize) else None
        return None if best is None else self._fitted[best.size][1:]

    def refuse_mixture_options(self) -> None:
        """Raise if an option that only counts a mixture's components was set."""
        for name, value, default in (("selection", self.selection, SELECTIONS[0]), ("score", self.score, SCORES[0])):
            if value != default:
                raise ValueError(
                    f"{name}={value!r} would have no effect. It is for counting the components of a mixture, as in "
                    "MixtureSorter(n_units=None)."
                )

    def _no_sizes(self) -> ValueError:
        name = type(self.program.function).__name__
        return ValueError(f"{name} has its own search for its size, and takes no sizes. Give it one size, or none.")


def _starts(steps: Steps, guess: Values, given: Values, relax: str | None, seed: int) -> list[Values]:
    """One start; or under "auto", where there are latents and so local optima, a plain and a relaxed one."""
    guess = {name: value for name, value in guess.items() if name in steps.sites}
    if guess and set(guess | given) >= set(steps.sites):
        given = to_numpy(into_support(steps, guess | {n: v for n, v in given.items() if n in steps.sites}))
    params: Any = given
    if set(steps.sites) - set(given):
        values, faults = random_start(jax.random.key(seed), steps.program, best=True)
        params = values | guess | given
        params = {name: params[name] for name in steps.sites}
        if any(faults.values()) and not np.isfinite(climb(steps, params, max_iter=1).objective[-1]):
            raise no_finite_start(steps.program, faults)
    # A search may have found weights that a structured prior composes, whose own sites are integrated out.
    params = {name: params[name] for name in (*steps.sites, *steps.program.names("deterministic")) if name in params}
    if relax == "auto":
        worthwhile = isinstance(steps, ProgramSteps) and steps.labels and params and not given
        return [params, relax_steps(steps, params, "rem2", seed)] if worthwhile else [params]
    return [relax_steps(steps, params, relax, seed) if relax and params else params]


@compiled()
def _latents(steps: Steps, params: Values) -> Values:
    return steps.latents(params)


def latents(steps: Steps, params: Values) -> Values:
    """The posterior means of the summed sites, as NumPy arrays."""
    return to_numpy(steps.latents(params) if steps.direct else _latents(steps, params))
