"""What the lessons share: a style, their recordings, and the checks of their exercises."""

import inspect
import textwrap
import warnings
from typing import Any

import matplotlib.pyplot as plt
from IPython.display import Code

from neuropyro.plotting import PALETTE

from . import recordings
from .checks import check

__all__ = ["check", "program", "recordings", "setup"]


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
