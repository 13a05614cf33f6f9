"""EM for hidden sites whose prior has an unknown normaliser (Younes 1989).

The slope of the log evidence is the mean slope of the unnormalised density under the posterior, less that of the
unnormalised prior under the prior. Two chains estimate the two means. Nearly all information may be missing, where
plain EM steps would crawl, so each iteration probes the slope on both sides of its point and takes a Newton step.
"""

import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..mcmc.capabilities import averages_of, starts_of
from ..mcmc.nuts import NutsOptions
from ..mcmc.replica_exchange import first_state
from ..mcmc.sweep import Plan, SweepState, build_sweep, plan_sweep, spare_key
from ..numerics.runtime import Values, compiled, float64, pytree, single_threaded_blas, to_numpy, widen
from ..program.binding import Program, log_terms, staged
from .iterations import Averages, Iterations, Record, SampledSteps
from .monte_carlo import from_point, hold, to_point

_BATCH = 6  # sweeps in one compiled call
_MOST_PARAMETERS = 12
_MOST_BATCHES = 128  # at one probe
_PROBES = (0.03, 0.4)  # the least and the greatest distance, in unconstrained units
_SURE_SD, _SURE_SHARE = 0.35, 0.03  # a Monte Carlo error below either will do: in posterior sd, or unconstrained
_LATENT_BATCHES, _SETTLING_BATCHES = (40, 400), (10, 100)  # for the largest maps, and for the smallest
_WORK = 4e6  # batches × hidden elements, between those limits

Slopes = Callable[[np.ndarray, int], np.ndarray]
"""From a point and an effort, to independent estimates (effort, P) of the log posterior's slope there."""


class QuasiLikelihood(NamedTuple):
    """A cheap `objective(params)` that stands for the log evidence.

    `refine(params, use_prior, key)` improves whichever estimates at its maximum it determines poorly.
    """

    objective: Callable[[Values], Array]
    refine: Callable[[Values, bool, Array], Values]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class ContrastiveSteps(SampledSteps):
    """For a model with `starts`, `averaged`, and `blocks` for all its hidden sites.

    The objective is the gain in log posterior since the first iteration, by the trapezoid rule.
    """

    def quasi_likelihood(self) -> QuasiLikelihood | None:
        """What to climb in place of the contrast, where that would be too noisy."""
        return None

    def settled(self, params: Values) -> Any:
        """The model held at `params`. This is never traced, so sizes may follow the parameters."""
        return self.program.function.fixed_at(params)

    def latents(self, averages: Values) -> Values:
        """A fit's `latents`, from the means of what the model has `averaged`."""
        return averages

    def iterations(self, start: Values, tol: float, seed: int) -> Iterations:
        return _Contrast(self, start, tol, seed)


class _Step(NamedTuple):
    point: np.ndarray
    cov: np.ndarray
    gain: float = 0.0
    converged: bool = False


class _Contrast(Iterations):
    def __init__(self, steps: ContrastiveSteps, start: Values, tol: float, seed: int) -> None:
        self.values, names = widen(starts_of(steps.program, seed)[0] | start), steps.sites
        point = np.asarray(to_point(steps.program, self.values, names))
        if len(point) > _MOST_PARAMETERS:
            raise ValueError(
                f"fit can learn at most {_MOST_PARAMETERS} numbers of this model, but {', '.join(names)} hold "
                f"{len(point)}. Fix some, or use sample."
            )
        self.steps, self.tol, self.seed = jax.device_put(steps), tol, seed
        self.quasi = self.steps.quasi_likelihood() if names else None
        self.pair = _Pair(staged(self.steps.program), names, self.values, seed) if names and not self.quasi else None
        self.at = _Step(point, np.zeros((0, 0)), converged=not names)
        self.path = _newton(self.slopes, point, self.pair.restart_prior if self.pair else lambda: None)

    def slopes(self, point: np.ndarray, effort: int) -> np.ndarray:
        known = np.asarray(_known_slope(self.steps, self.values, point))
        return known + (self.pair.slopes(point, effort) if self.pair else np.zeros((effort, 1)))

    def advance(self, most: int, record: Record) -> bool:
        self.at = next(self.path) if self.steps.sites else self.at
        record(self.at.gain)
        return self.at.converged and self.tol > 0

    def result(self) -> tuple[Values, Averages, float]:
        steps, program, names, point = self.steps, self.steps.program, self.steps.sites, self.at.point
        params = to_numpy(from_point(program, self.values, point, names))
        if self.quasi:
            params = self.quasi.refine(params, steps.use_prior, jax.random.key(self.seed))
            point = np.asarray(to_point(program, self.values | params, names))

        def latents() -> Values:
            if self.pair:
                return steps.latents(self.pair.averages(point, _WORK))
            held = Program.bind(steps.settled(params), program.data)
            pair = _Pair(staged(held), (), starts_of(held, self.seed)[0], self.seed)
            return steps.latents(pair.averages(np.zeros(0), _WORK / 3))  # such a model makes long sweeps

        stderr = to_numpy(_errors(program, self.values, point, self.at.cov, names))
        return params, Averages(latents, stderr), np.nan


