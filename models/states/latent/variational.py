"""The closest normal law to the latents' posterior, at given parameters (Opper and Archambeau 2009).

Each bin's log likelihood is replaced by the parabola that is closest to it over that law, which makes the model linear
and Gaussian. The smoother then gives a new law, and the two alternate. Laplace's approximation would be biased where
counts are low.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....inference.forward_backward.block_tridiagonal import Factor
from ....inference.gibbs.stand_in import Parabolas
from ....inference.program.kernel import Pytree
from ...glm.kernels.newton import Responses
from ...glm.observations.base import Family
from ...glm.observations.families import Poisson
from .priors import OrnsteinUhlenbeck
from .problem import diagonal, outer, weighted

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(5)
_LONGEST_STEP = 1.5  # of a log rate, as far as a parabola is trusted
_SETTLED = 1e-3  # the largest change of any bin's predictor, in units of what one response can tell
_MAX_ROUNDS = 60
_STRETCH = 100  # bins, whose importance weights are averaged together
_DRAWN_NUMBERS, _PAIRS = 1e7, (12, 500)  # of the importance draws


class Marginals(NamedTuple):
    """The mean and variance (T, M) of each bin's predictor."""

    mean: Array
    variance: Array

    def towards(self, new: Marginals, family: Family) -> Marginals:
        """As far as the parabolas that were made here hold. Under a wide law, a whole step would swing to and fro."""
        if not family.support.is_discrete:
            return new
        step, share = jnp.clip(new.mean - self.mean, -_LONGEST_STEP, _LONGEST_STEP), 1.5 / (1 + new.variance)
        return Marginals(self.mean + step, self.variance + jnp.minimum(share, 1.0) * (new.variance - self.variance))


class AveragedResponses(Responses):
    """Their log likelihood, averaged over a normal predictor of this `variance` (T, M)."""

    variance: Any = None

    @classmethod
    def around(cls, responses: Responses, variance: Array, offset: Array | None = None) -> Self:
        """From plain ones."""
        return cls(responses.response, responses.family, offset=offset, variance=variance)

    def of(self, neurons: Array, dispersion: Array | None) -> Self:
        return dataclasses.replace(super().of(neurons, dispersion), variance=self.variance[:, neurons])

    def at(self, bins: Array, weights: Array) -> Self:
        return dataclasses.replace(super().at(bins, weights), variance=self.variance[bins])

    def log(self, predictor: Array) -> Array:
        return self._weighted(self.log_terms(predictor)).sum(axis=0)

    def log_terms(self, predictor: Array) -> Array:
        """Bin by bin, without the `constant`."""
        terms = self.averaged(lambda at: self.family.log_kernel(self.response, at), predictor)
        return terms - jnp.nan_to_num(self.response) * self.variance / 2 if self._has_closed_form else terms

    def slopes(self, predictor: Array) -> tuple[Array, Array]:
        slope, curvature = self.averaged(lambda at: self.family.slopes(self.response, at), predictor)
        return self._weighted(slope), self._weighted(curvature)

    def parabolas(self, predictor: Array) -> Parabolas:
        """Those with the same mean slope and curvature."""
        slope, bend = self.slopes(predictor)
        return Parabolas(slope + bend * predictor, bend)

    def averaged(self, function: Callable[[Array], Any], predictor: Array) -> Any:
        """The mean of an elementwise function, by Gauss-Hermite; for Poisson counts it must be linear in e^η."""
        predictor = self._shifted(predictor)
        if self._has_closed_form:
            return function(predictor + self.variance / 2)

        def add(total: Any, node: tuple[Any, Any]) -> tuple[Any, None]:
            found = function(predictor + node[0] * jnp.sqrt(self.variance))
            return jax.tree.map(lambda old, new: old + node[1] * new, total, found), None

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, predictor))
        return jax.lax.scan(add, zeros, (_NODES, _MASSES / _MASSES.sum()))[0]

    @property
    def _has_closed_form(self) -> bool:
        return type(self.family) is Poisson


class Smoothed(NamedTuple):
    """A normal law of the latents: its `mean` (T, D), and covariances (T, D, D) within and between successive bins."""

    factor: Factor
    mean: Array
    cov: Array
    lagged: Array

    @classmethod
    def of(cls, prior: OrnsteinUhlenbeck, parabolas: Parabolas, drive: Array, loading: Array, doubt: Any = 0.0) -> Self:
        """The posterior under the `parabolas`, in O(T M D² + T D³). `doubt` (M, D, D) is the loading's covariance."""
        own, coupling = prior.precision()
        factor = Factor.of(weighted(parabolas.bend, outer(loading) + doubt) + diagonal(own), coupling)
        return cls(factor, factor.solve((parabolas.slope - parabolas.bend * drive) @ loading), *factor.covariances())

    def marginals(self, drive: Array, loading: Array) -> Marginals:
        """Of drive + loading · latent."""
        variance = self.cov.reshape(len(self.cov), -1) @ outer(loading).reshape(len(loading), -1).T
        return Marginals(drive + self.mean @ loading.T, jnp.maximum(variance, 0.0))

    def divergences(self, prior: OrnsteinUhlenbeck) -> Array:
        """Terms (T) that sum to its Kullback-Leibler divergence from the prior."""
        (decay, variance), own = prior.steps(), jnp.diagonal(self.cov, axis1=1, axis2=2)
        new = own - 2 * decay * jnp.diagonal(self.lagged, axis1=1, axis2=2) + decay**2 * jnp.roll(own, 1, axis=0)
        entropy = self.factor.log_volumes() + own.shape[1] * (1 + np.log(2 * np.pi)) / 2
        return jnp.sum(new / variance, axis=1) / 2 - prior.log_terms(self.mean) - entropy


