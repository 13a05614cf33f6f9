"""Draws as an ArviZ container with named axes, and the way back to the model and data."""

import functools
import importlib.metadata
import inspect
import json
import platform
import textwrap
import tokenize
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from ..data.alignment import Labels
from ..data.preparation import name_of
from ..inference import Program
from ..inference.mcmc.driver import Draws
from ..inference.numerics.circle import TURN
from ..inference.numerics.runtime import Values, compiled, to_numpy
from ..inference.program.binding import PlainFunction
from ..inference.program.missing import elements_seen
from ..models import Model
from ..models.core.named_terms import HasTerms
from .containers import from_groups, is_posterior, to_groups
from .ladder import STAT_AXES
from .log_likelihood import Likelihood
from .model_json import model_from_json, model_to_json

_SAMPLE_DIMS = ("chain", "draw")
_SOURCE = "neuropyro_source"


class _Source:
    """A plain function and its arguments, which a posterior remembers in this process alone: no code is ever saved."""

    def __init__(self, found: tuple[Any, Values] | None = None) -> None:
        self.found = found

    def __deepcopy__(self, memo: Any) -> "_Source":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Source, ()


def axis_names(model: Any, data: Values, program: Program | None = None) -> dict[str, tuple[str | None, ...]]:
    """The axes of each site: as the model declares them, or else after the plates around it."""
    plates = {site.name: site.plates for site in program.sites} if program else {}
    if isinstance(model, HasTerms):
        return plates | model.site_axes(data)
    return plates | entry_axes(model, data)


def entry_axes(model: Any, data: Values) -> dict[str, tuple[str | None, ...]]:
    """Those of each entry of the data, which may share its name with a site."""
    return dict(model.axes(data) if isinstance(model, Model) else {})


def variable_name(site: str) -> str:
    """A site's name in a container, where the slash of `handlers.scope` would mean a group."""
    return site.replace("/", ".")


