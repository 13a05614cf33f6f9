"""The variables of a MATLAB file."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np


def read_variables(path: Path) -> dict[str, Any]:
    """Arrays by name, with a struct's fields as "struct.field". A cell array of vectors is a list of them."""
    import h5py
    from scipy import io

    try:
        if h5py.is_hdf5(path):  # version 7.3
            with h5py.File(path) as file:
                return dict(_flattened({name: _from_hdf5(item) for name, item in file.items()}))
        return dict(_flattened(io.loadmat(path, simplify_cells=True)))
    except (ValueError, OSError, TypeError, IndexError, io.matlab.MatReadError) as error:
        raise ValueError(f"{path} is not a whole MATLAB file: {error}") from None


def _from_hdf5(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {name: _from_hdf5(part) for name, part in item.items()}
    if item.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    return [_from_hdf5(item.file[place]) for place in item[()].ravel()] if item.dtype == object else item[()].T


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if name.startswith(("__", "#")):
            continue
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):  # an array of structs
            yield from _flattened({field: [each[field] for each in value] for field in value[0]}, f"{prefix}{name}.")
        elif isinstance(value, list) or np.asarray(value).dtype == object:
            cells: list[Any] = value if isinstance(value, list) else list(value) if np.ndim(value) == 1 else [None]
            if all(isinstance(cell, str) for cell in cells):
                yield prefix + name, np.array(cells)
            elif all(np.asarray(cell).dtype.kind in "iuf" and np.squeeze(cell).ndim < 2 for cell in cells):
                yield prefix + name, [np.ravel(cell) for cell in cells]
        elif np.asarray(value).dtype.kind in "iuf":
            yield prefix + name, np.asarray(value)
