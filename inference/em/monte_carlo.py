"""Monte Carlo EM, for programs with hidden sites whose mode would mean nothing.

The E-step is a few sweeps of the MCMC driver with the parameters held. The M-step is one Newton step on the
mean complete-data log density, whose slope is that of the marginal (Fisher's identity). Its curvature is
the marginal's, from a pilot chain, so that missing information does not slow it (Gu and Kong 1998).
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from ..mcmc.capabilities import averages_of, probabilities_of, starts_of
from ..mcmc.driver import run_chains
from ..mcmc.nuts import NutsOptions
from ..mcmc.replica_exchange import first_state
from ..mcmc.sweep import Plan, SweepState, build_sweep, plan_sweep, spare_key
from ..numerics.runtime import Values, compiled, pytree, to_numpy, widen
from ..program.binding import Program, log_terms, staged, suited
from ..program.unconstrained import flattened
from .capabilities import NonCentred, em_steps_of
from .iterations import Averages, Iterations, Record, SampledSteps
from .steps import Steps

_SWEEPS = 25  # in one E-step
_WARMUP = 200  # sweeps of the pilot, and of the E-step's own chain
_PILOT_DRAWS = 200  # from each of two chains
_FEWEST = 40  # iterations
_ERROR = 0.04  # of the estimate, in posterior sd. After 100 iterations it is allowed to grow with their number.
_LATENT_SWEEPS = 1500


def needs_sampling(program: Program) -> bool:
    """Whether a site is marked `infer={"hidden": True}`, and the program has no exact steps that integrate it out."""
    hidden = {site.name for site in program.sites if site.hidden}
    steps = em_steps_of(program, True) if hidden else None
    return bool(hidden & set(steps.sites) if isinstance(steps, Steps) else hidden)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class MonteCarloSteps(SampledSteps):
    """The objective is each iteration's mean complete-data log density."""

    def iterations(self, start: Values, tol: float, seed: int) -> Iterations:
        return _RobbinsMonro(self, start, tol, seed)


