"""NumPyro distributions, for a chain, a tree, a map or counts in a program of your own."""

from typing import TYPE_CHECKING

from ..inference.numerics.lazy_imports import on_first_use

if TYPE_CHECKING:
    from .chains.hmm import HiddenMarkov
    from .chains.priors.beta import BetaBinomialBranches, BetaBinomialPath
    from .chains.priors.dirichlet import DirichletPath
    from .chains.priors.gamma import GammaPoissonPath
    from .chains.priors.simplex import SmoothSimplex
    from .chains.priors.von_mises import VonMisesBranches, VonMisesPath
    from .chains.summed_out import SummedOut
    from .glm.observations.conway_maxwell import ConwayMaxwellPoisson
    from .maps.graph import Graph
    from .maps.laws import PeriodicVonMises
    from .maps.pairwise import PairField
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "BetaBinomialBranches",
    "BetaBinomialPath",
    "ConwayMaxwellPoisson",
    "DirichletPath",
    "GammaPoissonPath",
    "Graph",
    "HiddenMarkov",
    "PairField",
    "PeriodicVonMises",
    "SmoothSimplex",
    "SummedOut",
    "VonMisesBranches",
    "VonMisesPath",
]
