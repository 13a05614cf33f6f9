"""MCMC for a regression with latent inputs.

Each round of a sweep moves the terms as a `GLM`'s are, then the paths and their timescales, then each neuron's
loadings, and ends with the moves of `symmetries`. Nothing needs tuning.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ....inference import Block, Kernel
from ....inference.gibbs.guided_moves import accepts, choose
from ....inference.gibbs.slice_sampling import slice_step
from ....inference.gibbs.stand_in import Conditional, Normal, Surrogate
from ....inference.numerics.runtime import Values
from ....inference.numerics.splitmix import quick_key
from ....inference.program.binding import temper
from ...core.fields import is_prior
from ...glm.kernels.newton import Responses
from ...glm.kernels.prior_moves import Priors
from ...glm.kernels.sampling import Guide, GuidedKernel, Regression, guided_block
from .path_moves import Given, moved_path, moved_timescales
from .problem import SCALE, LatentProblem, outer, weighted
from .symmetries import Moments, Shifts, remixed, shifted_parts

_CAUTIOUS, _KEPT = 0.15, 0.9  # the share of proposals that stay near, for where Newton's step overshoots; and how near
_PAIRINGS = 3  # of the latents, in a round
_ROUNDS = 2  # in a sweep. The slowest loading needs about nine for each independent draw.


class LatentKernel(Kernel):
    """One block for the latents, and for every other site whose prior allows it. Its model `HasLatents`.

    A sweep costs O(T M D² + T D³), and that of a `GuidedKernel` if there are terms or a dispersion.
    """

    guide: Guide | None = None
    shifts: Shifts | None = None

    def staged(self, data: Values) -> LatentKernel:
        problem = self.model.latent_problem(data)
        has_more = is_prior(problem.regression.dispersion) or any(p.is_inferred for p in _priors(problem).terms[1:])
        guide = GuidedKernel(self.model).staged(data).guide if has_more else None
        return self.replace(guide=guide and guide._replace(subsample=None), shifts=Shifts.of(problem))

    def blocks(self, data: Values, beta: Any) -> list[Block]:
        problem = self.model.latent_problem(data)
        priors, predictor = _priors(problem), problem.regression.predictor
        shifted = [(priors.terms[index], predictor.slices[index]) for index in shifted_parts(predictor)]
        sites = [problem.name, *["loading"] * problem.is_normal, *problem.laws]
        sites += [prior.hidden_sites[-1] for prior, _ in shifted]
        sites += [] if self.guide is None else guided_block(problem.regression, self.guide, beta).sites

        def move(key: Array, values: Values) -> Values:
            keys, own, path = iter(jax.random.split(quick_key(key), 7)), problem.read(values), values[problem.name]
            if self.guide is not None:
                offset = path @ own["loading"].T
                values = values | _terms_block(problem, self.guide, values, offset, beta).draw(next(keys), values)
            responses, law = problem.responses(values), priors.law(values)
            coefficients = jnp.hstack([prior.coefficients(values) for prior in priors.terms])
            prior, drive = problem.path(own["timescale"]), problem.drive(coefficients)
            given = Given.of(responses, drive, own["loading"], beta)
            path = moved_path(next(keys), given, prior, path)
            if "timescale" in problem.laws:
                own["timescale"], path = moved_timescales(next(keys), problem, given, own, path)
                prior = problem.path(own["timescale"])
            mean, sd = problem.loading_law(own[SCALE]) if problem.is_normal else (own["loading"], 0 * own["loading"])
            both = Normal(jnp.hstack([law.mean[:, :1], mean]), jnp.hstack([law.root[:, :1], sd]))
            rows, intercept = jnp.hstack([coefficients[:, :1], own["loading"]]), coefficients[:, 0]
            rows = _moved_loadings(next(keys), responses, both, drive - intercept, path, rows, beta)
            coefficients, own["loading"] = coefficients.at[:, 0].set(rows[:, 0]), rows[:, 1:]
            if self.shifts is not None:
                pull = (coefficients - law.mean) / jnp.maximum(law.root, 1e-100) ** 2
                normals = jax.random.normal(next(keys), (problem.size, len(self.shifts.places)))
                path, step = self.shifts.moved(prior, path, own["loading"], law.root, pull, normals)
                for term, place in shifted:
                    values = values | term.stored(values, (coefficients + step)[:, place])
            slice_key, rounds = next(keys), jax.random.permutation(next(keys), problem.size)
            own, mixing, _ = remixed(
                problem,
                own,
                Moments.of(problem, path),
                0.0,
                lambda number, height: slice_step(jax.random.fold_in(slice_key, number), height, 0 * path[0], 1.5),
                rounds[: _PAIRINGS * (problem.size > 1)],
            )
            values = values | own | {problem.name: jnp.where(problem.counted[:, None], path @ mixing.T, path)}
            return {name: values[name] for name in sites}

        def draw(key: Array, values: Values) -> Values:
            def again(number: Array, own: Values) -> Values:
                return move(jax.random.fold_in(key, number), values | own)

            return jax.lax.fori_loop(0, _ROUNDS, again, {name: values[name] for name in sites})

        return [Block(tuple(dict.fromkeys(sites)), draw)]


def _priors(problem: LatentProblem) -> Priors:
    return Priors(tuple(prior for _, prior in problem.regression.predictor.parts))


def _terms_block(problem: LatentProblem, guide: Guide, values: Values, offset: Array, beta: Any) -> Block:
    """The guide was made without the latents. Newton's method moves it, from a start that the block does not change."""
    given = problem.regression._replace(likelihood=dataclasses.replace(problem.regression.likelihood, offset=offset))
    priors, regression, curvature = _priors(problem), Regression.of(given, values), guide.surrogate.curvature
    start = values | {name: guide.start[name] for name in priors.sites}

    def improve(_: int, state: tuple[Array, Surrogate]) -> tuple[Array, Surrogate]:
        predictor, transposed = jax.vjp(regression.predict, state[0])
        slope, bend = regression.slopes(predictor)
        own = curvature * (bend.sum(axis=0) / (curvature[:, 0, 0] + 1e-300))[:, None, None]
        surrogate = Surrogate(transposed(slope)[0] + jnp.matvec(own, state[0]), own)
        law = surrogate.given(priors.law(start))
        return law.coefficients(0 * law.centre), surrogate

    first = jnp.hstack([prior.coefficients(start) for prior in priors.terms]), guide.surrogate
    return guided_block(given, guide._replace(surrogate=jax.lax.fori_loop(0, 4, improve, first)[1]), beta)


