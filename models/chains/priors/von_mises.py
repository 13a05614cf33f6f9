"""The low-rank prior on angles, along a chain and over a tree (Smith 2013, §2.4.3, §2.5).

Neighbours x and x′ have the potential Σₖ exp(κ cos(x − φₖ) + κ cos(x′ − drift − φₖ)), with κ the coupling and
φₖ = 2πk / (rank + 1). The product of the potentials is normalised as a whole. The natural parameters
(T, 2) of an angle y of concentration c are c (cos y, sin y).
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import i0e
from jax.tree_util import Partial
from numpyro.distributions import constraints

from ....inference.forward_backward.chain import Chain, Filtered
from ....inference.forward_backward.passes import Expected
from ....inference.forward_backward.transitions import Transition
from ....inference.forward_backward.tree import Branch, Collected, Tree
from ....inference.numerics.logspace import log_sum
from ....inference.numerics.runtime import is_traced, pytree
from ..marginals import FourierSeries
from .base import LowRankPrior, Moments
from .beta import most_children, over_edges

_ANGLES = constraints.independent(constraints.circular, 1)


def grid_size(concentration: float, margin: float = 1.0) -> int:
    """Points on the circle that integrate exp(r cos(x − μ)) to rounding error, for r up to `concentration`.

    The trapezoid rule's relative error on n points is about 2 exp(−n² / 2r). Sizes are few, to share compiled code.
    """
    return int(2 ** (math.ceil(2 * math.log2(margin * (8.2 * math.sqrt(concentration) + 12))) / 2))


class VonMisesPath(LowRankPrior):
    """The prior on a sequence of angles that turns by `drift` radians a step. A pass costs O(T rank²).

    `n_points` is the size of the grid that `marginals` uses; nothing else here needs one.
    """

    support = _ANGLES
    pytree_data_fields = ("coupling", "drift")
    pytree_aux_fields = ("rank", "n_points")
    coupling: Any
    drift: Any

    def __init__(self, n_steps: int, rank: int, coupling: Any, drift: Any = 0.0, n_points: int = 256) -> None:
        self.n_points = n_points
        super().__init__((n_steps,), rank, coupling=coupling, drift=drift)

    def log_prob(self, value: Array) -> Array:
        potentials = _log_potentials(self.rank, self.coupling, value[..., :-1], value[..., 1:] - self.drift)
        return self.over_links(potentials) - self.log_normaliser()

    def log_normaliser(self) -> Array:
        """The integral of the potentials. Their matrix is circulant, so each inner step multiplies it by a row sum."""
        pulls = self._pulls()
        inner = log_sum(_log_integral(pulls.entering[0] + pulls.leaving))
        whole = jnp.log(self.rank + 1.0) + 2 * _log_integral(pulls.leaving[0]) + (self.n_steps - 2) * inner
        return jnp.where(self.n_steps == 1, jnp.log(2 * jnp.pi), whole)

    def graph(self, natural: Array) -> Chain:
        step, even = jnp.arange(len(natural)), jnp.full(self.rank + 1, -jnp.log(self.rank + 1.0))
        inputs = (natural, 1.0 * (step > 0), 1.0 * (step < self.n_steps - 1))
        return Chain(even - self.log_normaliser(), even, self._pulls(), inputs, length=self.length)

    def draw(self, key: Array, natural: Array, filtered: Filtered) -> Array:
        return _draw_path(key, filtered)

    def moments(self, natural: Array) -> Moments:
        smoothing = self.graph(natural).smooth(Partial(_resultants))
        return Moments(smoothing.log_evidence, *_circular_moments(smoothing.steps))

    def marginals(self, natural: Array) -> FourierSeries:
        step = jnp.arange(len(natural))
        parents = jnp.where(step < self.n_steps, step - 1, -1)
        return _series(_on_grid(parents, self.rank, self.coupling, self.drift, natural, self.n_points))

    def _pulls(self) -> "_Pulls":
        centres = _around(self.rank + 1)
        return _Pulls(self.coupling * unit_vectors(centres + self.drift), self.coupling * unit_vectors(centres))


class VonMisesBranches(LowRankPrior):
    """The prior on angles over a tree or forest. `parents` (N) has −1 for a root.

    A node with many edges has no closed form, so angles are integrated on `n_points` around the circle:
    `grid_size` of its edges' couplings plus its data's concentration. A pass costs O(N · n_points · rank).
    """

    support = _ANGLES
    pytree_data_fields = ("parents", "coupling")
    pytree_aux_fields = ("rank", "n_points")
    coupling: Any

    def __init__(self, parents: Any, rank: int, coupling: Any, n_points: int | None = None) -> None:
        if n_points is None:
            n_points = 512 if is_traced(parents, coupling) else grid_size((most_children(parents) + 1) * coupling)
        self.parents, self.n_points = jnp.asarray(parents), n_points
        super().__init__((len(parents),), rank, coupling=coupling)

    def log_prob(self, value: Array) -> Array:
        potentials = _log_potentials(self.rank, self.coupling, value[..., self.parents], value)
        return jnp.where(self.parents < 0, 0.0, potentials).sum(axis=-1) - self.log_normaliser()

    def log_normaliser(self) -> Array:
        """By symmetry the integral splits into one for each node, of the mean bump to the power of its degree."""
        size, linked = self.rank + 1, 1.0 * (self.parents >= 0)
        period = _around(self.n_points) / size
        bump = log_sum(self.coupling * jnp.cos(period - _around(size)[:, None])) - jnp.log(size)
        nodes = log_sum(bump[:, None] * over_edges(self.parents, linked)) + jnp.log(2 * jnp.pi / self.n_points)
        return nodes.sum() + linked.sum() * jnp.log(size)

    def graph(self, natural: Array) -> Tree:
        tree = _on_grid(self.parents, self.rank, self.coupling, 0.0, natural, self.n_points)
        return dataclasses.replace(tree, beliefs=tree.beliefs - self.log_normaliser() / len(natural))

    def draw(self, key: Array, natural: Array, filtered: Collected) -> Array:
        edge_key, value_key = jax.random.split(key)
        pulls = self.coupling * unit_vectors(_around(self.rank + 1)[filtered.draw(edge_key)]).T * (self.parents >= 0)
        return _draw_angles(value_key, natural + jax.vmap(over_edges, (None, 0))(self.parents, pulls).T)

    def moments(self, natural: Array) -> Moments:
        smoothing = self.graph(natural).smooth()
        resultants = smoothing.beliefs @ unit_vectors(_around(self.n_points))
        return Moments(smoothing.log_evidence, *_circular_moments(resultants))

    def marginals(self, natural: Array) -> FourierSeries:
        return _series(self.graph(natural))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Pulls(Transition):
    """Each state pulls an angle towards its centre (K, 2). An end of the chain lacks one of the two pulls."""

    entering: Array
    leaving: Array

    def log_matrix(self, table: tuple[Array, Array, Array]) -> Array:
        natural, has_past, has_future = table
        return _log_integral(natural + has_past * self.entering[:, None] + has_future * self.leaving)

    def draw_back(self, uniform: Array, log_message: Array, table: Any, following: Array) -> Array:
        column = _Pulls(self.entering, self.leaving[following][None])
        return Transition.draw_back(column, uniform, log_message, table, jnp.zeros((), int))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Bumps(Branch):
    """The log weights of an edge's states at each point of the grid: (K, W) for the parent, (W, K) for the child."""

    parent: Array
    child: Array

    def log_send(self, table: Array) -> Array:
        return table * self.child

    def log_merge(self, belief: Array) -> Array:
        return belief + self.parent


