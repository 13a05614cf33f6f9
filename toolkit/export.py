"""A sorting as a folder of files."""

import os
import tempfile
from pathlib import Path

from .files import require_free, staged
from .plotting import plot
from .sorting import Sorting
from .storage import save

RESULT_FILES = ("spikes.csv", "units.csv", "posterior.nc", "sorting.png")


def check_output(folder: Path, force: bool) -> None:
    """Refuse a folder that holds results or cannot be written, before any time is spent."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file, but the output must be a folder.")
    if not force:
        require_free(folder, RESULT_FILES, "Choose another folder, or pass --force to replace them.")
    tempfile.TemporaryFile(dir=nearest).close()


def write_results(sorting: Sorting, folder: Path, force: bool) -> list[str]:
    """Write `RESULT_FILES`, and return those written. With no unit there is no posterior."""
    import matplotlib.pyplot as plt

    check_output(folder, force)
    with staged(folder, RESULT_FILES) as scratch:
        sorting.spikes().round({"time": 7, "probability": 6}).to_csv(scratch / "spikes.csv", index=False)
        sorting.quality.round(4).to_csv(scratch / "units.csv")
        if sorting.posterior is not None:
            save(sorting.posterior, scratch / "posterior.nc")
        figure = plot(sorting)
        figure.savefig(scratch / "sorting.png", dpi=110)
        plt.close(figure)
    return [name for name in RESULT_FILES if (folder / name).exists()]
