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
    """Points (N, 2) coloured by label (N), −1 for none, with an ellipse for each center and covariance."""

    points: np.ndarray
    labels: np.ndarray
    centers: np.ndarray
    covariances: np.ndarray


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
class Scores(Panel):
    """A score at each of several sizes, and the size chosen."""

    sizes: np.ndarray
    scores: np.ndarray
    chosen: int
