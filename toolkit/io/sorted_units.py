"""What the readers of sorters' output share."""

import math
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

UNLABELLED = "unsorted"  # Phy's word for a cluster in no group
_CALIBRATION = 1e-3  # the most by which a measured sampling rate differs from the nominal one


class SortedUnits(NamedTuple):
    """Each spike's unit and time in seconds, and each unit's group."""

    units: np.ndarray
    times: np.ndarray
    groups: dict[Any, str]

    def table(self, wanted: str | Sequence[str] | None, path: Path) -> pd.DataFrame:
        """The spikes of the units in the `wanted` groups."""
        units, times, groups = self
        if not np.isfinite(times).all():
            raise ValueError(f"{path}: the time of spike {np.argmin(np.isfinite(times))} is not finite.")
        if wanted is not None:
            names = [str(name).lower() for name in ([wanted] if isinstance(wanted, str) else wanted)]
            present = sorted(set(groups.values()))
            if not set(names) & set(present) or set(names) - {*present, "good", "mua", "noise", UNLABELLED}:
                raise ValueError(f"groups is {wanted!r}, but the units of {path} are in the groups {present}.")
            groups = {unit: group for unit, group in groups.items() if group in names}
            kept = pd.Series(units, copy=False).isin(list(groups)).to_numpy()
            units, times = units[kept], times[kept]
        table = pd.DataFrame({"unit": units, "time": times}, copy=False)
        table.attrs["groups"] = groups
        return table


def settled_rate(given: float | None, stated: float | None, file: Path, field: str) -> float:
    """The sampling rate. One that is given may refine the file's, as a calibrated clock does, but not contradict it."""
    stated = stated if stated is not None and 0 < stated < math.inf else None
    if (rate := given or stated) is None:
        cause = f"gives no {field} as a plain positive number" if file.is_file() else "is missing"
        raise ValueError(f"The spikes are sample numbers, and {file} {cause}. Pass rate=, the sampling rate in hertz.")
    if stated and not math.isclose(rate, stated, rel_tol=_CALIBRATION):
        raise ValueError(f"{file} gives a sampling rate of {stated:g} Hz, which rate={rate:g} contradicts.")
    return rate


def load_npy(path: Path) -> np.ndarray:
    """An array, unless it would need unpickling."""
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, EOFError, TokenError) as error:
        raise ValueError(
            f"{path} is not a whole .npy file of numbers. Is it truncated? One of Python objects is never opened: "
            f"{error}"
        ) from None