def _newton(slopes: Slopes, point: np.ndarray, reset: Callable[[], Any]) -> Iterator[_Step]:
    """Newton's method on noisy slopes. The effort doubles whenever a step is lost in the noise."""
    size, effort, trust = len(point), 2, 0.8
    axes, curvature, cov = 0.15 * np.eye(size), None, np.eye(size)
    gain, step, last_slope, at_most = 0.0, np.zeros(size), np.zeros(size), 0
    while True:
        reset()
        found = np.array([[slopes(point + side * axis, effort) for side in (1, -1)] for axis in axes.T])
        if not np.isfinite(found).all():
            yield _Step(point - step, cov, np.nan)
            return
        means, scatter = found.mean(axis=2), (found - found.mean(axis=2, keepdims=True)).reshape(-1, size)
        slope, noise = means.mean(axis=(0, 1)), scatter.T @ scatter / (2 * size * (effort - 1)) / len(scatter)
        gain, is_first = gain + step @ (slope + last_slope) / 2, curvature is None
        measured = np.linalg.solve(axes.T, (means[:, 1] - means[:, 0]) / 2)
        near = not is_first and np.abs(step).max() < _PROBES[1]
        curvature = (measured + curvature) / 2 if near else measured
        cov = _safe_inverse(curvature, noise, axes)
        trust = trust / 2 if step @ slope < -0.7 * step @ last_slope else min(1.5 * trust, 0.8)
        step, last_slope = cov @ slope, slope
        # A step and its Monte Carlo error, squared, on a scale where 1 is small enough.
        wanted = np.linalg.inv(_SURE_SD**2 * cov + _SURE_SHARE**2 * np.eye(size)) / size
        length, error = step @ wanted @ step, np.trace(wanted @ cov @ noise @ cov)
        step = step * min(1.0, trust / max(np.abs(step).max(), 1e-300))
        point = point + step
        variances, directions = np.linalg.eigh(cov)
        axes = directions * np.clip(1.5 * np.sqrt(variances), *_PROBES)
        at_most += effort == _MOST_BATCHES
        if length < 4 * error + 0.25:
            converged = not is_first and (error < 1 or at_most > 1)
            effort = min(2 * effort if error > 0.5 else effort, _MOST_BATCHES)
        else:
            converged = trust < 0.01  # the slope turns within so short a way, as at a phase transition of the prior
        yield _Step(point, cov, gain, converged)