def draw_linked(key: Array, rank: int, coupling: Any, natural: Array, linked: Array) -> Array:
    """One exact draw (T) of a chain in pieces. `linked` (T) is 1 where a step is joined to the next, and else 0."""
    pulls, even = coupling * unit_vectors(_around(rank + 1)), jnp.zeros(rank + 1)
    return _draw_path(key, Chain(even, even, _Pulls(pulls, pulls), (natural, jnp.roll(linked, 1), linked)).filter())


def unit_vectors(angles: Any) -> Array:
    """(cos, sin) on a new last axis."""
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=-1)


def log_bessel(concentration: Any) -> Array:
    """log I₀."""
    return jnp.log(i0e(concentration)) + concentration


def _around(count: int) -> Array:
    return jnp.asarray(np.arange(count) * 2 * np.pi / count, float)


def _log_integral(natural: Array) -> Array:
    """log ∫ exp(η · (cos x, sin x)) dx = log 2π I₀(|η|). Near 0 its series keeps the derivatives finite."""
    square = natural[..., 0] ** 2 + natural[..., 1] ** 2
    small = square < 1e-6
    exact = log_bessel(jnp.sqrt(jnp.where(small, 1.0, square)))
    return jnp.log(2 * jnp.pi) + jnp.where(small, square / 4 - square**2 / 64, exact)


def _log_potentials(rank: int, coupling: Any, first: Array, second: Array) -> Array:
    return log_sum(coupling * (unit_vectors(first) + unit_vectors(second)) @ unit_vectors(_around(rank + 1)).T, -1)


def _on_grid(parents: Array, rank: int, coupling: Any, drift: Any, natural: Array, n_points: int) -> Tree:
    points, centres = _around(n_points), _around(rank + 1)
    offsets = points[:, None] - centres
    branch = _Bumps(coupling * jnp.cos(offsets.T), coupling * jnp.cos(offsets - drift))
    beliefs = natural @ unit_vectors(points).T + jnp.log(2 * jnp.pi / n_points)
    return Tree(parents, beliefs, branch, 1.0 * (parents >= 0), jnp.full(rank + 1, -jnp.log(rank + 1.0)))


def _series(tree: Tree) -> FourierSeries:
    return FourierSeries(jnp.conj(jnp.fft.rfft(tree.smooth().beliefs))[:, 1:-1])


def _resultants(inputs: Any, expected: Expected) -> Array:
    """The gradient of the log evidence in a natural parameter is the mean of its statistic."""
    return expected.tables[0]


def _circular_moments(resultants: Array) -> tuple[Array, Array]:
    length = jnp.minimum(jnp.hypot(*resultants.T), 1.0)
    length = jnp.where(length < 1e-12, 0.0, length)  # rounding, where the law has no direction
    return jnp.where(length > 0, jnp.arctan2(resultants[:, 1], resultants[:, 0]), 0.0), jnp.sqrt(-2 * jnp.log(length))


def _draw_path(key: Array, filtered: Filtered) -> Array:
    path_key, value_key = jax.random.split(key)
    pulls: Any = filtered.chain.transition
    path, (natural, has_past, has_future) = filtered.draw(path_key), filtered.chain.inputs
    pull = has_past[:, None] * pulls.entering[path[:-1]] + has_future[:, None] * pulls.leaving[path[1:]]
    return _draw_angles(value_key, natural + pull)


def _draw_angles(key: Array, natural: Array) -> Array:
    concentration = jnp.maximum(jnp.hypot(*natural.T), 1e-12)  # NumPyro's sampler divides by it
    return dist.VonMises(jnp.arctan2(natural[:, 1], natural[:, 0]), concentration, validate_args=False).sample(key)
