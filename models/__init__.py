"""What is believed. Each model is a NumPyro program whose fields are its sites."""

from ..inference.steps import static
from . import distributions
from .base import Model
from .chains.beta_binomial import BetaBinomialChain, BetaBinomialTree
from .chains.dirichlet import DirichletChain
from .chains.gamma_poisson import GammaPoissonChain
from .chains.simplex import SimplexSmoother
from .chains.von_mises import VonMisesChain, VonMisesTree
from .fields import observe, site
from .sorting.mixture import MixtureSorter
from .sorting.renewal.model import RenewalSorter

__all__ = [
    "BetaBinomialChain",
    "BetaBinomialTree",
    "DirichletChain",
    "GammaPoissonChain",
    "MixtureSorter",
    "Model",
    "RenewalSorter",
    "SimplexSmoother",
    "VonMisesChain",
    "VonMisesTree",
    "distributions",
    "observe",
    "site",
    "static",
]