def _moved_loadings(
    key: Array, responses: Responses, prior: Normal, drive: Array, path: Array, rows: Array, beta: Any
) -> Array:
    """Each neuron's intercept and loadings, `rows` (M, 1 + D), proposed by a step of Newton's (Gamerman 1997).

    Where the prior's sd is zero, they stay.
    """
    (family, response), keys = (responses.family, responses.response), jax.random.split(key, 3)
    columns, kept = (
        jnp.column_stack([jnp.ones(len(path)), path]),
        _KEPT * jax.random.bernoulli(keys[0], _CAUTIOUS, (len(rows), 1)),
    )

    def newton(unit: Array) -> tuple[Array, Conditional]:
        rows = prior.coefficients(unit)
        predictor = drive + columns @ rows.T
        slope, bend = family.slopes(response, family.held(predictor))
        curvature = weighted(bend.T, outer(columns))
        law = Surrogate(slope.T @ columns + jnp.matvec(curvature, rows), curvature).tempered(beta).given(prior)
        return temper(family.log_kernel(response, predictor).sum(axis=0), beta) - jnp.vecdot(unit, unit) / 2, law

    def log_chance(law: Conditional, start: Array, end: Array) -> Array:
        gap = law.standardise(end) - kept * law.standardise(start)
        return jnp.sum(jnp.log(jnp.diagonal(law.factor, axis1=1, axis2=2)) - gap**2 / (2 - 2 * kept**2), axis=1)

    spare, normal = jax.random.normal(keys[1], (2, *rows.shape))
    old = jnp.where(prior.root > 0, (rows - prior.mean) / jnp.where(prior.root > 0, prior.root, 1.0), spare)
    height, law = newton(old)
    new = law.units(kept * law.standardise(old) + jnp.sqrt(1 - kept**2) * normal)
    there, back = newton(new)
    gain = there + log_chance(back, new, old) - height - log_chance(law, old, new)
    return choose(accepts(keys[2], gain), prior.coefficients(new), rows)
