"""Loops of many small steps, compiled as one piece of native code.

On a CPU, launching each operation of a loop's body on its own costs more than a step of a Gibbs sampler does.
Newer JAX fuses such loops by itself. JAX 0.10, which Python 3.11 gets, is five times slower unless asked to.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array

from .runtime import Function

Result = TypeVar("Result")

_LONGEST = 1024  # vector. XLA hands longer sums to a library, which a fused loop cannot call.


def can_fuse() -> bool:
    """Whether `one_kernel` has its effect on any loop, and not only on the smallest."""
    return jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"


def one_kernel(function: Function) -> Function:
    """Decorate a function of pytrees that works on vectors, closes over no array and is not differentiated.

    It may not sort, scatter, multiply matrices or call LAPACK. So it indexes with `take` and `put`, and under
    `vmap` it runs on one member of the batch at a time.
    """

    @jax.jit
    def witnessed(*args: Any) -> Any:
        # XLA aborts if it finds an argument of a fused call unused, so a corner of each is returned.
        return function(*args), [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(args)]

    @jax.custom_batching.sequential_vmap
    def fused(*args: Any) -> Any:
        widths = [leaf.shape[1] for leaf in jax.tree.leaves(args) if leaf.ndim == 2]
        if not can_fuse() or max(widths, default=0) > _LONGEST:
            return function(*args)
        from jax.experimental.xla_metadata import set_xla_metadata

        result, corners = witnessed(*args)
        (first, *rest), structure = jax.tree.flatten(result)
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier((jax.tree.unflatten(structure, [first, *rest]), corners))[0]

    return cast(Function, functools.wraps(function)(lambda *args: fused(*args)))


def stored(compute: Callable[[], Result]) -> Result:
    """`compute()`, worked out once. XLA would otherwise repeat it inside each operation that reads it.

    Newer JAX fuses across an optimisation barrier, but never across a branch.
    """
    once = jax.jit(lambda: compute())  # so that its shapes and the branch share one trace
    never = functools.partial(jax.tree.map, jax.numpy.zeros_like, once.eval_shape())
    return jax.lax.cond(jax.lax.optimization_barrier(jax.numpy.array(True)), once, never)


def take(array: Array, index: Any) -> Array:
    """`array[index]`, for an index in range."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Any, value: Any) -> Array:
    """`array.at[index].set(value)`, for an index in range."""
    value = jax.numpy.asarray(value, array.dtype)
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
