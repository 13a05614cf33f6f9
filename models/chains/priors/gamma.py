"""The gamma-Poisson prior on rates: Smith's construction with a Poisson auxiliary count, cut off at `rank`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy
from jax.tree_util import Partial
from numpyro.distributions import constraints

from ....inference.forward_backward.chain import Chain
from ....inference.forward_backward.transitions import Transition
from ....inference.numerics.draws import gamma
from ....inference.numerics.runtime import pytree
from ..marginals import GammaLadder
from .base import log_rising
from .conjugate import LadderPath, cell_weights


class GammaPoissonPath(LadderPath):
    """x₁ ~ Gamma(a, b), z ~ Poisson(c x), x′ ~ Gamma(a + z, b + c): a = shape, b = a / mean, c = coupling / mean.

    Every x is gamma with this `mean` and `shape`, and neighbours have correlation coupling / (shape + coupling).
    Paths on which some z passes `rank` are left out, and not made up for: see `truncation_error`.
    The natural parameters (T, 2) are the counts and exposures.
    """

    support = constraints.independent(constraints.positive, 1)
    pytree_data_fields = ("coupling", "mean_rate", "gamma_shape")
    coupling: Any
    mean_rate: Any
    gamma_shape: Any

    def __init__(self, n_steps: int, rank: int, coupling: Any, mean: Any = 1.0, shape: Any = 1.0) -> None:
        super().__init__((n_steps,), rank, coupling=coupling, mean_rate=mean, gamma_shape=shape, jump=None)

    def log_sides(self) -> tuple[Array, Array, Array]:
        z = jnp.arange(self.rank + 1.0)
        left, right, stationary = self._log_sides(z)
        return left - z * self._log_tilt, right - z * self._log_tilt, stationary

    def log_kernels(self, value: Array) -> tuple[Array, Array]:
        (a, b, c), z, x = self._abc, jnp.arange(self.rank + 1.0), value[..., None]
        left, right, _ = self._log_sides(z)
        return right + xlogy(z, x) - c * x, left + xlogy(a - 1 + z, x) - (b + c) * x

    def log_table(self, natural: Array) -> Array:
        return self._log_table(natural, 2 * self.rank) + jnp.arange(2 * self.rank + 1) * self._log_tilt

    def draw_given(self, key: Array, natural: Array, cells: Array) -> Array:
        first, rate = self._ladder(natural)
        return jnp.maximum(gamma(key, first + cells) / rate, jnp.finfo(rate.dtype).tiny)

    def moments_given(self, natural: Array, middle: Array, spread: Array) -> tuple[Array, Array]:
        first, rate = self._ladder(natural)
        return (first + middle) / rate, jnp.sqrt(first + middle + spread) / rate

    def marginals(self, natural: Array) -> GammaLadder:
        first, rate = self._ladder(natural)
        return GammaLadder(self.graph(natural).smooth(Partial(cell_weights)).steps[:, None], first, rate[:, None])

    def truncation_error(self, natural: Array) -> Array:
        """An upper bound on the posterior probability, without the cut-off, that some z passes `rank`.

        That probability is the relative error of the evidence, and the total variation error of the
        posterior. One more state stands for every count above `rank`. Each weight into or out of it is
        at least the largest that it stands for, so the evidence with it is at least the true one.
        """
        (a, b, c), (_, _, stationary) = self._abc, self._log_sides(jnp.arange(self.rank + 2.0))
        beyond = _log_tail(stationary[-1], a, c / (b + c), self.rank + 1, 0.0)
        zeros = jnp.zeros(self.rank + 2)
        bounding = Chain(stationary.at[-1].set(beyond), zeros, _Overflowing(self), natural, length=self.length)
        return jnp.maximum(-jnp.expm1(self.graph(natural).log_evidence() - bounding.log_evidence()), 0.0)

    @property
    def _abc(self) -> tuple[Array, Array, Array]:
        return self.gamma_shape, self.gamma_shape / self.mean_rate, self.coupling / self.mean_rate

    @property
    def _log_tilt(self) -> Array:
        """A factor θ^z moved from both sides into the table, to balance their factorials. It cancels."""
        _, b, c = self._abc
        return jax.lax.stop_gradient(jnp.log((b + 2 * c) * jnp.e / (2 * self.rank)))

    def _log_sides(self, z: Array) -> tuple[Array, Array, Array]:
        a, b, c = self._abc
        left, right = (a + z) * jnp.log(b + c) - gammaln(a + z), z * jnp.log(c) - gammaln(z + 1)
        return left, right, right - left + a * jnp.log(b) - gammaln(a)

    def _log_table(self, natural: Array, last: int) -> Array:
        first, rate = self._ladder(natural)
        return log_rising(first, last) - (first[..., None] + jnp.arange(last + 1)) * jnp.log(rate)[..., None]

    def _ladder(self, natural: Array) -> tuple[Array, Array]:
        a, b, c = self._abc
        return a + natural[..., 0], b + 2 * c + natural[..., 1]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Overflowing(Transition):
    """The step of a `GammaPoissonPath`, with a last state that bounds all counts above its rank."""

    path: GammaPoissonPath

    def log_matrix(self, natural: Array) -> Array:
        path, (count, exposure) = self.path, natural
        (a, b, c), top, (first, rate) = path._abc, path.rank + 1, path._ladder(natural)
        z = jnp.arange(top + 1)
        left, right, _ = path._log_sides(1.0 * z)
        matrix = left[:, None] + path._log_table(natural, 2 * top)[z[:, None] + z] + right

        def log_weight(row: Array, power: Array, rate: Array) -> Array:
            return path._log_sides(row)[0] + gammaln(a + row + power) - (a + row + power) * jnp.log(rate)

        def heaviest_row(power: Array, rate: Array) -> Array:
            """The weight rises with the row i while (b + c)(a + i + power) > rate · (a + i)."""
            return jnp.maximum(jnp.ceil((b + c) * power / jnp.where(power > 0, rate - b - c, 1.0) - a), top)

        row_sums = log_weight(1.0 * z, count, rate - c)
        into = _log_tail(matrix[:, -1], first + z, c / rate, top, row_sums)
        out_of = log_weight(heaviest_row(count + z, rate), count + z, rate) + right
        staying = log_weight(heaviest_row(count, b + c + exposure), count, b + c + exposure)
        return matrix.at[:, -1].set(into).at[-1].set(out_of.at[-1].set(staying))


def _log_tail(log_first: Array, shape: Any, odds: Any, start: int, log_whole: Any) -> Array:
    """Bound a negative binomial series from its term at `start`: by a geometric one, or by its whole sum."""
    ratio = odds * jnp.maximum((shape + start) / (start + 1), 1.0)
    return jnp.where(ratio < 1, jnp.minimum(log_first - jnp.log1p(-ratio), log_whole), log_whole)
