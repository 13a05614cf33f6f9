"""What the lessons share: a style, their recordings, and the checks of their exercises."""

import inspect
import textwrap
import warnings
from typing import Any

import matplotlib.pyplot as plt
from IPython.display import Code
from matplotlib.figure import Figure

from neuropyro.plotting import PALETTE

from . import recordings
from .checks import check

__all__ = ["add_units", "check", "program", "recordings", "setup"]


def setup() -> None:
    """Use the library's colours, which colour-blind readers can tell apart, and print each warning as a sentence."""
    plt.rcParams.update({"axes.prop_cycle": plt.cycler(color=PALETTE), "figure.figsize": (7, 3), "figure.dpi": 90})
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})
    plt.rcParams["figure.constrained_layout.use"] = True
    warnings.filterwarnings("ignore", "IProgress not found")
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}")


def program(model: Any) -> Code:
    """The NumPyro program of a model of the zoo."""
    return Code(textwrap.dedent(inspect.getsource(type(model).__call__)), language="python")


def add_units(figure: Figure, **units: str) -> None:
    """Add a unit to each axis whose label starts with its name. The library cannot know the units of your data."""
    labels = [axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
    for name, unit in units.items():
        named = [label for label in labels if label.get_text().partition(" ")[0] == name]
        if not named:
            raise ValueError(f"No axis of this figure is labelled {name!r}.")
        for label in named:
            label.set_text(f"{label.get_text()} ({unit})")
