"""A result's draws set to work on some data: by a spike-train model's rates, or by running any program."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from scipy import special

from ...data.preparation import admit, bind, name_of, prepare, prepare_labelled
from ...inference import Program
from ...inference.em.monte_carlo import needs_sampling
from ...inference.mcmc.sweep import summable_labels
from ...inference.numerics.runtime import Values, compiled, pytree, static, widen
from ...inference.program.kernel import Pytree
from ...inference.program.labels import Label
from ...inference.program.pointwise import pointwise_log_likelihood
from ...inference.program.predictive import forward_trace
from ...inference.program.priors import draw_prior
from ...models import Model
from ...models.core.fields import StructuredPrior, check_count
from ...models.core.hidden_path import HasHiddenPath
from ...models.core.named_terms import HasTerms
from ...models.core.padding import padded
from ...models.glm.base import RateModel
from ...models.glm.observations.base import Family
from ...models.glm.observations.families import Poisson
from ...results.fit import Fit, contents, labels_of
from ...results.posterior import axis_names, observations, source_of, variable_name
from ..seeds import derived_seed
from .fit_draws import draws_about
from .new_rows import completed, require_independent, row_sites

_BATCH_NUMBERS = 5e6
_SCORE_DRAWS, _SCORE_NUMBERS = (400, 4000), 2e8
_SIMULATIONS = 200  # of a train that is fed back, bin after bin
_PATH_NUMBERS, _MOST_PATHS = 2e6, 200  # which limit the draws at which a hidden path is inferred
_FEWEST_FOR_SPREAD, _FEWEST_FOR_MEAN = 4, 16
_REPLICATES = 100  # from which the mean of a law that states none is estimated


def whole(result: Any, function: Any = None) -> tuple[Any, Values, Values]:
    """As `contents`, but a plain function's result has that too: as it is given, or else as it is remembered."""
    model, data, draws = contents(result)
    if isinstance(model, Model):
        if not data:
            raise ValueError(
                "This posterior keeps no copy of its data. For one that does, pass sort a model, such as 'mixture'."
            )
        return model, data, draws
    if not isinstance(result, Fit) and (source := source_of(result)):
        model, data = source
    elif callable(function):  # a saved posterior holds its observed sites beside the arguments
        parameters = inspect.signature(function).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            data = {name: value for name, value in data.items() if name in parameters}
    if model is None and function is None:
        raise ValueError("This result is of a plain function, which a saved result does not keep. Pass it as model=.")
    return model if function is None else function, data, draws


def forecast_of(result: Any, data: Any, function: Any, seed: int, *, of_counts: bool = True) -> "Forecast":
    """For new `data`, or the result's own if that is None.

    A model of unsorted events predicts each unit's counts. If not `of_counts`, it takes such events themselves.
    """
    check_count("seed", seed, 0)
    model, own, draws = whole(result, function)
    if not (data is None or isinstance(data, Mapping)):
        raise TypeError(f"data must be a mapping with keys among {list(own)}, but is a {type(data).__name__}.")
    if isinstance(model, HasTerms):
        return (PathForecast if isinstance(model, HasHiddenPath) else TermForecast)(
            result, model, own, draws, data, seed
        )
    by_rates = isinstance(model, RateModel) and (of_counts or "counts" in own or "counts" in (data or ()))
    return (RateForecast if by_rates else ProgramForecast)(result, model, own, draws, data, seed)


