"""What a model asks to have drawn. The toolkit draws each kind of panel, whichever model it comes from."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Panel:
    """One set of axes."""

    title: str
    xlabel: str
    ylabel: str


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
