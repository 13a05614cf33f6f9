"""MCMC for the Polya process, with its gains summed out until last."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

from ...inference import Block, Kernel
from ...inference.gibbs.guided_moves import Excess, Scales, accepts, carried, choose, hamiltonian, jumped, tuned_step
from ...inference.gibbs.slice_sampling import redraw_scalar
from ...inference.gibbs.stand_in import Conditional, Normal, Surrogate
from ...inference.numerics.draws import gamma
from ...inference.numerics.laplace import maximise, root_of
from ...inference.numerics.runtime import Values, compiled
from ...inference.numerics.splitmix import quick_key
from ..core.fields import is_family, is_prior, unwrapped
from .gains import log_gain_integral, stability
from .linear import Linear

_SCALE_STEPS = 14
_DRAWS = 400  # for a fit's bands


class PolyaKernel(Kernel):
    """It holds a quadratic stand-in for the likelihood, which guides the moves, and the step of their paths."""

    stand_in: Surrogate
    step: Array

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        """The rate's scales and modes, with a normal intercept; then the spread of the gains; then the gains."""
        model, stand_in = self.model, self.stand_in.tempered(beta)
        priors = {
            name: getattr(model, name) for name in ("amplitude", "length_scale") if is_prior(getattr(model, name))
        }
        summed, spreads = is_family(model.intercept, dist.Normal), is_prior(model.gain_spread)

        def draw(key: Array, values: Values) -> Values:
            held_key, walk_key, test_key, jump_key, path_key, spread_key, gain_key = jax.random.split(quick_key(key), 7)
            prior, intercept = unwrapped(model.intercept), model.value("intercept", values)
            centre, width = (prior.loc, prior.scale) if summed else (intercept, 0.0)
            excess = _excess(linear := model.linear(values, data, beta), stand_in)

            def law_at(values: Values) -> Conditional:
                sd = jnp.append(width, model.mode_sd(values, data))
                return stand_in.given(Normal(linear.mean.at[0].set(centre)[None], sd[None]))

            level = (intercept - centre) / width if summed else jax.random.normal(held_key)
            scales, law, unit = {n: values[n] for n in priors}, law_at(values), jnp.append(level, values["modes"])[None]
            if priors:
                moved = Scales(priors, 1).walk(walk_key, values, lambda v: law_at(v).log_evidence, None, _SCALE_STEPS)[
                    0
                ]
                there, gain = carried(excess, law, new := law_at(moved), unit)
                proposal = {name: moved[name] for name in priors}, new, there
                scales, law, unit = choose(accepts(test_key, gain), proposal, (scales, law, unit))
            unit = hamiltonian(path_key, excess, law, jumped(jump_key, excess, law, unit), self.step)[0]
            coefficients = law.prior.coefficients(unit)[0]
            drawn = scales | {"modes": unit[0, 1:]} | ({"intercept": coefficients[0]} if summed else {})
            spikes, expected = linear.likelihood.totals(linear.predictor(coefficients))
            if spreads:
                drawn["gain_spread"] = redraw_scalar(
                    spread_key,
                    model.gain_spread,
                    values["gain_spread"],
                    lambda s: log_gain_integral(spikes, expected, stability(s)).sum(),
                )
            alpha = stability(model.value("gain_spread", drawn))
            return drawn | {
                "gain": jnp.maximum(gamma(gain_key, alpha + spikes) / (alpha + expected), jnp.finfo(float).tiny ** 0.5)
            }

        return [Block((*priors, *["intercept"] * summed, *["gain_spread"] * spreads, "modes", "gain"), draw)]


def kernel(model: Any, data: Values) -> PolyaKernel:
    """With the log likelihood to second order, about the mode at whichever of a few length scales the data prefer."""
    counts = data["counts"]
    rate = (jnp.nansum(counts) + 0.5) / (model.dt * jnp.maximum(jnp.sum(~jnp.isnan(counts)), 1))
    expected = model.dt * rate * jnp.sum(~jnp.isnan(counts), axis=0)
    excess = jnp.sum((jnp.nansum(counts, axis=0) - expected) ** 2 - expected) / jnp.sum(expected**2 + 1)
    spread = jnp.sqrt(jnp.maximum(excess, 1 / (1 + 4 * expected.mean())))  # by moments, as far as they can tell

    def about(length_scale: Array) -> tuple[Array, Values, Array]:
        guess = {"gain_spread": spread, "intercept": jnp.log(rate), "amplitude": 0.7, "length_scale": length_scale}
        linear = model.linear(guess, data, 1.0)
        unit = maximise(linear, jnp.zeros_like(linear.mean), 1e-9).point
        height, predictor = linear.height(unit)
        log_evidence = height - jnp.log(jnp.diagonal(root_of(linear.curvature(predictor)))).sum()
        return log_evidence, guess, linear.coefficients(unit)

    log_evidence, *found = jax.lax.map(about, model.dt * len(counts) / jnp.array([5.0, 15.0, 45.0, 135.0]))
    guess, mode = jax.tree.map(lambda each: each[jnp.argmax(log_evidence)], found)
    linear = model.linear(guess, data, 1.0)
    curvature = linear.likelihood.information(linear.design, linear.predictor(mode))
    slope = jax.grad(lambda point: linear.likelihood.log(linear.predictor(point)))(mode) + curvature @ mode
    stand_in = Surrogate(slope[None], curvature[None])
    law = stand_in.given(Normal(linear.mean[None], jnp.diagonal(linear.root)[None]))
    return PolyaKernel(model, stand_in, tuned_step(quick_key(jax.random.key(0)), _excess(linear, stand_in), law)[0])


def _excess(linear: Linear, stand_in: Surrogate) -> Excess:
    return lambda coefficients: linear.likelihood.log(linear.predictor(coefficients[0])) - stand_in.log(coefficients)


@compiled()
def laplace_draws(model: Any, point: Values, data: Values) -> Values:
    """Draws of the rate and gains about a fit, with its other sites held."""
    linear, (normal_key, gain_key) = model.linear(point, data, 1.0), jax.random.split(jax.random.key(0))
    unit = jnp.append(0.0, point["modes"])
    root = root_of(linear.curvature(linear.height(unit)[1]))
    units = unit + solve_triangular(root, jax.random.normal(normal_key, (len(unit), _DRAWS)), lower=True, trans=1).T
    log_rates = linear.predictor(linear.coefficients(units))
    shape, rate = jax.vmap(linear.likelihood.gains)(log_rates)
    return {"rate": jnp.exp(log_rates), "gain": gamma(gain_key, shape) / rate}
