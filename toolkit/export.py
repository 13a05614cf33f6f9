"""A sorting or a comparison as a folder of files."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .comparing import Comparison
from .containers import from_groups, to_groups
from .files import require_free, staged
from .plotting import plot
from .reporting import report
from .sorting import Sorting
from .storage import save

SORTING_FILES = ("spikes.csv", "units.csv", "posterior.nc", "sorting.png")
COMPARISON_FILES = ("comparison.csv", "comparison.nc", "report.html")


def check_output(folder: Path, names: Sequence[str], force: bool) -> None:
    """Refuse a folder that holds results or cannot be written, before any time is spent."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file, but the output must be a folder.")
    if not force:
        require_free(folder, names, "Choose another folder, or pass --force to replace them.")
    tempfile.TemporaryFile(dir=nearest).close()


def write_sorting(sorting: Sorting, folder: Path, force: bool) -> list[str]:
    """Write `SORTING_FILES`, and return those written. With no unit there is no posterior."""
    import matplotlib.pyplot as plt

    check_output(folder, SORTING_FILES, force)
    with staged(folder, SORTING_FILES) as scratch:
        sorting.spikes().round({"time": 7, "probability": 6}).to_csv(scratch / "spikes.csv", index=False)
        sorting.quality.round(4).to_csv(scratch / "units.csv")
        if sorting.posterior is not None:
            save(sorting.posterior, scratch / "posterior.nc")
        figure = plot(sorting)
        figure.savefig(scratch / "sorting.png", dpi=110)
        plt.close(figure)
    return [name for name in SORTING_FILES if (folder / name).exists()]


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
