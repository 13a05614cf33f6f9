"""How each kind of panel is drawn."""

import dataclasses
import functools
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from ..inference.program.unconstrained import wrap
from ..models.core import panels as kinds
from .palette import NO_UNIT, colour


def draw(panel: kinds.Panel, axes: Axes) -> None:
    """Draw one panel, with its title and labels."""
    draw_kind(panel, axes)
    axes.set(xlabel=plain(panel.xlabel), ylabel=plain(panel.ylabel))
    axes.set_title(plain(panel.title), fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)


@functools.singledispatch
def draw_kind(panel: kinds.Panel, axes: Axes) -> None:
    """Draw what is inside the axes. Each kind of panel registers its own way."""
    raise TypeError(f"There is no way to draw a {type(panel).__name__}.")


@draw_kind.register
def _clusters(panel: kinds.Clusters, axes: Axes) -> None:
    colours = [colour(label) for label in panel.labels]
    axes.scatter(panel.points[:, 0], panel.points[:, 1], s=5, c=colours, alpha=0.6, linewidths=0, rasterized=True)
    owners = range(len(panel.centers)) if panel.owners is None else panel.owners
    for unit, center, cov in zip(owners, panel.centers, panel.covariances, strict=True):
        variances, directions = np.linalg.eigh(cov)
        width, height = 4 * np.sqrt(variances)  # two sd each way
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        axes.add_patch(Ellipse(center, width, height, angle=angle, fill=False, color=colour(unit)))
        name = axes.annotate(str(unit), center, ha="center", va="center", fontweight="bold", fontsize="small")
        name.set_path_effects([patheffects.withStroke(linewidth=2, foreground="white")])
    # A few far outliers must not squeeze the units into a corner.
    shown = np.vstack([np.quantile(panel.points, [0.002, 0.998], axis=0, method="nearest"), panel.centers])
    low, high = shown.min(axis=0), shown.max(axis=0)
    margin = np.where(high > low, 0.12 * (high - low), 1.0)
    axes.set(xlim=(low[0] - margin[0], high[0] + margin[0]), ylim=(low[1] - margin[1], high[1] + margin[1]))


@draw_kind.register
def _histograms(panel: kinds.Histograms, axes: Axes) -> None:
    labels = np.unique(panel.labels)
    groups = [panel.values[panel.labels == label] for label in labels]
    axes.hist(groups, bins=60, stacked=True, color=[colour(label) for label in labels])


@draw_kind.register
def _quantiles(panel: kinds.Quantiles, axes: Axes) -> None:
    axes.loglog(panel.expected, panel.expected, color=NO_UNIT, linewidth=1)
    axes.loglog(panel.expected, np.where(panel.observed > 0, panel.observed, np.nan), "k.", markersize=3)
    axes.minorticks_off()


@draw_kind.register
def _bands(panel: kinds.Bands, axes: Axes) -> None:
    n_series, dense = panel.mean.shape[1], len(panel.x) > 2000
    for series in range(n_series):
        mean, bands, observed = panel.mean[:, series], panel.bands[..., series], panel.observed[:, series]
        shade, label = colour(series), f"category {series}" if n_series > 1 else None
        dots: Any = {"color": shade if n_series > 1 else "0.25", "alpha": 0.5, "linewidths": 0, "rasterized": dense}
        x = panel.x if panel.parents is None else _fanned(panel.x)
        axes.scatter(x, wrap(observed) if panel.circular else observed, s=4 if len(x) > 200 else 10, **dots)
        if panel.parents is not None or len(x) == 1:
            _nodes(axes, x, mean, bands, panel, shade)
            continue
        # Each band is drawn about a mean with no seam, and again a turn above and below.
        offsets = [np.zeros(len(x))] if not panel.circular else _turns(mean)
        for offset in offsets:
            for lower, upper in bands + offset:
                axes.fill_between(x, lower, upper, color=shade, alpha=0.22, linewidth=0, rasterized=dense)
            axes.plot(x, mean + offset, color=shade, linewidth=1.2, label=label)
    if panel.circular:
        axes.set_ylim(-np.pi, np.pi)
        axes.set_yticks(np.linspace(-np.pi, np.pi, 5), ["−π", "−π/2", "0", "π/2", "π"])
    if panel.x.dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if n_series > 1:
        axes.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    axes.margins(x=0.01)


