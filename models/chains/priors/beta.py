"""The beta-binomial prior on probabilities, along a chain and over a tree (Smith 2013, §2.3, §2.4.1)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, xlog1py, xlogy
from jax.tree_util import Partial
from numpyro.distributions import constraints

from ....inference.forward_backward.tree import Branch, Collected, Tree
from ....inference.numerics.draws import log_gamma
from ....inference.numerics.logspace import log_sum
from ....inference.numerics.runtime import pytree
from ..marginals import BetaLadder
from .base import LowRankPrior, Moments, inside_unit_interval, running_sum
from .conjugate import LadderPath, cell_weights, rung_moments

_PROBABILITIES = constraints.independent(constraints.unit_interval, 1)


class BetaBinomialPath(LadderPath):
    """x₁ ~ Beta(a, b), z ~ Binomial(rank, x), x′ ~ Beta(a + z, b + rank − z).

    Every x is Beta(a, b), and neighbours have correlation rank / (a + b + rank). With probability `jump`,
    x′ is drawn afresh instead. The natural parameters (T, 2) are the successes and failures.
    """

    support = _PROBABILITIES
    pytree_data_fields = ("a", "b")
    a: Any
    b: Any

    def __init__(self, n_steps: int, rank: int, a: Any = 1.0, b: Any = 1.0, jump: Any = None) -> None:
        super().__init__((n_steps,), rank, a=a, b=b, jump=jump)

    def log_sides(self) -> tuple[Array, Array, Array]:
        return _log_sides(self.rank, self.a, self.b)

    def log_kernels(self, value: Array) -> tuple[Array, Array]:
        return _log_kernels(self.rank, self.a, self.b, value)

    def log_table(self, natural: Array) -> Array:
        first, second, k = self.a + natural[:, :1], self.b + natural[:, 1:], jnp.arange(2 * self.rank)
        ratios = (first + k) / (second + k[::-1])
        return _log_beta(first, second + 2 * self.rank) + running_sum(jnp.log(ratios))

    def draw_given(self, key: Array, natural: Array, cells: Array) -> Array:
        return _draw_beta(key, self.a + natural[:, 0] + cells, self.b + natural[:, 1] + (2 * self.rank - cells))

    def moments_given(self, natural: Array, middle: Array, spread: Array) -> tuple[Array, Array]:
        return _beta_moments(middle, spread, self.a + natural[:, 0], self.b + natural[:, 1] + 2 * self.rank)

    def marginals(self, natural: Array) -> BetaLadder:
        weights = self.graph(natural).smooth(Partial(cell_weights)).steps
        return BetaLadder(weights[:, None], self.a + natural[:, 0], self.b + natural[:, 1:] + 2 * self.rank)


class BetaBinomialBranches(LowRankPrior):
    """As `BetaBinomialPath`, from each node to its children. `parents` (N) has −1 for a root.

    A node's state is the sum of the z of its children, so a pass costs O(N · max_children · rank²).
    `max_children` need only be given if `parents` is traced.
    """

    support = _PROBABILITIES
    pytree_data_fields = ("parents", "a", "b")
    pytree_aux_fields = ("rank", "max_children")
    a: Any
    b: Any

    def __init__(self, parents: Any, rank: int, a: Any = 1.0, b: Any = 1.0, max_children: int | None = None) -> None:
        self.max_children = most_children(parents) if max_children is None else max_children
        self.parents = jnp.asarray(parents)
        super().__init__((len(parents),), rank, a=a, b=b)

    def log_prob(self, value: Array) -> Array:
        up, down = _log_kernels(self.rank, self.a, self.b, value)
        stationary = _log_sides(self.rank, self.a, self.b)[2]
        return log_sum(jnp.where(self.parents[:, None] < 0, stationary, up[..., self.parents, :]) + down, -1).sum(-1)

    def graph(self, natural: Array) -> Tree:
        left, right, stationary = _log_sides(self.rank, self.a, self.b)
        first, second = self._ladder(natural)
        k = jnp.arange((self.max_children + 1) * self.rank + 1)
        # Cells beyond a node's own degree have no weight, and need only be finite.
        tables = _log_beta(first[:, None] + k, jnp.where(second[:, None] > k, second[:, None] - k, 1.0))
        beliefs = jnp.full((len(natural), self.max_children * self.rank + 1), -jnp.inf).at[:, 0].set(0.0)
        return Tree(self.parents, beliefs, _Sums(left + right), tables, stationary - right)

    def draw(self, key: Array, natural: Array, filtered: Collected) -> Array:
        edge_key, value_key = jax.random.split(key)
        cells, (first, second) = over_edges(self.parents, filtered.draw(edge_key)), self._ladder(natural)
        return _draw_beta(value_key, first + cells, second - cells)

    def moments(self, natural: Array) -> Moments:
        smoothing = self.graph(natural).smooth()
        return Moments(smoothing.log_evidence, *ladder_moments(smoothing.tables, *self._ladder(natural)))

    def marginals(self, natural: Array) -> BetaLadder:
        first, second = self._ladder(natural)
        return BetaLadder(self.graph(natural).smooth().tables[:, None], first, second[:, None])

    def _ladder(self, natural: Array) -> tuple[Array, Array]:
        degree = over_edges(self.parents, jnp.ones(len(natural)))
        return self.a + natural[:, 0], self.b + natural[:, 1] + self.rank * degree


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Sums(Branch):
    """A node's state is the sum of those of the edges to its children, so merging is a convolution."""

    edge: Array

    def log_send(self, table: Array) -> Array:
        size = len(self.edge)
        return table[jnp.arange(len(table) - size + 1)[:, None] + jnp.arange(size)] + self.edge

    def log_merge(self, belief: Array) -> Array:
        earlier = jnp.arange(len(belief)) - jnp.arange(len(self.edge))[:, None]
        return jnp.where(earlier >= 0, belief[earlier], -jnp.inf)

    def before(self, state: Array, edge: Array) -> Array:
        return state - edge


