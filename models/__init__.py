"""What is believed. Each model is a NumPyro program whose fields are its sites."""

from ..inference.steps import static
from . import distributions
from .base import Model
from .chains.beta_binomial import BetaBinomialChain, BetaBinomialTree
from .chains.dirichlet import DirichletChain
from .chains.gamma_poisson import GammaPoissonChain
from .chains.simplex import SimplexSmoother
from .chains.von_mises import VonMisesChain, VonMisesTree
from .decoding.model import StimulusDecoder
from .fields import observe, site
from .glm.common_input import CommonInputGLM
from .glm.hierarchical import HierarchicalGLM
from .glm.jitter import JitteredGLM
from .glm.maxent import PairwiseMaxEnt
from .glm.poisson import PoissonGLM
from .glm.polya import PolyaProcess
from .glm.polya_mixture import PolyaMixture
from .glm.tuned import TunedSorter
from .maps.gaussian import GaussianField
from .maps.model import VonMisesMap
from .maps.potentials import BorderPotential, CosinePotential, DistancePotential, LowRankPotential
from .priors.blocks import weight_blocks
from .priors.shrinkage import BayesianLasso, Horseshoe
from .priors.smooth import Smoothness
from .priors.spike_and_slab import SpikeAndSlab
from .sorting.cells.hierarchical import HierarchicalSorter
from .sorting.cells.model import BurstSorter, MixedSorter, RefractorySorter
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
    "BorderPotential",
    "BurstSorter",
    "CommonInputGLM",
    "Compartments",
    "CosinePotential",
    "DirichletChain",
    "DistancePotential",
    "GammaPoissonChain",
    "GaussianField",
    "HierarchicalGLM",
    "HierarchicalSorter",
    "Horseshoe",
    "JitteredGLM",
    "LowRankPotential",
    "MixedSorter",
    "MixtureSorter",
    "Model",
    "Morphology",
    "PairwiseMaxEnt",
    "PoissonGLM",
    "PolyaMixture",
    "PolyaProcess",
    "RefractorySorter",
    "RenewalSorter",
    "SimplexSmoother",
    "Smoothness",
    "SparseRegression",
    "SpikeAndSlab",
    "StimulusDecoder",
    "SynapseModel",
    "TunedSorter",
    "VonMisesChain",
    "VonMisesMap",
    "VonMisesTree",
    "cut",
    "distributions",
    "observe",
    "site",
    "static",
    "weight_blocks",
]
