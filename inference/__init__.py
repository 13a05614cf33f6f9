"""How to compute. Everything here works on any NumPyro program, and knows no neuroscience."""

from .chain import Chain
from .components import Components
from .em import Climb, Stop, climb, em_step
from .estimate import estimate
from .hooks import Block, Hooks
from .kernel import ReplicaExchange, Sweep
from .mcmc import run_chains
from .nuts import NutsOptions
from .online import OnlineSteps
from .program import Program
from .quadratic import Quadratic
from .sparse import SparseChain
from .steps import Relaxation, Steps
from .sweep import build_sweep, initial_state, plan_sweep
from .transitions import Dense, Hankel, Product, Transition
from .tree import Branch, Tree

__all__ = [
    "Block",
    "Branch",
    "Chain",
    "Climb",
    "Components",
    "Dense",
    "Hankel",
    "Hooks",
    "NutsOptions",
    "OnlineSteps",
    "Product",
    "Program",
    "Quadratic",
    "Relaxation",
    "ReplicaExchange",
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
