"""The kernels of the hierarchical GLM: Laplace EM, and Gibbs sampling guided by each neuron's quadratic stand-in."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

from ...inference import Block, Kernel, Relaxation
from ...inference.gibbs.guided_moves import hamiltonian, jumped, tuned_step
from ...inference.gibbs.stand_in import Normal, Surrogate
from ...inference.numerics.draws import overrelax_inverse_wishart, overrelax_normal
from ...inference.numerics.laplace import integrate, root_of
from ...inference.numerics.runtime import Values, pytree
from ...inference.numerics.splitmix import quick_key
from ..core.fields import is_family, unwrapped
from .base import IntegratedSteps
from .kernels.newton import Responses
from .kernels.predictor import Predictor
from .kernels.sampling import Regression
from .poisson import PoissonGLM

_ROUNDS = 10  # of Newton's method and EM, in which the stand-ins are built


class _Neuron(NamedTuple):
    """One neuron's posterior as a `Hill` in u, where its coefficients are mean + root u."""

    predictor: Predictor
    likelihood: Responses
    mean: Array
    root: Array

    def height(self, point: Array) -> tuple[Array, Array]:
        value = self.predictor.times((self.mean + self.root @ point)[None], jnp.zeros(1, int))
        return self.likelihood.log(value)[0] - point @ point / 2, value

    def curvature(self, product: Array) -> Array:
        gram = self.predictor.gram(self.likelihood.slopes(product)[1][:, 0], 0)
        return jnp.eye(len(gram)) + self.root.T @ gram @ self.root


class Laws(NamedTuple):
    """Laplace's approximation for each neuron: its mean (M, D), covariance (M, D, D) and log evidence (M)."""

    means: Array
    covs: Array
    log_evidence: Array


def _population(model: Any, values: Values, data: Values) -> tuple[Array, Array]:
    return jnp.broadcast_to(model.value("mean", values), data["design"].shape[1] + 1), model.value("cov", values)


def neuron_laws(model: Any, values: Values, data: Values, beta: Any) -> Laws:
    """At the population in `values`."""
    mean, cov = _population(model, values, data)
    root, regression = jnp.linalg.cholesky(cov), _regression(model, data)

    def one(own: tuple[Array, Array]) -> Laws:
        likelihood = Responses(own[0][:, None], regression.family, jnp.full((1, 1), beta))
        start = solve_triangular(root, own[1] * jnp.eye(len(mean))[0] - mean, lower=True)  # a flat rate cannot overflow
        log_evidence, unit, factor = integrate(_Neuron(regression.predictor, likelihood, mean, root), start)
        half = solve_triangular(factor, root.T, lower=True)
        return Laws(mean + root @ unit, half.T @ half, log_evidence + likelihood.constant()[0])

    return jax.lax.map(one, (data["counts"].T, regression.flat().predictor[0]))


def _regression(model: Any, data: Values) -> Regression:
    """Of the neurons, whatever their prior."""
    return Regression.of(PoissonGLM(1.0, 0.0, 0.0, model.link)._with(dt=model.dt).problem(data), {})


def _mean_law(prior: Any, cov: Array, rows: Array) -> tuple[Array, Array]:
    """The precision and shift of the population's mean, under a normal `prior` or none."""
    precision = jnp.linalg.inv(cov)
    own, centre = (0.0, 0.0) if prior is None else (unwrapped(prior).scale ** -2.0, unwrapped(prior).loc)
    return len(rows) * precision + own * jnp.eye(len(cov)), precision @ rows.sum(axis=0) + own * centre


