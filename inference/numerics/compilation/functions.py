"""A function that is compiled once for each kind of arguments, in this process or in an earlier one."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
import pickle
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend import core
from jax.extend.backend import register_backend_cache
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import PyTreeDef

from ..matrix_batches import MAY_DEADLOCK, in_small_batches
from ..memory import share_of_mappings
from . import store
from .keys import call_key, digest_of, program_key
from .live_code import is_ours, is_steady
from .structures import Structure, structure_of, tree_of

TRACE_LOCK = threading.RLock()
"""NumPyro's handler stack is global, so only one thread at a time may run a program."""

COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""JAX 0.10, which Python 3.11 gets, compiles about twice as fast with its older CPU code generator."""

LOAD_EVENT = "/neuropyro/load_duration"
"""What `jax.monitoring` is told when code comes from the cache, in place of a compilation."""

_MOST_VARIANTS = 256  # of one function, in memory
_BRIEF = 3e8  # operations on numbers, which take a few tenths of a second
_MOST_MAPPINGS = 0.6  # the share of the system's limit. An executable takes up to some hundreds.
_ARRIVALS, _ARRIVALS_A_CHECK = itertools.count(1), 16
_FUNCTIONS: "weakref.WeakSet[CompiledFunction]" = weakref.WeakSet()
_config: Any = jax.config


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Any hashable `value` as a pytree with no leaves. So a compiled function can return what tracing found."""

    value: Any