class Forecast(abc.ABC):
    """Data that are matched with a result's own, and what predicts them.

    Attributes:
        draws: (draw, ...) by site: the posterior's, or a `Fit` as one draw.
        is_random: Whether new rows have random inputs of their own, so that one draw gives many predictions.
        size: How many numbers one draw works on.
        dims: The axes of each site.
        blank: The rows in which a covariate is missing.
        dt: The width of a bin, if the observations are spikes. The means of counts are then rates in hertz.
        family: That of the observations, as far as tests of spike counts need it.
    """

    data: Values
    draws: Values
    is_random: bool
    size: int
    dims: Mapping[str, tuple[str | None, ...]]
    blank: list[int]
    seed: int
    dt: float | None = None
    family: type[Family] = Poisson

    def __init__(self, result: Any, model: Any) -> None:
        self.result, self.fitted, self.labels = result, model, labels_of(result)

    @abc.abstractmethod
    def means(self, draws: Values, count: int) -> Iterator[Values]:
        """Batches (draw, ...) by site of each observation's mean, at up to `count` draws."""

    @abc.abstractmethod
    def replicates(self, draws: Values, count: int) -> Values:
        """By site, `count` draws of the observations."""

    @abc.abstractmethod
    def log_terms(self, count: int) -> Iterator[Values]:
        """Batches (draw, ...) of the log likelihood of each point, which is NaN where that is missing."""

    @abc.abstractmethod
    def usable(self, draws: Values) -> Values:
        """Without the sites that belong to the rows that were fitted."""

    @abc.abstractmethod
    def observations(self) -> Values:
        """The value of each observed site, with NaN where it is missing."""

    def spike_counts(self) -> np.ndarray:
        """The one observed site, which must hold counts with some spike among them."""
        found = [1.0 * values for values in self.observations().values()]
        if (
            len(found) > 1
            or not self.family.support.is_discrete
            or any(np.any((values < 0) | (values % 1 > 0)) for values in found)
        ):
            raise TypeError(
                f"This needs a model that observes spike counts alone, which {name_of(self.fitted)} does not."
            )
        if not found or not np.nansum(found[0]):
            raise ValueError("The data need counts with at least one spike, to be scored against.")
        return found[0]

    def spread(self) -> Values:
        """Draws for a band: the posterior's, or those about a `Fit`."""
        is_point = isinstance(self.result, Fit) and _count(self.draws) == 1
        return self.usable(draws_about(self.result, self.fitted)) if is_point else self.draws

    def centres(self, spread: Values, count: int) -> Iterator[Values] | None:
        """As `means`, for the prediction itself. None if that is the mean of those at the `spread`."""
        return None if spread is self.draws else self.means(self.draws, count)

    def log_predictive(self, count: int | None = None) -> Values:
        """By site, log p(point): its probability's mean over `count` draws, or over as many as its size allows."""
        count = int(np.clip(_SCORE_NUMBERS / self.size, *_SCORE_DRAWS)) if count is None else count
        check_count("draws", count)
        means = log_means(self.log_terms(count))
        if all(np.isnan(mean).all() for mean in means.values()):
            raise ValueError("The data hold no observation to be scored against.")
        return means

    def _distinct(self, draws: Values, count: int) -> int:
        return count if self.is_random else min(count, _count(draws))

    def _padded_batches(
        self, function: Callable[..., Values], model: Any, data: Values, draws: Values, count: int
    ) -> Iterator[Values]:
        """As `_batches` with the subject `(model, data)`, which is padded if it can be."""
        model, data, padding = padded(model, data)
        size = self.size * padding.size // padding.length
        return (padding.trimmed(batch, 1) for batch in self._batches(function, (model, data), draws, count, size))

    def _batches(
        self, function: Callable[..., Any], subject: Any, draws: Values, count: int, size: int | None = None
    ) -> Iterator[Any]:
        """`function(key, subject, draw)` at `count` evenly spaced draws, each of which works on `size` numbers."""
        held = {name: rows[0] for name, rows in draws.items() if len(rows) == 1}
        size = int(np.clip(_BATCH_NUMBERS // max(size or self.size, 1), 1, count))
        for first in range(0, count, size):
            numbers = np.arange(first, first + size)
            chosen = {name: rows[numbers % count * len(rows) // count] for name, rows in draws.items() if len(rows) > 1}
            found = _each(function, self.seed, numbers, subject, held, chosen)
            yield jax.tree.map(lambda rows, kept=count - first: np.asarray(rows)[:kept], found)


def log_means(batches: Iterator[Values]) -> Values:
    """By site, the log of the mean over all draws of the exponentials of some batches (draw, ...)."""
    totals, used = dict[str, Any](), 0
    with np.errstate(invalid="ignore"):
        for batch in batches:
            used += _count(batch)
            for name, terms in batch.items():
                totals[name] = np.logaddexp(totals.get(name, -np.inf), special.logsumexp(terms, axis=0))
    return {name: total - np.log(used) for name, total in totals.items()}


def _joined(batches: Iterator[Values]) -> Values:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def _count(draws: Values) -> int:
    return max(map(len, draws.values()), default=1)


@compiled("function")
def _each(function: Callable[..., Any], seed: int, numbers: Any, subject: Any, held: Values, draws: Values) -> Any:
    def one(number: Array, values: Values) -> Any:
        return function(jax.random.fold_in(jax.random.key(seed), number), subject, held | values)

    return jax.vmap(one)(numbers, draws)


class RateForecast(Forecast):
    """Counts that are Poisson given a rate. Their mean is that rate, in hertz."""

    def __init__(self, result: Any, model: RateModel, own: Values, draws: Values, data: Any, seed: int) -> None:
        super().__init__(result, model)
        matched = None if data is None else admit(model, data, self.labels)[0]
        self.model: Any
        self.model, self.data, found = prepare_labelled(model.for_prediction(), model.new_data(own, matched))
        self.counts, self.blank = self.data["counts"], (self.labels if data is None else found).blank
        self.draws, self.is_random, self.size = self.usable(draws), self.model.shared_noise, self.counts.size
        self.dims, self.dt = self.model.axes(self.data), self.model.dt
        self.seed = derived_seed(seed, model, self.data, {name: rows[0] for name, rows in self.draws.items()})

    def means(self, draws: Values, count: int) -> Iterator[Values]:
        return self._padded_batches(_rates, self.model, self.data, draws, self._distinct(draws, count))

    def replicates(self, draws: Values, count: int) -> Values:
        rates, rng = _joined(self.means(draws, count))["counts"], np.random.default_rng(self.seed)
        return {"counts": rng.poisson(np.minimum(self.dt * rates[np.arange(count) * len(rates) // count], 1e15))}

    def log_terms(self, count: int) -> Iterator[Values]:
        return self._padded_batches(_count_terms, self.model, self.data, self.draws, self._distinct(self.draws, count))

    def usable(self, draws: Values) -> Values:
        return widen({name: rows for name, rows in draws.items() if name not in ("common", "label", "gain")})

    def observations(self) -> Values:
        return {"counts": self.counts}


def _rates(key: Array, subject: tuple[RateModel, Values], values: Values) -> Values:
    return {"counts": subject[0].rates(key, values, subject[1])}


def _count_terms(key: Array, subject: tuple[RateModel, Values], values: Values) -> Values:
    return {"counts": subject[0].log_predictive(key, values, subject[1])}


class TermForecast(Forecast):
    """A response of any family, given the ones before it. Those that are missing are simulated, and fed back."""

    def __init__(self, result: Any, model: Any, own: Values, draws: Values, data: Any, seed: int) -> None:
        super().__init__(result, model)
        given = own if data is None else admit(model, data, self.labels)[0]
        if given.get("response") is None and (read := [given[name] for name in model.covariates if name in given]):
            given["response"] = np.full((*np.shape(read[0])[:1], *own["response"].shape[1:]), np.nan)
        self.model: Any
        self.model, self.data, found = prepare_labelled(model, given)
        response, self.blank = self.data["response"], (self.labels if data is None else found).blank
        if response.shape[1:] != own["response"].shape[1:]:
            raise ValueError(
                f"response has shape {response.shape}, but was {own['response'].shape} in the fit. Only its length may "
                "differ."
            )
        self.family, self.dims = self.model.observation, self.model.axes(self.data)
        self.dt = self.model.dt if self.family.support.is_discrete else None
        is_fed_back = any(term.reads_response for term in self.model.terms.values())
        self.is_random = is_fed_back and bool(np.isnan(_known(self.data)).any())
        self.draws, self.size = self.usable(draws), response.size
        self.seed = derived_seed(seed, model, self.data, {name: rows[0] for name, rows in self.draws.items()})

    def means(self, draws: Values, count: int) -> Iterator[Values]:
        function, most = (_simulated_means, _SIMULATIONS) if self.is_random else (_term_means, _count(draws))
        return self._padded_batches(function, self.model, self.data, draws, min(count, most))

    def replicates(self, draws: Values, count: int) -> Values:
        function = _simulated_responses if self.is_random else _term_responses
        found = _joined(self._padded_batches(function, self.model, self.data, draws, count))["response"]
        return {"response": found.astype(int) if self.family.support.is_discrete else found}

    def log_terms(self, count: int, response: np.ndarray | None = None) -> Iterator[Values]:
        """With `response`, of those values in place of the real ones, whose past they keep."""
        data = self.data if response is None else {"past": self.data["response"]} | self.data | {"response": response}
        return self._padded_batches(_term_densities, self.model, data, self.draws, min(count, _count(self.draws)))

    def usable(self, draws: Values) -> Values:
        return widen({name: draws[name] for name in (*self.model.fields(), *self.model.terms) if name in draws})

    def observations(self) -> Values:
        return {"response": self.data["response"]}


def _known(data: Values) -> Any:
    """The responses that history and coupling read."""
    return data["past"] if "past" in data else data["response"]


def _term_means(key: Array, subject: tuple[Any, Values], values: Values) -> Values:
    law = subject[0].law(values, subject[1])
    return {"response": law.family.rate(law.predictor)}


def _term_responses(key: Array, subject: tuple[Any, Values], values: Values) -> Values:
    law = subject[0].law(values, subject[1])
    return {"response": law.family.sample(key, law.predictor)}


def _simulated_means(key: Array, subject: tuple[Any, Values], values: Values) -> Values:
    law, data = subject[0].law(values, subject[1]), subject[1]
    return {"response": law.family.rate(law.completed(key, _known(data))[1])}


def _simulated_responses(key: Array, subject: tuple[Any, Values], values: Values) -> Values:
    law, data, keys = subject[0].law(values, subject[1]), subject[1], jax.random.split(key)
    response, predictor = law.completed(keys[0], known := _known(data))
    return {"response": jnp.where(jnp.isnan(known), response, law.family.sample(keys[1], predictor))}


def _term_densities(key: Array, subject: tuple[Any, Values], values: Values) -> Values:
    response = subject[1]["response"]
    return {"response": jnp.where(jnp.isnan(response), jnp.nan, subject[0].law(values, subject[1]).log_prob(response))}


class PathForecast(TermForecast):
    """With a hidden path, which is inferred from the responses. That is costly, so one inference gives many paths."""

    def __init__(self, result: Any, model: Any, own: Values, draws: Values, data: Any, seed: int) -> None:
        super().__init__(result, model, own, draws, data, seed)
        self.dims = {**self.dims, model.path_site: model.site_axes(self.data)[model.path_site]}

    def means(self, draws: Values, count: int) -> Iterator[Values]:
        return self._on_paths(_simulated_means if self.is_random else _term_means, draws, count)

    def centres(self, spread: Values, count: int) -> Iterator[Values] | None:
        if self.is_random:
            return super().centres(spread, count)
        return self._by_inference(_mean_rates, self.draws, count, _FEWEST_FOR_MEAN)

    def replicates(self, draws: Values, count: int) -> Values:
        found = _joined(self._on_paths(_simulated_responses if self.is_random else _term_responses, draws, count, True))
        return found | ({"response": found["response"].astype(int)} if self.family.support.is_discrete else {})

    def log_terms(self, count: int, response: np.ndarray | None = None) -> Iterator[Values]:
        """By stretch of time. Those of another `response` are by bin, given one path that is drawn for the real one."""
        if response is None:
            return self._by_inference(_summed_densities, self.draws, count, _FEWEST_FOR_MEAN)
        data = {"past": self.data["response"]} | self.data | {"response": response}
        return self._on_paths(_term_densities, self.draws, 1, data=data)

    def log_predictive(self, count: int | None = None) -> Values:
        if np.isnan(self.data["response"]).all():
            raise ValueError("The data hold no observation to be scored against.")
        return super().log_predictive(count)

    def _on_paths(
        self, function: Callable[..., Values], draws: Values, count: int, kept: bool = False, data: Values | None = None
    ) -> Iterator[Values]:
        """Batches of `function` at `count` paths in all, and with them if they are `kept`."""
        model, longer, padding = padded(self.model, data or self.data)
        inferences, left = self._inferences(draws, count, _FEWEST_FOR_SPREAD), count
        for number, values in enumerate(inferences):
            subject = _Paths(model, longer, self._inferred(values), number, function, kept)
            rows = {name: value[None] for name, value in values.items()}
            for batch in self._batches(_on_path, subject, rows, -(-count // len(inferences)), longer["response"].size):
                if left > 0:
                    yield {name: own[:left] for name, own in padding.trimmed(batch, 1).items()}
                left -= _count(batch)

    def _by_inference(self, function: Callable[..., Array], draws: Values, count: int, fewest: int) -> Iterator[Values]:
        for number, values in enumerate(self._inferences(draws, count, fewest)):
            found = function(self.seed + number, self._inferred(values))
            yield {"response": np.asarray(found)[None, : len(self.data["response"])]}

    def _inferences(self, draws: Values, count: int, fewest: int) -> list[Values]:
        count = min(count, _count(draws), int(np.clip(_PATH_NUMBERS / self.size, fewest, _MOST_PATHS)))
        return [{name: rows[place * len(rows) // count] for name, rows in draws.items()} for place in range(count)]

    def _inferred(self, values: Values) -> Any:
        return _inferred(*self._subject, values)

    @functools.cached_property
    def _subject(self) -> tuple[Any, Values]:
        return jax.device_put(padded(self.model, self.data)[:2])


class _Paths(Pytree):
    model: Any
    data: Values
    law: Any  # of the path
    number: Any
    function: Callable[..., Values] = static()
    kept: bool = static()


@compiled()
def _inferred(model: Any, data: Values, values: Values) -> Any:
    return model.inferred(values, data)


def _on_path(key: Array, paths: _Paths, values: Values) -> Values:
    path_key, key = jax.random.split(jax.random.fold_in(key, paths.number))
    path = {paths.model.path_site: paths.law.draw(path_key)}
    return paths.function(key, (paths.model, paths.data), values | path) | (path if paths.kept else {})


@compiled()
def _mean_rates(seed: int, law: Any) -> Array:
    return law.rate()


@compiled()
def _summed_densities(seed: int, law: Any) -> Array:
    return law.log_terms(jax.random.key(seed))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Task:
    program: Program
    observed: tuple[str, ...] = static()  # in the fit. One that the new data leave out is now latent.
    labels: tuple[Label, ...] = static(default=())


class ProgramForecast(Forecast):
    """Any program, run at each draw. Latent sites that belong to single rows are drawn afresh for new data."""

    def __init__(self, result: Any, model: Any, own: Values, draws: Values, data: Any, seed: int) -> None:
        super().__init__(result, model)
        own = {name: value for name, value in (data or {}).items() if np.isscalar(value)} | own  # a file has no sizes
        fitted = bind(*prepare(model, own))
        given = own if data is None else completed(model, fitted, own, admit(model, data, self.labels)[0])
        self.model, self.data, found = prepare_labelled(model, given)
        self.program, self.blank = bind(self.model, self.data), (self.labels if data is None else found).blank
        self.observed = fitted.names("observed")
        self.fresh = () if data is None else row_sites(model, fitted, own, self.program, self.data)

        # Weights are taken whole, since a fit's means of their parts would not compose to their mean.
        fields = model.fields() if isinstance(model, Model) else {}
        priors = {name: field for name, field in fields.items() if isinstance(field, StructuredPrior)}
        self.composed = tuple(name for name in priors if name in fitted.names("deterministic"))
        parts = [site for name in self.composed for site in priors[name].hidden_sites(name)]
        self.needed = tuple(name for name in fitted.names("latent") if name not in parts)

        is_sampled = isinstance(result, Fit) and not isinstance(model, Model) and needs_sampling(fitted)
        self.draws = self.usable(draws_about(result, model) if is_sampled else draws)
        self.unknown = tuple(name for name in self.needed if name not in self.draws)
        if strange := [name for name in self.unknown if name not in self.fresh and not isinstance(result, Fit)]:
            raise ValueError(f"The posterior holds no draws of {strange[0]!r}, so it cannot predict from this model.")
        self.is_random, self.dims = bool(self.unknown), axis_names(self.model, self.data, self.program)
        self.size = sum(int(np.prod(site.shape)) for site in self.program.sites)
        first = {name: rows[0] for name, rows in self.draws.items()}
        self.seed = derived_seed(seed, self.program.function, self.program.data, first)

    def means(self, draws: Values, count: int) -> Iterator[Values]:
        return (means for means, _ in self._outcomes(draws, self._distinct(draws, count)))

    def replicates(self, draws: Values, count: int) -> Values:
        found = _joined(sites for _, sites in self._outcomes(draws, count))
        return {name: rows for name, rows in found.items() if name not in self.composed}

    def _outcomes(self, draws: Values, count: int) -> Iterator[tuple[Values, Values]]:
        if not self.observed:
            raise ValueError(
                "This model has no observed site, so there is nothing to predict. A factor cannot be drawn."
            )
        return self._batches(_outcomes, _Task(self.program, self.observed), draws, count)

    def log_terms(self, count: int) -> Iterator[Values]:
        labels = summable_labels(self.program, tuple(n for n in self.unknown if self.program.site(n).discrete))
        drawn = [name for name in self.unknown if name not in [label.name for label in labels]]
        require_independent(self.program, drawn)
        count = count if drawn else min(count, _count(self.draws))
        return self._batches(_terms, _Task(self.program, self.observed, labels), self.draws, count)

    def usable(self, draws: Values) -> Values:
        found: Values = {
            name: draws.get(name, draws.get(variable_name(name))) for name in (*self.needed, *self.composed)
        }
        found = {name: rows for name, rows in found.items() if rows is not None and name not in self.fresh}
        # A fit holds the probabilities of a label, and no value.
        return widen(
            {n: rows for n, rows in found.items() if rows.dtype.kind != "f" or not self.program.site(n).discrete}
        )

    def observations(self) -> Values:
        return observations(self.program)


def _outcomes(key: Array, task: _Task, values: Values) -> tuple[Values, Values]:
    trace_key, mean_key = jax.random.split(key)
    trace, means = forward_trace(trace_key, task.program, values), {}
    for name in task.observed:
        try:
            mean = trace[name]["value"] if task.program.site(name).joint else trace[name]["fn"].mean
        except NotImplementedError:
            mean = trace[name]["fn"].sample(mean_key, (_REPLICATES,)).mean(axis=0)
        means[name] = jnp.broadcast_to(mean, jnp.shape(trace[name]["value"]))
    return means, {name: trace[name]["value"] for name in (*task.observed, *task.program.names("deterministic"))}


def _terms(key: Array, task: _Task, values: Values) -> Values:
    program = task.program
    with handlers.substitute(data={name: values[name] for name in program.names("deterministic") if name in values}):
        terms = pointwise_log_likelihood(program, draw_prior(key, program, values), task.labels)
    is_observed = bool(task.observed)  # or else the likelihood is written as factors
    return {name: term for name, term in terms.items() if not (is_observed and name in program.names("factor"))}
