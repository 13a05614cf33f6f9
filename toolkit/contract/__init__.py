"""The contract test: a model's exact updates must agree with its program.

Every model of the zoo passes these checks, and `check_contract` runs them on yours. They weigh draws from the prior
by their likelihood, so give them a few observations and priors that are not too wide.
"""

from .blocks import check_blocks
from .em import check_em
from .programs import check_ladder, check_prior, check_program
from .reference import ContractError
from .verb import check_contract

__all__ = [
    "ContractError",
    "check_blocks",
    "check_contract",
    "check_em",
    "check_ladder",
    "check_prior",
    "check_program",
]
