"""A regression with latent inputs, as its kernels see it."""

from __future__ import annotations

import dataclasses
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ....inference.numerics.runtime import Values, compiled, static
from ....inference.program.kernel import Pytree
from ...core.fields import StructuredPrior, is_family, is_prior, unwrapped
from ...glm.kernels.evidence import Problem
from ...glm.kernels.newton import Responses
from ...glm.kernels.predictor import Predictor
from ...priors.population import term_prior
from .priors import OrnsteinUhlenbeck, Relevance

SCALE = "loading_scale"
_FLAT = 1e8  # the sd of a prior that stands for none


class LatentProblem(Pytree):
    """η[t, m] = the predictor of a `regression` + loading[m] · latent[t], for M neurons and D latents.

    Attributes:
        loading, timescale: Their fields.
        dt: What a timescale is divided by to give bins.
        starts: (T) whether each bin's latents are independent of those before.
        counted: (T) whether each bin is real, and not padding.
        size: D.
        name: That of the latents' site.
    """

    regression: Problem
    loading: Any
    timescale: Any
    dt: Any
    starts: Array
    counted: Array
    size: int = static()
    name: str = static()

    @property
    def shape(self) -> tuple[int, int]:
        """(M, D)."""
        return self.regression.predictor.n_neurons, self.size

    @property
    def is_normal(self) -> bool:
        """Whether the loading is a site whose prior is normal, given its scale."""
        return isinstance(self.loading, Relevance) or is_family(self.loading, dist.Normal)

    @property
    def unit(self) -> Any:
        """What the scale of a latent's loadings multiplies."""
        return self.loading.unit if isinstance(self.loading, Relevance) else 1.0

    @property
    def scalars(self) -> Values:
        """The fields of each latent's two numbers: its timescale, and the scale of its loadings."""
        return {"timescale": self.timescale, SCALE: self.loading.scale if isinstance(self.loading, Relevance) else 1.0}

    @property
    def laws(self) -> dict[str, dist.Distribution]:
        """The priors of those that kernels can move, one latent at a time."""
        cores = {name: unwrapped(field) for name, field in self.scalars.items() if is_prior(field)}
        return {name: law for name, law in cores.items() if not law.event_dim}

    @property
    def can_fit(self) -> bool:
        """Whether variational EM can follow every prior."""
        is_fixed = not (is_prior(self.loading) or isinstance(self.loading, StructuredPrior))
        return (
            (self.is_normal or is_fixed)
            and all(name in self.laws for name, field in self.scalars.items() if is_prior(field))
            and all(prior.can_fit for _, prior in self.regression.predictor.parts)
        )

    def read(self, values: Values) -> Values:
        """The `loading` (M, D) and the `scalars` (D), from the sites or as they are fixed."""
        if "loading" in values:
            loading = values["loading"]
        else:
            prior = term_prior("loading", self.loading, self.shape[1:], self.shape[:1], shared=True)
            loading = prior.weights(prior.coefficients(values))
        own = {name: values.get(name, 1.0) if is_prior(field) else field for name, field in self.scalars.items()}
        own = {name: jnp.broadcast_to(jnp.asarray(value, float), (self.size,)) for name, value in own.items()}
        return own | {"loading": jnp.broadcast_to(loading, self.shape)}

    def loading_law(self, scale: Any) -> tuple[Array, Array]:
        """Its mean and sd (M, D) at a `scale` (D), if it `is_normal`."""
        zeros, law = jnp.zeros(self.shape), unwrapped(self.loading)
        return (zeros, zeros + scale * law.unit) if isinstance(law, Relevance) else (zeros + law.loc, zeros + law.scale)

    def path(self, timescale: Array) -> OrnsteinUhlenbeck:
        """The latents' prior."""
        return OrnsteinUhlenbeck(timescale / self.dt, self.starts, self.counted)

    def responses(self, values: Values) -> Responses:
        """Those of all neurons, at any dispersion in `values`."""
        (_, likelihood, field), count = self.regression, self.shape[0]
        dispersion = values["dispersion"] if is_prior(field) else field
        dispersion = None if field is None else jnp.broadcast_to(dispersion, (count,))
        return Responses(likelihood.response, likelihood.family.of(likelihood.family.dt, dispersion))

    def drive(self, coefficients: Array) -> Array:
        """The regression's predictor (T, M)."""
        return self.regression.predictor.times(coefficients, jnp.arange(self.shape[0]))


class HasLatents(Protocol):
    """A `Regression` to whose predictor some latents are added."""

    def problem(self, data: Values) -> Problem:
        """The regression alone."""

    def guess(self, data: Values) -> Values:
        """The `intercept` at the mean response, and any `dispersion`."""

    def latent_problem(self, data: Values) -> LatentProblem:
        """The whole. The data may be traced."""


@compiled("flat")
def latent_problem_of(model: HasLatents, data: Values, flat: bool = False) -> LatentProblem:
    """With its designs stored where that pays. If `flat`, the weights and loadings have no prior to speak of."""
    problem = model.latent_problem(data)
    parts = problem.regression.predictor.parts
    predictor = Predictor.of((columns.design, prior.flattened() if flat else prior) for columns, prior in parts)
    loading = dist.Normal(0.0, _FLAT) if flat and problem.is_normal else problem.loading
    return dataclasses.replace(
        problem, regression=problem.regression._replace(predictor=predictor.stored()), loading=loading
    )


def outer(rows: Array) -> Array:
    """Each row (N, D) times itself, (N, D, D)."""
    return rows[:, :, None] * rows[:, None]


def weighted(weights: Array, matrices: Array) -> Array:
    """Σ_n weights[k, n] matrices[n], (K, D, D), as one product of matrices."""
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(len(weights), *matrices.shape[1:])


def diagonal(rows: Array) -> Array:
    """A diagonal matrix (N, D, D) from each row."""
    return rows[:, :, None] * np.eye(rows.shape[1])
