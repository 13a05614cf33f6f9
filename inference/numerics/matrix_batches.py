"""Large batches of matrices, cut up so that they cannot deadlock the CPU linear algebra of JAX before 0.12.

There, a large batch is spread over XLA's thread pool by a call that itself waits in that pool. Two such calls at
once, as from two chains, can leave no thread to do the work. Small batches run in place. The size of a batch is
known only after `vmap` and `grad`, and some come from NumPyro's distributions, so they are cut in the finished jaxpr.
"""

import math
from typing import Any

import jax
from jax.extend import core
from jax.lax import linalg

MAY_DEADLOCK = jax.__version_info__ < (0, 12)

_IN_PLACE = 50_000  # in matrices × size³. jaxlib 0.10 starts to use the pool at about four times this.


def in_small_batches(jaxpr: Any) -> Any:
    """`jaxpr`, with each factorisation or solve of a large batch made a loop over small ones. No result changes."""
    return _cut(jaxpr)


def _cut(param: Any) -> Any:
    """An equation's parameter, with the batches cut in any jaxpr that it holds. The same object if none is large."""
    if isinstance(param, core.Jaxpr):
        equations = [_cut_equation(equation) for equation in param.eqns]
        return param if _same(equations, param.eqns) else param.replace(eqns=equations)
    if isinstance(param, core.ClosedJaxpr):
        return param if (jaxpr := _cut(param.jaxpr)) is param.jaxpr else param.replace(jaxpr=jaxpr)
    if isinstance(param, tuple) and not _same(parts := [_cut(part) for part in param], param):
        return tuple(parts) if type(param) is tuple else type(param)(*parts)
    return param


def _cut_equation(equation: Any) -> Any:
    if equation.primitive not in (
        linalg.cholesky_p,
        linalg.triangular_solve_p,
        linalg.lu_p,
        linalg.eigh_p,
        linalg.svd_p,
    ):
        params = {name: _cut(param) for name, param in equation.params.items()}
        return equation if _same(params.values(), equation.params.values()) else equation.replace(params=params)
    operands = [variable.aval for variable in equation.invars]
    batch_shape, side = operands[0].shape[:-2], max(side for operand in operands for side in operand.shape[-2:])
    piece = max(_IN_PLACE // max(side, 1) ** 3, 1)
    if math.prod(batch_shape) <= piece:
        return equation

    def loop(*arrays: Any) -> Any:
        flat = [array.reshape(math.prod(batch_shape), *array.shape[-2:]) for array in arrays]
        results = jax.lax.map(lambda each: equation.primitive.bind(*each, **equation.params), flat, batch_size=piece)
        return jax.tree.map(lambda result: result.reshape(*batch_shape, *result.shape[1:]), results)

    (call,) = jax.make_jaxpr(jax.jit(loop))(*operands).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _same(new: Any, old: Any) -> bool:
    return all(first is second for first, second in zip(new, old, strict=True))
