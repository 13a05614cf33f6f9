"""The EM loop, at one size and one relaxation. It alone counts the iterations and says why they stopped."""

import contextvars
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..numerics.runtime import Values, widen
from .direct import DirectIterations
from .exact import ExactIterations
from .iterations import SampledSteps
from .steps import UNRELAXED, Relaxation, Steps

_ON_PROGRESS = contextvars.ContextVar[Callable[[int], Any]]("on_progress", default=lambda count: None)


class Stop(enum.IntEnum):
    """Why EM stopped."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    NOT_FINITE = 3


class Climb(NamedTuple):
    """The end of a run of EM. `stats` and `log_likelihood` belong to `params`, as does `objective[-1]`.

    Under `SampledSteps` the log likelihood is NaN, and the objective is only an estimate, up to a constant.
    """

    params: Values
    stats: Any
    log_likelihood: float
    objective: np.ndarray
    stop: Stop


def climb(
    steps: Steps | SampledSteps,
    params: Values,
    relaxation: Relaxation = UNRELAXED,
    *,
    max_iter: int = 1000,
    tol: float = 1e-9,
    min_gain: float = 0.0,
    seed: int = 0,
    on_progress: Callable[[int], Any] = lambda count: None,
) -> Climb:
    """Iterate EM from one start.

    Args:
        steps: The kind of EM, with its program.
        params: The start, by site.
        relaxation: The powers of the E-step's law. Only an exact E-step can be relaxed.
        max_iter: The most iterations.
        tol, min_gain: Exact EM stops when four iterations gain less than `min_gain + tol · (1 + |objective|)` nats.
            With both 0, every iteration is run.
        seed: That of an E-step by sampling.
        on_progress: It is given the number of iterations made since its last call.

    Returns:
        The last finite estimate, the objective at each iteration up to it, and why they stopped. If the start itself
        is not finite, the objective is a single −∞.
    """
    params, tol = widen(params), float(tol)
    if isinstance(steps, SampledSteps):
        if relaxation != UNRELAXED:
            raise ValueError("An E-step by sampling cannot be relaxed.")
        run = steps.iterations(params, tol, seed)
    elif relaxation is UNRELAXED and (own := _solved(steps, params, max_iter, tol, on_progress)) is not None:
        return own
    elif steps.direct:
        run = DirectIterations(steps, params, widen(relaxation), tol)
    else:
        run = ExactIterations(steps, params, widen(relaxation), tol, float(min_gain))
    history, stop = list[float](), Stop.RUNNING

    def record(objectives: Any) -> None:
        history.extend(np.atleast_1d(objectives))
        on_progress(np.size(objectives))

    while stop == Stop.RUNNING:
        converged = run.advance(max_iter - len(history), record)
        if not np.isfinite(history[-1]):
            history, stop = history[:-1] or [-np.inf], Stop.NOT_FINITE
        elif converged:
            stop = Stop.CONVERGED
        elif len(history) >= max_iter:
            stop = Stop.MAX_ITER
    return Climb(*run.result(), np.array(history), stop)


def count_iteration() -> None:
    """For a loop that runs under `Steps.solve`: move the progress bar, if there is one."""
    _ON_PROGRESS.get()(1)


def _solved(steps: Steps, params: Values, max_iter: int, tol: float, on_progress: Callable[[int], Any]) -> Climb | None:
    token = _ON_PROGRESS.set(on_progress)
    try:
        return steps.solve(params, max_iter, tol)
    finally:
        _ON_PROGRESS.reset(token)