class _RobbinsMonro(Iterations):
    """Steps along noisy slopes. The estimate is the mean of the later half of their path."""

    def __init__(self, steps: MonteCarloSteps, start: Values, tol: float, seed: int) -> None:
        program, names = staged(suited(steps.program)), steps.sites
        values, points, self.stderr = _pilot(program, names, seed)
        point = to_point(program, widen(values | start), names) if start else np.median(points, axis=0)
        self.chain, self.root = _Chain(program, names, values, np.asarray(point), seed), _root(points)
        self.use_prior, self.tol = steps.use_prior, tol
        self.path, self.slopes, self.reversals = list[np.ndarray](), list[np.ndarray](), np.zeros(len(self.root))

    def advance(self, most: int, record: Record) -> bool:
        chain, slopes = self.chain, self.slopes
        height, slope = chain.score(self.use_prior)
        if not np.isfinite(height + slope.sum()):
            record(np.nan)
            return False
        record(height)
        self.path.append(chain.point)
        slopes.append(slope @ self.root)
        # The steps shrink only once they start to turn back (Kesten 1958).
        self.reversals += slopes[-1] * slopes[max(len(slopes) - 2, 0)] < 0
        step = np.minimum(0.7, 2 / (1 + self.reversals) ** 0.7) * slopes[-1]
        chain.move(chain.point + self.root @ np.clip(step, -1, 1))
        return self.tol > 0 and (not chain.names or _settled(np.array(slopes), max(self.tol, _ERROR)))

    def result(self) -> tuple[Values, Averages, float]:
        if self.path:
            self.chain.move(np.mean(self.path[len(self.path) // 2 :], axis=0))
        return to_numpy(self.chain.params), Averages(self.chain.means, self.stderr), np.nan


def _settled(slopes: np.ndarray, error: float) -> bool:
    """Whether the later half of the slopes, in posterior sd, have a mean that is zero and well measured."""
    if len(slopes) < _FEWEST:
        return False
    later = slopes[len(slopes) // 2 :]
    doubt = np.maximum(np.abs(later.mean(axis=0)), later.std(axis=0) / np.sqrt(len(later)))
    return bool(doubt.max() < error * max(1, len(slopes) / 100))


def _pilot(program: Program, names: tuple[str, ...], seed: int) -> tuple[Values, np.ndarray, Values]:
    """A short run over all sites: its last state, the parameters' unconstrained draws, and their sd by site."""
    start = next(iter(starts_of(program, seed)), None)
    if not names:
        return start or {}, np.zeros((1, 0)), {}
    settings: Any = {"chains": 2, "draws": _PILOT_DRAWS, "warmup": _WARMUP, "log_likelihood": False}
    draws = run_chains(program, plan_sweep(program, NutsOptions(_WARMUP)), seed=seed, start=start, **settings).posterior
    kept = (name for name in program.names("latent") if name in draws)
    pooled = widen({name: draws[name].reshape(-1, *draws[name].shape[2:]) for name in kept})
    points = np.asarray(to_point(program, pooled, names, batched=True))
    last = (start or {}) | {name: rows[-1] for name, rows in pooled.items()}
    return last, points, {n: pooled[n].std(axis=0) for n in names}


def _root(points: np.ndarray) -> np.ndarray:
    """A square root of their covariance, shrunk to its diagonal where there are many parameters."""
    centred, size = points - points.mean(axis=0), points.shape[1]
    cov, shrinkage = centred.T @ centred / len(points), size / (size + 50)
    return np.linalg.cholesky((1 - shrinkage) * cov + np.diag(shrinkage * np.diag(cov) + 1e-30))


class _Chain:
    """MCMC over the hidden sites, at parameters that can be moved."""

    def __init__(self, program: Program, names: tuple[str, ...], values: Values, point: np.ndarray, seed: int) -> None:
        self.program, self.names, self.seed = jax.device_put(program), names, seed
        self.held = program
        if program.is_model:
            self.held = program.fixed_at({name: values[name] for name in names}).rebound()
        options = NutsOptions(_WARMUP)
        plan = plan_sweep(self.held, options)
        if set(plan.exact) & set(names):
            plan = plan_sweep(self.held, options, use_blocks=False)
        self.plan = plan._replace(nuts=tuple(name for name in plan.nuts if name not in names))
        self.state: Any = first_state(jax.random.key(seed, impl="philox4x32"), self.held, self.plan, values)
        self.values = values
        self.move(point)
        for _ in range(_WARMUP // _SWEEPS):
            self._sweep()

    def move(self, point: np.ndarray) -> None:
        self.point = point
        self.params, self.held = hold(self.program, self.held, self.values, point, self.names)
        self.state = self.state._replace(values={n: self.params.get(n, v) for n, v in self.state.values.items()})

    def score(self, use_prior: bool) -> tuple[float, np.ndarray]:
        draws = self._sweep()[0]
        height, slope = _score(self.program, self.held, draws, self.params, self.point, self.names, use_prior)
        return float(height), np.asarray(slope)

    def means(self) -> Values:
        batches = [to_numpy(self._sweep()[1]) for _ in range(_LATENT_SWEEPS // _SWEEPS)]
        return jax.tree.map(lambda *means: np.mean(means, axis=0), *batches)

    def _sweep(self) -> tuple[Values, Values]:
        self.state, draws, means = _sweeps(self.held, self.state, self.plan)
        return draws, means


@compiled("names", "batched", is_brief=True)
def to_point(program: Program, values: Values, names: tuple[str, ...], batched: bool = False) -> Any:
    """The sites `names` as one unconstrained vector."""

    def flat(values: Values) -> Array:
        return flattened(program, values, names)[0]

    return jax.vmap(flat)(values) if batched else flat(values)


@compiled("names", is_brief=True)
def from_point(program: Program, values: Values, point: Any, names: tuple[str, ...]) -> Values:
    """The inverse of `to_point`. `values` gives the shapes."""
    placed = flattened(program, values, names)[1](point) if names else {}
    return {name: placed[name] for name in names}


def hold(program: Program, held: Program, values: Values, point: Any, names: tuple[str, ...]) -> tuple[Values, Program]:
    """The parameters at a point, and `held` with them fixed there."""
    params, fixed = _fixed(program, values, point, names)
    return params, dataclasses.replace(fixed, data=program.data, sites=held.sites)


@compiled("names")
def _fixed(program: Program, values: Values, point: Any, names: tuple[str, ...]) -> tuple[Values, Program]:
    """The data are left out, so that they are not copied. A plain function's parameters stay among its values."""
    params = from_point(program, values, point, names)
    return params, dataclasses.replace(staged(program.fixed_at(params)) if program.is_model else program, data={})


@compiled("plan")
def _sweeps(held: Program, state: SweepState, plan: Plan) -> tuple[SweepState, Values, Values]:
    """One E-step's sweeps. Return the draws, and the means of what they determine."""
    sweep, probabilities = build_sweep(held, plan), averages_of(held) or probabilities_of(held)

    def step(state: SweepState, _: None) -> tuple[SweepState, Any]:
        state = sweep(state)
        trace = held.trace(state.values)
        shown = {name: trace[name]["value"] for name in held.names("deterministic")}
        for name in held.names("latent", discrete=True):
            first, last = held.site(name).states or (0, 1)
            shown[name] = (
                state.values[name] if last == 1 else jax.nn.one_hot(state.values[name] - first, last - first + 1)
            )
        shown |= probabilities(spare_key(state), state.values)
        return state, (state.values, shown)

    state, (draws, shown) = jax.lax.scan(step, state, length=_SWEEPS)
    return state, draws, jax.tree.map(lambda rows: rows.astype(float).mean(axis=0), shown)


@compiled("names", "use_prior")
def _score(
    program: Program, held: Program, draws: Values, old: Values, point: Any, names: tuple[str, ...], use_prior: bool
) -> tuple[Array, Array]:
    offer = held.offering(NonCentred)

    def complete(draw: Values, params: Values) -> Any:
        values, log_jacobian = offer.carried(draw | params, held.data) if offer else (draw | params, 0.0)
        terms = log_terms(program.trace(values))
        return log_jacobian + sum(term.sum() for name, term in terms.items() if use_prior or name not in names)

    def mean(point: Array) -> Array:
        return jax.vmap(complete, (0, None))(draws, from_point(program, old, point, names)).mean()

    return jax.value_and_grad(mean)(point)