def most_children(parents: Any) -> int:
    """The largest number of children of any node."""
    parents = np.asarray(parents)
    return int(np.bincount(parents[parents >= 0], minlength=1).max())


def over_edges(parents: Array, own: Array, from_child: Array | None = None) -> Array:
    """For each node, `own` for the edge to its parent, plus `from_child` (by default the same) over its children."""
    return own.at[parents].add(jnp.where(parents < 0, 0, own if from_child is None else from_child))


def ladder_moments(weights: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The mean and sd of Σₖ weights[..., k] · Beta(first + k, second − k)."""
    return _beta_moments(*rung_moments(weights), first, second)


def _beta_moments(middle: Array, spread: Array, first: Array, second: Array) -> tuple[Array, Array]:
    total = first + second
    variance = ((first + middle) * (second - middle) + total * spread) / (total**2 * (total + 1))
    return (first + middle) / total, jnp.sqrt(variance)


def _log_beta(first: Any, second: Any) -> Array:
    return gammaln(first) + gammaln(second) - gammaln(first + second)


def _log_sides(rank: int, a: Any, b: Any) -> tuple[Array, Array, Array]:
    z = jnp.arange(rank + 1.0)
    left, right = -_log_beta(a + z, b + z[::-1]), -_log_beta(1 + z, 1 + z[::-1]) - jnp.log(rank + 1.0)
    return left, right, right - left - _log_beta(a, b)


def _log_kernels(rank: int, a: Any, b: Any, value: Array) -> tuple[Array, Array]:
    left, right, _ = _log_sides(rank, a, b)
    z, x = jnp.arange(rank + 1.0), jnp.asarray(value, float)[..., None]
    powers = xlogy(z, x) + xlog1py(z[::-1], -x)
    return right + powers, left + powers + (xlogy(a - 1, x) + xlog1py(b - 1, -x))


def _draw_beta(key: Array, first: Array, second: Array) -> Array:
    logs = log_gamma(key, jnp.stack([first, second]))
    return inside_unit_interval(jax.nn.sigmoid(logs[0] - logs[1]))
