"""What these sorters' results show: which unit is which across draws, and the figure."""

from __future__ import annotations

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from ....inference.numerics.matching import matching_orders
from ....inference.numerics.runtime import Values, compiled, to_numpy, widen
from ...core import panels as kinds
from ...core.fields import shape_of
from .. import timing
from ..alignment import is_exchangeable
from .shapes import CellModel, ShapeModel
from .trains import Cells, Layout

DIMS: dict[str, tuple[str, ...]] = {
    "center": ("unit", "feature"),
    "spread": ("feature",),
    "template": ("unit", "shape", "feature"),
    "cov": ("unit", "feature", "other_feature"),
    "component": ("event",),
    "label": ("event",),
    "features": ("event", "feature"),
}

_MAX_SHOWN, _VOTERS, _LADDERS_SHOWN = 20_000, 2000, 4


def aligned(model: ShapeModel, draws: Values, data: Values, unit_kinds: tuple[str, ...]) -> Values:
    """Renumber, in each draw (draw, ...), the units and the shapes that nothing but their numbers tells apart."""
    shapes, depth = model.site_shapes(data["features"].shape[1]), model.depth
    axes = {name: model.dims.get(name, ()) for name in (*shapes, "template")}
    by_unit = [name for name in axes if axes[name][:1] == ("unit",)]
    if not all(is_exchangeable(getattr(model, name), shapes[name]) for name in by_unit if name in shapes):
        return draws
    component, count = draws["component"], len(draws["component"])
    voters, rows = component[:, :: max(component.shape[1] // _VOTERS, 1)].astype(int), np.arange(count)[:, None]
    units = np.tile(np.arange(model.size), (count, 1))
    if len(set(unit_kinds)) == 1:
        units = matching_orders(voters // depth, model.size)
    draws = draws | {name: draws[name][rows, units] for name in by_unit if name in draws}
    orders, by_shape = np.tile(np.arange(depth), (count, model.size, 1)), [n for n in axes if "shape" in axes[n]]
    for unit, kind in enumerate(unit_kinds):
        if kind == "hierarchical" and all(_alike(getattr(model, name), depth) for name in by_shape if name in shapes):
            templates = draws["template"][:, unit] - draws["template"][:, unit].mean(axis=1, keepdims=True)
            flat = templates.reshape(-1, templates.shape[2])
            orders[:, unit] = np.argsort(templates @ np.linalg.eigh(flat.T @ flat)[1][:, -1], axis=1)
    every = np.arange(model.size)[:, None]
    draws |= {name: draws[name][rows[..., None], every, orders] for name in by_shape if name in draws}
    numbers = np.argsort((depth * units[..., None] + orders).reshape(count, -1), axis=1)
    numbers = np.pad(numbers, ((0, 0), (0, 1)), constant_values=numbers.shape[1]).astype(component.dtype)
    component = np.take_along_axis(numbers, component, axis=1)
    return draws | {"component": component, "label": component // depth}


def _alike(field: Any, depth: int) -> bool:
    """Whether a field treats a unit's shapes alike."""
    return len(shape_of(field)) < 2 and is_exchangeable(field, (depth,))


def means_of(model: ShapeModel, draws: Values) -> Values:
    """The means of draws (draw, ...), with the components as probabilities."""
    shares = timing.label_shares(draws["component"], model.size * model.depth + 1)
    return {name: rows.mean(axis=0) for name, rows in draws.items() if rows.dtype.kind == "f"} | {"component": shares}


def likeliest(probabilities: np.ndarray, depth: int) -> np.ndarray:
    """Each event's likeliest unit, and the likeliest shape of that, as a component; −1 for an outlier."""
    table = probabilities[:, :-1].reshape(len(probabilities), -1, depth)
    unit = table.sum(axis=2).argmax(axis=1)
    own = table[np.arange(len(table)), unit]
    return np.where(own.sum(axis=1) >= probabilities[:, -1], depth * unit + own.argmax(axis=1), -1)


def shape_panels(model: ShapeModel, params: Values, component: np.ndarray, data: Values) -> list[kinds.Panel]:
    """The units in the planes of the first three features, with an ellipse for each shape in use."""
    features = data["features"]
    rows = np.flatnonzero(~np.isnan(features).any(axis=1))
    rows, values = rows[:: max(-(-len(rows) // _MAX_SHOWN), 1)], model.filled(params, features.shape[1])
    if not len(rows):
        return []
    events, labels, used = features[rows], component[rows] // model.depth, np.unique(component[component >= 0])
    if events.shape[1] == 1:
        return [kinds.Histograms("Units", "feature 0", "events", events[:, 0], labels)]
    means = np.reshape(values["template" if model.depth > 1 else "center"], (-1, events.shape[1]))[used]
    owners, shown = used // model.depth, list[kinds.Panel]()
    for pair in map(list, itertools.combinations(range(min(events.shape[1], 3)), 2)):
        planes, (across, up) = values["cov"][owners][:, pair][:, :, pair], (f"feature {index}" for index in pair)
        shown.append(
            kinds.Clusters("Units and shapes", across, up, events[:, pair], labels, means[:, pair], planes, owners)
        )
    return shown


def train_panels(model: CellModel, params: Values, component: np.ndarray, data: Values) -> list[kinds.Panel]:
    """Each unit's intervals against the model's, and each ladder's shapes over its spikes' sizes."""
    times, labels, features = data["times"], component // model.depth, data["features"]
    values = model.filled({n: v for n, v in params.items() if n not in ("component", "label")}, features.shape[1])
    edges = timing.interval_edges(labels[None, labels >= 0], times[labels >= 0]) if (labels >= 0).any() else None
    if edges is None or not np.isfinite(edges).all():
        return []
    counts = timing.interval_counts(labels[None], times, model.size, edges)[0]
    used = np.bincount(component[component >= 0], minlength=model.size * model.depth).reshape(model.size, -1)
    survival = to_numpy(_survival(model.layout, *widen((values, edges / model.layout.dt))))
    expected = -np.diff(np.einsum("kp,ekp->ek", used, survival), axis=0)
    names, middles = tuple(f"unit {unit}" for unit in range(model.size)), 1e3 * np.sqrt(edges[1:] * edges[:-1])
    shown: list[kinds.Panel] = [
        kinds.Curves(
            "Intervals, and the model's", "interval (ms)", "count", middles, counts.T, names, None, expected, log_x=True
        )
    ]
    for unit in np.flatnonzero(model.layout.ladders & (used.sum(axis=1) > 2) & (model.depth > 1))[:_LADDERS_SHOWN]:
        rows, axis = np.flatnonzero(labels == unit), values["center"][unit] / np.linalg.norm(values["center"][unit])
        gaps = 1e3 * np.maximum(np.diff(times[rows]), model.layout.dt)
        points = gaps, features[rows[1:]] @ axis, component[rows[1:]] % model.depth
        ends, sizes = np.geomspace(gaps.min(), gaps.max(), 20), np.tile(values["template"][unit] @ axis, (20, 1))
        names = tuple(f"shape {shape}" for shape in range(model.depth))
        axes = "time since its last spike (ms)", "size along its center"
        shown.append(kinds.Curves(f"States of unit {unit}", *axes, ends, sizes, names, points=points, log_x=True))
    return shown


@compiled()
def _survival(layout: Layout, values: Values, gaps: Any) -> Any:
    """(gaps, K, shape): the chance that no spike follows one within so many steps."""
    cell = np.arange(len(layout.kinds))
    around = (gaps + 0.5).astype(int)[:, None] + np.arange(2)[:, None, None] + 0 * cell
    below, above = jnp.exp(Cells.of(layout, values).intervals(around.size).to_next(cell, around, True))[..., 0]
    return (below + (gaps + 0.5)[:, None, None] % 1 * (above - below))[:, cell[:, None], layout.after]
