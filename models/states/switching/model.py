"""The GLM-HMM: a generalised linear model whose terms switch with a hidden Markov state."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ....inference.em.steps import Steps
from ....inference.mcmc.held_out import Points
from ....inference.numerics.runtime import Values, static
from ....inference.program.binding import Program
from ...core.fields import Field, check_count, check_field, describe, observe, shape_of, site
from ...core.frozen import Frozen
from ...core.panels import Panel
from ...glm.kernels.evidence import Problem
from ...glm.kernels.newton import Responses
from ...glm.kernels.predictor import Predictor, intercept_part
from ...glm.observations.base import Response, Start
from ...glm.observations.feedback import Feedback, Loop
from ...glm.term_model import TermModel
from ...glm.terms import entries
from ...glm.terms.designs import ByCondition, ages
from ..held_out import HiddenBins
from . import views
from .em import CHAIN, concentrations
from .fitting import SwitchingSteps
from .gibbs import SwitchingKernel, guide_of
from .laws import FamilyByState, InferredStates, MarkovPath
from .likelihood import InEachState
from .search import States, doubts_about_size
from .sites import is_exchangeable, likelihood_of, point_of, priors_of


class _Size(Frozen):
    """It makes `n_states` the first field."""

    n_states: int | None = static(default=None)


class SwitchingGLM(TermModel, _Size):
    """response[t] ~ family(η[t]), where η is the intercept plus the terms of the hidden state[t], a Markov chain.

    The data are those of a `GLM`. The chain starts afresh with each `trial`, and any neuron may be NaN in any bin. With
    no terms it is a hidden Markov model of a population's activity. The sites `intercept`, `dispersion` and those of
    the terms have a first axis `states`, before any neurons'. States are numbered from the commonest, unless the priors
    tell them apart.

    Attributes:
        n_states: K. None lets `fit` or `sample` choose it, up to 12.
        terms, family, dt, intercept, dispersion: As for `GLM`. A prior or a fixed value may be given state by state. A
            term that is `pooled` has one mean for all the states and neurons.
        transition: (K, K), whose row i is the law of the state after i.
        initial: (K), the law of a trial's first state.

    >>> import neuropyro
    >>> model = SwitchingGLM(2, intercept=np.log([1.0, 8.0]), transition=[[0.9, 0.1], [0.1, 0.9]], initial=[0.5, 0.5])
    >>> neuropyro.fit(model, {"response": [0, 1, 9, np.nan, 8]}, progress=False).latents["state"].argmax(axis=1)
    array([0, 0, 1, 1, 1])
    """

    transition: Field = None
    initial: Field = None

    path_site: ClassVar = "state"
    defaults: ClassVar = TermModel.defaults | {
        "transition": "~ Dirichlet(1.1) by row, with K − 1 more for staying",
        "initial": "~ Dirichlet(2)",
    }
    _own_sites: ClassVar = (*TermModel._own_sites, *CHAIN)

    def __call__(self, response: Any = None, trial: Any = None, **covariates: Any) -> None:
        if self.n_states is None:
            raise ValueError("This needs n_states. Give it, or take the model of a fit, which has chosen it.")
        data = entries.completed(covariates | {"response": response, "trial": trial}, shape_of(self.intercept)[1:])
        model, size = self.resolve(data), self.n_states
        values = {"transition": site("transition", model.transition, (size, size))}
        values["initial"] = site("initial", model.initial, (size,))
        values |= model.regression_sites((size, *np.shape(data["response"])[1:]))
        values["state"] = numpyro.sample("state", model.path(values, data))
        with numpyro.plate_stack("response", np.shape(data["response"])):
            observe("response", model.law(values, data), response)

    def path(self, values: Values, data: Values) -> MarkovPath:
        """The prior of the site `state`, at the sites in `values`."""
        initial, moves = (jnp.asarray(self.value(name, values), float) for name in ("initial", "transition"))
        moves, since = jnp.broadcast_to(moves, (self.size, self.size)), _ages(data)
        return MarkovPath(initial, moves, since == 0, self.real_rows(len(since)))

    def law(self, values: Values, data: Values) -> Response:
        """Of each response given those before it, at the sites and the path in `values`. Its draws are fed back."""
        family: Any = self.observation.of(self.dt) if not self.observation.has_dispersion else None
        if family is None:
            dispersions = jnp.broadcast_to(self.value("dispersion", values), self._rows(data))
            family = FamilyByState(
                jax.vmap(lambda own: self.observation.of(self.dt, own))(dispersions), values["state"]
            )
        echoes = [name for name, term in self.terms.items() if term.reads_response]
        drive = self.predictor(values, data, {"intercept", *self.terms} - set(echoes))
        if not echoes:
            return Response(family, drive)
        loops = tuple(self._loop(name, values, data) for name in echoes)
        return Feedback(family, drive + self.predictor(values, data, echoes), drive, loops, _ages(data))

    def predictor(self, values: Values, data: Values, names: Collection[str] | None = None) -> Array:
        """η, shaped as the response, along the path in `values`. With `names`, the share of those terms alone."""
        state, rows, shape = values["state"], self._rows(data), np.shape(data["response"])
        total, count = jnp.zeros(shape), math.prod(rows[1:])
        if names is None or "intercept" in names:
            total += jnp.broadcast_to(self.value("intercept", values), rows)[state]
        for name, term in self.terms.items():
            if names is None or name in names:
                design = term.bound(name, data, ages(data.get("trial"), len(state)))
                weights = self.value(name, values) * (1.0 if term.mask() is None else term.mask())
                weights = jnp.broadcast_to(weights, (*rows, *design.shape[1:])).reshape(
                    self.size, count, *design.shape[1:]
                )
                by_state = ByCondition(design, jax.nn.one_hot(state, self.size))
                total += by_state.times(weights.swapaxes(0, 1), jnp.arange(count)).reshape(shape)
        return total

    def inferred(self, values: Values, data: Values) -> InferredStates:
        """See `HasHiddenPath`."""
        likelihood = likelihood_of(held := self.fixed_at(values), data)
        return InferredStates(likelihood, point_of(held, priors_of(likelihood), {}), np.shape(data["response"]))

    def pointwise(self, data: Values) -> Callable[[Values], Values]:
        """See `HasPointwise`. A point is a bin, given the bins before it and with the states summed out."""
        is_missing = jnp.isnan(data["response"]).reshape(len(data["response"]), -1).all(axis=1)

        def terms(values: Values) -> Values:
            sites = {name: each["value"] for name, each in Program(self, data).trace(values).items()}
            return {"response": jnp.where(is_missing, jnp.nan, self.inferred(sites, data).log_terms())}

        return terms

    def points(self, data: Values) -> Points:
        """See `HasPoints`."""
        return HiddenBins({"response": ~np.isnan(data["response"])}, offered=False)

    def linear(self, data: Values) -> Predictor:
        """The predictor as kernels see it, with a row for each state and neuron."""
        length, rows = len(data["response"]), self._rows(data)
        parts = [intercept_part(self.intercept, length, rows)]
        for name, prior in self.priors(rows).items():
            design = self.terms[name].bound(name, data, ages(data.get("trial"), length))
            parts.append((InEachState(design, math.prod(rows[1:])) if design.is_own else design, prior))
        return Predictor.of(parts)

    def problem(self, data: Values) -> Problem:
        """See `Regression`. The responses are not yet weighted by the states."""
        response = jnp.reshape(data["response"], (len(data["response"]), -1))
        return Problem(self.linear(data), Responses(response, self.observation(1.0 if self.dt is None else self.dt)))

    @property
    def size(self) -> int:
        """The number of states, or 1 while it is open."""
        return self.n_states or 1

    @property
    def has_size(self) -> bool:
        """See `MayLackSize`."""
        return self.n_states is not None

    @property
    def copies(self) -> tuple[int, ...]:
        return (self.size,)

    def sized(self, size: int) -> Self:
        """This model with so many states, and the default priors of their chain."""
        unset = {name: dist.Dirichlet(own, validate_args=False) for name, own in concentrations(size).items()}
        return self._with(n_states=size, **{name: law for name, law in unset.items() if self.fields()[name] is None})

    def choose_size(self, data: Values, search: Any, sizes: Sequence[int] | None) -> Self:
        """See `ChoosesSize`. With the number given, the search still places the states."""
        return search.components(States(self, data))

    def em_steps(self, program: Program, use_prior: bool) -> Steps | None:
        """See `HasEmSteps`."""
        return SwitchingSteps.of(program, use_prior)

    def draws_around(self, point: Values, data: Values) -> Values:
        """See `HasTerms`."""
        has_scales = all(name in point for prior in self.priors(self._rows(data)).values() for name in prior.scales)
        draws = {name: np.asarray(value)[None] for name, value in point.items()}
        return draws | SwitchingSteps(Program.bind(self, data), has_scales).draws_around(point)

    def suited(self, data: Values) -> SwitchingKernel:
        """See `Suited`."""
        return SwitchingKernel(self, guide_of(self, data))

    def staged(self, data: Values) -> SwitchingKernel:
        """See `Staged`."""
        return SwitchingKernel(self).staged(data)

    def padded_observation(self, data: Values) -> str | None:
        return "response" if entries.by_row(self.terms) else None

    def align(self, draws: Values, data: Values) -> Values:
        """See `Symmetric`."""
        if not is_exchangeable(self, np.shape(data["response"])[1:]):
            return draws
        return views.aligned(draws, self.size, self.site_axes(data), data["response"])

    def path_panels(self, draws: Values, data: Values) -> list[Panel]:
        """See `HasHiddenPath`."""
        return views.state_panels(self, draws, data)

    def doubts(self, params: Values, data: Values) -> list[str]:
        is_simulated = "response" in params
        return [] if is_simulated or "state" not in params else doubts_about_size(self, params, data)

    def validate(self) -> None:
        super().validate()
        if taken := [name for name in ("state", *CHAIN) if name in self.terms]:
            raise ValueError(f"A term cannot be named {taken[0]!r}, which is a site of the Markov chain.")
        if self.n_states is not None:
            check_count("n_states", self.n_states)
        for name, ndim in zip(CHAIN, (2, 1), strict=True):
            if self.n_states is None and self.fields()[name] is not None:
                raise ValueError(f"{name} needs n_states, since its shape depends on the number of states.")
            check_field(name, self.fields()[name], (self.size,) * ndim, constraints.simplex)

    def resolve(self, data: Values) -> Self:
        return super(SwitchingGLM, self if self.n_states is None else self.sized(self.n_states)).resolve(data)

    def dispersion_prior(self, start: Start) -> dist.Distribution | None:
        """The family's, but for normal noise, which a state must not take to zero on a flat stretch."""
        if self.observation.support.is_discrete:
            return super().dispersion_prior(start)
        shape = 1.0 + 10 * np.asarray(start.repeats)  # a dead channel's is held, or it would favour the commonest state
        return dist.InverseGamma(shape, shape * start.gain / 10, validate_args=False)

    def site_axes(self, data: Values) -> dict[str, tuple[str, ...]]:
        pooled = [prior for prior in self.priors(()).values() if prior.pooled]
        shared = {"response", *(name for prior in pooled for name in (*prior.scales, f"{prior.name}_mean"))}
        own = {name: axes if name in shared else ("states", *axes) for name, axes in super().site_axes(data).items()}
        return own | {"state": ("bin",), "initial": ("states",), "transition": ("states", "next_state")}

    @property
    def equations(self) -> tuple[str, ...]:  # type: ignore[override]
        chain = "state[t] ~ Categorical(transition[state[t − 1]]), or Categorical(initial) where a trial begins"
        response, predictor = super().equations
        return chain, response, f"{predictor}, each that of state[t]"

    def _described(self) -> tuple[str, dict[str, str]]:
        title, sites = super()._described()
        if self.dispersion is None and not self.observation.support.is_discrete:
            sites["dispersion"] = describe(None, "~ InverseGamma(1, a tenth of the response's sd)")
        sites |= {name: describe(self.fields()[name], self.defaults[name]) for name in CHAIN}
        return title.replace("(", f"(n_states={self.n_states}, ", 1), sites

    def _rows(self, data: Values) -> tuple[int, ...]:
        return self.size, *np.shape(data["response"])[1:]

    def _loop(self, name: str, values: Values, data: Values) -> Loop:
        """That of a term that reads the response, with a condition for each state and each of its own."""
        term: Any = self.terms[name]
        each = [
            term.loop(own, data) for own in jnp.broadcast_to(self.value(name, values), self._rows(data) + term.shape)
        ]
        condition = values["state"] * len(each[0].filters) + each[0].condition
        return each[0]._replace(filters=jnp.concatenate([loop.filters for loop in each]), condition=condition)


def _ages(data: Values) -> Array:
    since = ages(data.get("trial"), len(data["response"]))
    return jnp.arange(len(data["response"])) if since is None else since
