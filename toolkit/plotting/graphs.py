"""A program as a directed graph, drawn without Graphviz."""

from collections.abc import Callable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from numpyro.infer.inspect import get_model_relations

from ..data.preparation import bind, name_of, prepare, unsized
from ..inference.numerics.runtime import TRACE_LOCK, float64
from ..inference.program.binding import Site
from ..results.posterior import axis_names

_BOXES = {
    "latent": {"boxstyle": "round,pad=0.5,rounding_size=1", "facecolor": "white"},
    "observed": {"boxstyle": "round,pad=0.5,rounding_size=1", "facecolor": "0.82"},
    "factor": {"boxstyle": "square,pad=0.5", "facecolor": "0.82"},
    "deterministic": {"boxstyle": "square,pad=0.5", "facecolor": "white", "linestyle": "--"},
}
_CHARACTER, _GAP, _ROW = 0.078, 0.45, 1.05  # inches


@float64()
def graph_of(model: Callable[..., Any], data: Mapping[str, Any] | None) -> Figure:
    """See `neuropyro.graph`."""
    model, values = prepare(model, data)
    if unsized(model):
        raise ValueError(f"graph needs a {name_of(model)} of known size. Give its rank or n_units.")
    program = bind(model, values)
    with TRACE_LOCK:
        parents = get_model_relations(program)["sample_sample"]
    if not parents:
        raise ValueError(f"{name_of(model)} has no sample sites, so there is no graph to draw.")
    dims = axis_names(model, values)
    texts = {name: _text(program.site(name), dims) for name in parents}
    widths = {name: _GAP + _CHARACTER * max(map(len, text.splitlines())) for name, text in texts.items()}
    rows = _rows(parents)
    places: dict[str, tuple[float, float]] = {}
    for level, row in enumerate(rows):
        row.sort(key=lambda name: np.mean([places[parent][0] for parent in parents[name]] or [0.0]))
        own = np.array([widths[name] for name in row])
        places |= {n: (x, -level * _ROW) for n, x in zip(row, own.cumsum() - own / 2 - own.sum() / 2, strict=True)}
    width, height = max(sum(widths[name] for name in row) for row in rows) + 2 * _GAP, _ROW * len(rows)
    figure = plt.figure(figsize=(width, height), layout="none")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-width / 2, width / 2), ylim=(_ROW / 2 - height, _ROW / 2))
    axes.set_axis_off()
    style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9}
    nodes = {n: axes.text(*places[n], texts[n], bbox=_BOXES[program.site(n).kind], **style) for n in parents}
    for child, sources in parents.items():
        for parent in sources:
            across, down = np.subtract(places[parent], places[child])
            bend = np.copysign(0.35, -across) * (down > 1.5 * _ROW)  # around the rows between
            ends = {"patchA": nodes[parent].get_bbox_patch(), "patchB": nodes[child].get_bbox_patch()}
            arrow = {"arrowstyle": "-|>", "color": "0.2", "connectionstyle": f"arc3,rad={bend}"} | ends
            axes.annotate("", places[child], places[parent], arrowprops=arrow)
    return figure


def _rows(parents: dict[str, list[str]]) -> list[list[str]]:
    """Each site one row above the highest of its children. Sites come in the program's order, so parents first."""
    heights = dict.fromkeys(parents, 0)
    for child in reversed(parents):
        for parent in parents[child]:
            heights[parent] = max(heights[parent], heights[child] + 1)
    return [[name for name in parents if heights[name] == height] for height in range(max(heights.values()), -1, -1)]


def _text(site: Site, dims: Mapping[str, tuple[Any, ...]]) -> str:
    """Axes go by the model's names, or else by plates that were named by hand, or else by their sizes."""
    plates = zip(site.plates or (None,) * len(site.shape), site.shape, strict=True)
    axes = [plate if plate and not plate[-1].isdigit() else str(size) for plate, size in plates]
    axes = list(dims[site.name]) if len(dims.get(site.name, ())) == len(axes) > 0 else axes
    title = f"{site.name} [{', '.join(axes)}]" if axes else site.name
    return f"{title}\n~ {site.family.removesuffix('Probs').removesuffix('Logits')}" if site.family else title
