"""The natural figure of each result."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(result: Any) -> "Figure":
    """Draw a posterior, or what another verb or a predictive check returned, and return the matplotlib figure.

    A model of the zoo declares its own panels. A plain function's posterior gets traces and histograms. A
    tempered run adds a row of checks on its ladder.
    """
    from .figures import figure_of  # matplotlib is slow to import

    return figure_of(result)