class CompiledFunction:
    """Inside a trace this is `jax.jit`. Outside, it runs the `Variant` for its arguments."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...], is_brief: bool = False) -> None:
        @functools.wraps(function)
        def locked(*args: Any, **kwargs: Any) -> Any:
            with TRACE_LOCK:  # only while tracing, so compiled calls stay parallel
                return function(*args, **kwargs)

        functools.update_wrapper(self, function)
        self.function, self.nested = function, jax.jit(locked, static_argnames=static)
        self.name, self.is_brief = getattr(function, "__name__", "function"), is_brief
        self._static = {
            *static,
            *(i for i, name in enumerate(inspect.signature(function).parameters) if name in static),
        }
        self._variants = functools.lru_cache(_MOST_VARIANTS)(lambda tree, types, _: Variant(self, tree, types))
        register_backend_cache(self._variants, "neuropyro")  # for `jax.clear_caches`
        _FUNCTIONS.add(self)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not is_outermost():
            return self.nested(*args, **kwargs)
        variant, leaves = self.variant(*args, **kwargs)
        return variant(leaves)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def forget(self) -> None:
        """Drop its code from memory. Any that is needed again comes from the cache on disk."""
        self._variants.cache_clear()

    def variant(self, *args: Any, **kwargs: Any) -> tuple["Variant", list[Any]]:
        """That for these arguments, whose arrays may be shapes alone; and their leaves."""
        pairs = (*enumerate(args), *sorted(kwargs.items()))
        marked = [Static((at, type(value), value)) if at in self._static else value for at, value in pairs]
        leaves, tree = jax.tree.flatten((marked, Static((len(args), *sorted(kwargs)))))
        return self._variants(tree, tuple(map(_type, leaves)), tuple(jax.config.values.values())), leaves

    def trace(self, tree: PyTreeDef, types: tuple[Any, ...]) -> tuple[Any, PyTreeDef]:
        """The closed jaxpr and the structure of the result, for arguments as `variant` packs them."""
        found = []

        def inside(*leaves: Any) -> None:  # where they are tracers, which more classes accept than shapes
            marked, names = tree.unflatten(leaves)
            count, *keywords = names.value
            pairs = zip((*range(count), *keywords), marked, strict=True)
            values = [value.value[2] if at in self._static else value for at, value in pairs]
            found.append(self.nested.trace(*values[:count], **dict(zip(keywords, values[count:], strict=True))))

        jax.make_jaxpr(inside)(*map(_shape, types))
        return found[0].jaxpr, found[0].out_tree


class _Outline(NamedTuple):
    """All that a call needs from a trace. Leaves are in the order of `structure_of`."""

    result: Structure
    shapes: list[jax.ShapeDtypeStruct]
    used: list[bool]  # by leaf of the arguments
    code: str | None = None  # the key of the executable


class Variant:
    """A function at one structure and type of arguments. It is traced, lowered and compiled only as far as needed."""

    def __init__(self, function: CompiledFunction, tree: PyTreeDef, types: tuple[Any, ...]) -> None:
        self._function, self._tree, self._types = function, tree, types
        self._key: str | None = None  # of the outline
        self._outline: _Outline | None = None
        self._jitted: Any = None
        self._lowered: Any = None
        self._executable: Any = None
        self._constants: list[Any] = []
        self._compiling = threading.Lock()

    def __call__(self, leaves: list[Any]) -> Any:
        run = self._traced() if _needs_jit(leaves) else self._executable or self._compiled()
        return self._result(run(*self._constants, *[leaves[place] for place in self._inputs]))

    def shapes(self) -> Any:
        """Of the result."""
        with TRACE_LOCK:
            return self._result(self._outlined().shapes)

    def lowered(self) -> Any:
        """The program that XLA is given."""
        with TRACE_LOCK:
            jitted = self._traced()
            return jitted.lower(*self._constants, *(_shape(self._types[place]) for place in self._inputs))

    def compile_in_background(self) -> None:
        """Tracing holds Python's lock and is done at once. XLA does not, so it gets a thread."""
        x64 = jax.config.values["jax_enable_x64"]

        def work() -> None:
            with contextlib.suppress(Exception), jax.enable_x64(x64):  # the call will meet any error again
                self._compiled()

        self._load_or_lower()
        if self._executable is None:
            threading.Thread(target=work).start()

    def _outlined(self) -> _Outline:
        if self._outline is None:
            structure, self._order = structure_of(self._tree)
            call = self._function.function, structure
            self._is_ours = is_ours(call)
            if self._is_ours and store.folder():
                self._key = call_key(call, [repr(self._types[place]) for place in self._order])
            if found := store.read(self._key):
                self._adopt(found)
            else:
                self._trace()
        assert self._outline is not None
        return self._outline

    def _adopt(self, outline: _Outline) -> None:
        self._inputs = [place for place, is_used in zip(self._order, outline.used, strict=True) if is_used]
        self._result_tree = tree_of(outline.result)
        self._outputs = np.argsort(structure_of(self._result_tree)[1]).tolist()
        self._outline = outline

    def _result(self, leaves: Sequence[Any]) -> Any:
        return self._result_tree.unflatten([leaves[place] for place in self._outputs])

    def _traced(self) -> Any:
        """The function of the constants and of the leaves that are used."""
        with TRACE_LOCK:
            self._outlined()
            if self._jitted is None:
                self._trace()
        return self._jitted

    def _trace(self) -> None:
        if store.folder() and not is_steady():
            self._key = None
        closed, tree = self._function.trace(self._tree, self._types)
        result, outputs = structure_of(tree)
        jaxpr, used = dce_jaxpr(closed.jaxpr, [True] * len(outputs))
        jaxpr = in_small_batches(jaxpr) if MAY_DEADLOCK else jaxpr
        # The arrays that a user's code reads may be data. As arguments, they stay out of the executable.
        count = 0 if self._is_ours else len(closed.consts)
        self._constants = jax.device_put(list(closed.consts[:count]))
        self._may_keep = not jaxpr.effects and (self._key is not None or not _holds_arrays(jaxpr, count))

        def run(*arrays: Any) -> list[Any]:
            arguments = [arrays[count + place] for place in np.argsort(self._inputs)]
            results = jax.core.eval_jaxpr(jaxpr, [*arrays[:count], *closed.consts[count:]], *arguments)
            return [results[place] for place in outputs]

        run.__name__ = self._function.name
        shapes = [_shape(closed.out_avals[place]) for place in outputs]
        self._keep(_Outline(result, shapes, [used[place] for place in self._order]))
        if self._may_keep:  # the lowered text has no weak types, and newer JAX keeps its larger constants beside it
            kinds = [*map(_type, self._constants), *(self._types[place] for place in self._inputs)]
            self._signature = kinds, digest_of(_arrays_in(jaxpr, closed.consts[count:]))
        self._options = _options(jaxpr, self._function.is_brief)
        self._jitted = jax.jit(run, keep_unused=True, compiler_options=self._options)

    def _keep(self, outline: _Outline) -> None:
        self._adopt(outline)
        with contextlib.suppress(Exception):  # what cannot be pickled is traced again
            if self._key and is_ours(outline.result) and pickle.loads(pickle.dumps(outline)) == outline:
                store.write(self._key, outline)

    def _load_or_lower(self) -> None:
        if self._executable or self._lowered:
            return
        _make_room()
        with TRACE_LOCK:
            if self._executable or self._lowered or self._load(self._outlined().code):
                return
            lowered, code = self.lowered(), None
            if self._may_keep and store.folder() and "callback" not in (text := lowered.as_text()):
                code = program_key(text, self._signature, str(self._outlined().shapes), self._options)
            self._keep(self._outlined()._replace(code=code))
            if not self._load(code):
                self._lowered = lowered

    def _load(self, code: str | None) -> bool:
        began = time.perf_counter()
        if found := store.read(code):
            _link_lapack()
            with contextlib.suppress(Exception):
                device, (payload, inputs, outputs) = jax.local_devices()[0], found
                self._executable = deserialize_and_load(payload, inputs, outputs, device.client, [device])
                name = f"jit({self._function.name})"
                jax.monitoring.record_event_duration_secs(LOAD_EVENT, time.perf_counter() - began, fun_name=name)
        return self._executable is not None

    def _compiled(self) -> Any:
        self._load_or_lower()
        with self._compiling:
            if self._executable is None:
                executable, is_fresh = _compile(self._lowered)
                if is_fresh and self._outline and self._outline.code:
                    with contextlib.suppress(Exception):  # not every backend can
                        store.write(self._outline.code, serialize(executable))
                self._executable, self._lowered = executable, None
        return self._executable


