"""A sorting or a comparison as a folder of files."""

import contextlib
import dataclasses
import datetime
import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from ..checking.comparison import Comparison
from ..data.traces import Trace
from ..inference.numerics.runtime import NeuropyroWarning
from ..interop import nwb, phy, to_nwb
from ..models.core.fields import check_number
from ..plotting import plot
from ..reporting import report
from ..results.containers import from_groups, to_groups
from ..sorting import Sorting
from ..system.extras import require
from ..system.files import require_free, staged
from .netcdf import save

SORTING_FILES = ("spikes.csv", "units.csv", "pairs.csv", "masked.csv", "draws.csv", "posterior.nc", "sorting.png")
COMPARISON_FILES = ("comparison.csv", "comparison.nc", "report.html")
_PHY, _NWB = "phy", "units.nwb"
_OF_GROUPS = "posterior-group-*.nc"


@dataclasses.dataclass(frozen=True)
class Exports:
    """What is written for other tools beside a sorting of `trace`."""

    trace: Trace | None = None
    phy: bool = False
    nwb: bool = False
    volts: float | None = None
    session_start: datetime.datetime | None = None
    progress: bool = False
    draws: int = 0

    def names(self, folder: Path) -> list[str]:
        """The files in `folder` that they replace, and those of earlier exports, which would describe other units."""
        inside = phy.earlier_export(folder / _PHY)
        inside = [*dict.fromkeys([*inside[:-1], *phy.files_in(folder / _PHY, self.trace)])] if self.phy else inside
        return [*[_NWB] * (self.nwb or nwb.is_export(folder / _NWB)), *(f"{_PHY}/{name}" for name in inside)]

    def check(self, folder: Path, force: bool) -> None:
        """Fail before the sorting, and not after it."""
        if self.nwb:
            require("pynwb", "Writing NWB")
        if self.volts is not None:
            check_number("volts", self.volts, 0)
        if self.phy:
            check_output(folder / _PHY, (), force)
        check_output(folder, [*self.names(folder), *(file.name for file in folder.glob(_OF_GROUPS))], force)

    def write(self, sorting: Sorting, folder: Path) -> list[str]:
        """Write them to an empty folder, and return their names."""
        for draw in range(self.draws):
            table = sorting.draw_spikes(draw).round(7).assign(draw=draw)
            table.to_csv(folder / "draws.csv", index=False, header=not draw, mode="a")
        if self.nwb:
            session: dict[str, Any] = {}
            if start := self.session_start:
                session["session_start_time"] = start if start.tzinfo else start.astimezone()
            to_nwb(sorting, folder / _NWB, volts=self.volts, **session)
        if self.phy and (sorting.labels >= 0).sum() < phy.LEAST_SPIKES:
            warnings.warn("There is no unit to curate, so nothing is written for Phy.", NeuropyroWarning, stacklevel=2)
        elif self.phy:
            phy.to_phy(sorting, folder / _PHY, self.trace, progress=self.progress)
        return [name for name in (_PHY, _NWB) if (folder / name).exists()]


def check_output(folder: Path, names: Sequence[str], force: bool) -> None:
    """Refuse a folder that holds results or cannot be written, before any time is spent."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file, but the output must be a folder.")
    if not force:
        require_free(folder, names, "Choose another folder, or pass --force to replace them.")
    tempfile.TemporaryFile(dir=nearest).close()


def write_sorting(sorting: Sorting, folder: Path, force: bool, exports: Exports | None = None) -> list[str]:
    """Write `SORTING_FILES` and any exports, all or none, and name them. With no unit there is no posterior."""
    import matplotlib.pyplot as plt

    exports = exports or Exports()
    posteriors = _posteriors(sorting)
    earlier = (file.name for file in folder.glob(_OF_GROUPS))
    names = [*dict.fromkeys([*SORTING_FILES, *posteriors, *earlier]), *exports.names(folder)]
    check_output(folder, names, force)
    with staged(folder, names) as scratch:
        sorting.spikes().round({"time": 7, "probability": 6}).to_csv(scratch / "spikes.csv", index=False)
        sorting.quality.round(4).to_csv(scratch / "units.csv")
        if len(pairs := sorting.close_pairs()):
            pairs.round(4).to_csv(scratch / "pairs.csv", index=False)
        if sorting.masked is not None and len(sorting.masked):
            masked = pd.DataFrame(sorting.on_clock(sorting.masked), columns=["start", "stop"]).round(7)
            masked.assign(reason=sorting.masked_reasons).to_csv(scratch / "masked.csv", index=False)
        for name, posterior in posteriors.items():
            save(posterior, scratch / name)
        figure = plot(sorting)
        figure.savefig(scratch / "sorting.png", dpi=110)
        plt.close(figure)
        exported = exports.write(sorting, scratch)
    with contextlib.suppress(OSError):  # unless it holds something
        (folder / _PHY).rmdir()
    return [name for name in dict.fromkeys([*SORTING_FILES, *posteriors]) if (folder / name).exists()] + exported


def _posteriors(sorting: Sorting) -> dict[str, Any]:
    """By file name: one, or one for each channel group that has units."""
    if sorting.posterior is not None:
        return {"posterior.nc": sorting.posterior}
    found = {label: posterior for label, posterior in (sorting.posteriors or {}).items() if posterior is not None}
    return {f"posterior-group-{quote(str(label), safe='')}.nc": posterior for label, posterior in found.items()}


def write_comparison(comparison: Comparison, title: str, folder: Path, force: bool) -> list[str]:
    """Write `COMPARISON_FILES`. The posteriors lose their pointwise log likelihood, which is most of their size."""
    posteriors = {
        name: from_groups({key: group for key, group in to_groups(posterior).items() if key != "log_likelihood"})
        for name, posterior in comparison.posteriors.items()
    }
    slim = Comparison.of(
        comparison, **{name: getattr(comparison, name) for name in Comparison._metadata} | {"posteriors": posteriors}
    )
    check_output(folder, COMPARISON_FILES, force)
    with staged(folder, COMPARISON_FILES) as scratch:
        write_csv(comparison, scratch / "comparison.csv")
        save(slim, scratch / "comparison.nc")
        report(slim, scratch / "report.html", title=title)
    return list(COMPARISON_FILES)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it, which keeps it text."""

    def inert(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r")))
            else cell
        )

    table.reset_index().map(inert).to_csv(path, index=False, float_format="%.10g")
