"""What a page is made of. All text here is plain, and the template escapes it."""

import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_DPI, _CSS_DPI = 130, 90


class Part(NamedTuple):
    """A "heading", "text", "code", "figure" or "table". The last two have `text` as their caption."""

    kind: str
    text: str
    png: bytes = b""
    width: int = 0  # in CSS pixels
    rows: Sequence[Sequence[str]] = ()  # the first is the header, and each starts with its name
    numeric: Sequence[bool] = ()


class Section(NamedTuple):
    """One with no parts is left out."""

    title: str
    parts: list[Part]


class Page(NamedTuple):
    """The first sentence of the verdict is its headline."""

    title: str
    verdict: list[str]
    doubtful: bool
    sections: list[Section]


def picture(figure: Any, caption: str) -> Part:
    """A matplotlib figure, which is closed."""
    import matplotlib.pyplot as plt

    try:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
    finally:
        plt.close(figure)
    return Part("figure", caption, buffer.getvalue(), round(figure.get_figwidth() * _CSS_DPI))


def table(frame: pd.DataFrame, caption: str, formats: Mapping[str, str] | None = None) -> Part:
    """Numbers get three digits unless `formats` has their column, and NaN a dash."""

    def cell(value: Any, column: str) -> str:
        if not isinstance(value, float):
            return str(value)
        return (
            "–"
            if np.isnan(value)
            else format(value, (formats or {}).get(column, ",.0f" if abs(value) >= 1000 else ".3g"))
        )

    rows = [[str(name), *map(cell, row, frame.columns)] for name, *row in frame.itertuples()]
    numeric = [False, *(pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes)]
    return Part("table", caption, rows=[[str(frame.index.name or ""), *frame.columns], *rows], numeric=numeric)