def _safe_inverse(curvature: np.ndarray, noise: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The inverse, with no curvature taken as less than the probes could have told from zero."""
    scaled = axes.T @ curvature @ axes
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    root = axes @ vectors
    floor = np.sqrt(len(axes) * np.einsum("ik,ij,jk->k", root, noise, root)) + 1e-3
    return root / np.maximum(np.abs(values), floor) @ root.T


class _Pair:
    """A chain on the posterior and one on the prior, which run side by side."""

    def __init__(self, program: Program, names: tuple[str, ...], values: Values, seed: int) -> None:
        self.program, self.names, self.values = program, names, values
        self.held = program.fixed_at({name: values[name] for name in names}).rebound() if names else program
        self.plan = plan_sweep(self.held, NutsOptions())
        keys = jax.random.split(jax.random.key(seed, impl="philox4x32"))
        hidden = {name: values[name] for name in self.held.names("latent")}
        starts = hidden, jax.tree.map(np.zeros_like, hidden)
        self.states: list[Any] = [first_state(k, self.held, self.plan, s) for k, s in zip(keys, starts, strict=True)]
        self.level = self.states[1].values
        self.n_elements = max(np.size(value) for value in hidden.values())
        self._run(0, np.asarray(to_point(program, values, names)), np.ones((4, _BATCH)))  # and it compiles

    def restart_prior(self) -> None:
        """Order melts at once, but a chain that has once been disordered is slow to recover."""
        self.states[1] = self.states[1]._replace(values=self.level)

    def slopes(self, point: np.ndarray, effort: int) -> np.ndarray:
        burn = 1 + effort // 4
        posterior, prior = self._both(point, np.ones((burn + effort, _BATCH)), np.zeros((burn + effort, _BATCH)))
        return (posterior[0] - prior[0])[burn:]

    def averages(self, point: np.ndarray, work: float) -> Values:
        """The posterior's, from both chains."""
        count, burn = (
            int(np.clip(work / self.n_elements / n, *b)) for n, b in ((1, _LATENT_BATCHES), (4, _SETTLING_BATCHES))
        )
        self.states[1] = self.states[1]._replace(values=self.states[0].values)
        self._both(point, *np.ones((2, burn, _BATCH)))
        first, second = self._both(point, *np.ones((2, count // 2, _BATCH)), averaging=True)
        return jax.tree.map(lambda a, b: (a + b) / 2, first[1], second[1])

    def _both(self, point: np.ndarray, *betas: np.ndarray, averaging: bool = False) -> list[Any]:
        with single_threaded_blas(), ThreadPoolExecutor(2) as pool:
            return list(pool.map(lambda index: self._run(index, point, betas[index], averaging), range(2)))

    @float64()
    def _run(self, index: int, point: np.ndarray, betas: np.ndarray, averaging: bool = False) -> tuple[Any, ...]:
        held = self.held
        if self.names:
            held = hold(self.program, held, self.values, point, self.names)[1]
        held, rows, total = jax.device_put(held), [], None
        for batch in betas:
            self.states[index], slope, sums = _batch(
                self.program, held, self.states[index], point, batch, averaging, self.plan, self.names
            )
            rows.append(to_numpy(slope))
            if averaging:
                total = to_numpy(sums) if total is None else jax.tree.map(np.add, total, to_numpy(sums))
        return np.array(rows), jax.tree.map(lambda sums: sums / betas.size, total)


@compiled("plan", "names")
def _batch(
    program: Program,
    held: Program,
    state: SweepState,
    point: Any,
    betas: Array,
    averaging: Any,
    plan: Plan,
    names: tuple[str, ...],
) -> tuple[SweepState, Array, Values]:
    """A sweep at each β. Return the mean slope, and the sums of the program's averages."""
    statistics: Any = averages_of(held)

    def density(point: Array, values: Values, beta: Array) -> Array:
        terms = log_terms(program.trace(values | from_point(program, values, point, names)))
        likelihood = sum((terms[name].sum() for name in held.names("observed")), jnp.zeros(()))
        return sum(terms[name].sum() for name in held.names("latent")) + beta * likelihood

    def step(carry: tuple[SweepState, Values], beta: Array) -> tuple[Any, Any]:
        state = build_sweep(held, plan, beta)(carry[0])

        def added() -> Values:
            return jax.tree.map(jnp.add, carry[1], statistics(spare_key(state), state.values))

        sums = jax.lax.cond(averaging, added, lambda: carry[1])
        return (state, sums), jax.grad(density)(point, state.values, beta)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(statistics, state.key, state.values))
    (state, sums), slopes = jax.lax.scan(step, (state, zeros), betas)
    return state, slopes.mean(axis=0), sums


@compiled()
def _known_slope(steps: ContrastiveSteps, values: Values, point: Any) -> Array:
    """That of the parameters' prior, and of any quasi-likelihood."""
    program, quasi = steps.program, steps.quasi_likelihood()

    def objective(point: Array) -> Any:
        params = from_point(program, values, point, steps.sites)
        trace = program.trace(values | params)
        log_prior = sum(term.sum() for term in log_terms({name: trace[name] for name in params}).values())
        return (quasi.objective(params) if quasi else 0.0) + steps.use_prior * log_prior

    return jax.grad(objective)(point)


@compiled("names")
def _errors(program: Program, values: Values, point: Any, cov: Any, names: tuple[str, ...]) -> Values:
    """Standard errors by site."""
    slopes = jax.jacfwd(lambda point: from_point(program, values, point, names))(point)
    return {name: jnp.sqrt(jnp.einsum("...i,ij,...j->...", slope, cov, slope)) for name, slope in slopes.items()}
