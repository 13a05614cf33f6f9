"""Distributions as pytrees whose leaves come in the same order in every process.

NumPyro takes that order from a set of names, so it follows Python's hash seed. A checkpoint would then seem to be from
another model, and a seed would give other draws.
"""

from typing import Any

import jax
from numpyro.distributions import Distribution

from ...inference.numerics.compilation.structures import as_named, by_name


def in_fixed_order(value: Any) -> Any:
    """A stand-in for a distribution, which unflattens to that distribution. Anything else is returned as it is."""
    is_usual = isinstance(value, Distribution) and type(value).tree_flatten is Distribution.tree_flatten
    return _Sorted(value) if is_usual else value


@jax.tree_util.register_pytree_node_class
class _Sorted:
    def __init__(self, law: Distribution) -> None:
        self.law = law

    def tree_flatten(self) -> tuple[list[Any], Any]:
        (children, constants), kind = self.law.tree_flatten(), type(self.law)
        ordered = by_name(kind.gather_pytree_data_fields(), children)
        return list(map(in_fixed_order, ordered)), (kind, by_name(kind.gather_pytree_aux_fields(), constants))

    @staticmethod
    def tree_unflatten(structure: Any, children: Any) -> Distribution:
        kind, constants = structure
        constants = as_named(kind.gather_pytree_aux_fields(), constants)
        return kind.tree_unflatten(constants, as_named(kind.gather_pytree_data_fields(), children))
