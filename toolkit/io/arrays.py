"""Arrays of numbers: text tables, NumPy and MATLAB files."""

import csv
import os
import re
import statistics
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..inference.runtime import NeuropyroWarning
from .matlab import read_variables
from .text import read_text

Column = int | str

_MISSING = ("", "na", "n/a", "#n/a", "nan")
_COMMENT = re.compile(r'[\s"]*(#(?!N/A|[A-Z/0]+[!?])|%|//)')  # but not a spreadsheet's error
_SEPARATORS = ("\t", ";", "|", ",")


def read_array(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    columns: Column | list[Column] | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Numbers from a text table, which may be gzipped, or from a `.npy`, `.npz` or `.mat` file.

    Text may have a title, a header and comments. An empty cell, NA and NaN are missing. A table of one column gives a
    vector.

    Args:
        variable: Which, of several in the file.
        columns: A name from the header or a position from 0, for a vector; or a list of them, for a matrix.
        decimal: "." or ",". By default a comma is a decimal mark only if something else parts the cells.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}.")
    wanted = None if columns is None else columns if isinstance(columns, list) else [columns]
    if path.suffix.lower() in (".npy", ".npz", ".mat"):
        array = _from_binary(path, variable)
        if wanted is None:
            return array
        if array.ndim != 2:
            raise ValueError(f"columns needs a matrix, but {path} holds the shape {array.shape}.")
        array = array[:, _places(wanted, [], array.shape[1], path)]
    elif variable is not None:
        raise ValueError(f"variable is for .npz and .mat files. For {path}, give columns.")
    else:
        array = _from_text(path, wanted, decimal)
    return array[:, 0] if array.shape[1] == 1 and not isinstance(columns, list) else array


def _from_binary(path: Path, variable: str | None) -> np.ndarray:
    if path.suffix.lower() == ".mat":
        variables = read_variables(path)
    else:
        try:
            with path.open("rb") as file:
                loaded = np.load(file, allow_pickle=False)
                variables = {variable or "": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except (ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is not a whole NumPy file of numbers: {error}") from None
    if variable not in variables and (variable is not None or len(variables) != 1):
        raise ValueError(f"variable must be one of {', '.join(variables)} for {path}, but is {variable!r}.")
    found: Any = variables[variable] if variable else next(iter(variables.values()))
    if isinstance(found, list) or found.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold a rectangular array of real numbers.")
    return found


def _from_text(path: Path, wanted: list[Column] | None, decimal: str | None) -> np.ndarray:
    numbered = enumerate(read_text(path).splitlines(), start=1)
    lines = {n: line for n, line in numbered if line.strip() and not _COMMENT.match(line)}
    if not lines:
        raise ValueError(f"{path} holds no numbers.")
    sample = list(lines.values())[len(lines) // 2 :][:50]  # clear of any title
    separator = next((mark for mark in _SEPARATORS if all(mark in line for line in sample) and mark != decimal), None)
    if separator == "," and all(re.fullmatch(r'\s*("?[-+]?\d+(,\d+)?([eE][-+]?\d+)?"?\s*)+', line) for line in sample):
        if all(len(line.split()) > 1 or '"' in line for line in sample):
            separator = None
        elif decimal is None and not any(
            re.search('[a-z"],|,[a-z"]', line, re.I) for line in list(lines.values())[:20]
        ):
            raise ValueError(
                f"{path}: the comma in {sample[0]!r} may part two columns. Say which it is with decimal='.' or ','."
            )
    parted = csv.reader(lines.values(), delimiter=separator) if separator else map(str.split, lines.values())
    rows = {n: [cell.strip().strip('"') for cell in row] for n, row in zip(lines, parted, strict=True)}
    filled = [n for n, row in rows.items() if any(row)]
    width, comma = (
        statistics.mode([len(rows[n]) for n in reversed(filled)] or [0]),
        decimal != "." and (separator != "," or decimal == ","),
    )
    first = next((n for n in filled if _is_data(rows[n], comma)), None)
    if first is None:
        raise ValueError(f"{path} holds no numbers.")
    names = next((rows[n] for n in reversed(filled) if n < first), [])
    if wanted is None:  # without an index that has no name, or the gap after a trailing separator
        has_names = len(names) == width and any(names)
        wanted = [i for i in range(width) if (names[i] if has_names else any(any(rows[n][i : i + 1]) for n in filled))]
    places, values = _places(wanted, names, width, path), []
    if empty := [n for n in rows if first < n < filled[-1] and not any(rows[n])]:
        message = f"{path}, line {empty[0]}: every cell is empty. Such rows are kept as missing, so that none shifts."
        warnings.warn(message, NeuropyroWarning, stacklevel=3)
        rows |= {n: [""] * width for n in empty}
    for n in (n for n in rows if first <= n <= filled[-1]):
        if len(rows[n]) != width:
            raise ValueError(f"{path}, line {n}: it has {len(rows[n])} cells, where others have {width}.")
        values.append([_number(rows[n][place], comma) for place in places])
        if None in values[-1]:
            cell = rows[n][places[values[-1].index(None)]]
            raise ValueError(f"{path}, line {n}: {cell!r} is not a number. If its column is not wanted, give columns.")
    return np.array(values, float)


def _is_data(row: list[str], comma: bool) -> bool:
    """Whether at least half of its cells are numbers, and it is not a note such as "rate: 30"."""
    numbers = sum(_number(cell, comma) is not None for cell in row if cell)
    return 0 < sum(map(bool, row)) <= 2 * numbers and not any(cell.endswith((":", "=")) for cell in row)


def _number(cell: str, comma: bool) -> float | None:
    try:
        return float((cell.replace(",", ".") if comma else cell).replace("−", "-").replace("_", "?"))
    except ValueError:
        return np.nan if cell.lower() in _MISSING else None


def _places(wanted: list[Any], names: list[str], width: int, path: Path) -> list[int]:
    lowered = [name.lower() for name in names]
    places = [lowered.index(c.lower()) if isinstance(c, str) and c.lower() in lowered else c for c in wanted]
    if wrong := [place for place in places if type(place) is not int or not 0 <= place < width]:
        choices = "".join(f"{name}, " for name in names if name) + f"{'or ' * bool(names)}0 to {width - 1}"
        raise ValueError(f"{path} has no column {wrong[0]!r}. Its columns are {choices}.")
    return places