class LatentPath(Pytree):
    """The latents' law given the responses, at one value of every other site. It is a `HiddenPath`."""

    responses: Responses
    prior: OrnsteinUhlenbeck
    loading: Array
    parabolas: Parabolas
    smoothed: Smoothed
    marginals: Marginals

    @classmethod
    def of(
        cls,
        responses: Responses,
        prior: OrnsteinUhlenbeck,
        drive: Array,
        loading: Array,
        start: Marginals | None = None,
        max_rounds: Any = _MAX_ROUNDS,
    ) -> LatentPath:
        """For the predictor `drive` (T, M) + loading · latent. It takes about ten passes of the smoother."""

        def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            about = state[2]
            parabolas = AveragedResponses.around(responses, about.variance).parabolas(about.mean)
            smoothed = Smoothed.of(prior, parabolas, drive, loading)
            new = smoothed.marginals(drive, loading)
            change = jnp.abs(new.mean - about.mean) + jnp.abs(new.variance - about.variance) / 2
            change = jnp.max(change * jnp.minimum(jnp.sqrt(parabolas.bend), 1.0))
            rounds = state[0] + 1
            return (
                rounds,
                change * responses.family.support.is_discrete,
                about.towards(new, responses.family),
                parabolas,
                smoothed,
            )

        first = jnp.zeros((), int), jnp.full((), jnp.inf), start or Marginals(drive, jnp.zeros_like(drive))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(improve, first)[3:])
        state: tuple[Any, ...] = (*first, *blank)
        *_, parabolas, smoothed = jax.lax.while_loop(lambda s: (s[0] < max_rounds) & (s[1] > _SETTLED), improve, state)
        return cls(responses, prior, loading, parabolas, smoothed, smoothed.marginals(drive, loading))

    def draw(self, key: Array) -> Array:
        """One path (T, D)."""
        return self.smoothed.mean + self.smoothed.factor.colour(jax.random.normal(key, self.smoothed.mean.shape))

    def rate(self) -> Array:
        """The mean response (T, M), in hertz for counts."""
        return self._averaged.averaged(self.responses.family.rate, self.marginals.mean)

    def bounds(self) -> Array:
        """Terms (T) that sum to a lower bound on log p(responses)."""
        own = self._averaged.log_terms(self.marginals.mean) + self.responses.family.log_base(self.responses.response)
        return own.sum(axis=1) - self.smoothed.divergences(self.prior)

    def excess(self, change: Array) -> Array:
        """log(likelihood / parabolas) by bin, at the mean path plus a `change`, less its mean over all paths."""
        (mean, variance), parabolas = self.marginals, self.parabolas
        usual = self._averaged.log_terms(mean) - parabolas.log(mean) + parabolas.bend * variance / 2
        predictor = mean + change @ self.loading.T
        found = self.responses.family.log_kernel(self.responses.response, predictor) - parabolas.log(predictor)
        return found.sum(axis=1) - usual.sum(axis=1)

    def log_terms(self, key: Array) -> Array:
        """log p(responses) by stretch of time, at the first bin of each, and NaN at the others.

        What the bound leaves out is estimated by importance sampling. The weights of a whole recording would vary too
        much, but they hardly depend on each other from one stretch to the next.
        """
        (length, size), bins = self.smoothed.mean.shape, jnp.arange(len(self.smoothed.mean))
        begins = (bins - jax.lax.cummax(jnp.where(self.prior.starts, bins, 0))) % _STRETCH == 0
        firsts = jax.lax.cummax(jnp.where(begins, bins, 0))

        def pair(key: Array) -> Array:
            change = self.smoothed.factor.colour(jax.random.normal(key, (length, size)))
            return jax.ops.segment_sum(jax.vmap(self.excess, out_axes=1)(jnp.stack([change, -change])), firsts, length)

        count = int(np.clip(_DRAWN_NUMBERS / self.marginals.mean.size, *_PAIRS))
        logs = jax.lax.map(pair, jax.random.split(key, count))
        gap = jax.nn.logsumexp(logs, (0, 2)) - np.log(2 * count) - logs.mean((0, 2))
        return jnp.where(begins, jax.ops.segment_sum(self.bounds(), firsts, length) + gap, jnp.nan)

    @property
    def _averaged(self) -> AveragedResponses:
        return AveragedResponses.around(self.responses, self.marginals.variance)
