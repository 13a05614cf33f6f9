"""From a flat mixture's clusters to these sorters' units, their number, and a first value for every site."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import linear_sum_assignment

from ....inference import Program
from ....inference.em.capabilities import em_steps_of
from ....inference.em.driver import estimate
from ....inference.em.steps import into_support
from ....inference.numerics.runtime import Values, to_numpy, widen
from ....inference.numerics.valley import LEVEL
from ...core.fields import is_prior, shape_of
from ..defaults import data_scales
from ..mixture import MixtureSorter
from ..views import hard_labels
from . import grouping
from .grouping import Link
from .shapes import CellModel, ShapeModel

Sorter = TypeVar("Sorter", bound=CellModel)
Tiled = TypeVar("Tiled", bound=ShapeModel)
Score = Callable[..., tuple[float, Values]]

_FEW_EVENTS = 50  # below which k-means stands in for the mixture
_SURE, _POSSIBLE = 0.8, 0.2  # strengths of a link in time. Between the two, fits with and without it decide.
_ALIKE = 0.8  # the cosine between two clusters that a doubtful link needs
_LONGEST_PAUSE = 0.05  # seconds within a burst


def choose_cells(model: Sorter, data: Values, score: Score) -> Sorter:
    """Join the clusters that are one cell, and try each doubtful link by BIC."""
    clusters, (n_events, n_features) = _clusters(model, data, 0), data["features"].shape
    sure, doubtful = _links(model, data, clusters)

    def attempt(links: list[Link]) -> tuple[float, Sorter]:
        groups = grouping.joined(clusters, links)
        sized = model._with(first_clusters=None).with_kinds(_kinds(data, clusters, groups)).resolve(data)
        shapes = np.sum(sized.layout.fires.any(axis=1))
        count = shapes * (n_features + 1) + sized.size * (n_features * (n_features + 1) / 2 + 2)
        return score(sized, _cell_start(sized, data, groups), True)[0] - count / 2 * np.log(n_events), sized

    best = attempt(sure + doubtful)
    for link in sorted(doubtful):
        others = [other for other in doubtful if other != link]
        if (trial := attempt(sure + others))[0] > best[0]:
            best, doubtful = trial, others
    return best[1]


def choose_mixtures(model: Tiled, data: Values, score: Score) -> Tiled:
    """Join the clusters that have no valley between them."""
    clusters = _clusters(model, data, 0)
    links = [link for link in grouping.overlaps(data["features"], clusters) if link.strength > LEVEL]
    groups = grouping.joined(clusters, links)
    sized = model._with(n_units=int(groups.max()) + 1, first_clusters=None).resolve(data)
    score(sized, _mixture_start(sized, data, groups))
    return sized


def with_size(model: Any, data: Values, n_units: int) -> Any:
    """A model of open size with `n_units`, of the kinds that suit the clusters."""
    sized = model.with_kinds(("burst",) * n_units)
    if "times" not in data:
        return sized
    clusters = _clusters(model, data, 0)
    sure, doubtful = _links(model, data, clusters)
    return model.with_kinds(_kinds(data, clusters, _grouped(sized, data, clusters, sure + doubtful, 0), n_units))


def start_for_cells(model: CellModel, data: Values, seed: int) -> Values:
    """Every latent site of a cell sorter of known size."""
    clusters = _clusters(model, data, seed)
    sure, doubtful = _links(model, data, clusters)
    groups = _grouped(model, data, clusters, sure + doubtful, seed)
    suited = _kinds(data, clusters, groups, model.size)
    misfits = np.array([[kind != wanted for wanted in model.layout.kinds] for kind in suited])
    return _cell_start(model, data, _numbered(model, data, groups, misfits))


def start_for_mixtures(model: ShapeModel, data: Values, seed: int) -> Values:
    """Every latent site of a hierarchical sorter of known size."""
    groups = _grouped(model, data, _clusters(model, data, seed), [], seed)
    return _mixture_start(model, data, _numbered(model, data, groups, np.zeros(2 * [model.size])))


def _clusters(model: ShapeModel, data: Values, seed: int) -> np.ndarray:
    """Those that the model was given, or else a flat mixture's, numbered with none empty."""
    features = data["features"]
    labels, seen = np.full(len(features), -1), ~np.isnan(features).any(axis=1)
    if np.shape(model.first_clusters) == labels.shape:
        labels[seen] = model.first_clusters[seen]
    elif seen.sum() >= _FEW_EVENTS:
        mixture = Program(widen(MixtureSorter().resolve({"features": features})), {"features": features})
        found = estimate(mixture, score="bic", seed=seed, max_iter=200, tol=1e-7)
        labels[seen] = hard_labels(found.latents()["label"], len(found.climb.params["center"]))[seen]
    elif seen.any():
        labels[seen] = grouping.split(features[seen], model.size or 1, seed)
    if labels.max() < 0:
        labels[seen if seen.any() else slice(None)] = 0
    return np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))


