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
from .priors.blocks import weight_blocks
from .priors.shrinkage import BayesianLasso, Horseshoe
from .priors.spike_and_slab import SpikeAndSlab
from .sorting.mixture import MixtureSorter
from .sorting.renewal.model import RenewalSorter
from .synapses.cable import SynapseModel
from .synapses.compartments import Compartments, cut
from .synapses.morphology import Morphology
from .synapses.regression import SparseRegression

__all__ = [
    "BayesianLasso",
    "BetaBinomialChain",
    "BetaBinomialTree",
    "Compartments",
    "DirichletChain",
    "GammaPoissonChain",
    "Horseshoe",
    "MixtureSorter",
    "Model",
    "Morphology",
    "RenewalSorter",
    "SimplexSmoother",
    "SparseRegression",
    "SpikeAndSlab",
    "SynapseModel",
    "VonMisesChain",
    "VonMisesTree",
    "cut",
    "distributions",
    "observe",
    "site",
    "static",
    "weight_blocks",
]
