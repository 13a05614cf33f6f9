"""What `decode` returns."""

import dataclasses
import functools
import importlib.metadata
import json
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data.alignment import Labels, aligned
from ...data.labelled import Axis, LabelledArray
from ...models.core.fields import check_number, first_position, real_array
from ...models.core.panels import Density, Panel
from .correction import LEVEL
from .grid import Grid

_CHUNK = 2**18  # numbers
_SHOWN_STEPS = 1500
_NOTES = ("name", "shape", "columns", "clock", "held_out", "averaged_over")


@dataclasses.dataclass(eq=False, repr=False)
class Decoded:
    """The posterior of a covariate in each of T bins. A slice, such as `decoded[:1000]`, is that of some bins.

    The density is level within each cell of a grid. Beyond an end of the grid it falls as the cube of the distance.

    Attributes:
        name: The covariate's.
        shape: Of one value: () or (2).
        columns: The labels that its columns had in the fit, if any.
        times: (T) The middle of each bin in seconds, or the number of each row if the model has no `dt`.
        clock: Where those come from: "data", "dt" or "rows".
        held_out: How the decoder did on the fitted data, each fifth from the other four: the mean `error` in the
            covariate's units, the `error_without_spikes`, the `coverage` of 90% regions, the truth's mean
            `log_density`, and the `power` to which the likelihood is raised. That is below 1 by as much as real
            neurons say less than independent ones would.
        averaged_over: The terms whose covariates the data lacked.
        cells, by_step, between: The grid, its probabilities (S, K) at each step of a few bins, and the place (T) of
            each bin among the steps.
    """

    name: str
    shape: tuple[int, ...]
    columns: list[Any] | None
    times: np.ndarray
    clock: str
    held_out: dict[str, float]
    averaged_over: tuple[str, ...]
    cells: Grid
    by_step: np.ndarray
    between: np.ndarray

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """(T) or (T, 2). That of an angle is circular, and lies in the same turn as the fitted angles."""
        places = self.cells.mean_places(_interpolated(self.cells.moments(self.by_step), self.between))
        return self.cells.values(places).reshape(-1, *self.shape)

    @functools.cached_property
    def mode(self) -> np.ndarray:
        """The centre of the likeliest cell, shaped as `mean`. Unlike that, it never lies between two arms of a maze."""
        best = np.concatenate([rows.argmax(axis=1) for _, rows in self._chunks()])
        return self.cells.values(self.cells.indices[best]).reshape(-1, *self.shape)

    @property
    def grid(self) -> tuple[np.ndarray, ...]:
        """The centres (G) of the cells along each axis."""
        return tuple(self.cells.centres)

    @property
    def probabilities(self) -> np.ndarray:
        """(T, G) or (T, G, G) That of each cell. For a long recording, take a slice first."""
        return _interpolated(self.by_step, self.between).reshape(-1, *self.cells.shape)

    def log_prob(self, values: Any) -> np.ndarray:
        """The log density of a value in each bin, for each unit of the covariate, such as a radian or a square pixel.

        Args:
            values: Shaped as `mean`, or one value for all the bins.

        Returns:
            (T), with NaN where a value is.
        """
        return np.log(self._at(self.cells.densities, values)) - np.log(self.cells.spacing.prod())

    def contains(self, values: Any, level: float = LEVEL) -> np.ndarray:
        """Whether a value lies in each bin's region of highest density, which may be in several pieces.

        Args:
            values: Shaped as `mean`, or one value for all the bins.
            level: The probability of the region.

        Returns:
            (T) booleans, with False where a value is NaN.
        """
        return check_number("level", level, 0, 1) > self._at(self.cells.levels, values)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, bins: Any) -> Self:
        between = self.between[bins]
        if between.ndim != 1 or not len(between):
            raise IndexError(f"Take one or more of the {len(self):,} bins, by a slice, a mask or a list of them.")
        first, last = int(between.min()), int(np.ceil(between.max()))
        own = {"times": self.times[bins], "by_step": self.by_step[first : last + 1], "between": between - first}
        return dataclasses.replace(self, **own)

    def panels(self) -> list[Panel]:
        """What `plot` draws: along each axis, the density over time with its mean. A long stretch is cut short."""
        count = max(int(np.sum(np.abs(self.between - self.between[0]) < _SHOWN_STEPS)), 1)
        shown = self[: count : -(-count // (2 * _SHOWN_STEPS))]
        title = f"Decoded {self.name}" + f", in the first {count:,} of {len(self):,} bins" * (count < len(self))
        along, joint, panels = "row" if self.clock == "rows" else "time (s)", shown.probabilities, list[Panel]()
        for axis, (centres, mean) in enumerate(zip(self.grid, shown.mean.reshape(len(shown), -1).T, strict=True)):
            label = self.name if len(self.grid) == 1 else f"{self.name} {(self.columns or 'xy')[axis]}"
            label += " (rad)" * bool(self._in_radians[axis])
            own = np.moveaxis(joint, 1 + axis, 1).reshape(len(shown), len(centres), -1).sum(axis=2)
            panels.append(Density(title, along, label, shown.times, centres, own / self.cells.spacing[axis], mean))
        return panels

    def to_dataset(self) -> xr.Dataset:
        """Everything, with named axes and the times as a coordinate."""
        axes = ["axis"] * len(self.shape)
        arrays = {
            "mean": (("time", *axes), self.mean),
            "between": ("time", self.between),
            "by_step": (("step", "cell"), self.by_step),
            "centres": (("axis", "point"), self.cells.centres),
            "wraps": ("axis", self.cells.wraps.astype(int)),
        }
        attrs = {"inference_library": "neuropyro", "inference_library_version": importlib.metadata.version("neuropyro")}
        return xr.Dataset(
            arrays, {"time": self.times}, attrs | {"notes": json.dumps({n: vars(self)[n] for n in _NOTES})}
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """The inverse of `to_dataset`."""
        notes = json.loads(dataset.attrs["notes"])
        notes |= {name: tuple(notes[name]) for name in ("shape", "averaged_over")}
        cells = Grid(dataset["centres"].values, dataset["wraps"].values.astype(bool))
        notes |= {name: dataset[name].values for name in ("by_step", "between")}
        return cls(**notes, times=dataset["time"].values, cells=cells)

    def verdict(self) -> list[str]:
        """How far to trust it, in plain words."""
        found, unit = self.held_out, " rad" * bool(self._in_radians.all())
        return [
            f"On held-out parts of the fitted data, the mean error was {found['error']:.3g}{unit}, against "
            f"{found['error_without_spikes']:.3g}{unit} without the responses, and the {LEVEL:.0%} regions held the "
            f"truth {found['coverage']:.0%} of the time.",
            *[f"The data lack what these terms read, so they are averaged over: {', '.join(self.averaged_over)}."]
            * bool(self.averaged_over),
        ]

    def __repr__(self) -> str:
        points = " × ".join(map(str, self.cells.shape))
        return "\n  ".join(
            [f"Decoded {self.name} in {len(self):,} bins, on a grid of {points} points", *self.verdict()]
        )

    @property
    def _in_radians(self) -> np.ndarray:
        """For each axis, whether it wraps after a turn or half of one."""
        return self.cells.wraps & np.isin(np.round(self.cells.spacing * self.cells.points / np.pi, 6), (1, 2))

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        size = max(_CHUNK // self.by_step.shape[1], 1)
        for first in range(0, len(self), size):
            yield (bins := slice(first, first + size)), _interpolated(self.by_step, self.between[bins])

    def _at(self, measure: Callable[[np.ndarray, np.ndarray], np.ndarray], values: Any) -> np.ndarray:
        """(T) A `measure` of each bin's law at its value. Values with a clock or named columns are matched by them."""
        rows = Axis("time", pd.Index(self.times), is_clock=True) if self.clock == "data" else Axis()
        entries = {"the decoding": LabelledArray(self.times, [rows]), "values": values}
        axes = {"the decoding": ("bin",), "values": ("bin", "column")[: 1 + len(self.shape)]}
        fitted = Labels({"column": self.columns} if self.columns else {})
        values = real_array("values", aligned(entries, lambda _: axes, fitted=fitted)[0]["values"])
        if values.shape not in (self.shape, (len(self), *self.shape)):
            raise ValueError(
                f"values must have shape {(len(self), *self.shape)}, or be one value of {self.name} for all the bins, "
                f"but has {values.shape}."
            )
        if np.isinf(values).any():
            raise ValueError(f"values must be finite or NaN, but is not at {first_position(np.isinf(values))}.")
        places = self.cells.places(np.broadcast_to(values, (len(self), *self.shape)).reshape(len(self), -1))
        return np.concatenate([measure(rows, places[bins]) for bins, rows in self._chunks()])


def _interpolated(rows: np.ndarray, between: np.ndarray) -> np.ndarray:
    below, share = between.astype(int), between[:, None] % 1
    return rows[below] * (1 - share) + rows[np.minimum(below + 1, len(rows) - 1)] * share
