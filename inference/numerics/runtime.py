"""How computation is staged: in float64, traced under one lock, within the machine's memory."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
import threadpoolctl

from .compilation.functions import TRACE_LOCK as TRACE_LOCK
from .compilation.functions import CompiledFunction, is_outermost
from .compilation.functions import Static as Static
from .memory import memory_limit
from .memory import usable_cores as usable_cores

Values = dict[str, Any]
"""Arrays by site name."""

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


class NeuropyroWarning(UserWarning):
    """A result or an input is doubtful. The message says what to try."""


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Compute in float64 in this thread alone. Also a decorator."""
    with jax.enable_x64(True):
        yield


def static(**options: Any) -> Any:
    """Declare a model's field as a size or a switch, which compiled code is specialised on.

    Args:
        **options: Those of `dataclasses.field`, such as `default`. The field's value must be hashable.

    Returns:
        The dataclass field.
    """
    return dataclasses.field(metadata={"static": True}, **options)


def pytree(cls: Class) -> Class:
    """Register a dataclass as a pytree, whose leaves are the fields that are not `static`. Also a decorator.

    JAX's own `register_dataclass` takes two classes with like fields for equal. So now and then a compiled function
    runs the code of one on the other, such as the wrong family's likelihood.
    """
    fields = dataclasses.fields(cls)
    statics = tuple(field.name for field in fields if field.metadata.get("static"))
    leaves = tuple(field.name for field in fields if field.name not in statics)

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in leaves], tuple(getattr(node, name) for name in statics)

    def with_keys(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, fixed = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), fixed

    def unflatten(fixed: tuple[Any, ...], children: Any) -> Any:
        return cls(**dict(zip(statics + leaves, (*fixed, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
    return cls


def compiled(*static: str, is_brief: bool = False) -> Callable[[Function], Function]:
    """`jax.jit` with the named arguments static, tracing under `TRACE_LOCK`, and its code kept for the next process.

    A function at the top of a module is not even traced there, if its arguments are all of the library's classes. So
    tracing must have no effect that matters, such as a warning: return what it finds as `Static`.

    `is_brief` is for work that a verb does once. Where that work is small, its machine code is not optimised, so it
    compiles three times as fast and runs about half as fast.
    """

    def decorate(function: Function) -> Function:
        return cast(Function, CompiledFunction(function, static, is_brief))

    return decorate


def shapes_of(function: Any, *args: Any) -> Any:
    """The shapes that a `compiled` function returns. The trace is cached, and nothing is compiled."""
    return function.variant(*args)[0].shapes() if is_outermost() else function.nested.eval_shape(*args)


def compile_only(function: Any, *args: Any) -> None:
    """Start to compile a `compiled` function for these arguments, or their shapes. A call will wait for it."""
    if is_outermost():
        function.variant(*args)[0].compile_in_background()


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is abstract, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numpy_for(*trees: Any) -> Any:
    """NumPy where the values are known, since each new JAX operation would be compiled; else JAX."""
    return jax.numpy if is_traced(*trees) else np


def widen(tree: Any) -> Any:
    """Make every number in a pytree a float64 or int64 array, so equal shapes share compiled code."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        array = np.asarray(leaf)
        kinds = {"f": np.float64, "i": np.int64, "u": np.int64}
        return array.astype(kinds.get(array.dtype.kind, array.dtype), copy=False)

    return jax.tree.map(convert, tree)


def to_numpy(tree: Any) -> Any:
    """Copy a pytree to writable NumPy arrays, which stay float64 outside `float64`."""
    return jax.tree.map(np.array, tree)


def single_threaded_blas() -> Any:
    """A context for parallel chains. BLAS threads spin while they wait, which costs chains most of their speed."""
    return _blas().limit(limits=1, user_api="blas")


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  JAX borrows its LAPACK, which must be loaded before it can be found

    return threadpoolctl.ThreadpoolController()


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse at once a job that cannot fit in the memory that this process may use."""
    total, owner = memory_limit()
    if n_bytes > 0.8 * total:
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB, and {owner} has {total / 1e9:.1f} GB. {remedy}"
        )