def _turns(mean: np.ndarray) -> list[np.ndarray]:
    """Offsets that draw an angle's curve in pieces, NaN where a piece would be out of sight."""
    unwrapping = np.unwrap(mean) - mean
    turns = np.round(unwrapping / (2 * np.pi))
    # Four copies, each reused every fourth turn, cover a curve of any number of turns.
    lifts = [(turns - copy + 2) % 4 - 2 for copy in range(4)]
    return [np.where(lift == -2, np.nan, 2 * np.pi * lift) for lift in lifts]


def _fanned(depth: np.ndarray) -> np.ndarray:
    """Spread the nodes of each depth a little, so that their intervals do not hide each other."""
    order, sizes = np.argsort(depth, kind="stable"), np.bincount(depth)
    place = np.argsort(order) - (np.cumsum(sizes) - sizes)[depth]
    return depth + 0.6 * ((place + 0.5) / sizes[depth] - 0.5)


def _nodes(axes: Axes, x: np.ndarray, mean: np.ndarray, bands: np.ndarray, panel: kinds.Bands, shade: Any) -> None:
    children = np.flatnonzero(panel.parents >= 0) if panel.parents is not None else np.zeros(0, int)
    parents = children if panel.parents is None else panel.parents[children]
    rise = mean[parents] - mean[children]
    ends = np.stack([mean[children], mean[children] + (wrap(rise) if panel.circular else rise)], axis=1)
    for offset in (-2 * np.pi, 0, 2 * np.pi) if panel.circular else (0,):
        edges = np.stack([np.stack([x[children], x[parents]], axis=1), ends + offset], axis=-1)
        axes.add_collection(LineCollection(list(edges), color=shade, linewidth=0.8))
        for width, (lower, upper) in zip((1.5, 3.5), bands + offset, strict=True):
            axes.vlines(x, lower, upper, color=shade, alpha=0.35, linewidth=width)
    axes.plot(x, mean, ".", color=shade)


@draw_kind.register
def _density(panel: kinds.Density, axes: Axes) -> None:
    """Each column is as wide as the usual step, so that a gap in x stays blank."""
    order = np.argsort(panel.x, kind="stable")
    x, steps = panel.x[order], np.diff(np.unique(panel.x))
    half, rise = (np.median(steps) if len(steps) else 1.0) / 2, (panel.y[1] - panel.y[0]) / 2
    ends = np.where(np.diff(x, append=np.inf) < 4 * half, np.append(x[1:], 0) - half, x + half)
    values = np.repeat(panel.values[order], 2, axis=0)[:-1]
    values[1::2] = np.nan
    style: Any = {"cmap": "Greys", "vmin": 0, "vmax": np.quantile(panel.values.max(axis=1), 0.7), "rasterized": True}
    mesh = axes.pcolormesh(
        np.c_[x - half, ends].ravel(), np.append(panel.y, panel.y[-1] + 2 * rise) - rise, values.T, **style
    )
    axes.plot(panel.x, panel.mean, ".", color=colour(1), markersize=1.5, label="posterior mean")
    axes.figure.colorbar(mesh, ax=axes, label="density (the dots are its mean)", shrink=0.8, pad=0.01)


@draw_kind.register
def _scores(panel: kinds.Scores, axes: Axes) -> None:
    axes.plot(panel.sizes, panel.scores, "k.-", linewidth=0.8)
    axes.axvline(panel.chosen, color=colour(0), linestyle=":", label=f"chosen: {panel.chosen}")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(frameon=False, fontsize="small")