def _links(model: CellModel, data: Values, clusters: np.ndarray) -> tuple[list[Link], list[Link]]:
    """The sure links and the doubtful ones that the model's kinds of unit allow."""
    kinds = {*model.with_kinds(("burst", "hierarchical")).layout.kinds} if model.size is None else {*model.layout.kinds}
    means = _means(data["features"], clusters, clusters.max() + 1)
    directions = means / np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-300)
    links = [
        link
        for link in (grouping.followers(data["times"], clusters) if "burst" in kinds else [])
        if link.strength > _SURE or (link.strength > _POSSIBLE and np.dot(*directions[list(link[1:])]) > _ALIKE)
    ]
    if kinds != {"simple"}:
        overlaps = grouping.overlaps(data["features"], clusters)
        strength = 1.0 if "hierarchical" in kinds else _POSSIBLE
        links += [link._replace(strength=strength) for link in overlaps if link.strength > LEVEL]
    links = grouping.spanning(links, len(means))
    return [link for link in links if link.strength > _SURE], [link for link in links if link.strength <= _SURE]


def _kinds(data: Values, clusters: np.ndarray, groups: np.ndarray, size: int | None = None) -> tuple[str, ...]:
    def kind(members: np.ndarray) -> str:
        if grouping.bursts(data["times"][members], data["times"]):
            return "burst"
        return "hierarchical" if len(np.unique(clusters[members])) > 1 else "simple"

    return tuple(kind(groups == group) for group in range(size or groups.max() + 1))


def _grouped(model: ShapeModel, data: Values, clusters: np.ndarray, links: list[Link], seed: int) -> np.ndarray:
    """Exactly K groups: by `links`, then by overlap; or with too few clusters, by halving the widest."""
    features, count = np.nan_to_num(data["features"]), clusters.max() + 1
    later = [link._replace(strength=link.strength - 2) for link in grouping.overlaps(features, clusters)]
    groups = grouping.joined(clusters, grouping.spanning(links + later, count)[: max(count - model.size, 0)])
    for new in range(count, model.size):
        squares = np.sum((features - _means(features, groups, new)[groups]) ** 2, axis=1)
        rows = np.flatnonzero(groups == np.bincount(groups[groups >= 0], squares[groups >= 0]).argmax())
        groups[rows[grouping.split(features[rows], 2, seed) == 1]] = new
    return groups


