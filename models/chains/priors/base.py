"""What all low-rank priors share."""

import copy
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...core.fields import check_count
from ..marginals import Marginals


class Moments(NamedTuple):
    """The exact posterior mean and sd of each element, both circular for angles."""

    log_evidence: Array
    mean: Any
    sd: Any


class LowRankPrior(dist.Distribution):
    """A law p(x) whose neighbours are coupled through a few auxiliary states.

    Data enter as `natural` parameters η, which make the posterior ∝ p(x) · exp(Σ η[t] · s(x[t])) for the
    family's own statistics s. With x integrated out, that is a discrete chain or tree: its `graph`.
    Tempering the data multiplies η by β.
    """

    pytree_data_fields: tuple[str, ...] = ("length",)
    length: Any = None

    def __init__(self, shape: tuple[int, ...], rank: int, **scalars: Any) -> None:
        check_count("rank", rank, 0)
        check_count("n_steps", shape[0])
        for name, value in scalars.items():
            if np.ndim(value):
                raise ValueError(f"{name} must be one number, but has shape {np.shape(value)}.")
            setattr(self, name, value)
        self.rank = int(rank)
        super().__init__((), shape, validate_args=False)

    def ended_at(self, length: Any) -> Self:
        """The law of a chain's first `length` steps alone, or of all for None. The later ones may hold anything."""
        ended = copy.copy(self)
        ended.length = None if length is None else 1.0 * length  # as a float, since the evidence is differentiated
        return ended

    @property
    def n_steps(self) -> Any:
        """How many steps count."""
        return self.event_shape[0] if self.length is None else self.length

    def over_links(self, terms: Array) -> Array:
        """The sum of terms (..., T − 1) over the links between the steps that count."""
        return jnp.where(jnp.arange(1, self.event_shape[0]) < self.n_steps, terms, 0.0).sum(axis=-1)

    def graph(self, natural: Array) -> Any:
        """The `Chain` or `Tree` of the auxiliary states. Its evidence is E[exp(Σ η · s(x))] under the prior."""
        raise NotImplementedError

    def draw(self, key: Array, natural: Array, filtered: Any) -> Array:
        """One exact posterior draw of x, where `filtered` is `graph(natural).filter()`."""
        raise NotImplementedError

    def moments(self, natural: Array) -> Moments:
        """The log evidence, and the posterior mean and sd."""
        raise NotImplementedError

    def marginals(self, natural: Array) -> Marginals:
        """The posterior law of each element."""
        raise NotImplementedError

    def no_data(self) -> Array:
        """The natural parameters that leave the prior as it is."""
        return jnp.zeros((self.event_shape[0], 2))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Exact draws, from one forward pass."""
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return _prior_draws(self, keys).reshape(*sample_shape, *self.event_shape)


@jax.jit
def _prior_draws(prior: LowRankPrior, keys: Array) -> Array:
    natural = prior.no_data()
    filtered = prior.graph(natural).filter()
    return jax.vmap(lambda key: prior.draw(key, natural, filtered))(keys)


def log_rising(start: Array, count: int) -> Array:
    """log Γ(start + k) for k = 0 … `count`, on a new last axis. A running sum is faster than so many log Γ."""
    return jax.lax.lgamma(start)[..., None] + running_sum(jnp.log(start[..., None] + jnp.arange(count)))


def running_sum(terms: Array) -> Array:
    """0, then the cumulative sums along the last axis."""
    return jnp.cumsum(jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(1, 0)]), axis=-1)


def inside_unit_interval(shares: Array) -> Array:
    """Keep draws off 0 and 1, so that log x and log(1 − x) are finite."""
    limits = jnp.finfo(shares.dtype)
    return jnp.clip(shares, limits.tiny, 1 - limits.epsneg)