@draw_kind.register
def _curves(panel: kinds.Curves, axes: Axes) -> None:
    n_points, n_series = panel.lines.shape
    x = np.broadcast_to(panel.x.reshape(n_points, -1), panel.lines.shape)
    if panel.points is not None:
        across, up, owners = panel.points
        axes.scatter(across, up, s=4, c=[colour(owner) for owner in owners], alpha=0.3, linewidths=0, rasterized=True)
    for series in range(n_series):
        shade = colormaps["plasma"](0.9 * series / max(n_series - 1, 1)) if panel.ordered else colour(series)
        style: Any = {"linewidth": 0.6 if n_points > 400 else 1.3, "marker": "." if n_points < 20 else None}
        named = panel.names and (n_series <= 8 or series % 2 == 0)
        axes.plot(
            x[:, series],
            panel.lines[:, series],
            color=shade,
            label=plain(panel.names[series]) if named else None,
            **style,
        )
        if panel.bands is not None:
            axes.fill_between(x[:, series], *panel.bands[..., series], color=shade, alpha=0.25, linewidth=0)
    if panel.guides is not None:
        axes.plot(panel.x, panel.guides, "--", color="0.2", linewidth=0.7)
    scales = (axes.xaxis, axes.set_xscale, panel.log_x), (axes.yaxis, axes.set_yscale, panel.log_y)
    for axis, set_scale, linear_below in scales:
        if linear_below is True:
            set_scale("log")
        elif linear_below:
            set_scale("symlog", linthresh=10 ** np.ceil(np.log10(linear_below)))
            axis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    if panel.limits:
        axes.set_ylim(panel.limits)
    if panel.x.dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if panel.names:
        axes.legend(frameon=False, fontsize="x-small")


@draw_kind.register
def _envelope(panel: kinds.Envelope, axes: Axes) -> None:
    band = axes.fill_between(panel.x, *panel.band, color=colour(0), alpha=0.25, linewidth=0)
    alone = panel.lines.shape[1] == 1
    lines = axes.plot(panel.x, panel.lines, ".-" if alone else "-", color="0.1", linewidth=1.2 if alone else 0.7)
    axes.set_xscale("log" if panel.log_x else "linear")
    if np.ptp(panel.band) > 100 * (size := np.abs(panel.lines).max()) > 0:  # a wide prior would flatten the data
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(size)))
    axes.minorticks_off()
    axes.margins(y=0.18)
    axes.legend([lines[0], band], panel.labels, frameon=False, fontsize="x-small", loc="upper center", ncols=2)


@draw_kind.register
def _intervals(panel: kinds.Intervals, axes: Axes) -> None:
    index, crowded = np.arange(len(panel.values)), len(panel.values) > 100
    low, high = (0, panel.values) if panel.bounds is None else panel.bounds
    axes.axhline(0, color=NO_UNIT, linewidth=0.6)
    axes.vlines(index, low, high, color=colour(0), alpha=0.5, linewidth=0.8 if crowded else 2.5)
    axes.plot(index, panel.values, ".", color=colour(0), markersize=3 if crowded else 7)
    _name_ticks(axes.xaxis, panel.names or index)
    axes.set_xlim(-0.5 - len(index) / 50, 1.02 * len(index) - 0.5)
    if panel.limits:
        axes.set_ylim(panel.limits)


@draw_kind.register
def _agreement(panel: kinds.Agreement, axes: Axes) -> None:
    axes.axline((panel.expected.mean(),) * 2, slope=1, color=NO_UNIT, linewidth=1)
    axes.plot(panel.expected, panel.observed, "k.", markersize=3, alpha=0.6, rasterized=len(panel.observed) > 2000)


@draw_kind.register
def _branches(panel: kinds.Branches, axes: Axes) -> None:
    largest = (np.abs(panel.values).max() or 1.0) if panel.signed else 1.0
    # Both maps are grey at zero, where white would hide the tree.
    shades = ["#08306b", "#2b8cbe", "0.75", "#f16913", "#7f0000"] if panel.signed else ["0.75", "#8c6bb1", "#3f007d"]
    style: Any = {
        "cmap": LinearSegmentedColormap.from_list("", shades),
        "norm": Normalize(-largest * panel.signed, largest),
    }
    lines = LineCollection(
        list(panel.segments), array=panel.values[panel.owners], linewidth=1.2, capstyle="round", **style
    )
    axes.add_collection(lines)
    order = np.argsort(np.abs(panel.values))
    places = panel.segments[np.unique(panel.owners, return_index=True)[1][order]].mean(axis=1)
    areas = 70 * np.abs(panel.values[order]) / largest + 8 * (len(order) < 100)
    axes.scatter(places[:, 0], places[:, 1], s=areas, c=panel.values[order], linewidths=0, zorder=3, **style)
    axes.set_aspect("equal", adjustable="datalim")
    axes.figure.colorbar(lines, ax=axes, label=panel.quantity, shrink=0.8)
    if not panel.xlabel:
        axes.set_axis_off()


