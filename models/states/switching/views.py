"""What is shown of a switching GLM's states: one numbering of them across draws, and their figure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ....inference.numerics.matching import matching_orders
from ....inference.numerics.runtime import Values
from ...core.panels import Curves, Image, Intervals, Panel

_VOTERS = 2000  # bins that decide each draw's numbering
_SHOWN, _STRETCHES = 400, 300  # bins that are drawn one by one, and the averages that stand for a longer recording
_DRAWS = 400


@dataclass(frozen=True)
class _Course(Curves):
    """Curves over time, which need room."""

    width: ClassVar[float] = 2.5


@dataclass(frozen=True)
class _Strip(Image):
    """And so does an image."""

    width: ClassVar[float] = 2.5


def aligned(draws: Values, size: int, axes: Mapping[str, tuple[str, ...]], response: np.ndarray) -> Values:
    """Draws (draw, ...) renumbered so that their paths agree, from the commonest state down. Every site moves alike."""
    seen = np.flatnonzero(~np.isnan(response).reshape(len(response), -1).all(axis=1))
    if size == 1 or not len(seen):
        return draws
    votes = draws["state"][:, seen[:: max(len(seen) // _VOTERS, 1)]]
    orders, rows = matching_orders(votes, size), np.arange(len(votes))[:, None]
    uses = np.bincount(np.argsort(orders, axis=1)[rows, votes].ravel(), minlength=size)
    orders = orders[:, np.argsort(-uses, kind="stable")]
    moved = {name: own[rows, orders] for name, own in draws.items() if axes.get(name, ())[:1] == ("states",)}
    if "transition" in moved:
        moved["transition"] = np.take_along_axis(moved["transition"], orders[:, None], axis=2)
    for path, numbers in zip(draws["state"], np.argsort(orders, axis=1), strict=True):
        path[:] = numbers[path]  # in place, since the paths are most of a posterior
    return draws | moved


def state_panels(model: Any, draws: Values, data: Values) -> list[Panel]:
    """The probability of each state over time, the transition matrix, and each state's intercept."""
    size, paths = model.size, draws["state"][:: max(len(draws["state"]) // _DRAWS, 1)]
    chances = paths[0] if paths.ndim == 3 else np.stack([np.mean(paths == k, axis=0) for k in range(size)], axis=1)
    times, names = np.arange(len(chances)) * (model.dt or 1), tuple(f"state {k}" for k in range(size))
    style: Any = {"names": names, "limits": (-0.03, 1.03)}
    xlabel, title = "time (s)" if model.dt else "row", "State probabilities" + ", at first" * (len(times) > _SHOWN)
    panels: list[Panel] = [_Course(title, xlabel, "probability", times[:_SHOWN], chances[:_SHOWN], **style)]
    if len(times) > 2 * _SHOWN:
        x, shares = (np.array([part.mean(axis=0) for part in np.array_split(a, _STRETCHES)]) for a in (times, chances))
        style = {"x": x, "signed": False, "limit": 1.0}
        panels.append(
            _Strip("States over the whole recording", xlabel, "state", shares.T, "share of the time", **style)
        )
    values = {name: own.mean(axis=0) for name, own in draws.items() if name in ("transition", "intercept")}
    moves = np.broadcast_to(model.value("transition", values), (size, size))
    if size > 1:  # the chance of staying would hide the rest
        switches = np.where(np.eye(size), np.nan, moves)
        panels.append(Image("Chance of switching", "next state", "state", switches, "probability", signed=False))
    intercepts = np.broadcast_to(model.value("intercept", values), (size, *data["response"].shape[1:]))
    if intercepts.ndim == 2:
        change = intercepts - chances.mean(axis=0) @ intercepts
        return [*panels, Image("Intercept, less its mean", "neuron", "state", change, model.observation.unit)]
    each = draws.get("intercept", intercepts[None])
    bounds, title = np.quantile(each, [0.025, 0.975], axis=0), "Intercept" + ", 95% interval" * (len(each) > 1)
    return [*panels, Intervals(title, "state", "intercept", intercepts, bounds)]
