"""A program's prior on its own: whether it is a normalised law, and draws from it."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.ops.provenance import eval_provenance

from ..numerics.runtime import Static, Values, compiled, shapes_of
from .binding import Program, log_terms
from .capabilities import is_normalised


def draw_prior(key: Array, program: Program, given: Values | None = None) -> Values:
    """Every latent site, drawn in order unless it is `given`."""
    names = program.names("latent")
    # Some of JAX's samplers take only its default kind of key.
    key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    keys = dict(zip(names, jax.random.split(key, len(names)), strict=True))
    trace = program.trace(given or {}, lambda site: _draw(keys[site["name"]], site))
    return {name: jnp.asarray(trace[name]["value"], int if program.site(name).discrete else float) for name in names}


def prior_fault(program: Program) -> str | None:
    """Why the prior is not known to integrate to 1, in words; None if it is."""
    return shapes_of(_prior_fault, program).value


@compiled()
def _prior_fault(program: Program) -> Static:
    trace = program.trace({})
    faults = (f"the prior of {name!r} {fault}" for name in program.names("latent") if (fault := _fault(trace[name])))
    return Static(next(faults, None))


def unnormalised_sites(program: Program) -> list[str]:
    """The latent sites whose law says that it lacks its normaliser, and so has no exact sampler."""
    return list(shapes_of(_unnormalised, program).value)


@compiled()
def _unnormalised(program: Program) -> Static:
    trace = program.trace({})
    laws = ((name, law) for name in program.names("latent") for law in _parts(trace[name]["fn"]))
    return Static(tuple(name for name, law in laws if not is_normalised(law)))


def top_level_sites(program: Program) -> tuple[str, ...]:
    """The latent sites whose prior depends on no other."""
    return shapes_of(_top_level, program).value


@compiled()
def _top_level(program: Program) -> Static:
    names = program.names("latent")

    def terms(**values: Array) -> Values:
        return {name: term for name, term in log_terms(program.trace(values)).items() if name in names}

    trace = program.trace({})
    sources = eval_provenance(terms, **{name: trace[name]["value"] for name in names})
    return Static(tuple(name for name in names if sources[name] <= {name}))


def _draw(key: Array, site: dict[str, Any]) -> Array:
    return site["fn"].sample(key, site["kwargs"].get("sample_shape", ()))


def _fault(site: dict[str, Any]) -> str | None:
    for law in _parts(site["fn"]):
        if isinstance(law, dist.ImproperUniform):
            return "is improper (ImproperUniform)"
        if isinstance(law, dist.MaskedDistribution) and law._mask is not True:
            return "is masked, which makes it flat and improper"
        if not is_normalised(law):
            return f"({type(law).__name__}) has an unknown normaliser"
    if site["scale"] is not None:
        return "is raised to a power, which leaves its normaliser unknown"
    try:
        _draw(jax.random.key(0), site)
    except NotImplementedError:
        return f"({type(site['fn']).__name__}) has no sample method, so its normaliser is unknown"
    return None


def _parts(law: Any) -> Iterator[Any]:
    """A distribution and all that it is built from."""
    yield law
    for value in vars(law).values():
        for part in value if isinstance(value, list | tuple) else [value]:
            if isinstance(part, dist.Distribution):
                yield from _parts(part)
