"""Smooth inputs that a population shares: the Poisson linear dynamical system, for any family and terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ....inference import Program, Steps
from ....inference.mcmc.capabilities import Statistics
from ....inference.numerics.runtime import Values, require_memory, static
from ...core.fields import Field, StructuredPrior, check_count, check_field, describe, is_prior, observe, shape_of, site
from ...core.frozen import Frozen
from ...core.padding import padded
from ...core.panels import Panel
from ...glm.kernels.evidence import Problem
from ...glm.kernels.newton import Responses
from ...glm.observations.base import Response
from ...glm.term_model import TermModel
from ...glm.terms import entries
from ...glm.terms.designs import ages
from ...priors.base import WeightPrior
from ..held_out import HiddenBins
from . import em, errors, steps, views
from .alignment import aligned
from .priors import Relevance
from .problem import SCALE, LatentProblem, latent_problem_of
from .sampling import LatentKernel
from .variational import LatentPath

_MOST_CHOSEN = 32  # latents
_MOST_KEPT = 20_000  # numbers in a path, above which its draws may be thinned


class _Size(Frozen):
    n_latents: int | None = static(default=None)


class LatentDynamics(TermModel, _Size):
    """A `GLM` of M neurons, whose predictors also get loading · latent[t] from D inputs that drift in time.

    Each latent has variance 1, and a correlation of exp(−lag / timescale) between two times in one trial. The data are
    those of a `GLM`, with `response` (T, M). The sites are `latent` (T, D), `loading` (M, D) and `timescale` (D). The
    slowest latent comes first, and each has the sign under which its loadings sum to more than zero.

    Attributes:
        n_latents: D. None chooses it by the evidence, up to 32.
        terms, family, dt, intercept, dispersion: As for `GLM`. There may be no terms.
        loading: The change in a neuron's predictor for each sd of a latent. By default each latent's loadings are
            normal with an sd that it learns, the site `loading_scale`.
        timescale: In seconds, or in rows if there is no `dt`.

    An iteration of `fit`, or a sweep of `sample`, costs O(T M D² + T D³).
    """

    loading: Field | StructuredPrior = None
    timescale: Field = None

    path_site: ClassVar = "latent"
    defaults: ClassVar = TermModel.defaults | {
        "loading": "~ Normal(0, scale), with each latent's scale ~ LogNormal(-1.5, 1)",
        "timescale": "~ LogNormal about ten bins, two e-folds wide",
    }
    _own_sites: ClassVar = (*TermModel._own_sites, "loading", "timescale")

    def __call__(self, response: Any = None, trial: Any = None, **covariates: Any) -> None:
        data = entries.completed(covariates | {"response": response, "trial": trial}, self._neurons)
        model, shape = self.resolve(data), (np.shape(data["response"])[1], self.size)
        values = model.regression_sites(shape[:1])
        values["loading"] = site("loading", model.loading, shape)
        path = model.latent_problem(data).path(site("timescale", model.timescale, shape[1:]))
        values["latent"] = numpyro.sample("latent", path, infer={"hidden": True})
        with numpyro.plate_stack("response", np.shape(data["response"])):
            observe("response", model.law(values, data), response)

    def law(self, values: Values, data: Values) -> Response:
        """Of each response given those before it, at the sites in `values`, which include `latent`."""
        loading = jnp.broadcast_to(self.value("loading", values), (np.shape(data["response"])[1], self.size))
        return self.law_at(values, data, values["latent"] @ loading.T)

    @property
    def size(self) -> int:
        """The number of latents, once it is known."""
        if self.n_latents is None:
            raise ValueError("This needs the number of latents. Give n_latents, or use the model of a fit.")
        return self.n_latents

    @property
    def has_size(self) -> bool:
        """See `MayLackSize`."""
        return self.n_latents is not None

    def problem(self, data: Values) -> Problem:
        """See `HasLatents`."""
        family = self.observation(1.0 if self.dt is None else self.dt)
        return Problem(self.linear(data), Responses(data["response"], family), self.dispersion)

    def latent_problem(self, data: Values) -> LatentProblem:
        """See `HasLatents`."""
        length = len(data["response"])
        since, counted = ages(data.get("trial"), length), jnp.broadcast_to(self.real_rows(length), length)
        starts, dt = (
            ((jnp.arange(length) if since is None else since) == 0) | ~counted,
            1.0 if self.dt is None else self.dt,
        )
        return LatentProblem(self.problem(data), self.loading, self.timescale, dt, starts, counted, self.size, "latent")

    def inferred(self, values: Values, data: Values) -> LatentPath:
        """See `HasHiddenPath`."""
        problem = self.latent_problem(data)
        own, drive = problem.read(values), self.predictor(values, data)
        return LatentPath.of(problem.responses(values), problem.path(own["timescale"]), drive, own["loading"])

    def em_steps(self, program: Program, use_prior: bool) -> Steps | None:
        """See `HasEmSteps`."""
        return steps.LatentSteps.of(program, use_prior)

    def choose_size(self, data: Values, search: Any, sizes: Sequence[int] | None) -> Self | None:
        """See `ChoosesSize`."""
        if self.has_size:
            return None
        first, count = self._with(n_latents=1), data["response"].shape[1]
        if not ((outline := steps.outline(first, data)).can_fit and outline.is_normal):
            raise ValueError("n_latents=None needs a normal prior on loading, such as its default. Give n_latents.")
        if sizes:  # maximum likelihood has no Occam factor of its own, so it gets that of BIC
            cost = (not search.use_prior) * count * np.log(em.observed_bins(latent_problem_of(first, data))) / 2
            return max((self._with(n_latents=size) for size in sizes), key=lambda m: search(m)[0] - cost * m.size)
        flat = self.guess(data)
        fit = em.LatentFit(latent_problem_of(first, data), flat | {"loading": np.zeros((count, 1))}, flat, True)
        fit.choose_size(int(np.clip(count - 1, 1, _MOST_CHOSEN)))
        search(model := self._with(n_latents=fit.problem.size), fit.sites())
        return model

    def draws_around(self, point: Values, data: Values) -> Values:
        """See `HasTerms`."""
        return errors.draws_around(latent_problem_of(self, data), point)

    def staged(self, data: Values) -> LatentKernel:
        """See `Staged`."""
        return LatentKernel(self).staged(data)

    @property
    def starts_at_mode(self) -> bool:
        """See `StartsAtMode`."""
        return True

    def align(self, draws: Values, data: Values) -> Values:
        """See `Symmetric`."""
        return aligned(draws, self.loading, self.timescale, "latent")

    def averaged(self, data: Values) -> Statistics | None:
        """For long recordings, what judges the mixing whatever the latents' order: their sum in each neuron."""
        problem = self.latent_problem(data)

        def statistics(key: Any, values: Values) -> Values:
            own = problem.read(values)
            found = {"shared_input": values["latent"] @ own["loading"].T}
            found |= {"sorted_timescale": jnp.sort(own["timescale"])} if "timescale" in values else {}
            return found | {f"{name}_square": value**2 for name, value in found.items()}

        return statistics if len(data["response"]) * self.size > _MOST_KEPT else None

    def watched(self, sites: tuple[str, ...]) -> tuple[str, ...]:
        parts = self.loading.hidden_sites("loading") if isinstance(self.loading, WeightPrior) else ()
        return (
            *["loading"] * bool(parts),
            *(name for name in super().watched(sites) if name not in ("latent", *parts)),
        )

    def doubts(self, params: Values, data: Values) -> list[str]:
        if "loading" not in params or np.isnan(data["response"]).all() or "response" in params:
            return []
        own = {name: params[name] for name in ("loading", "timescale", "dispersion") if name in params}
        count = em.supported(latent_problem_of(*padded(self, data)[:2]), self.guess(data) | own, 1.0).sum()
        if count == self.size:
            return []
        advice = "Use fewer, or n_latents=None." if count else "These neurons show no shared input, so try a GLM."
        return [
            f"The data support only {count} of the {self.size} latents, and the rest are as weak as noise. {advice}"
        ]

    def path_panels(self, draws: Values, data: Values) -> list[Panel]:
        """See `HasHiddenPath`."""
        shapes = {"loading": (data["response"].shape[1], self.size), "timescale": (self.size,)}
        loading, timescale = (
            draws[n] if n in draws else np.broadcast_to(self.fields()[n], shapes[n])[None] for n in shapes
        )
        return views.panels(draws, loading, timescale, self.dt and float(self.dt))

    def points(self, data: Values) -> HiddenBins:
        return HiddenBins({"response": ~np.isnan(data["response"])}, offered=False)

    def padded_observation(self, data: Values) -> str | None:
        return "response" if entries.by_row(self.terms) else None

    def site_axes(self, data: Values) -> dict[str, tuple[str, ...]]:
        own: Values = dict.fromkeys(("latent", "latent_sd"), ("bin", "factor")) | {"loading": ("neuron", "factor")}
        own |= dict.fromkeys(("timescale", SCALE, "sorted_timescale", "sorted_timescale_square"), ("factor",))
        return super().site_axes(data) | own | dict.fromkeys(("shared_input", "shared_input_square"), ("bin", "neuron"))

    def validate(self) -> None:
        super().validate()
        if taken := [name for name in self.terms if name.split("_")[0] in ("latent", "loading", "timescale")]:
            raise ValueError(
                f"A term cannot be named {taken[0]!r}, like a site of the latents. Rename it, and use of=."
            )
        if self.n_latents is not None:
            check_count("n_latents", self.n_latents)
        for name in ("loading", "timescale") * (self.n_latents is None):  # a field may show the number
            if (shape := self._shape_of(name)) and (shape[-1] > 1 or not is_prior(self.fields()[name])):
                object.__setattr__(self, "n_latents", shape[-1])

    def check(self, data: Values) -> Values:
        checked = super().check(data if data.get("response") is not None else entries.completed(data, self._neurons))
        if (response := checked["response"]).ndim != 2:
            raise ValueError(
                f"response must have shape (bins, neurons), since the latents are what neurons share, but has "
                f"{response.shape}. For one neuron, pass response[:, None]."
            )
        (length, count), size = response.shape, self.n_latents or 1
        check_field("timescale", self.timescale, (size,), constraints.nonnegative)
        if isinstance(self.loading, WeightPrior):
            self.loading.check("loading", (count, size))
        elif not isinstance(self.loading, StructuredPrior):
            check_field("loading", self.loading, (count, size), constraints.real)
        what = f"{size} latents of {count:,} neurons in {length:,} bins"
        require_memory(80 * length * (size**2 + count), what, "Use fewer latents, or wider bins.")
        return checked

    def resolve(self, data: Values) -> Self:
        model, loading = super().resolve(data), self.loading
        if loading is None or (isinstance(loading, WeightPrior) and loading.has_defaults):
            gain = self.observation.start(np.asarray(data["response"], float), self.dt).gain[:, None]
            loading = (
                Relevance().resolve(gain) if loading is None else loading.resolve((len(gain), self.size), gain.mean())
            )
        if self.timescale is None:
            return model._with(loading=loading, timescale=dist.LogNormal(np.log(10 * (self.dt or 1.0)), 2.0))
        return model._with(loading=loading)

    @property
    def _neurons(self) -> tuple[int, ...]:
        """As far as the fields tell."""
        return shape_of(self.intercept) or self._shape_of("loading")[:-1]

    def _shape_of(self, name: str) -> tuple[int, ...]:
        return () if isinstance(field := self.fields()[name], StructuredPrior) else shape_of(field)

    @property
    def equations(self) -> tuple[str, ...]:  # type: ignore[override]
        law, predictor = super().equations
        return (
            law,
            f"{predictor} + loading · latent[t]",
            "latent[t] ~ Normal(a · latent[t − 1], 1 − a²), a = exp(−dt / timescale)",
        )

    def _described(self) -> tuple[str, dict[str, str]]:
        title, sites = super()._described()
        own = {name: describe(self.fields()[name], self.defaults[name]) for name in ("loading", "timescale")}
        return title.replace("(", f"(n_latents={self.n_latents}, ", 1), sites | own
