"""What a model asks to have drawn. The toolkit draws each kind of panel, whichever model it comes from."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np


@dataclass(frozen=True)
class Panel:
    """One set of axes."""

    title: str
    xlabel: str
    ylabel: str
    width: ClassVar[float] = 1.0  # over its height


@dataclass(frozen=True)
class Clusters(Panel):
    """Points (N, 2) coloured by label (N), −1 for none, with an ellipse for each center and covariance.

    `owners` are the ellipses' labels, where a label has several.
    """

    points: np.ndarray
    labels: np.ndarray
    centers: np.ndarray
    covariances: np.ndarray
    owners: np.ndarray | None = None


@dataclass(frozen=True)
class Histograms(Panel):
    """Values (N) stacked by label (N), −1 for none."""

    values: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Quantiles(Panel):
    """Observed against expected quantiles, both positive, with the line of equality."""

    expected: np.ndarray
    observed: np.ndarray


@dataclass(frozen=True)
class Bands(Panel):
    """Means (T, series) along x (T), inside nested bands (levels, 2, T, series), with the data (T, series).

    Angles are drawn modulo 2π. With `parents` (T), each point is joined to its parent and not its neighbour.
    """

    x: np.ndarray
    mean: np.ndarray
    bands: np.ndarray
    observed: np.ndarray
    circular: bool = False
    parents: np.ndarray | None = None
    width: ClassVar[float] = 2.5


@dataclass(frozen=True)
class Density(Panel):
    """A density (T, G) over even values y (G) at each x (T), as shades, with its mean (T)."""

    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    mean: np.ndarray
    width: ClassVar[float] = 3.5


@dataclass(frozen=True)
class Scores(Panel):
    """A score at each of several sizes, and the size chosen."""

    sizes: np.ndarray
    scores: np.ndarray
    chosen: int


@dataclass(frozen=True)
class Curves(Panel):
    """Lines (n, series) along x, which is (n) or like them.

    Attributes:
        names: For the legend.
        bands: (2, n, series), shaded around the lines.
        guides: (n, series) or (n, 1), dashed: what a model expects.
        points: x, y and series of each dot, drawn beneath.
        log_x, log_y: True for a logarithmic axis, or the size below which it is linear.
        limits: Of the y axis.
        ordered: Whether the series run from cold to hot, and are not units.
    """

    x: np.ndarray
    lines: np.ndarray
    names: tuple[str, ...] = ()
    bands: np.ndarray | None = None
    guides: np.ndarray | None = None
    points: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    log_x: float = False
    log_y: float = False
    limits: tuple[float, float] | None = None
    ordered: bool = False


@dataclass(frozen=True)
class Envelope(Panel):
    """Lines (n, series) along x, over the band (2, n) in which they are expected. `labels` name the two."""

    x: np.ndarray
    lines: np.ndarray
    band: np.ndarray
    labels: tuple[str, str]
    log_x: bool = False


@dataclass(frozen=True)
class Intervals(Panel):
    """Values (P) by their index, as stems from zero, or inside bounds (2, P). Any `names` (P) label them."""

    values: np.ndarray
    bounds: np.ndarray | None = None
    limits: tuple[float, float] | None = None
    names: tuple[str, ...] = ()
    width: ClassVar[float] = 1.6


@dataclass(frozen=True)
class Agreement(Panel):
    """Observed against expected values, with the line of equality."""

    expected: np.ndarray
    observed: np.ndarray


@dataclass(frozen=True)
class Branches(Panel):
    """Segments (S, 2, 2) of a tree, coloured by the value (N) of their owner (S).

    An owner's first segment gets a dot that grows with its value. Values are `signed`, or else from 0 to 1.
    """

    segments: np.ndarray
    owners: np.ndarray
    values: np.ndarray
    quantity: str
    signed: bool
    width: ClassVar[float] = 1.5


@dataclass(frozen=True)
class Image(Panel):
    """A matrix, with NaN left grey.

    Attributes:
        x, y: Even real coordinates of the columns and rows, which run upwards; or their labels, with the first on top.
        signed: If not, the colours start at zero.
        limit: Where they end. By default it leaves out a few extremes.
    """

    values: np.ndarray
    quantity: str
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    signed: bool = True
    limit: float | None = None
    width: ClassVar[float] = 1.25


@dataclass(frozen=True)
class Tiles(Panel):
    """Up to a few dozen small `Curves` or `Image`s with the same axes, each under its own title."""

    tiles: tuple[Curves | Image, ...]
    width: ClassVar[float] = 2.8


@dataclass(frozen=True)
class AngleMap(Panel):
    """Angles of a `period`, as an image (H, W) or at `places` (N, 2), with NaN left blank.

    `pinwheels` (P, 4) are marked: row, column, charge and probability.
    """

    values: np.ndarray
    places: np.ndarray | None
    period: float
    pinwheels: np.ndarray | None = None
    width: ClassVar[float] = 1.2


@dataclass(frozen=True)
class ShadedMap(Panel):
    """Likewise a quantity that is zero or more."""

    values: np.ndarray
    places: np.ndarray | None
    quantity: str
    width: ClassVar[float] = 1.2