def _cov_law(prior: Any, scatter: Array, count: int) -> tuple[Any, Array]:
    """The degrees of freedom and scale of an inverse Wishart posterior."""
    if prior is None:
        return count - len(scatter) - 1.0, scatter
    return prior.concentration + count, prior.scale_tril @ prior.scale_tril.T + scatter


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class LaplaceSteps(IntegratedSteps):
    """EM whose E-step is Laplace's approximation. Its objective can fall by a little, at the very top."""

    @property
    def direct(self) -> bool:
        return False

    @property
    def closed_form(self) -> tuple[str, ...]:
        model, conjugate = self.program.function, {"mean": dist.Normal, "cov": dist.InverseWishart}
        return tuple(name for name in self.sites if is_family(getattr(model, name), conjugate[name]))

    def expect(self, params: Values, relaxation: Relaxation) -> tuple[Laws, Array]:
        laws = neuron_laws(self.program.function, params, self.program.data, relaxation.likelihood)
        return laws, laws.log_evidence.sum()

    def expected_log_likelihood(self, params: Values, stats: Laws) -> Array:
        mean, cov = _population(self.program.function, params, self.program.data)
        spread = jnp.trace(jnp.linalg.solve(cov, stats.covs.sum(axis=0)))
        return dist.MultivariateNormal(mean, cov).log_prob(stats.means).sum() - spread / 2

    def maximize(self, params: Values, stats: Laws) -> Values:
        model, new = self.program.function, {}
        mean, cov = _population(model, params, self.program.data)
        if "mean" in self.closed_form:
            mean = new["mean"] = jnp.linalg.solve(*_mean_law(model.mean if self.use_prior else None, cov, stats.means))
        if "cov" in self.closed_form:
            scatter = (stats.means - mean).T @ (stats.means - mean) + stats.covs.sum(axis=0)
            df, scale = _cov_law(model.cov if self.use_prior else None, scatter, len(stats.means))
            new["cov"] = (scale + scale.T) / (2 * (df + len(mean) + 1))
        return new

    def latents(self, params: Values) -> Values:
        means = neuron_laws(self.program.function, params, self.program.data, 1.0).means
        return {"coefficients": means, "intercept": means[:, 0], "weights": means[:, 1:]}


class PopulationKernel(Kernel):
    """Each neuron's quadratic stand-in, and the step of its Hamiltonian paths."""

    surrogate: Surrogate
    step: Array

    @classmethod
    def of(cls, model: Any, data: Values) -> PopulationKernel:
        """About the posterior after a few rounds of EM."""
        regression, keys = _regression(model, data), jax.random.split(quick_key(jax.random.key(0)), _ROUNDS + 1)
        flat, size = regression.flat(), data["design"].shape[1] + 1
        centre = jnp.median(flat.predictor[0])
        gain = 1.0 if model.link == "exp" else 1 + jnp.abs(centre)
        sd = gain * jnp.append(3.0, 0.3 / jnp.sqrt(jnp.mean(data["design"] ** 2, axis=0) + 1e-200))

        def improve(state: Any, key: Array) -> tuple[Any, Any]:
            about, mean, cov = state
            parabolas = about.parabolas(regression)
            surrogate = parabolas.summed(regression)
            law = surrogate.given(_prior(mean, cov, len(surrogate.slope)))
            means, half = law.coefficients(0 * law.centre), solve_triangular(law.factor, law.prior.root.mT, lower=True)
            centred = means - means.mean(axis=0)
            cov = centred.T @ centred / len(means) + jnp.mean(half.mT @ half, axis=0)
            return (about.improved(key, regression, parabolas, law), means.mean(axis=0), cov), (surrogate, law)

        rounds = jax.lax.scan(improve, (flat, centre * jnp.eye(size)[0], jnp.diag(sd**2)), keys[1:])[1]
        surrogate, law = jax.tree.map(lambda each: each[-1], rounds)
        return cls(model, surrogate, tuned_step(keys[0], regression.excess(surrogate, 1.0), law)[0])

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        """Every neuron at once, and then the population's mean and covariance if their priors are conjugate."""
        model, surrogate = self.model, self.surrogate.tempered(beta)
        excess = _regression(model, data).excess(self.surrogate, beta)

        def draw_neurons(key: Array, values: Values) -> Values:
            path_key, jump_key = jax.random.split(quick_key(key))
            law = surrogate.given(prior := _prior(*_population(model, values, data), len(self.step)))
            unit = solve_triangular(prior.root[0], (values["coefficients"] - prior.mean).T, lower=True).T
            unit = hamiltonian(path_key, excess, law, jumped(jump_key, excess, law, unit), self.step)[0]
            return {"coefficients": prior.coefficients(unit)}

        def draw_mean(key: Array, values: Values) -> Values:
            law = _mean_law(model.mean, model.value("cov", values), values["coefficients"])
            return {"mean": overrelax_normal(key, values["mean"], *law)}

        def draw_cov(key: Array, values: Values) -> Values:
            centred = values["coefficients"] - model.value("mean", values)
            df, scale = _cov_law(model.cov, centred.T @ centred, len(centred))
            return {"cov": overrelax_inverse_wishart(key, values["cov"], jnp.asarray(df), scale)}

        return [
            Block(("coefficients",), draw_neurons),
            *[Block(("mean",), draw_mean)] * is_family(model.mean, dist.Normal),
            *[Block(("cov",), draw_cov)] * is_family(model.cov, dist.InverseWishart),
        ]


def _prior(mean: Array, cov: Array, count: int) -> Normal:
    return Normal(jnp.broadcast_to(mean, (count, len(mean))), jnp.broadcast_to(root_of(cov), (count, *cov.shape)))