@draw_kind.register
def _image(panel: kinds.Image, axes: Axes) -> None:
    axes.figure.colorbar(_painted(panel, axes), ax=axes, label=panel.quantity, shrink=0.8)


def _painted(panel: kinds.Image, axes: Axes) -> Any:
    limit = panel.limit or float(np.nanquantile(np.abs(panel.values), 0.995)) or 1.0
    shades = colormaps["RdBu_r" if panel.signed else "viridis"].with_extremes(bad="0.88")
    extent, is_real = [], []
    for axis, given, size in ((axes.xaxis, panel.x, panel.values.shape[1]), (axes.yaxis, panel.y, len(panel.values))):
        places = np.arange(size) if given is None else given
        is_real.append(places.dtype.kind == "f" and size > 1)
        if not is_real[-1]:
            _name_ticks(axis, places)
            places = np.arange(size)
        half = np.ptp(places) / (size - 1) / 2 if size > 1 else 0.5
        extent += [places[0] - half, places[-1] + half]
    aspect = (extent[1] - extent[0]) / (extent[3] - extent[2])
    is_square = is_real[0] == is_real[1] and 1 / 3 < aspect < 3
    style: Any = {"extent": extent, "aspect": "equal" if is_square else "auto", "interpolation": "nearest"}
    image = axes.imshow(panel.values, shades, vmin=-limit * panel.signed, vmax=limit, origin="lower", **style)
    axes.yaxis.set_inverted(not is_real[1])
    return image


@draw_kind.register
def _tiles(panel: kinds.Tiles, axes: Axes) -> None:
    rows = max(round((len(panel.tiles) / panel.width * 1.3) ** 0.5), 1)
    columns = -(-len(panel.tiles) // rows)
    images = [tile for tile in panel.tiles if isinstance(tile, kinds.Image)]
    is_shared = len({image.limit for image in images}) == 1
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.xaxis.labelpad = 4 if images else 16
    for number, tile in enumerate(panel.tiles):
        row, column = divmod(number, columns)
        left, title = 0.04 if images else 0.24, plain(tile.title)
        own = axes.inset_axes(((column + left) / columns, 1 - (row + 1) / rows, (0.96 - left) / columns, 0.76 / rows))
        if isinstance(tile, kinds.Image):
            image = _painted(tile, own)
            own.set(xticks=[], yticks=[])
            title += "" if is_shared else f" ({'±' * tile.signed}{float(f'{tile.limit:.2g}'):g})"
        else:
            draw_kind(dataclasses.replace(tile, names=tile.names * (number == 0)), own)
            own.spines[["top", "right"]].set_visible(False)
            own.locator_params("x" if tile.log_y else "both", nbins=3)
            own.tick_params(labelsize="xx-small", length=2, pad=1, labelbottom=number + columns >= len(panel.tiles))
        own.set_title(title, fontsize="x-small", pad=2)
    if images:
        label = images[0].quantity + ", up to (peak)" * (not is_shared)
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.01, 0.1, 0.012, 0.7)), label=label)
        bar.set_ticks(bar.locator if is_shared else [])


def _name_ticks(axis: Any, names: Any) -> None:
    """Label some of the places 0, 1, ... by `names`."""
    places = np.arange(len(names)) if len(names) <= 12 else MaxNLocator(8, integer=True).tick_values(0, len(names) - 1)
    places = [int(place) for place in places if 0 <= place < len(names)]
    labels = [plain(str(names[place])) for place in places]
    is_crowded = axis.axis_name == "x" and sum(map(len, labels)) > 36
    axis.set_ticks(places, labels, **({"rotation": 40, "ha": "right"} if is_crowded else {}))


def plain(text: str) -> str:
    """Matplotlib would read dollar signs in a user's names as mathematics."""
    return text.replace("$", r"\$")
