"""Size classes, to which data are padded so that recordings of like length share their compiled code."""

from typing import Any, NamedTuple

import numpy as np

from ..numerics.runtime import Values

_FEWEST_ROWS = 16
_SPARE_ROWS = 8  # so that a power of two shares its class with the lengths just above it
_CLASSES_AN_OCTAVE = {2**9: 2, 2**15: 4, 2**18: 8, np.inf: 16}  # up to each length


def size_class(length: int) -> int:
    """The number of rows to which `length` rows are padded.

    That adds under a quarter from 512 rows on, an eighth from 32,768, and a sixteenth from 262,144.

    >>> size_class(5000), size_class(5050), size_class(1_000_000)
    (5128, 5128, 1015816)
    """
    rows = max(length - _SPARE_ROWS, _FEWEST_ROWS)
    step = 2 ** (rows.bit_length() - 1) // next(count for most, count in _CLASSES_AN_OCTAVE.items() if rows <= most)
    return -(-rows // step) * step + _SPARE_ROWS


class Padding(NamedTuple):
    """What was appended to some data, and so must be cut from each result. By default, nothing.

    Attributes:
        length, size: The number of rows before and after.
        entries, sites: The names of the data and of the results whose first axis is that of the rows.
    """

    length: int = 1
    size: int = 1
    entries: frozenset[str] = frozenset()
    sites: frozenset[str] = frozenset()

    def real(self, data: Values) -> Values:
        """The data as they were given."""
        return {name: entry[: self.length] if name in self.entries else entry for name, entry in data.items()}

    def trimmed(self, values: Values, leading: int = 0) -> Values:
        """Arrays by site, with only their real rows. Those come after `leading` axes, such as one of draws."""
        rows = (*[slice(None)] * leading, slice(self.length))
        return {name: value[rows] if self._has_rows(name, value, leading) else value for name, value in values.items()}

    def extended(self, values: Values, leading: int = 0) -> Values:
        """The inverse of `trimmed`, in which the last row is repeated."""
        rows = np.minimum(np.arange(self.size), self.length - 1)
        longer = {name: np.take(v, rows, leading) for name, v in values.items() if self._has_rows(name, v, leading)}
        return values | longer

    def _has_rows(self, name: str, value: Any, leading: int) -> bool:
        return name in self.sites and np.ndim(value) > leading


NO_PADDING = Padding()
