"""The models, terms and structured priors by name."""

import inspect
from typing import Any

from .. import models
from ..models.core.fields import StructuredPrior
from ..models.core.named_terms import HasTerms

_MEASURED = ("shape", "typical", "centre", "ceiling")  # the fields that a term fills in from its data

_BASES = (models.Model, models.LowRankModel, models.Paddable, models.RateModel, models.Term, models.WeightPrior)


def _exported(base: type) -> dict[str, Any]:
    members = {name: getattr(models, name) for name in models.__all__}
    return {name: m for name, m in members.items() if isinstance(m, type) and issubclass(m, base) and m not in _BASES}


MODELS, PRIORS = _exported(models.Model), _exported(StructuredPrior)
TERMS = _exported(models.Term)


def described(name: str) -> str:
    """A model, term or prior in a few lines: what it is, its fields, and any data."""
    kind = (MODELS | TERMS | PRIORS)[name]
    lines = [
        name,
        (inspect.getdoc(kind) or "").splitlines()[0],
        f"fields: {', '.join(field for field in inspect.signature(kind).parameters if field not in _MEASURED)}",
    ]
    if name in MODELS:
        parameters = list(inspect.signature(kind.__call__).parameters.values())[1:]
        names = ("what its terms read" if each.kind is each.VAR_KEYWORD else each.name for each in parameters)
        lines.append(f"data: {', '.join(names)}")
    return "\n    ".join(lines)


def entry_names(model: Any) -> list[str]:
    """The entries of the data that a model takes."""
    if isinstance(model, HasTerms):
        return ["response", "trial", *model.covariates]
    return list(inspect.signature(model).parameters)
