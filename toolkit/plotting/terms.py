"""The figure of a GLM's term, from what `filters` returns. Its axes decide the figure, so a user's own term has one."""

import dataclasses

import numpy as np
import xarray as xr

from ..models.core.panels import Curves, Image, Intervals, Panel, Tiles

_MOST_OVERLAID, _MOST_TILES, _MOST_FRAMES = 4, 32, 16
_RARELY = 0.1  # of the usual time at a point, below which it counts as not visited
_BAND = ("lower", "upper")


def term_panels(term: xr.Dataset) -> list[Panel]:
    """One neuron in full; a few overlaid; and many as tiles, of the clearest, with an image of all."""
    if "state" in term.dims:
        return _by_state(term)
    if "rate" in term:
        rates = {"rate": "mean", "rate_lower": "lower", "rate_upper": "upper"}
        term = term.drop_vars(rates.values()).rename(rates)
        term = term.assign_attrs(positive=int(term["lower"].min() >= 0))
    term = term.assign_attrs(units=term["mean"].attrs["units"])
    own = [str(dim) for dim in term["mean"].dims if dim not in ("neuron", "condition")]
    title = str(term.attrs["term"])
    if not own or (len(own) == 1 and not _is_ordered(term[own[0]])):
        return [_weights(term, title)]
    if len(own) == 1:
        return _curves(term, title, own[0])
    if "condition" in term.dims:
        return [panel for label, part in _along(term, "condition") for panel in _fields(part, f"{title}, {label}", own)]
    return _fields(term, title, own)


def _by_state(term: xr.Dataset) -> list[Panel]:
    """Hidden states are shown as conditions are. They get a panel each if it has those too, or several columns."""
    term = term.assign_coords(state=[f"state {label}" for label in term["state"].values])
    has_columns = term["mean"].ndim == 2 and bool({"column", "level"} & set(term.dims))
    if "condition" not in term.dims and not has_columns:
        return term_panels(term.rename(state="condition"))
    parts = (part.assign_attrs(term=f"{term.attrs['term']}, {label}") for label, part in _along(term, "state"))
    return [panel for part in parts for panel in term_panels(part)]


def _fields(term: xr.Dataset, title: str, own: list[str]) -> list[Panel]:
    """A term with several axes of its own."""
    if own[0] == "source":
        return _coupling(term, title)
    if "neuron" not in term.dims:
        return _field(term, title, own)
    shown, heading = _clearest(term, title)
    if len(own) == 2:
        return [_tiles(heading, [_image(part, f"{label}", own) for label, part in _along(shown, "neuron")])]
    peaks = {label: (part, _peak(part)) for label, part in _along(shown, "neuron")}
    frames = [
        _image(part.isel({d: at[d] for d in own[:-2]}), label, own[:-3:-1]) for label, (part, at) in peaks.items()
    ]
    courses = [_lines(part.isel({d: at[d] for d in own[1:]}), label, own[0]) for label, (part, at) in peaks.items()]
    return [_tiles(f"{heading}, at its strongest {own[0]}", frames), _tiles(f"{heading}, at its peak", courses)]