def is_outermost() -> bool:
    """Whether no trace is under way in this thread, and compiling is not turned off."""
    return core.get_opaque_trace_state() == _no_trace() and not _config.jax_disable_jit


@functools.cache
def _no_trace() -> Any:
    with jax.core.eval_context():
        return core.get_opaque_trace_state()


def _options(jaxpr: Any, is_brief: bool) -> dict[str, Any]:
    """Later versions of JAX gain little by leaving code unoptimised."""
    if is_brief and COMPILER_OPTIONS and jax.default_backend() == "cpu" and _work(jaxpr) < _BRIEF:
        return COMPILER_OPTIONS | {"xla_backend_optimization_level": 0}
    return COMPILER_OPTIONS


def _work(jaxpr: Any) -> float:
    """Roughly the numbers that it computes. A loop of unknown length counts as ten turns."""
    total = 0.0
    for equation in jaxpr.eqns:
        turns = 10 if equation.primitive.name == "while" else equation.params.get("length", 1)
        total += turns * sum(map(_work, core.jaxprs_in_params(equation.params)))
        total += 10 + sum(math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars)
    return total


def _compile(lowered: Any) -> tuple[Any, bool]:
    """The executable, and whether it is surely new. One from JAX's own cache would be saved without its code."""
    events: list[str] = []
    _heard.events = events
    executable, has_cache = lowered.compile(), jax.config.values["jax_compilation_cache_dir"]
    _heard.events = None
    was_sought = "/jax/compilation_cache/compile_requests_use_cache" in events
    return executable, "/jax/compilation_cache/cache_hits" not in events and (was_sought or not has_cache)


class _Heard(threading.local):
    """JAX's events in this thread, while there is a list for them."""

    events: list[str] | None = None

    def listen(self, event: str, **_: Any) -> None:
        if self.events is not None:
            self.events.append(event)


_heard = _Heard()
jax.monitoring.register_event_listener(_heard.listen)


def _needs_jit(leaves: list[Any]) -> bool:
    """Only `jax.jit` follows arrays to another device, and looks for NaNs on request."""
    if _config.jax_default_device is not None or _config.jax_debug_nans or _config.jax_debug_infs:
        return True
    placed = any(leaf.committed for leaf in leaves if isinstance(leaf, jax.Array))
    return placed or not jax.sharding.get_abstract_mesh().empty


class _Type(NamedTuple):
    """That of an array. JAX's own are compared by identity, which those of loaded code's results do not keep."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool


def _type(leaf: Any) -> _Type:
    kind = jax.typeof(leaf)
    return _Type(kind.shape, kind.dtype, kind.weak_type)


def _shape(kind: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _holds_arrays(jaxpr: Any, passed: int = 0) -> bool:
    """Whether any array would be written into the code, when the first `passed` constants are arguments."""
    atoms = (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))
    constants: Any = (*jaxpr.constvars[passed:], *(atom for atom in atoms if isinstance(atom, core.Literal)))
    return any(atom.aval.size > 1 for atom in constants) or any(map(_holds_arrays, core.subjaxprs(jaxpr)))


def _arrays_in(jaxpr: Any, constants: Sequence[Any]) -> Iterator[Any]:
    """The values that are written into the code, at any depth."""
    atoms = (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))
    yield from (*constants, *(atom.val for atom in atoms if isinstance(atom, core.Literal) and np.ndim(atom.val)))
    for inner in jax.tree.leaves([list(equation.params.values()) for equation in jaxpr.eqns]):
        if isinstance(inner, core.ClosedJaxpr):
            yield from _arrays_in(inner.jaxpr, inner.consts)
        elif isinstance(inner, core.Jaxpr):
            yield from _arrays_in(inner, ())


def _make_room() -> None:
    """Let go of all the library's code while there is still room, since XLA crashes if it cannot map more."""
    if next(_ARRIVALS) % _ARRIVALS_A_CHECK == 0 and share_of_mappings() > _MOST_MAPPINGS:
        for function in list(_FUNCTIONS):
            function.forget()


@functools.cache
def _link_lapack() -> None:
    """jaxlib finds LAPACK when it first lowers a call to it. Code that was loaded before then would crash."""
    jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(np.eye(2, dtype=np.float32))
