"""Missing rows that the verbs append to a model's data, so that a new length compiles nothing."""

import gc
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...inference.numerics.runtime import Values
from ...inference.program.padding import NO_PADDING, Padding, size_class
from .frozen import unlisted
from .model import Model
from .named_terms import HasTerms

_ALIGNMENT = 64  # bytes, at which JAX uses a NumPy array in place and makes no copy


class Paddable(Model):
    """A model whose results stay the same when rows are appended in which its observation is missing.

    The verbs pad its data up to a size class after `check` and `resolve`, and trim every site that has the same first
    axis as that observation. The log density of a latent site must leave out the rows from `length` on.

    Attributes:
        length: The number of real rows, which may be traced. It is None unless the data are padded.
    """

    length: Any = unlisted()

    def padded_observation(self, data: Values) -> str | None:
        """The name of that observation, or None to leave these data as they are.

        It is not inherited, since a subclass may have another program.
        """
        return None

    def real_rows(self, size: int) -> Any:
        """Which of `size` rows are not padding, as a mask."""
        return True if self.length is None else jnp.arange(size) < self.length


def padded(model: Any, data: Values) -> tuple[Any, Values, Padding]:
    """A resolved model and its checked NumPy data, padded if it is `Paddable` and they are not yet."""
    is_declared = isinstance(model, Paddable) and "padded_observation" in vars(type(model))
    if not is_declared or model.length is not None or (observed := model.padded_observation(data)) is None:
        return model, data, NO_PADDING
    length, axes = len(data[observed]), model.axes(data)
    axis, size = axes[observed][:1], size_class(length)
    site_axes = model.site_axes(data) if isinstance(model, HasTerms) else axes
    sites = frozenset(name for name, own in site_axes.items() if own[:1] == axis)
    entries = frozenset(name for name in data if axes.get(name, ())[:1] == axis and np.ndim(data[name]))
    gc.collect(0)  # only then does JAX let go of the padded copy of an earlier call
    # Covariates start again from their first row. Zeros or a constant could drive a rate to overflow.
    again, longer = np.arange(size - length) % length, dict(data)
    for name in entries:
        rows = np.asarray(data[name])
        filling = np.nan if name == observed else rows[again] if name in model.covariates else rows[-1]
        longer[name] = _aligned((size, *rows.shape[1:]), np.result_type(rows, filling))
        longer[name][:length], longer[name][length:] = rows, filling
    return model._with(length=np.asarray(length)), longer, Padding(length, size, entries, sites)


def unpadded(model: Any) -> Any:
    """The model as a result holds it."""
    return model._with(length=None) if isinstance(model, Paddable) else model


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    count = int(np.prod(shape)) * dtype.itemsize
    room = np.empty(count + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:count].view(dtype).reshape(shape)