def _field(term: xr.Dataset, title: str, own: list[str]) -> list[Panel]:
    """One neuron's map with the width of its band, or its field with the time course at the peak."""
    if own[0] != "lag" and len(own) == 2:
        width = term.assign(mean=term["upper"] - term["lower"]).assign_attrs(positive=1)
        return [_image(term, title, own), _image(width, f"Width of its {_level(term)} band", own)]
    peak = _peak(term)
    course = _lines(term.isel({dim: peak[dim] for dim in own[1:]}), f"{title} at its peak, {_level(term)} band", own[0])
    if len(own) == 2:
        return [_image(term, title, own), course]
    first = int(np.clip(peak[own[0]] - _MOST_FRAMES // 3, 0, max(term.sizes[own[0]] - _MOST_FRAMES, 0)))
    near = term.isel({own[0]: slice(first, first + _MOST_FRAMES)} | {dim: peak[dim] for dim in own[1:-2]})
    unit, limit = near[own[0]].attrs.get("units", ""), float(abs(term["mean"]).max())
    frames = [_image(part, f"{label} {unit}", own[:-3:-1], limit) for label, part in _along(near, own[0])]
    return [_tiles(f"{title} by {own[0]}", frames), course]


def _curves(term: xr.Dataset, title: str, axis: str) -> list[Panel]:
    count = term.sizes.get("neuron", 1)
    if count == 1 or (count * term.sizes.get("condition", 1) <= _MOST_OVERLAID):
        return [_lines(term, f"{title}, {_level(term)} band", axis)]
    shown, heading = _clearest(term, title)
    tiles = _tiles(f"{heading}, {_level(term)} bands", [_lines(part, n, axis) for n, part in _along(shown, "neuron")])
    if count <= _MOST_TILES or "condition" in term.dims:
        return [tiles]
    if term.attrs.get("positive"):  # or the fastest neurons would hide the rest
        term = term.assign(mean=term["mean"] / term["mean"].max(axis)).assign_attrs(units="share of the peak")
    return [tiles, _image(term, f"{title} of all", [axis, "neuron"])]


def _weights(term: xr.Dataset, title: str) -> Panel:
    """Weights that lie along no scale, such as those of categories."""
    dims = [str(dim) for dim in term["mean"].dims]
    if "neuron" in dims and len(dims) > 1 and term["mean"].size > 12:
        names = _names(term["mean"].isel(neuron=0))
        values = term["mean"].transpose(..., "neuron").values.reshape(len(names), -1)
        return Image(title, "neuron", "", values, term.attrs["units"], term["neuron"].values, np.array(names))
    bounds, names = np.stack([term[end].values.ravel() for end in _BAND]), _names(term["mean"])
    labels = f"{title}, {_level(term)} interval", ", ".join(dims), term.attrs["units"]
    return Intervals(*labels, term["mean"].values.ravel(), bounds, names=names)


def _coupling(term: xr.Dataset, title: str) -> list[Panel]:
    """Each filter's largest weight as a matrix, and the clearest filters with their bands."""
    term = term if "neuron" in term.dims else term.expand_dims("neuron")
    largest = term[["mean"]].isel(lag=abs(term["mean"]).argmax("lag")).assign_attrs(units=f"peak {term.attrs['units']}")
    order = np.argsort(-_clarity(term, ["lag"]).values.ravel())[:_MOST_OVERLAID]
    targets, sources = (xr.DataArray(at, dims="pair") for at in np.unravel_index(order, largest["mean"].shape))
    pairs = term.isel(neuron=targets, source=sources)
    names = tuple(f"{a} → {b}" for a, b in zip(pairs["source"].values, pairs["neuron"].values, strict=True))
    lines = _lines(pairs, f"The clearest of {title}, {_level(term)} bands", "lag")
    return [_image(largest, title, ["source", "neuron"]), dataclasses.replace(lines, names=names)]


def _lines(term: xr.Dataset, title: str, axis: str) -> Curves:
    mean, *band = (term[name].transpose(axis, ...).values.reshape(term.sizes[axis], -1) for name in ("mean", *_BAND))
    names = _names(term["mean"].isel({axis: 0}), with_neuron=True) if mean.shape[1] > 1 else ()
    labels, x = (title, _label(term[axis]), term.attrs["units"]), term[axis].values
    if not term.attrs.get("positive"):
        curves = Curves(*labels, x, mean, names, np.stack(band), np.zeros((len(x), 1)))
        if band[0].min() < -10 and np.median(abs(mean)) < 1:  # a refractory period would flatten the rest
            ylabel = f"{curves.ylabel} (log scale beyond ±1)"
            limits = 1.2 * band[0].min(), 1.2 * max(1, band[1].max())
            return dataclasses.replace(curves, ylabel=ylabel, log_y=1.0, limits=limits)
        return curves
    seen = _visited(term).transpose(axis, ...).values.reshape(len(x), -1)  # elsewhere a band has no useful top
    top = min(band[1].max(where=seen, initial=0), 3 * mean.max(where=seen, initial=0))
    return Curves(*labels, x, mean, names, np.stack(band), limits=(0, 1.05 * top) if top > 0 else None)


def _image(term: xr.Dataset, title: str, axes: list[str], limit: float | None = None) -> Image:
    across, down = axes
    values = term["mean"].where(_visited(term)) if "occupancy" in term else term["mean"]
    return Image(
        title,
        _label(term[across]),
        _label(term[down]),
        values.transpose(down, across).values,
        term.attrs["units"],
        x=term[across].values,
        y=term[down].values,
        signed=not term.attrs.get("positive"),
        limit=limit or float(abs(values).max()),
    )


def _visited(term: xr.Dataset) -> xr.DataArray:
    occupancy = term["occupancy"]
    return occupancy > _RARELY * np.median(occupancy.values[occupancy.values >= min(occupancy.values.max(), 1e-12)])


def _tiles(title: str, tiles: list[Curves] | list[Image]) -> Tiles:
    return Tiles(title, tiles[0].xlabel, tiles[0].ylabel, tuple(tiles))


def _clearest(term: xr.Dataset, title: str) -> tuple[xr.Dataset, str]:
    """As many neurons as there is room for, and a title that says so."""
    if (count := term.sizes["neuron"]) <= _MOST_TILES:
        return term, f"{title} by neuron"
    clarity = _clarity(term, [str(dim) for dim in term["mean"].dims if dim != "neuron"]).values
    chosen = np.sort(np.argsort(-clarity)[:_MOST_TILES])
    return term.isel(neuron=chosen), f"{title} in the clearest {_MOST_TILES} of {count} neurons"


def _clarity(term: xr.Dataset, dims: list[str]) -> xr.DataArray:
    """The size of an effect over the width of its band."""
    effect = term["mean"] - term["mean"].mean(dims) * term.attrs.get("positive", 0)
    return (effect**2).sum(dims) / (((term["upper"] - term["lower"]) ** 2).sum(dims) + 1e-300)


def _peak(term: xr.Dataset) -> dict[str, int]:
    mean = term["mean"]
    return dict(
        zip(map(str, mean.dims), map(int, np.unravel_index(np.argmax(abs(mean.values)), mean.shape)), strict=True)
    )


def _along(term: xr.Dataset, dim: str) -> list[tuple[str, xr.Dataset]]:
    return [(_text(label), term.isel({dim: place})) for place, label in enumerate(term[dim].values)]


def _names(array: xr.DataArray, with_neuron: bool = False) -> tuple[str, ...]:
    """Of each element, in order."""
    labels = [
        ["neuron " * (with_neuron and dim == "neuron") + _text(v) for v in array[dim].values] for dim in array.dims
    ]
    return tuple(", ".join(own[i] for own, i in zip(labels, at, strict=True)) for at in np.ndindex(array.shape))


def _text(label: object) -> str:
    return f"{label:.3g}" if isinstance(label, float) else str(label)


def _is_ordered(axis: xr.DataArray) -> bool:
    return axis.dtype.kind in "iuf" and axis.size > 1 and axis.name not in ("level", "column", "source")


def _label(axis: xr.DataArray) -> str:
    return str(axis.attrs.get("long_name", axis.name)) + f" ({axis.attrs.get('units')})" * ("units" in axis.attrs)


def _level(term: xr.Dataset) -> str:
    return f"{100 * term.attrs['probability']:g}%"
