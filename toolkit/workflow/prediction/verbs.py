"""What a result says of new input, and how well."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import special

from ...data.covariates import blanked
from ...data.preparation import bind, prepare
from ...inference import Program
from ...inference.numerics.runtime import Values, compiled, float64, require_memory, widen
from ...inference.program.predictive import draw_sites
from ...models.core.fields import check_count, check_number
from ...results.containers import add_group, to_groups
from ...results.fit import labels_of
from ...results.posterior import axis_names, dataset, named, observations, unwrap_posterior, variable_name
from ..runaways import warn_of_runaways
from ..seeds import derived_seed
from .forecasts import Forecast, forecast_of, whole

_Function = Callable[..., Any] | None

_BAND_DRAWS, _BAND_NUMBERS = (200, 2000), 1e7  # a band is read from more draws where that is cheap
_USUAL_DRAWS, _REPLICATE_NUMBERS = 200, 5e7
_RATES = ("rate", "rate_lower", "rate_upper")


@float64()
def predict(
    result: Any,
    data: Mapping[str, Any] | None = None,
    *,
    model: _Function = None,
    draws: int | None = None,
    probability: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """The predictive mean with its band, and draws of the observations, on new input of any length.

    A latent site with a value for each row, such as a common input or a trial's gain, is drawn afresh. Each bin is
    forecast from the responses before it. Where a `GLM` with history or coupling is not given those, it simulates
    them, so the band then shows their randomness too. From a `Fit` the mean is that at the estimate. The band and draws
    allow for its error, by Laplace's approximation or, where `fit` itself needed MCMC, by a short run.

    The hidden path of a `SwitchingGLM` or `LatentDynamics` is inferred from all the responses that `data` holds, so NaN
    marks those to predict. Its draws are returned too.

    Args:
        result: A posterior or a `Fit`, of any model or NumPyro function.
        data: The covariates. Observations may be left out. By default, the data that were fitted.
        model: The plain function of a result that was loaded from a file.
        draws: How many draws of the observations to return. By default 200, or as many as take 400 MB.
        probability: That of the central band.
        seed: With the inputs, it fixes the random draws.

    Returns:
        The `mean` of the observed site with its `lower` and `upper`; and the draws of that site and of each
        deterministic one under their own names, with a first axis `sample`. For counts in bins of `dt` the mean is
        named `rate`, and is in hertz. Bernoulli bins have their probability, and also `rate`, `rate_lower` and
        `rate_upper`. With several observed sites, the first three are `<site>_mean` and so on. `plot` draws it.
    """
    tail = (1 - check_number("probability", probability, 0, 1)) / 2
    forecast = forecast_of(result, data, model, seed)
    draws = int(np.clip(_REPLICATE_NUMBERS // forecast.size, 1, _USUAL_DRAWS)) if draws is None else draws
    check_count("draws", draws)
    require_memory(24.0 * draws * forecast.size, f"{draws:,} draws of {forecast.size:,} numbers", "Pass fewer draws.")
    count, spread = max(draws, int(np.clip(_BAND_NUMBERS / forecast.size, *_BAND_DRAWS))), forecast.spread()
    summaries, replicates = _banded(forecast.means(spread, count), count, tail), forecast.replicates(spread, draws)
    centres = summaries if (own := forecast.centres(spread, count)) is None else _banded(own, count, 0.0)

    names = ("rate" if forecast.dt and forecast.family.is_count else "mean", "lower", "upper")
    arrays, dims = {}, {}
    for site, (_, *band) in summaries.items():
        prefix = f"{site}_" if len(summaries) > 1 or set(names) & set(replicates) else ""
        found = dict(zip(names, (centres[site][0], *band), strict=True))
        if forecast.dt and "mean" in found:
            found |= {rate: found[name] / forecast.dt for rate, name in zip(_RATES, names, strict=True)}
        for name, summary in found.items():
            arrays[prefix + name], dims[prefix + name] = (
                blanked(summary, forecast.blank),
                _axes(forecast, site, summary),
            )
    for site, values in replicates.items():
        if forecast.is_random and site in summaries:
            warn_of_runaways(forecast.fitted, values)
        arrays[site] = blanked(values, forecast.blank, axis=1) if site in summaries else values
        dims[site] = ("sample", *_axes(forecast, site, values[0]))
    attrs = {"predicted": ", ".join(summaries), "probability": probability, "dt": float(forecast.dt or 0)}
    return named(dataset(arrays, dims), forecast.labels).assign_attrs(attrs)


def _banded(batches: Iterator[Values], most: int, tail: float) -> dict[str, tuple[np.ndarray, ...]]:
    """By site, the mean of up to `most` draws and their quantiles at `tail` from each end. Only the ends are held."""
    wanted, used = int(tail * (most - 1)) + 2, 0
    totals, kept = dict[str, Any](), dict[str, list[np.ndarray]]()
    for batch in batches:
        used += len(next(iter(batch.values())))
        for site, values in batch.items():
            totals[site], kept[site] = totals.get(site, 0) + values.sum(axis=0), [*kept.get(site, []), values]
            if sum(map(len, kept[site])) > 4 * wanted:
                kept[site] = [np.sort(np.concatenate(kept[site]), axis=0)[np.r_[:wanted, -wanted:0]]]
    place, share = divmod(tail * (used - 1), 1)
    first, second = int(place), min(int(place) + 1, used - 1)
    ordered = {site: np.sort(np.concatenate(parts), axis=0) for site, parts in kept.items()}
    return {
        site: (totals[site] / used, *((1 - share) * end[first] + share * end[second] for end in (rows, rows[::-1])))
        for site, rows in ordered.items()
    }


def _axes(forecast: Forecast, site: str, value: Any) -> tuple[str, ...]:
    declared = dict(enumerate(forecast.dims.get(site, ())))
    return tuple(declared.get(axis) or f"{site}_dim_{axis}" for axis in range(np.ndim(value)))


@float64()
def score(
    result: Any, data: Mapping[str, Any], *, model: _Function = None, draws: int | None = None, seed: int = 0
) -> float:
    """The log predictive density of the observations in `data`, in nats and with every constant. NaN is skipped.

    It is Σ log p(point | the data that were fitted): each point's likelihood is averaged over a posterior's draws, or
    taken at a `Fit`'s estimate. A latent site with a value for each row is summed out, exactly if it is a label, and
    otherwise by draws. Counts that share a common input or a gain are one point. A hidden path is summed out.

    Args:
        result: A posterior or a `Fit`, of any model or NumPyro function.
        data: Held-out covariates and observations, of any length.
        model: The plain function of a result that was loaded from a file.
        draws: The most to average over. By default 4,000, or down to 400 for large data.
        seed: With the inputs, it fixes any random draws.

    Returns:
        The sum over the points, in nats. With history or coupling, each is given the responses before it.
    """
    return _score(forecast_of(result, data, model, seed, of_counts=False), draws)


def _score(forecast: Forecast, draws: int | None) -> float:
    return float(sum(map(np.nansum, forecast.log_predictive(draws).values())))


@float64()
def bits_per_spike(
    result: Any, data: Mapping[str, Any], *, model: _Function = None, draws: int | None = None, seed: int = 0
) -> float:
    """How much the `score` of held-out counts exceeds that of a constant rate, in bits for each spike.

    The constant is each neuron's mean in these very counts, so a model that knows nothing scores a little below zero.
    It is Poisson for every family of counts, so that they can be compared, and Bernoulli for that family.

    Args:
        result: A posterior or a `Fit`. A plain function must observe one site of counts, (bins) or (bins, neurons).
        data, model, draws, seed: As for `score`.

    Returns:
        The gain of all neurons together, over all their spikes.
    """
    forecast = forecast_of(result, data, model, seed)
    counts = forecast.spike_counts()
    seen, counts = ~np.isnan(counts), np.nan_to_num(counts)
    pooled = None if "trial" in forecast.dims.get("counts", ()) else 0
    constant = counts.sum(axis=pooled) / np.maximum(seen.sum(axis=pooled), 1)
    rest = (
        -constant - special.gammaln(counts + 1) if forecast.family.is_count else special.xlog1py(1 - counts, -constant)
    )
    baseline = np.sum(special.xlogy(counts, constant) + rest, where=seen)
    return float((_score(forecast, draws) - baseline) / (counts.sum() * np.log(2)))


@float64()
def posterior_predictive(posterior: Any, *, model: _Function = None, draws: int | None = None, seed: int = 0) -> Any:
    """Add ArviZ's group `posterior_predictive` to a posterior, and return it: a replicate of the data at each draw.

    Covariates stay as they were observed. A `GLM` feeds each replicate's own spikes back. What was missing is NaN.

    Args:
        posterior: From `sample`, or a `Sorting`.
        model: The plain function of a posterior that was loaded from a file.
        draws: How many of each chain to use, evenly spaced. By default all, or as many as take 400 MB.
        seed: With the inputs, it fixes the random draws.

    Returns:
        The same container.
    """
    check_count("seed", seed, 0)
    posterior = unwrap_posterior(posterior)
    model, data, pooled = whole(posterior, model)
    model, data = prepare(model, data)
    if not (observed := observations(bind(model, data))):
        raise ValueError("This model has no observed site, so there is nothing to replicate. A factor cannot be drawn.")
    own, size = to_groups(posterior)["posterior"], sum(map(np.size, observed.values()))
    chains, length = own.sizes["chain"], own.sizes["draw"]
    draws = max(int(_REPLICATE_NUMBERS / (chains * size)), 1) if draws is None else draws
    check_count("draws", draws)
    kept = np.unique(np.arange(min(draws, length)) * length // min(draws, length))
    require_memory(16.0 * chains * len(kept) * size, f"{chains * len(kept):,} replicates", "Pass fewer draws.")

    program = Program.bind(model, data)
    latent = {name: pooled[variable_name(name)] for name in program.names("latent") if variable_name(name) in pooled}
    if not latent:
        raise ValueError("The posterior holds none of this model's sites.")
    seed = derived_seed(seed, program.function, program.data, {name: rows[0] for name, rows in latent.items()})
    arrays: Values = {}
    for chain in range(chains):
        rows = chain * length + kept
        found = _replicates(seed, rows, program, widen({name: d[rows] for name, d in latent.items()}), tuple(observed))
        for name, values in found.items():
            missing = np.isnan(1.0 * observed[name])
            whole_numbers = int if program.site(name).discrete else None  # a family draws its counts as floats
            values = np.where(missing, np.nan, values) if missing.any() else np.asarray(values, whole_numbers)
            arrays.setdefault(name, np.empty((chains, *values.shape), values.dtype))[chain] = values
    for values in arrays.values():
        warn_of_runaways(model, values.reshape(-1, *values.shape[2:]))
    group = dataset(arrays, axis_names(model, data, program), ("chain", "draw"))
    group = named(group, labels_of(posterior)).assign_coords(chain=own["chain"].values, draw=own["draw"].values[kept])
    real = to_groups(posterior)["observed_data"]
    counts = {name: real[name].astype(int) for name in group.data_vars if group[name].dtype.kind == "i"}
    add_group(posterior, "observed_data", real.assign(counts))  # ArviZ would bin floats otherwise than their replicates
    return add_group(posterior, "posterior_predictive", group)


@compiled("names")
def _replicates(seed: int, numbers: Any, program: Program, draws: Values, names: tuple[str, ...]) -> Values:
    def one(own: tuple[Any, Values]) -> Values:
        sites = draw_sites(jax.random.fold_in(jax.random.key(seed), own[0]), program, own[1])
        return {name: sites[name] for name in names}

    return jax.lax.map(one, (numbers, draws))
