"""A NumPyro function bound to its data, as one pytree that compiled functions take as an argument."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from ..numerics.circle import TURN, Periodic
from ..numerics.runtime import TRACE_LOCK, Values, compile_only, compiled, pytree, shapes_of, widen
from .capabilities import skips_missing
from .kernel import Block, HasBlocks, Kernel, Staged, Suited, overrides_blocks
from .missing import core_of, mask_missing, with_core

Trace = dict[str, dict[str, Any]]

_OPERATION = re.compile(r"= \w+|-?\b\d[\d.e+-]*:")  # a primitive or a number, in the text of a jaxpr
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Site(NamedTuple):
    """What is known of a site without running the program."""

    name: str
    kind: str  # "latent", "observed", "factor", "deterministic" or "param"
    shape: tuple[int, ...]
    discrete: bool = False
    period: float = 0.0  # of an angle
    states: tuple[int, int] | None = None  # first and last value, where a discrete site has finitely many
    plates: tuple[str | None, ...] = ()  # by axis
    hidden: bool = False  # marked `infer={"hidden": True}`: a fit integrates it out by Monte Carlo
    family: str = ""  # the class of its distribution
    sequence_axis: int | None = None  # that of time, where the law is of whole sequences and skips missing steps
    joint: bool = False  # whether it is a part of a `JointLaw`, and so is drawn with the other parts


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PlainFunction:
    """A plain function, with the arguments that cannot be traced.

    `digest` stands for what the function computes. Without it, compiled code would go stale when a
    global variable that the function reads is changed. `operations` stands for the same but for their order, which
    may follow Python's hash seed, so it is the same in every process.
    """

    function: Callable[..., Any] = dataclasses.field(compare=False)
    constants: Values = dataclasses.field(compare=False)
    identity: Any = None
    digest: str = ""
    operations: str = dataclasses.field(default="", compare=False)

    def __call__(self, **data: Any) -> Any:
        return self.function(**self.constants, **data)


class _SkipMissing(Messenger):
    """Mask the NaN entries of a data array that is observed as it is."""

    def __init__(self, data: Values) -> None:
        super().__init__()
        self.arrays = list(data.values())

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["is_observed"] and any(msg["value"] is a for a in self.arrays):
            msg["fn"], msg["value"] = mask_missing(msg["fn"], msg["value"])


class _Edit(Messenger):
    """Give observed sites other values, or leave some of their terms out."""

    def __init__(self, replaced: Values, masks: Values) -> None:
        super().__init__()
        self.replaced, self.masks = replaced, masks

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.replaced:
            law, value = mask_missing(msg["fn"], self.replaced[msg["name"]])
            msg["fn"], msg["value"] = law, value if law is msg["fn"] else value.astype(jnp.result_type(msg["value"]))
        if msg["type"] == "sample" and msg["name"] in self.masks:
            msg["fn"] = msg["fn"].mask(self.masks[msg["name"]])


class _UseKernel(Messenger):
    """Let a kernel fill in the constants of each law."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            msg["fn"] = with_core(msg["fn"], self.kernel.law(msg["name"], core_of(msg["fn"])))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """`function(**data)`. Data and a model's numbers are leaves, so new values compile nothing.

    Attributes:
        replaced, masks: Other values for some observed sites, and which of their terms count.
        kernel: What the run has chosen or precomputed. None where the function is its own kernel.
        is_staged: Whether the kernel's arrays have been computed, for these data.
    """

    function: Any
    data: Values
    sites: tuple[Site, ...] = dataclasses.field(default=(), metadata={"static": True})
    replaced: Values = dataclasses.field(default_factory=dict)
    masks: Values = dataclasses.field(default_factory=dict)
    kernel: Kernel | None = None
    is_staged: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def bind(cls, function: Callable[..., Any], data: Mapping[str, Any]) -> Program:
        """Bind a model, or any NumPyro function, and list its sites. Nothing is compiled."""
        if isinstance(function, HasBlocks) and not jax.tree_util.all_leaves([function]):
            return cls(function, dict(data)).rebound()
        arrays = {name: array for name, value in data.items() if (array := _as_array(value)) is not None}
        constants = {name: value for name, value in data.items() if name not in arrays}
        try:
            return cls(PlainFunction(function, constants), arrays)._fingerprinted()
        except _NEEDS_VALUES:  # the function reads its data with NumPy or branches on it
            return cls(PlainFunction(function, constants | arrays), {})._fingerprinted()

    def rebound(self) -> Program:
        """This program of a model, with its sites listed afresh."""
        program = widen(dataclasses.replace(self, sites=()))
        return dataclasses.replace(program, sites=shapes_of(_cached_survey, program)[0].sites)

    @property
    def is_model(self) -> bool:
        """False for a plain function."""
        return not isinstance(self.function, PlainFunction)

    def blocks(self, beta: Any) -> list[Block]:
        """The exact updates at inverse temperature `beta`, in the order they run."""
        if not self.is_model:
            return []
        ready = staged(self)
        source = ready.function if ready.kernel is None or overrides_blocks(ready.function) else ready.kernel
        return source.blocks(self.data, beta)

    def offering(self, capability: type) -> Any:
        """The model if it has a capability, or else its staged kernel if that has; or None."""
        ready = staged(self)
        return next((each for each in (ready.function, ready.kernel) if isinstance(each, capability)), None)

    def fixed_at(self, params: Values) -> Program:
        """The model and its kernel with some sites held at `params`. `rebound` then takes those off the list."""
        kernel = self.kernel and self.kernel.fixed_at(params)
        return dataclasses.replace(self, function=self.function.fixed_at(params), kernel=kernel, is_staged=False)

    def names(self, kind: str, discrete: bool | None = None) -> tuple[str, ...]:
        """The sites of one kind, in program order."""
        return tuple(s.name for s in self.sites if s.kind == kind and discrete in (None, s.discrete))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The latent sites that are not hidden, which a fit estimates and does not integrate out."""
        return tuple(site.name for site in self.sites if site.kind == "latent" and not site.hidden)

    def site(self, name: str) -> Site:
        """The description of one site."""
        return next(site for site in self.sites if site.name == name)

    def observing(self, values: Values) -> Program:
        """The same program with other values at some observed sites, where NaN is missing. It is not staged."""
        own = {name: 1.0 * value for name, value in values.items() if self.reads(name)}  # its blocks read the data
        others = {name: value for name, value in values.items() if name not in own}
        kernel = None if self.is_staged else self.kernel  # its arrays were those of other data
        return Program(self.function, self.data | own, self.sites, self.replaced | others, self.masks, kernel)

    def reads(self, name: str) -> bool:
        """Whether the function is a model that takes the values of an observed site under the site's name."""
        return self.is_model and name in self.data

    def __call__(self) -> Any:
        with contextlib.ExitStack() as stack:
            if isinstance(self.function, PlainFunction):
                stack.enter_context(_SkipMissing(self.data | self.function.constants))
            if self.replaced or self.masks:
                stack.enter_context(_Edit(self.replaced, self.masks))
            if self.kernel is not None:
                stack.enter_context(_UseKernel(self.kernel))
            return self.function(**self.data)

    def trace(self, values: Values, choose: Callable[[dict[str, Any]], Any] | None = None) -> Trace:
        """Run at `values`. Any other latent site gets `choose(site)`, or else an arbitrary valid value."""

        def substitute(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            value = values.get(site["name"])
            if value is None and choose is not None:
                value = choose(site)
            return _placeholder(site) if value is None else value

        return handlers.trace(handlers.substitute(self.__call__, substitute_fn=substitute)).get_trace()

    def log_density(self, values: Values, beta: Any = 1.0) -> Array:
        """log p(latents) + β log p(observations | latents)."""
        return tempered_sum(self.trace(values), beta)

    def outside_support(self, values: Values) -> list[str]:
        """The sites at which `values` are impossible. A support that depends on a site not given may mislead."""
        return [name for name, inside in _inside(self, values).items() if not inside] if values else []

    def digest(self) -> str:
        """Stands for what the function computes, apart from its data. It is the same in another process."""
        text, constants, _ = self._computation()
        return digest_of(re.sub(r"0x[0-9a-f]+", "", text), [constants, self.function])

    def _fingerprinted(self) -> Program:
        """The program of a plain function, traced afresh to learn its sites and what it computes today."""
        text, constants, sites = self._computation()
        arrays = [digest_of("", constant) for constant in constants]
        function = dataclasses.replace(
            self.function,
            identity=id(self.function.function),
            digest=digest_of(text, arrays),
            operations=digest_of(str([site.name for site in sites]), sorted(_OPERATION.findall(text) + arrays)),
        )
        return Program(function, self.data, sites)

    def _computation(self) -> tuple[str, list[Any], tuple[Site, ...]]:
        with TRACE_LOCK:
            jaxpr, (listing, _) = jax.make_jaxpr(lambda program: _survey(program), return_shape=True)(self)
        return str(jaxpr), jaxpr.consts, listing.sites


def suited(program: Program) -> Program:
    """The program with the kernel that mixes best on its data, which must not be traced."""
    model = program.function
    return _with_kernel(program, model.suited(program.data)) if isinstance(model, Suited) else program


def staged(program: Program) -> Program:
    """The program with the work done that a whole run can share. Staging it again costs nothing."""
    return _stage(program) if _is_due(program) else program


def staged_shapes(program: Program) -> Program:
    """`staged`, in shapes alone. Its work starts to compile meanwhile."""
    if not _is_due(program):
        return program
    compile_only(_stage, program)
    return shapes_of(_stage, program)


def _is_due(program: Program) -> bool:
    return not program.is_staged and isinstance(program.kernel or program.function, Staged)


@compiled(is_brief=True)
def _stage(program: Program) -> Program:
    kernel = (program.kernel or program.function).staged(program.data)
    return dataclasses.replace(_with_kernel(program, kernel), is_staged=True)


def _with_kernel(program: Program, kernel: Any) -> Program:
    own = {"kernel": kernel} if isinstance(kernel, Kernel) else {"function": kernel}
    return dataclasses.replace(program, **own)


def digest_of(text: str, arrays: Any) -> str:
    """The SHA-256 of a text and a pytree."""
    digest = hashlib.sha256(text.encode())
    for leaf in map(np.asarray, jax.tree.leaves(arrays)):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()


def _survey(program: Program) -> tuple[Program, Any]:
    """An empty program that carries the list of sites, and everything that the function computes."""
    trace = program.trace({})
    sites = tuple(_describe(site) for site in trace.values() if site["type"] in LISTED)
    return Program(None, {}, sites), (log_terms(trace), [trace[site.name]["value"] for site in sites])


_cached_survey = compiled()(_survey)


@compiled()
def _inside(program: Program, values: Values) -> Values:
    trace = program.trace(values)
    return {name: jnp.all(trace[name]["fn"].support(value)) for name, value in values.items()}


def log_terms(trace: Trace) -> Values:
    """Each sample site's log density, with its batch shape."""
    terms = {}
    for name, site in trace.items():
        if site["type"] == "sample":
            term = site["fn"].log_prob(site["value"])
            terms[name] = term if site["scale"] is None else site["scale"] * term
    return terms


def temper(log_likelihood: Array, beta: Any) -> Array:
    """β · log likelihood, with 0 · −∞ = 0 so that β = 0 gives the prior."""
    if isinstance(beta, float) and beta == 1.0:
        return log_likelihood
    return beta * jnp.where(beta == 0, 0.0, log_likelihood)


def tempered_sum(trace: Trace, beta: Any, skip: tuple[str, ...] = ()) -> Array:
    """The tempered log density of a trace, without the sites in `skip`."""
    total = jnp.zeros(())
    for name, term in log_terms({n: site for n, site in trace.items() if n not in skip}).items():
        total += temper(term.sum(), beta) if trace[name]["is_observed"] else term.sum()
    return total


def base_support(law: dist.Distribution) -> constraints.Constraint:
    """The support of one element, beneath any `to_event`."""
    support = law.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def period_of(law: dist.Distribution) -> float:
    """The period, if the elements of a draw are angles; else 0."""
    support = base_support(law)
    if isinstance(support, Periodic):
        return support.period
    return TURN if isinstance(support, type(constraints.circular)) else 0.0


LISTED = ("sample", "deterministic", "param")
"""The types of NumPyro's messages that are sites."""


def _as_array(value: Any) -> Any:
    """An argument as a leaf; None for sizes, flags and anything else that must stay static."""
    if value is None or isinstance(value, int | np.integer | np.bool_ | str | Mapping) or callable(value):
        return None
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        return None
    return widen(array) if array.dtype.kind in "biuf" else None


def _placeholder(site: dict[str, Any]) -> Array:
    """A valid value; or `infer={"start": value}`, for a site where not every one would do as a start."""
    law = site["fn"]
    zeros = jnp.zeros(law.shape(site["kwargs"].get("sample_shape", ())))
    value = zeros + site["infer"]["start"] if "start" in site["infer"] else law.support.feasible_like(zeros)
    return value.astype(int) if law.support.is_discrete else value


def _describe(site: dict[str, Any]) -> Site:
    name, shape = site["name"], tuple(jnp.shape(site["value"]))
    if site["type"] != "sample":
        return Site(name, site["type"], shape)
    law = site["fn"]
    if site["infer"].get("is_auxiliary") and site["is_observed"]:
        return Site(name, "factor", shape)
    plates: list[str | None] = [None] * len(shape)
    for frame in site["cond_indep_stack"]:
        place = len(shape) - law.event_dim + frame.dim
        if place >= 0 and shape[place] == frame.size:
            plates[place] = frame.name
    kind = "observed" if site["is_observed"] else "latent"
    states = _states(law) if kind == "latent" else None
    hidden = kind == "latent" and bool(site["infer"].get("hidden"))
    described = Site(name, kind, shape, law.support.is_discrete, period_of(law), states, tuple(plates), hidden)
    axis = len(shape) - core_of(law).event_dim if skips_missing(core_of(law)) else None
    family = site["infer"].get("joint", type(core_of(law)).__name__)
    return described._replace(family=family, sequence_axis=axis, joint="joint" in site["infer"])


def _states(law: dist.Distribution) -> tuple[int, int] | None:
    support = base_support(law)
    if isinstance(support, type(constraints.boolean)):
        return 0, 1
    if isinstance(support, constraints.integer_interval):
        return int(np.min(support.lower_bound)), int(np.max(support.upper_bound))
    return None
