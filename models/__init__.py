"""What is believed. Each model is a NumPyro program whose fields are its sites."""

from typing import TYPE_CHECKING

from ..inference.numerics.lazy_imports import on_first_use

if TYPE_CHECKING:
    from ..inference.numerics.runtime import static
    from ..inference.program.joint import JointLaw, observe_jointly
    from . import capabilities, distributions
    from .chains.base import Likelihood, LowRankModel
    from .chains.beta_binomial import BetaBinomialChain, BetaBinomialTree
    from .chains.dirichlet import DirichletChain
    from .chains.gamma_poisson import GammaPoissonChain
    from .chains.priors.base import LowRankPrior
    from .chains.simplex import SimplexSmoother
    from .chains.von_mises import VonMisesChain, VonMisesTree
    from .core import panels
    from .core.fields import observe, site
    from .core.model import Model
    from .core.padding import Paddable
    from .decoding.model import StimulusDecoder
    from .glm.base import RateModel
    from .glm.hierarchical import HierarchicalGLM
    from .glm.jitter import JitteredGLM
    from .glm.model import GLM
    from .glm.poisson import PoissonGLM
    from .glm.terms.base import Term
    from .glm.terms.covariates import Filter, Linear, Tuning
    from .glm.terms.past import Coupling, History
    from .maps.gaussian import GaussianField
    from .maps.model import VonMisesMap
    from .maps.potentials import BorderPotential, CosinePotential, DistancePotential, LowRankPotential
    from .maxent.model import PairwiseMaxEnt
    from .polya.mixture import PolyaMixture
    from .polya.process import PolyaProcess
    from .priors.base import WeightPrior
    from .priors.blocks import weight_blocks
    from .priors.local import Local
    from .priors.ridge import Ridge
    from .priors.shrinkage import BayesianLasso, GroupHorseshoe, Horseshoe
    from .priors.smooth import GaussianProcess, LogSmoothness, Smoothness
    from .priors.spike_and_slab import SpikeAndSlab
    from .regression.model import SparseRegression
    from .sorting.cells.hierarchical import HierarchicalSorter
    from .sorting.cells.sorters import BurstSorter, MixedSorter, RefractorySorter
    from .sorting.mixture import MixtureSorter
    from .sorting.renewal.model import RenewalSorter
    from .sorting.templates.model import TemplateSorter
    from .sorting.tuned.model import TunedSorter
    from .states.latent.common_input import CommonInputGLM
    from .states.latent.model import LatentDynamics
    from .states.switching.model import SwitchingGLM
    from .synapses.cable import SynapseModel
    from .synapses.compartments import Compartments, cut
    from .synapses.morphology import Morphology
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "GLM",
    "BayesianLasso",
    "BetaBinomialChain",
    "BetaBinomialTree",
    "BorderPotential",
    "BurstSorter",
    "CommonInputGLM",
    "Compartments",
    "CosinePotential",
    "Coupling",
    "DirichletChain",
    "DistancePotential",
    "Filter",
    "GammaPoissonChain",
    "GaussianField",
    "GaussianProcess",
    "GroupHorseshoe",
    "HierarchicalGLM",
    "HierarchicalSorter",
    "History",
    "Horseshoe",
    "JitteredGLM",
    "JointLaw",
    "LatentDynamics",
    "Likelihood",
    "Linear",
    "Local",
    "LogSmoothness",
    "LowRankModel",
    "LowRankPotential",
    "LowRankPrior",
    "MixedSorter",
    "MixtureSorter",
    "Model",
    "Morphology",
    "Paddable",
    "PairwiseMaxEnt",
    "PoissonGLM",
    "PolyaMixture",
    "PolyaProcess",
    "RateModel",
    "RefractorySorter",
    "RenewalSorter",
    "Ridge",
    "SimplexSmoother",
    "Smoothness",
    "SparseRegression",
    "SpikeAndSlab",
    "StimulusDecoder",
    "SwitchingGLM",
    "SynapseModel",
    "TemplateSorter",
    "Term",
    "TunedSorter",
    "Tuning",
    "VonMisesChain",
    "VonMisesMap",
    "VonMisesTree",
    "WeightPrior",
    "capabilities",
    "cut",
    "distributions",
    "observe",
    "observe_jointly",
    "panels",
    "site",
    "static",
    "weight_blocks",
]
