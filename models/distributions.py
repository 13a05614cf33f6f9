"""NumPyro distributions, for a chain or a tree in a program of your own."""

from .chains.hmm import HiddenMarkov
from .chains.priors.beta import BetaBinomialBranches, BetaBinomialPath
from .chains.priors.dirichlet import DirichletPath
from .chains.priors.gamma import GammaPoissonPath
from .chains.priors.simplex import SmoothSimplex
from .chains.priors.von_mises import VonMisesBranches, VonMisesPath
from .chains.summed_out import SummedOut

__all__ = [
    "BetaBinomialBranches",
    "BetaBinomialPath",
    "DirichletPath",
    "GammaPoissonPath",
    "HiddenMarkov",
    "SmoothSimplex",
    "SummedOut",
    "VonMisesBranches",
    "VonMisesPath",
]
