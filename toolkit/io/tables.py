"""Columns of spikes in a text file, as people save them."""

import csv
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .text import read_text

_ROLES = {
    "time": r"((spike|event|peak)s? ?)?(times?|time ?stamps?)( of spikes?)?|t|ts|spikes?",
    "unit": r"(unit|neuron|cell|cluster)s?( ?(id|no|nr|number|name|label|index))?|spike ?clusters?",
    "trial": r"(trial|sweep|repeat|repetition)s?( ?(id|no|nr|number|name|label|index))?",
}
_UNITS = {  # and their steps in a second
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milli ?seconds?": 1e3,
    r"[uµμ]s|[uµμ]secs?|micro ?seconds?": 1e6,
    r"ns|nano ?seconds?": 1e9,
    r"mins?|minutes?": 1 / 60,
    r"samples?|frames?|ticks?|index|indices": np.nan,
}
_MOST_TITLES = 200  # lines above a header
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(([.,])\d{3})(\2\d{3})*")


class Heading(NamedTuple):
    """What a column's name says: its role, and for a time its steps a second: None if unstated, NaN for samples."""

    role: str | None
    rate: float | None = None


def heading(name: str) -> Heading:
    """Read a name such as "Spike time (ms)", "unit_id" or "spikeTimes"."""
    words = " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()))
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, words):
            return Heading(role)
    for pattern, rate in _UNITS.items():
        if re.fullmatch(rf"(({_ROLES['time']}|sample) (in )?)?({pattern})", words) and words != "index":
            return Heading("time", rate)
    if re.fullmatch(rf"({_ROLES['time']}) \w+", words) and re.search(r"[(\[]", name):
        return Heading("time", np.nan)  # a unit that is not known here
    return Heading(None)


class Table(NamedTuple):
    """The column names, if there are any, and each row's cells and line number."""

    names: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    comma_parts: bool


def read_table(path: Path, decimal: str | None, wanted: list[str]) -> Table:
    """Find the header, which names a time column or one of `wanted`, beneath any title; or else the first numbers."""
    numbered = [(n, line) for n, line in enumerate(read_text(path).splitlines(), start=1) if line.strip(' \t,;|"')]
    content = [(n, line) for n, line in numbered if not line.lstrip(' \t"').startswith(("#", "%", "//"))]
    first = next((n for n, line in content if _is_data(line)), np.inf)
    # A header is just above some numbers. Failing that, it may be a comment, or lie above a row that is broken.
    tops = [row for row, following in itertools.pairwise(content[:_MOST_TITLES]) if _is_data(following[1])]
    for number, line in [row for row in tops if not _is_data(row[1])] + [row for row in numbered if row[0] < first][
        ::-1
    ]:
        line, below = line.lstrip("#%/ "), [row for row in content if row[0] > number]
        for separator in (*(mark for mark in "\t;|," if mark in line), "\n", None):
            names = _cells([_unspaced(line) if separator is None else line], separator)[0]
            if any(name in wanted or heading(name).role == "time" for name in names) and _fits(names, below, separator):
                return _table(names, below, separator)
    rows = [row for row in content if row[0] >= first]
    separator = next((mark for mark in "\t;|" if any(mark in line.strip() for _, line in rows)), None)
    if separator is None and any("," in line for _, line in rows) and not _has_decimal_commas(rows, decimal):
        separator = ","
    above = [line for number, line in content if number < first]
    table = _table(None, rows, separator)
    names = _cells(above[-1:], separator)[0] if above and rows else []
    if above and not rows:
        raise ValueError(f"{path} holds no spike times: no line has numbers, and none names a column such as 'time'.")
    return table._replace(names=names) if len(names) > 1 and len(names) == len(table.rows[0]) else table


def numbers(cells: list[str], lines: list[int], decimal: str | None, comma_parts: bool, path: Path) -> np.ndarray:
    """A column of times. Its decimal mark is told from the cells, unless a mark might as well part thousands."""
    plain = [re.sub(r"[\s'’]", "", cell).replace("−", "-") for cell in cells]
    if decimal is None:
        telling = next((cell for cell in plain if re.search("[.,]", cell) and not _GROUPED.fullmatch(cell)), None)
        commas = [cell for cell in plain if "," in cell]
        if telling is not None:
            decimal = re.findall("[.,]", telling)[-1]
        elif commas and not any(cell.count(",") > 1 for cell in commas) and not comma_parts:
            raise ValueError(
                f"{path}, line {lines[plain.index(commas[0])]}: the comma in {commas[0]!r} may be a decimal mark or "
                "part thousands. Say which with decimal=',' or decimal='.'."
            )
        else:
            decimal = "," if any(cell.count(".") > 1 and _GROUPED.fullmatch(cell) for cell in plain) else "."
    other, values = "." if decimal == "," else ",", np.full(len(cells), np.nan)
    for row, cell in enumerate(plain):
        if other in cell and _GROUPED.fullmatch(cell.split(decimal)[0]):
            cell = cell.replace(other, "")
        if other not in cell and cell.count(decimal) < 2 and _NUMBER.fullmatch(cell):
            values[row] = float(cell.replace(",", "."))
        if not np.isfinite(values[row]):
            found = f"{cells[row]!r}, which is not a number with the decimal mark {decimal!r}" if cell else "missing"
            raise ValueError(f"{path}, line {lines[row]}: the time is {found}.")
    return values


def _is_data(line: str) -> bool:
    """Whether a line starts or ends with a number, and is not a sentence or a note such as "rate: 30"."""
    cells = [cell.strip(' "') for cell in re.split(r"[\t;|]|,(?!\d+\s*$)|(?<=\D),", line) if cell.strip(' "')]
    words = cells if len(cells) > 1 else line.replace('"', " ").split()
    found = sum(bool(_NUMBER.fullmatch(word)) for word in words)
    return found > 0 and (len(cells) > 1 or 2 * found >= len(words)) and not re.search(r"[:=]\s", line)


def _unspaced(line: str) -> str:
    """A header whose names are parted by spaces, with a unit in brackets joined to its name."""
    return re.sub(r"\s+(?=[(\[])", "", line)


def _cells(lines: list[str], separator: str | None) -> list[list[str]]:
    if separator is None or separator == "\n":
        parted = [line.split() if separator is None else [line] for line in lines]
        return [[cell.strip().strip('"') for cell in row] for row in parted]
    return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]


def _fits(names: list[str], rows: list[tuple[int, str]], separator: str | None) -> bool:
    """Whether a line could head these rows, and is not a title that happens to hold a word such as "spikes"."""
    row = next((line for _, line in rows if _is_data(line)), None)
    if row is None:
        return True
    if separator == "\n":
        return bool(_NUMBER.fullmatch(row.strip(' \t",;'))) and row.count(",") < 2 + row.count('"')
    return len(names) == len(_cells([row], separator)[0]) or (separator is not None and separator in row)


def _table(names: list[str] | None, rows: list[tuple[int, str]], separator: str | None) -> Table:
    lines = [re.sub(r"\s+#\s.*", "", line) for _, line in rows]
    return Table(names, _cells(lines, separator), [number for number, _ in rows], separator == ",")


def _has_decimal_commas(rows: list[tuple[int, str]], decimal: str | None) -> bool:
    """With no header: whether every comma lies inside a number that has no other, as in "0,25"."""
    words = [word for _, line in rows for word in line.split()]
    return decimal == "," or (
        decimal is None
        and all(re.fullmatch(r'"?[-+−]?\d+(,\d+)?([eE][-+]?\d+)?"?|[^,]*[^\d,.][^,]*', word) for word in words)
    )
