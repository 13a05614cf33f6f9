"""What every model of named terms shares: its fields, their defaults, its predictor, and the names of its axes."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from ...inference.mcmc.held_out import Points
from ...inference.numerics.runtime import Values, is_traced, static
from ..core import statistics as curves
from ..core.fields import (
    Field,
    StructuredPrior,
    check_choice,
    check_field,
    describe,
    is_prior,
    require_values,
    shape_of,
    site,
)
from ..core.padding import Paddable
from ..priors.population import TermPrior, term_prior
from .checks import check_dt
from .held_out import tied_bins
from .kernels.predictor import Predictor, intercept_part
from .observations.base import Family, Response, Start
from .observations.families import FAMILIES
from .observations.feedback import Feedback
from .terms import entries
from .terms.base import Term, Terms
from .terms.designs import ages
from .terms.past import PastResponse


class TermModel(Paddable):
    """Responses of a `family`, whose predictor holds an intercept and named `terms`. `GLM` describes the fields."""

    terms: Mapping[str, Term] = dataclasses.field(default_factory=dict)
    family: str = static(default="poisson")
    dt: float | None = None
    intercept: Field = None
    dispersion: Field = None

    _nested: ClassVar = ("terms",)
    defaults: ClassVar = {"intercept": "~ Normal about the mean response, wider for covariates that are not centred"}
    _own_sites: ClassVar[tuple[str, ...]] = ("intercept", "dispersion")
    """The fields that `with_priors` and `fixed_at` can name, beside the terms."""

    def regression_sites(self, neurons: tuple[int, ...]) -> Values:
        """Run the sites of the intercept, the terms and any dispersion, inside a program, once it is resolved."""
        values = {"intercept": site("intercept", self.intercept, neurons)}
        values |= {name: prior.sample() for name, prior in self.priors(neurons).items()}
        if self.observation.has_dispersion:
            values["dispersion"] = site("dispersion", self.dispersion, neurons)
        return values

    def law_at(self, values: Values, data: Values, offset: Any = 0.0) -> Response:
        """Of each response given those before it, with `offset` added to the predictor. Its draws are fed back."""
        family = self.observation.of(self.dt, self.value("dispersion", values))
        echoes = {name: term for name, term in self.terms.items() if isinstance(term, PastResponse)}
        drive = offset + self.predictor(values, data, {"intercept", *self.terms} - set(echoes))
        if not echoes:
            return family.law(drive)
        loops = tuple(term.loop(self.value(name, values), data) for name, term in echoes.items())
        since = ages(data.get("trial"), len(drive))
        since = jnp.arange(len(drive)) if since is None else since
        return Feedback(family, drive + self.predictor(values, data, echoes), drive, loops, since)

    def predictor(self, values: Values, data: Values, names: Collection[str] | None = None) -> Array:
        """η, shaped as the response, at the sites in `values`. With `names`, the share of those terms alone."""
        length, *neurons = shape = np.shape(data["response"])
        everyone, since = jnp.arange(np.prod(neurons, dtype=int)), ages(data.get("trial"), length)
        total = jnp.zeros(shape) + (self.value("intercept", values) if names is None or "intercept" in names else 0.0)
        for name, term in self.terms.items():
            if names is None or name in names:
                design = term.bound(name, data, since)
                weights = self.value(name, values) * (1.0 if term.mask() is None else term.mask())
                weights = jnp.broadcast_to(weights, (len(everyone), *design.shape[1:]))
                total += design.times(weights, everyone).reshape(shape)
        return total

    def with_priors(self, **priors: Any) -> Self:
        """This model with other priors on some terms, by name, or on a field such as `intercept`."""
        own = {name: priors.pop(name) for name in self._own_sites if name in priors}
        self._require_terms("with_priors", priors)
        terms = {name: dataclasses.replace(self.terms[name], prior=prior, shape=None) for name, prior in priors.items()}
        return dataclasses.replace(self, terms={**self.terms, **terms}, **own)

    def without(self, *names: str) -> Self:
        """This model without some terms. It still takes the same data, and ignores what it no longer reads."""
        self._require_terms("without", names)
        return dataclasses.replace(self, terms={name: term for name, term in self.terms.items() if name not in names})

    @property
    def observation(self) -> type[Family]:
        """The class of the family."""
        return FAMILIES[self.family]

    @property
    def copies(self) -> tuple[int, ...]:
        """The lengths of the axes that the intercept, the terms and the dispersion have before the neurons'."""
        return ()

    def dispersion_prior(self, start: Start) -> dist.Distribution | None:
        """The default."""
        return self.observation.dispersion_prior(start)

    def value(self, name: str, values: Values) -> Any:
        """A site's value, or the numbers at which it is fixed."""
        field = self.terms[name].prior if name in self.terms else self.fields()[name]
        return values[name] if isinstance(field, dist.Distribution | StructuredPrior) else field

    def priors(self, neurons: tuple[int, ...]) -> dict[str, TermPrior]:
        """Each term's prior over the `neurons`, () or (M,), once the model is resolved."""
        return {
            name: term_prior(name, term.prior, term.shape or (), neurons, pooled=term.pooled, mask=term.mask())
            for name, term in self.terms.items()
        }

    def linear(self, data: Values) -> Predictor:
        """The predictor as kernels see it."""
        length, neurons = len(data["response"]), np.shape(data["response"])[1:]
        since, priors = ages(data.get("trial"), length), self.priors(neurons)
        terms = [(term.bound(name, data, since), priors[name]) for name, term in self.terms.items()]
        return Predictor.of([intercept_part(self.intercept, length, neurons), *terms])

    def guess(self, data: Values) -> Values:
        """See `Regression`."""
        start = self.observation.start(data["response"], self.dt)
        return {"intercept": start.intercept} | ({} if start.dispersion is None else {"dispersion": start.dispersion})

    def validate(self) -> None:
        check_choice("family", self.family, FAMILIES)
        if self.dt is not None:
            check_dt(self.dt)
        if self.dispersion is not None and not self.observation.has_dispersion:
            raise ValueError(f"family={self.family!r} has no dispersion.")
        most, is_fixed = self.observation.most_dispersion, not (self.dispersion is None or is_prior(self.dispersion))
        if is_fixed and not is_traced(self.dispersion) and np.any(np.asarray(self.dispersion) > most):
            raise ValueError(f"dispersion must be at most {most:g} for family={self.family!r}.")
        object.__setattr__(self, "terms", entries.checked_terms(self.terms))

    def check(self, data: Values) -> Values:
        checked = entries.checked(self.terms, self.observation, data, shape_of(self.intercept)[len(self.copies) :])
        for name, domain in (("intercept", constraints.real), ("dispersion", constraints.positive)):
            check_field(name, self.fields()[name], self.copies + checked["response"].shape[1:], domain)
        return checked

    def resolve(self, data: Values) -> Self:
        unset = [name for name, term in self.terms.items() if term.shape is None or term.prior is None]
        if not unset and self.intercept is not None and (self.dispersion is not None or not self._uses("dispersion")):
            return self
        require_values(data, self.dt)
        response, terms, offsets = np.asarray(data["response"], float), dict(self.terms), [1.0]
        start = self.observation.start(response, self.dt)
        for name in unset:
            term = terms[name]
            if term.reads_response and self.family == "normal" and term.fields()["centre"] is None:
                term = term._with(centre=start.intercept)
            gain = np.array(np.broadcast_to(start.gain, self.copies + response.shape[1:]))
            terms[name], offset = term.resolve(name, data | {"response": response}, gain)
            offsets.append(offset)
        width = (1.0 if np.isnan(response).all() else 5.0) * start.gain * np.linalg.norm(offsets)
        return self._with(
            terms=Terms(terms),
            intercept=dist.Normal(start.intercept, width) if self.intercept is None else self.intercept,
            dispersion=self.dispersion_prior(start) if self.dispersion is None else self.dispersion,
        )

    def fixed_at(self, params: Values) -> Self:
        held = {
            name: term._with(prior=params[name], pooled=False) for name, term in self.terms.items() if name in params
        }
        own = {name: params[name] for name in self._own_sites if name in params}
        return self._with(terms=Terms({**self.terms, **held}), **own)

    def watched(self, sites: tuple[str, ...]) -> tuple[str, ...]:
        for name, term in self.terms.items():
            for own in (name, f"{name}_mean")[: 1 + term.pooled] if isinstance(term.prior, StructuredPrior) else ():
                sites = (own, *(site for site in sites if site not in term.prior.hidden_sites(own)))
        return sites

    @property
    def covariates(self) -> Mapping[str, str]:  # type: ignore[override]
        return dict.fromkeys(entries.read_by(self.terms), "response")

    @property
    def categories(self) -> dict[str, tuple[Any, ...] | None]:
        """See `HasTerms`."""
        return entries.categories(self.terms)

    def with_categories(self, levels: Mapping[str, tuple[Any, ...]]) -> Self:
        """See `HasTerms`."""
        return self._with(terms=entries.with_categories(self.terms, levels))

    def axes(self, data: Values) -> dict[str, tuple[str, ...]]:
        return entries.axes(self.terms, data)

    def site_axes(self, data: Values) -> dict[str, tuple[str, ...]]:
        """See `HasTerms`."""
        return entries.site_axes(self.terms, data)

    def coordinates(self, data: Values) -> dict[str, list[Any]]:
        """See `HasTerms`."""
        return entries.coordinates(self.terms)

    def points(self, data: Values) -> Points | None:
        """See `HasPoints`."""
        return tied_bins(self.terms, self.dt, data)

    def ran_away(self, response: np.ndarray) -> np.ndarray:
        """See `HasTerms`."""
        held = [term.saturated(response) for term in self.terms.values() if isinstance(term, PastResponse)]
        return (self.observation(float(self.dt or 1)).ran_away(response) | np.any(held, axis=0)) & bool(held)

    def statistics(self, sites: Values, data: Values) -> list[curves.Statistic]:
        if not self.observation.support.is_discrete:
            return []
        simulated, real = sites["response"], data["response"]
        return [*curves.of_counts(simulated, real, self.dt and float(self.dt)), curves.shares(simulated, real)]

    def _require_terms(self, method: str, names: Collection[str]) -> None:
        if unknown := [name for name in names if name not in self.terms]:
            raise ValueError(f"{method} names {unknown[0]!r}, but the terms are: {', '.join(self.terms) or 'none'}.")

    def _uses(self, field: str) -> bool:
        return field != "dispersion" or self.observation.has_dispersion

    @property
    def equations(self) -> tuple[str, ...]:  # type: ignore[override]
        return f"response ~ {self.observation.equation}", f"η = {' + '.join(['intercept', *self.terms])}"

    def _described(self) -> tuple[str, dict[str, str]]:
        sites = {name: f"is {term!r}" for name, term in self.terms.items()}
        sites["intercept"] = describe(self.intercept, self.defaults["intercept"])
        if self._uses("dispersion"):
            sites["dispersion"] = describe(self.dispersion, self.observation.default_dispersion)
        return (
            f"{type(self).__name__}(family={self.family!r}{'' if self.dt is None else f', dt={float(self.dt):g}'})",
            sites,
        )
