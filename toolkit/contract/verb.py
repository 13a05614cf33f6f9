"""`check_contract`: all the checks in turn."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from tqdm.auto import tqdm

from ..models import Model
from .blocks import check_blocks
from .em import check_em
from .programs import check_ladder, check_prior, check_program
from .reference import bound


def check_contract(
    model: Model,
    data: Mapping[str, Any],
    *,
    other_priors: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> dict[str, str]:
    """Check that a model's exact updates agree with its program, and raise `ContractError` where they do not.

    It takes some tens of seconds, mostly for compiling. A right model fails by chance about once in 500 runs.

    Args:
        model: An instance of your subclass of `Model`, with priors under which it offers its blocks.
        data: A few observations, best with a NaN among them. The reference is the prior weighted by the likelihood,
            so data that say much are refused.
        other_priors: By field, a prior that its block cannot use. The posterior must still follow it.
        seed, progress: As for `sample`.

    Returns:
        What each check found: `program`, `blocks`, `ladder`, `em`, and `prior of <field>` for each other prior.
    """
    bound(model, data)
    checks: dict[str, Callable[..., str]] = {"program": check_program, "blocks": check_blocks}
    checks |= {"ladder": check_ladder, "em": check_em}
    for field, prior in (other_priors or {}).items():
        dataclasses.replace(model, **{field: prior})  # so that a bad name is refused before anything compiles
        checks[f"prior of {field}"] = functools.partial(check_prior, field=field, prior=prior)
    steps = tqdm(checks.items(), "checking", disable=not progress, leave=False)
    return {name: check(model, data, seed=seed) for name, check in steps}
