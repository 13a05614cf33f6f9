"""A pytree's structure in a form that is the same in every process.

NumPyro takes the order of a distribution's fields from a set, so it follows Python's hash seed. Code compiled in one
process would take the next one's `scale` for its `loc`. So here fields are in the order of their names.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
from jax.tree_util import PyTreeDef
from numpyro.distributions import Distribution

Structure = tuple[Any, Any, tuple[Any, ...]] | None
"""A node's class, static part and children; or None for a leaf."""

_LEAF = jax.tree.structure(0)


def structure_of(tree: PyTreeDef) -> tuple[Structure, list[int]]:
    """The structure, and for each of its leaves in turn, the place in `tree`."""
    places = itertools.count()

    def visit(node: PyTreeDef) -> tuple[Structure, list[int]]:
        if (found := node.node_data()) is None:
            return None, [next(places)]
        (kind, static), children = found, [visit(child) for child in node.children()]
        if _is_by_hash(kind):
            static = by_name(kind.gather_pytree_aux_fields(), static)
            children = list(by_name(kind.gather_pytree_data_fields(), children))
        return (kind, static, tuple(child for child, _ in children)), [at for _, own in children for at in own]

    return visit(tree)


def tree_of(structure: Structure) -> PyTreeDef:
    """And back, in this process's order."""
    if structure is None:
        return _LEAF
    kind, static, children = structure
    if _is_by_hash(kind):
        static = as_named(kind.gather_pytree_aux_fields(), static)
        children = as_named(kind.gather_pytree_data_fields(), children)
    return PyTreeDef.from_node_data_and_children(jax.tree_util.default_registry, (kind, static), map(tree_of, children))


def by_name(names: Sequence[str], values: Sequence[Any]) -> tuple[Any, ...]:
    """`values`, sorted by their `names`."""
    named = dict(zip(names, values, strict=True))
    return tuple(named[name] for name in sorted(names))


def as_named(names: Sequence[str], values: Sequence[Any]) -> tuple[Any, ...]:
    """The inverse of `by_name`."""
    named = dict(zip(sorted(names), values, strict=True))
    return tuple(named[name] for name in names)


def _is_by_hash(kind: Any) -> bool:
    return issubclass(kind, Distribution) and kind.tree_flatten.__module__.startswith("numpyro.")
