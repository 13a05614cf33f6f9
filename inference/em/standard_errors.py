"""Curvature at an EM estimate: standard errors, missing information and the Laplace approximation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import linalg

from ..mcmc.sweep import edge_floor
from ..numerics.curvature import inverse_root, negative_hessian
from ..numerics.runtime import Values, compiled, require_memory, to_numpy, widen
from ..program.unconstrained import flattened, placed, to_position
from .steps import UNRELAXED, Steps


class Information(NamedTuple):
    """Standard errors and the share of each variance that is due to the hidden variables, by site."""

    stderr: Values
    missing: Values
    worst_missing: float  # over all directions: the rate at which plain EM converges


def information(steps: Steps, params: Values) -> Information:
    """Invert the observed information −∇² log p(y, θ), and carry it to each site by the delta method.

    The complete information is −∇²Q. The fraction missing is 1 − observed/complete (Paninski 2009,
    §11–12). Cost for P parameters: about 2P gradients of the likelihood, and O(P³).
    """
    if (own := steps.information(params)) is not None:
        return own
    if not _affordable_size(params):
        return Information({}, {}, 0.0)
    observed, complete, jacobian = jax.device_get(_curvatures(steps, widen(params)))
    if not (_is_definite(observed) and (complete is None or _is_definite(complete))):
        raise ValueError(
            "The estimate is not a strict maximum, so it has no standard errors. EM may not have converged, "
            "a parameter may be on the edge of its support, or the data may not identify it. Use sample."
        )

    def variances(precision: np.ndarray) -> Values:
        root = linalg.solve_triangular(np.linalg.cholesky(precision), np.eye(len(precision)), lower=True)
        return {name: np.sum((slope @ root.T) ** 2, axis=-1) for name, slope in jacobian.items()}

    total = variances(observed)
    errors = {name: np.sqrt(variance) for name, variance in total.items()}
    if complete is None:
        return Information(errors, {name: np.full_like(error, np.nan) for name, error in errors.items()}, np.nan)
    floor = variances(complete)
    missing = {name: np.clip(1 - floor[name] / np.where(v > 0, v, np.inf), 0, 1) * (v > 0) for name, v in total.items()}
    worst = 1 - linalg.eigh(observed, complete, eigvals_only=True)[0]
    return Information(errors, missing, float(np.clip(worst, 0, 1)))


def laplace_log_evidence(steps: Steps, params: Values) -> float:
    """log p(y) from a Gaussian around one mode, in unconstrained space. −∞ if that is no strict maximum."""
    peak, observed = jax.device_get(_peak(steps, widen(params)))
    if not _is_definite(observed):
        return -np.inf
    return float(peak - 0.5 * np.linalg.slogdet(observed / (2 * np.pi))[1])


def laplace_draws(steps: Steps, params: Values, count: int) -> Values:
    """Draws (count, ...) of the parameters from a Gaussian around their estimate, in unconstrained space."""
    return to_numpy(_laplace_draws(steps, widen(params), count // 2)) if _affordable_size(params) else {}


def _affordable_size(params: Values) -> int:
    size = sum(np.size(value) for value in params.values())
    require_memory(6 * 8 * size**2, f"The information matrix of {size:,} parameters", "Use sample instead.")
    return size


def _is_definite(matrix: np.ndarray) -> bool:
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 1e-10)


@compiled(is_brief=True)
def _curvatures(steps: Steps, params: Values) -> tuple[Array, Array | None, Values]:
    point, values = flattened(steps.program, params, steps.sites)
    stats, _ = steps.expect(params, UNRELAXED)

    def complete(x: Array) -> Array:
        return steps.expected_log_likelihood(values(x), stats) + steps.log_prior(values(x))

    observed, jacobian = negative_hessian(lambda x: steps.objective(values(x)), point), jax.jacfwd(values)(point)
    if not steps.has_latents:
        return observed, observed, jacobian
    if steps.complete_log_likelihoods(params, stats) is not None:
        # What is missing is the covariance of the complete-data score (Louis 1982).
        scores = jax.jacfwd(lambda x: steps.complete_log_likelihoods(values(x), stats))(point)
        return observed, observed + jnp.atleast_2d(jnp.cov(scores, rowvar=False)), jacobian
    return observed, None if stats is None else negative_hessian(complete, point), jacobian


@compiled("pairs", is_brief=True)
def _laplace_draws(steps: Steps, params: Values, pairs: int) -> Values:
    point, values = flattened(steps.program, params, steps.sites)
    floor = edge_floor(steps.program, to_position(steps.program, params, steps.sites, ring=False), params)
    root = inverse_root(negative_hessian(lambda x: steps.objective(values(x)), point), floor)
    offsets = jax.random.normal(jax.random.key(0), (pairs, point.size)) @ root.T
    return jax.vmap(values)(point + jnp.stack([offsets, -offsets], axis=1).reshape(-1, point.size))


@compiled()
def _peak(steps: Steps, params: Values) -> tuple[Array, Array]:
    point, unravel = ravel_pytree(to_position(steps.program, params, steps.sites, ring=False))

    def density(x: Array) -> Array:
        values, log_jacobian = placed(steps.program, unravel(x), params, ring=False)
        return steps.objective(values) + log_jacobian

    return density(point), negative_hessian(density, point)
