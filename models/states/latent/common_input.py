"""Poisson GLMs that share an unseen Gaussian input with no memory (Paninski 2009, §9)."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ....inference import Program, Steps
from ....inference.numerics.runtime import Values, pytree, require_memory, static
from ...core.capabilities import watched_by_default
from ...core.fields import Field, StructuredPrior, check_count, check_field, observe, site
from ...core.panels import Image, Panel
from ...glm import checks, views
from ...glm.base import RateModel
from ...glm.kernels.evidence import Problem
from ...glm.observations.families import Poisson
from ...glm.observations.log_poisson import LogPoisson
from ...glm.poisson import PoissonGLM
from ...priors.blocks import WEIGHT_SITES
from ...priors.ridge import Ridge
from . import errors, steps
from .alignment import aligned
from .problem import LatentProblem, latent_problem_of
from .sampling import LatentKernel
from .variational import LatentPath


class CommonInputGLM(RateModel):
    """Each of M neurons is a `PoissonGLM` whose log rate also gets N(0, loading loadingᵀ), drawn afresh in each bin.

    It is `LatentDynamics` with no memory, and runs on the same kernels. The data are `design` (T, P) and `counts`
    (T, M). The input gives extra variance and noise correlations. `fit` starts from the method of moments, and
    maximises a variational bound with the input integrated out. Its `latents` have that input, `common` (T, rank), and
    its covariance, `cov` (M, M).

    Attributes:
        rank: The number of inputs. None is full rank, M.
        weights, intercept: As for `PoissonGLM`.
        loading: (M, rank). It is identified only up to a rotation, so draws are rotated to agree.

    An iteration of `fit` costs O(T M rank²).
    """

    rank: int | None = static(default=None)
    weights: Field | StructuredPrior = None
    intercept: Field = None
    loading: Field = None

    equations: ClassVar = (
        "common[t] ~ Normal(0, I)",
        "counts[t, m] ~ Poisson(dt · exp(intercept[m] + design[t] · weights[m] + loading[m] · common[t]))",
    )
    defaults: ClassVar = PoissonGLM.defaults | {"loading": "~ Normal(0, 1 / √rank)"}
    dims: ClassVar = {
        "design": ("bin", "covariate"),
        "counts": ("bin", "neuron"),
        "intercept": ("neuron",),
        "loading": ("neuron", "factor"),
        "common": ("bin", "factor"),
        "common_sd": ("bin", "factor"),
        "cov": ("neuron", "other_neuron"),
    } | {f"weights{ending}": ("neuron", "covariate") for ending in WEIGHT_SITES}
    shared_noise: ClassVar = True

    def __call__(self, design: Any, counts: Any) -> None:
        data = {"design": design, "counts": counts}
        model, (n_bins, n_neurons), rank = self.resolve(data), np.shape(counts), self.loading_shape(data)[1]
        weights = site("weights", model.weights, (n_neurons, np.shape(design)[1]))
        intercept, loading = (
            site("intercept", model.intercept, (n_neurons,)),
            site("loading", model.loading, (n_neurons, rank)),
        )
        common = numpyro.sample("common", dist.Normal().expand((n_bins, rank)).to_event(2), infer={"hidden": True})
        with numpyro.plate_stack("counts", np.shape(counts)):
            log_mean = intercept + design @ weights.T + common @ loading.T + jnp.log(self.dt)
            observe("counts", LogPoisson(log_mean), counts)

    @property
    def separate(self) -> PoissonGLM:
        """The same neurons with no common input."""
        return PoissonGLM(1.0)._with(dt=self.dt, weights=self.weights, intercept=self.intercept)

    def loading_shape(self, data: Values) -> tuple[int, int]:
        """(M, rank)."""
        n_neurons = np.shape(data["counts"])[1]
        return n_neurons, self.rank or n_neurons

    def log_means(self, values: Values, data: Values) -> tuple[Array, Array]:
        """The log expected counts (T, M) at zero input, and the loading."""
        shape = self.loading_shape(data)
        weights = jnp.broadcast_to(self.value("weights", values), (shape[0], data["design"].shape[1]))
        log_means = self.value("intercept", values) + data["design"] @ weights.T + jnp.log(self.dt)
        return log_means, jnp.broadcast_to(self.value("loading", values), shape)

    def axes(self, data: Values) -> dict[str, tuple[str, ...]]:
        return self.dims | ({"weights_scale": ("neuron",)} if isinstance(self.weights, Ridge | None) else {})

    def validate(self) -> None:
        checks.check_dt(self.dt)
        if self.rank is not None:
            check_count("rank", self.rank)

    def check(self, data: Values) -> Values:
        checks.check_counts(data["counts"], None, "bins, neurons")
        checked = self.separate.check(data)
        n_neurons, rank = self.loading_shape(checked)
        if rank > n_neurons:
            raise ValueError(f"rank is {rank}, but counts has only {n_neurons} neurons.")
        check_field("loading", self.loading, (n_neurons, rank), constraints.real)
        n_bins = len(checked["counts"])
        require_memory(
            80 * n_bins * (rank**2 + n_neurons), f"An input of rank {rank} in {n_bins:,} bins", "Give a lower rank."
        )
        return checked

    def resolve(self, data: Values) -> Self:
        separate, default = self.separate.resolve(data), dist.Normal(0.0, self.loading_shape(data)[1] ** -0.5)
        loading = default if self.loading is None else self.loading
        return self._with(weights=separate.weights, intercept=separate.intercept, loading=loading)

    def rates(self, key: Array, values: Values, data: Values) -> Array:
        log_means, loading = self.log_means(values, data)
        return jnp.exp(log_means + jax.random.normal(key, (len(log_means), loading.shape[1])) @ loading.T) / self.dt

    def log_predictive(self, key: Array, values: Values, data: Values) -> Array:
        """By one importance draw of each bin's input, from a law that is widened to cover the longer tail."""
        problem, (log_means, loading) = self.latent_problem(data), self.log_means(values, data)
        path = LatentPath.of(
            problem.responses({}), problem.path(jnp.zeros(problem.size)), log_means - jnp.log(self.dt), loading
        )
        normal, wider = jax.random.normal(key, path.smoothed.mean.shape), 1 + 0.2 / np.sqrt(problem.size)
        terms = path.bounds() + path.excess(path.smoothed.factor.colour(wider * normal))
        terms += jnp.sum(np.log(wider) + (1 - wider**2) * normal**2 / 2, axis=1)
        return jnp.where(jnp.isnan(data["counts"]).all(axis=1), jnp.nan, terms)

    def mean_rate(self, predictor: Array, values: Values) -> Array:
        shape = (predictor.shape[-1], self.rank or predictor.shape[-1])
        return jnp.exp(predictor + jnp.sum(jnp.broadcast_to(self.value("loading", values), shape) ** 2, axis=1) / 2)

    def problem(self, data: Values) -> Problem:
        """See `HasLatents`."""
        return self.separate.problem(data)

    def latent_problem(self, data: Values) -> LatentProblem:
        """See `HasLatents`. Every bin starts afresh."""
        every, rank = jnp.ones(len(data["counts"]), bool), self.loading_shape(data)[1]
        return LatentProblem(self.problem(data), self.loading, 0.0, self.dt, every, every, rank, "common")

    def guess(self, data: Values) -> Values:
        return {"intercept": Poisson.start(data["counts"], self.dt).intercept}

    starts_at_mode: ClassVar = True

    def staged(self, data: Values) -> LatentKernel:
        """See `Staged`."""
        return LatentKernel(self).staged(data)

    def em_steps(self, program: Program, use_prior: bool) -> Steps | None:
        """See `HasEmSteps`."""
        return _Steps.of(program, use_prior)

    def draws_around(self, point: Values, data: Values) -> Values:
        is_flat = isinstance(self.weights, Ridge) and "weights_scale" not in point  # after maximum likelihood
        return errors.draws_around(latent_problem_of(self, data, is_flat), point)

    def watched(self, sites: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in watched_by_default(self, sites) if name != "common")

    def align(self, draws: Values, data: Values) -> Values:
        return aligned(draws, self.loading, 0.0, "common")

    def posterior_panels(self, draws: Values, data: Values) -> list[Panel]:
        loading, shape = self.value("loading", draws), self.loading_shape(data)
        loading = loading if "loading" in draws else np.broadcast_to(loading, shape)[None]
        cov = np.tensordot(loading, loading, ((0, 2), (0, 2))) / len(loading)
        return [*views.filter_panels(draws), Image("Common input", "neuron", "neuron", cov, "covariance of log rates")]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Steps(steps.LatentSteps):
    """The latents include the input's covariance, and any weights that a structured prior makes."""

    def estimates(self, params: Values) -> Values:
        return {name: params[name] for name in self.sites if name in params}

    def latents(self, params: Values) -> Values:
        model: Any = self.program.function
        loading = np.broadcast_to(model.value("loading", params), model.loading_shape(self.program.data))
        return super().latents(params) | {"cov": loading @ loading.T}