def _numbered(model: ShapeModel, data: Values, groups: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """Give each group the unit that suits it: by a center given unit by unit, by kind, or by its first feature."""
    means, center = _means(data["features"], groups, model.size), model.fields()["center"]
    costs = misfits + (np.argsort(np.argsort(means[:, 0]))[:, None] - np.arange(model.size)) ** 2 / model.size**4
    if len(shape_of(center)) == 2:
        with contextlib.suppress(NotImplementedError):  # a prior with no known mean
            costs = 1e-3 * costs + np.sum((means[:, None] - (center.mean if is_prior(center) else center)) ** 2, axis=2)
    return np.append(linear_sum_assignment(np.asarray(costs))[1], -1)[groups]


def _means(features: np.ndarray, labels: np.ndarray, size: int, otherwise: Any = None) -> np.ndarray:
    member = (labels == np.arange(size)[:, None]) & ~np.isnan(features).any(axis=1)
    counts = member.sum(axis=1, keepdims=True)
    means = member @ np.nan_to_num(features) / np.maximum(counts, 1)
    return np.where(counts > 0, means, data_scales(features).mean if otherwise is None else otherwise)


def _cell_start(model: CellModel, data: Values, groups: np.ndarray) -> Values:
    layout, times = model.layout, data["times"]
    steps, n_steps = layout.steps(times, data.get("start"), data.get("stop"))
    component, rates = np.full(len(times), model.size * model.depth), np.ones((model.size, model.depth))
    duration, climbs = n_steps * layout.dt, np.full(model.size, 30.0)
    for unit, kind in enumerate(layout.kinds):
        rows = np.flatnonzero(groups == unit)
        rows = rows[np.diff(steps[rows], prepend=-layout.dead) >= layout.dead]
        shape, exposure = np.zeros(len(rows), int), np.full(model.depth, duration)
        if kind == "burst" and len(rows) > 1:
            gaps = np.diff(times[rows])
            pause, index = _pause(gaps), np.arange(len(rows))
            place = index - np.maximum.accumulate(np.where(np.r_[True, gaps > pause], index, 0))
            shape, climbs[unit] = np.minimum(place, model.depth - 1), 1 / pause
            waits = np.bincount(layout.after[unit, shape[:-1]], np.minimum(gaps, pause / 2), model.depth)
            exposure[1:] = waits[1:] + pause
        elif kind == "hierarchical":
            shape = grouping.split(np.nan_to_num(data["features"][rows]), model.depth, 0)
        component[rows] = model.depth * unit + shape
        rates[unit] = (np.bincount(shape, minlength=model.depth) + 0.5) / exposure
    outliers = (np.sum(component == rates.size) + 0.5) / duration
    values = {"rate": rates, "recovery": climbs / 2, "reset": climbs, "outlier_rate": outliers}
    return _start(model, data, component, values)


def _pause(gaps: np.ndarray) -> float:
    """The interval that best parts those within bursts from those between them, by Otsu's rule on the logarithms."""
    logs = np.sort(np.log(gaps))
    below, sums = np.arange(1, len(logs)), np.cumsum(logs - logs.mean())[:-1]
    cut = np.argmax(sums**2 / below / below[::-1]) if len(below) else 0
    return min(float(np.exp(logs[cut : cut + 2].mean())), _LONGEST_PAUSE)


def _mixture_start(model: ShapeModel, data: Values, groups: np.ndarray) -> Values:
    n_units = model.size
    component = np.full(len(groups), n_units * model.depth)
    for unit in range(n_units):
        rows = groups == unit
        component[rows] = model.depth * unit + grouping.split(np.nan_to_num(data["features"][rows]), model.depth, 0)
    counts = np.bincount(component, minlength=n_units * model.depth + 1) + 1.0
    table = counts[:-1].reshape(n_units, -1)
    weights = {"proportion": table.sum(axis=1) / table.sum(), "share": table / table.sum(axis=1, keepdims=True)}
    return _start(model, data, component, weights | {"outlier_share": counts[-1] / counts.sum()})


def _start(model: ShapeModel, data: Values, component: np.ndarray, values: Values) -> Values:
    features, n_shapes = data["features"], model.size * model.depth
    center = _means(features, component // model.depth, model.size)
    template = _means(features, component, n_shapes, np.repeat(center, model.depth, axis=0))
    residuals = np.nan_to_num(features - template[np.minimum(component, n_shapes - 1)])
    prior = (features.shape[1] + 2) * np.diag(data_scales(features).local_variance)
    members = [residuals[component // model.depth == unit] for unit in range(model.size)]
    cov = np.array([(rows.T @ rows + prior) / (len(rows) + len(prior) + 2) for rows in members])
    values = values | {"center": center, "template": template, "cov": cov, "df": 10.0}
    values["spread"] = np.sqrt(np.diagonal(cov, axis1=1, axis2=2).mean(axis=0) + np.var(template, axis=0))
    program = Program.bind(model, data)
    steps: Any = em_steps_of(program, True)
    values = {name: np.reshape(values[name], program.site(name).shape) for name in steps.sites}
    if set(steps.sites) - set(steps.closed_form):  # the conjugate priors allow any value
        values = to_numpy(into_support(steps, values))
    return values | {"component": component}