def dataset(arrays: Values, dims: Mapping[str, tuple[str | None, ...]], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Arrays with named and numbered axes. An axis with no name is `<site>_dim_<i>`, as in ArviZ."""
    variables = {}
    for name, array in arrays.items():
        declared, name = dict(enumerate(dims.get(name, ()))), variable_name(name)
        axes = [declared.get(axis) for axis in range(np.ndim(array) - len(leading))]
        own = [
            variable_name(a) if a and a not in {*arrays, *_SAMPLE_DIMS} else f"{name}_dim_{i}"
            for i, a in enumerate(axes)
        ]
        variables[name] = ((*leading, *own), np.asarray(array))
    result = xr.Dataset(variables)
    return result.assign_coords({dim: np.arange(size) for dim, size in result.sizes.items()})


def provenance(model: Any) -> dict[str, Any]:
    """Attributes that say what made a result."""
    attrs = {
        "inference_library": "neuropyro",
        "inference_library_version": importlib.metadata.version("neuropyro"),
        "model_name": name_of(model),
    }
    attrs["versions"] = json.dumps(versions())
    if isinstance(model, Model):
        return attrs | {"model": model_to_json(model)}
    try:  # for a reader, and never to be run
        return attrs | {"source": textwrap.dedent(inspect.getsource(model))}
    except (OSError, TypeError, SyntaxError, tokenize.TokenError):
        return attrs


@functools.cache
def versions() -> dict[str, str]:
    """Of all that the draws depend on."""
    packages = ("neuropyro", "numpyro", "jax", "jaxlib", "numpy", "arviz")
    return {name: importlib.metadata.version(name) for name in packages} | {"Python": platform.python_version()}


def to_container(
    model: Any, program: Program, draws: Draws, settings: Mapping[str, Any], likelihood: Likelihood | None = None
) -> Any:
    """ArviZ's container. `settings` become attributes of the posterior, mappings and lists as JSON.

    A `likelihood` stands in for the pointwise terms that the draws lack.
    """
    dims = axis_names(model, program.data, program)
    posterior = dataset(draws.posterior, dims, _SAMPLE_DIMS)
    for site in program.sites:
        if site.period and site.kind == "latent":
            posterior[variable_name(site.name)].attrs |= {"circular": 1, "period": site.period}
    posterior.attrs = provenance(model) | {
        name: json.dumps(value) if isinstance(value, Mapping | list) else value for name, value in settings.items()
    }
    posterior.attrs["families"] = json.dumps({site.name: site.family for site in program.sites if site.family})
    if isinstance(program.function, PlainFunction):
        posterior.encoding[_SOURCE] = _Source((model, program.function.constants | to_numpy(program.data)))
    observed = observations(program)
    constant = {name: np.array(array) for name, array in program.data.items() if name not in observed}
    groups = {
        "posterior": posterior,
        "sample_stats": dataset(draws.stats, STAT_AXES, _SAMPLE_DIMS),
        "log_likelihood": _lazy_terms(likelihood, dims) if likelihood else _terms(draws.log_likelihood, dims),
        "log_prior": dataset(draws.log_prior, {}, _SAMPLE_DIMS),
        "averages": dataset(draws.averages, dims, ("chain", "half")),
        "observed_data": dataset(observed, dims),
        "constant_data": dataset(constant, dims | entry_axes(model, program.data)),
    }
    return from_groups({name: group for name, group in groups.items() if group.data_vars})


def named(group: xr.Dataset, labels: Labels) -> xr.Dataset:
    """With the data's own labels as coordinates, in place of numbers."""
    return group.assign_coords({dim: own for dim, own in labels.axes.items() if group.sizes.get(dim) == len(set(own))})


def with_labels(posterior: Any, labels: Labels) -> Any:
    """A posterior that has the data's labels as coordinates, and keeps them for matching new data."""
    if not labels.to_attrs():
        return posterior
    groups = {name: named(group, labels) for name, group in to_groups(posterior).items()}
    return from_groups(groups | {"posterior": groups["posterior"].assign_attrs(labels.to_attrs())})


def unwrap_posterior(result: Any) -> Any:
    """A posterior itself, or that of a `Sorting` or an `Evidence`."""
    posterior = result if is_posterior(result) else getattr(result, "posterior", None)
    if not is_posterior(posterior):
        raise TypeError(
            f"result must be a posterior from neuropyro.sample, or hold one, but is a {type(result).__name__}."
        )
    return posterior


def model_and_data(result: Any) -> tuple[Model | None, Values]:
    """The model that a posterior came from (None for a plain function), and its data."""
    groups = to_groups(result)
    spec = groups["posterior"].attrs.get("model")
    data = {
        str(name): array.values
        for group in ("observed_data", "constant_data")
        for name, array in groups.get(group, xr.Dataset()).items()
    }
    return model_from_json(spec) if spec else None, data


def source_of(result: Any) -> tuple[Any, Values] | None:
    """The plain function that a posterior came from, and its arguments. None if it was saved or sent in between."""
    return to_groups(result)["posterior"].encoding.get(_SOURCE, _Source()).found


def pooled_draws(result: Any) -> Values:
    """The draws of each site with the chains end to end, as (draw, ...)."""
    return {
        str(name): d.values.reshape(d.shape[0] * d.shape[1], *d.shape[2:])
        for name, d in to_groups(result)["posterior"].items()
    }


def posterior_means(result: Any) -> Values:
    """The mean of each continuous site, circular for angles; and any running means."""
    means = {}
    for name, draws in to_groups(result)["posterior"].items():
        if period_of(draws):
            means[str(name)] = circular_mean(draws.values, period_of(draws))
        elif draws.dtype.kind == "f":
            means[str(name)] = draws.values.mean(axis=(0, 1))
    return means | running_means(result)


def running_means(result: Any) -> Values:
    """Those of the group `averages`, over all chains."""
    averages: Any = to_groups(result).get("averages", {})
    return {str(name): halves.values.mean(axis=(0, 1)) for name, halves in averages.items()}


def period_of(site: xr.DataArray) -> float:
    """The period of a site of angles; else 0."""
    return float(site.attrs.get("period", TURN)) if site.attrs.get("circular") else 0.0


def circular_mean(draws: np.ndarray, period: float) -> Any:
    """Over the first two axes, a chain at a time to spare memory."""
    return np.angle(sum(np.exp(1j * TURN / period * chain).sum(axis=0) for chain in draws)) * period / TURN


def observations(program: Program) -> Values:
    """The value of each observed site, with NaN where it is missing."""
    names = program.names("observed")
    if isinstance(program.function, Model) and set(names) <= set(program.data):
        return {name: np.array(program.data[name]) for name in names}
    return to_numpy(_observed_values(program))


@compiled()
def _observed_values(program: Program) -> Values:
    trace, values = program.trace({}), {}
    for name in program.names("observed"):
        law, value = trace[name]["fn"], jnp.asarray(trace[name]["value"])
        seen = elements_seen(law)
        hide = seen.size > 1 or jnp.issubdtype(value.dtype, jnp.floating)
        fits = jnp.broadcast_shapes(seen.shape, value.shape) == value.shape
        values[name] = jnp.where(seen, value, jnp.nan) if hide and fits else value
    return values


def _lazy_terms(likelihood: Likelihood, dims: Mapping[str, tuple[str | None, ...]]) -> xr.Dataset:
    first = _terms({name: term[None, None] for name, term in likelihood.first.items()}, dims)
    names = {variable_name(name): name for name in likelihood.first}
    terms = {key: likelihood.variable(names[str(key)], term.variable) for key, term in first.items()}
    numbers = {"chain": np.arange(likelihood.chains), "draw": np.arange(likelihood.length)}
    return xr.Dataset(terms, dict(first.coords) | numbers)


def _terms(arrays: Values, dims: Mapping[str, tuple[str | None, ...]]) -> xr.Dataset:
    """Without the missing points: left as zeros, they would give an infinite Pareto k."""
    terms, kept = dataset(arrays, dims, _SAMPLE_DIMS), {}
    for name, term in terms.items():
        present = ~np.isnan(term.values[0, 0])
        if present.all():
            kept[name] = term
        elif present.any():
            # Their own axis, numbered by flat index, since other sites may miss other points.
            axis = term.dims[2] if present.ndim == 1 and len(terms) == 1 else f"{name}_point"
            kept[name] = xr.DataArray(
                term.values[:, :, present],
                dims=(*_SAMPLE_DIMS, axis),
                coords={"chain": term.chain, "draw": term.draw, axis: np.flatnonzero(present)},
            )
    return xr.Dataset(kept)
