"""What else a model, a kernel or a distribution may offer. Define a protocol's member, and inherit nothing.

Each is declared beside the code that uses it.
"""

from ..inference.em.capabilities import ChoosesSize, HasEmSteps, MayLackSize, NonCentred, Truncated
from ..inference.mcmc.capabilities import (
    HasAverages,
    HasProbabilities,
    HasStarts,
    HasUnkept,
    Preconditioned,
    StartsAtMode,
)
from ..inference.mcmc.held_out import HasPoints
from ..inference.program.capabilities import HasRandomSize, MayLackNormaliser, SkipsMissing
from ..inference.program.kernel import Staged, Suited
from ..inference.program.pointwise import HasPointwise
from .core.capabilities import HasWatched, LearntFirst, Separable, ShowsDraws, Symmetric
from .core.hidden_path import HasHiddenPath

__all__ = [
    "ChoosesSize",
    "HasAverages",
    "HasEmSteps",
    "HasHiddenPath",
    "HasPoints",
    "HasPointwise",
    "HasProbabilities",
    "HasRandomSize",
    "HasStarts",
    "HasUnkept",
    "HasWatched",
    "LearntFirst",
    "MayLackNormaliser",
    "MayLackSize",
    "NonCentred",
    "Preconditioned",
    "Separable",
    "ShowsDraws",
    "SkipsMissing",
    "Staged",
    "StartsAtMode",
    "Suited",
    "Symmetric",
    "Truncated",
]
