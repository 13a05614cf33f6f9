"""Moves of all sites at once. Given a state on every edge, the angles are independent von Mises variables.

Each keeps Π ψ · exp(Σ data · units), and costs time linear in the number of edges.
"""

from __future__ import annotations

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ...inference.numerics.circle import TURN, cos_sin, dot, normal_pair, reflect_parts, resample, rotate, uniforms
from ...inference.numerics.fused_loops import stored
from .edges import Pair
from .graph import Graph, Links
from .pairwise import Potential

_MOST_REFLECTIONS = 24
_PRIOR_REFLECTIONS = 8  # a chain with no data is either long, or read only for how alike its neighbours are
_MOST_COLOURS = 8  # that hop in one update


class Signed(Protocol):
    """A potential that is a sum over an edge's signs."""

    @property
    def coupling(self) -> Any: ...

    def strengths(self, key: Array, links: Links, units: Array) -> Array:
        """Draw each edge's sign, and return it times the coupling."""


def signed(key: Array, potential: Signed, graph: Graph, units: Array, data: Array) -> Array:
    """One Gibbs pass, and then overrelaxed ones.

    Given its sign s, an edge's factor exp(κ s u · u′) is the mean of exp(z · (u + s u′)) over z ~ N(0, κ I), times a
    constant. So z is the edge's state. Mirroring it and the angles by turns needs no random numbers, and carries a
    change across n sites in about n passes, where Gibbs sampling would take n².
    """
    site_key, count_key, *keys = jax.random.split(key, 2 + 2 * len(graph.links))
    strengths = [potential.strengths(k, links, units) for k, links in zip(keys[::2], graph.links, strict=True)]

    def beside_means(units: Any, offsets: list[Any], factor: float) -> list[Pair]:
        """For each edge, `factor` times its state's mean, less an offset."""
        return [
            tuple(factor * dot((jnp.abs(s), s), links.ends(units[c])) - offset[c] for c in (0, 1))
            for links, s, offset in zip(graph.links, strengths, offsets, strict=True)
        ]

    def pull(states: list[Pair]) -> Pair:
        groups = list(zip(graph.links, strengths, states, strict=True))
        return tuple(
            sum((links.collect(z[c], jnp.where(s < 0, -z[c], z[c])) for links, s, z in groups), data[c]) for c in (0, 1)
        )

    def mirror(_: Array, carry: tuple[Pair, list[Pair]]) -> tuple[Pair, list[Pair]]:
        states = stored(lambda: beside_means(*carry, 2.0))
        total = stored(lambda: pull(states))
        return stored(lambda: reflect_parts(carry[0], total)), states

    draws = zip(strengths, keys[1::2], strict=True)
    noises = [[jnp.sqrt(jnp.abs(s)) * normal for normal in normal_pair(k, s.shape)] for s, k in draws]
    states = stored(lambda: beside_means(units, noises, 1.0))
    uniform, total = uniforms(site_key, units.shape), stored(lambda: jnp.stack(pull(states)))
    units = stored(lambda: resample(uniform, units, total))
    # The passes that cross the distance over which the data are pooled. A random number of them cannot resonate.
    held = jnp.sqrt(dot(data, data)).sum()
    reach = jnp.sqrt(potential.coupling * graph.degrees().sum() / (held + 1e-30))
    count = jnp.minimum(1 + 2 * reach, jnp.where(held > 0, _MOST_REFLECTIONS, _PRIOR_REFLECTIONS))
    count *= 0.5 + jax.random.uniform(count_key)
    return jnp.stack(jax.lax.fori_loop(0, jnp.ceil(count).astype(int), mirror, (tuple(units), states))[0])


def hop(key: Array, potential: Potential, graph: Graph, units: Array, data: Array) -> Array:
    """Offer each site a far turn with the edges' states summed out, since those would hold it in its mode.

    Sites of one colour share no edge, so they are tested at once.
    """
    order_key, key = jax.random.split(key)
    size, test, kind = uniforms(key, (3, graph.n_sites))
    proposal = jnp.where(kind < 0.5, -units, rotate(units, cos_sin(potential.turns(size) / TURN)))
    margin, n_colours = dot(data, proposal - units) - jnp.log(test), jnp.max(graph.colour) + 1
    first = jax.random.randint(order_key, (), 0, n_colours)

    def log_weights(units: Array) -> list[Array]:
        return [links.present * potential.log_weight(*links.ends(units), links.lengths) for links in graph.links]

    def offer(index: Array, units: Array) -> Array:
        moved = jnp.where(graph.colour == (first + index) % n_colours, proposal, units)
        changes = stored(lambda: jax.tree.map(jnp.subtract, log_weights(moved), log_weights(units)))
        gain = sum((links.collect(change, change) for links, change in zip(graph.links, changes, strict=True)), margin)
        return jnp.where(gain > 0, moved, units)

    return jax.lax.fori_loop(0, jnp.minimum(n_colours, _MOST_COLOURS), offer, units)


def turn_components(key: Array, potential: Potential, graph: Graph, units: Array, data: Array) -> Array:
    """Offer each connected piece a turn as a whole, which only its data can refuse."""
    size, test = uniforms(key, (2, graph.n_sites))
    moved = rotate(units, stored(lambda: cos_sin(potential.turns(size[graph.component]) / TURN)))
    gain = jax.ops.segment_sum(dot(data, moved - units), graph.component, graph.n_sites)
    return jnp.where(stored(lambda: test < jnp.exp(gain))[graph.component], moved, units)


def log_total(logs: list[Array]) -> Array:
    """log Σ exp, element by element, with no stack for XLA to write out. One of the logs must be finite."""
    top = jax.lax.stop_gradient(largest(logs))
    return top + jnp.log(sum(jnp.exp(value - top) for value in logs))


def largest(arrays: list[Any]) -> Array:
    """Their maximum, element by element."""
    return functools.reduce(jnp.maximum, arrays)
