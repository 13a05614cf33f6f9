"""How to compute. Everything here works on any NumPyro program, and knows no neuroscience."""

from typing import TYPE_CHECKING

from .numerics.lazy_imports import on_first_use

if TYPE_CHECKING:
    from .em.climb import Climb, Stop, climb
    from .em.components import Components
    from .em.contrastive import ContrastiveSteps
    from .em.driver import SizeSearch, estimate
    from .em.exact import em_step
    from .em.online import OnlineSteps
    from .em.steps import Relaxation, Steps
    from .forward_backward.chain import Chain
    from .forward_backward.sparse_hmm import SparseChain
    from .forward_backward.transitions import Dense, Hankel, Product, Transition
    from .forward_backward.tree import Branch, Tree
    from .gibbs.quadratic import Quadratic
    from .mcmc.driver import run_chains
    from .mcmc.numpyro_kernels import ReplicaExchange, Sweep
    from .mcmc.nuts import NutsOptions
    from .mcmc.sweep import build_sweep, initial_state, plan_sweep
    from .program.binding import Program
    from .program.kernel import Block, Kernel
else:
    __getattr__, __dir__ = on_first_use(__name__)

__all__ = [
    "Block",
    "Branch",
    "Chain",
    "Climb",
    "Components",
    "ContrastiveSteps",
    "Dense",
    "Hankel",
    "Kernel",
    "NutsOptions",
    "OnlineSteps",
    "Product",
    "Program",
    "Quadratic",
    "Relaxation",
    "ReplicaExchange",
    "SizeSearch",
    "SparseChain",
    "Steps",
    "Stop",
    "Sweep",
    "Transition",
    "Tree",
    "build_sweep",
    "climb",
    "em_step",
    "estimate",
    "initial_state",
    "plan_sweep",
    "run_chains",
]
