"""The code that a call would run, described as it is in this process: patches and registered classes included."""

import enum
import functools
import hashlib
import operator
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpyro import primitives

_READ = {"neuropyro", "numpyro"}
_KERNELS = ("neuropyro.inference.", "neuropyro.models.", "numpyro.distributions.")
_TRUSTED = {"jax", "jaxlib", "multipledispatch", "numpy", "optax", "pandas", "psutil", "scipy", "threadpoolctl", "tqdm"}
_TRUSTED |= {*_READ, "typing_extensions", "xarray", *sys.stdlib_module_names} - {"unittest"}  # a mock may do anything
_PLAIN = {type(None), bool, int, float, complex, str, bytes, range, type(...)}
_IMMUTABLE = 1 << 8  # the flag of a class that was not written in Python

_modules: dict[str, "_Module"] = {}
_changes: set[str] = set()  # what has differed at some time in this process


class ForeignCodeError(Exception):
    """A value holds code or data that may differ in another process with no sign."""


def is_ours(value: Any) -> bool:
    """Whether `value` is made only of constants, and of the library's and NumPyro's classes and functions."""
    try:
        _Reader().argument(value)
    except (ForeignCodeError, RecursionError):
        return False
    return True


def described(value: Any) -> Any:
    """`value`, and the globals and class attributes of every module that it can reach. Raises `ForeignCodeError`."""
    reader = _Reader()
    digests: dict[str, str] = {}
    own = reader.argument(value)
    while waiting := (reader.reached - digests.keys()) & sys.modules.keys():
        for name in waiting:
            module = _module(name)
            digests[name] = module.digest
            reader.reached |= module.reached
    return own, sorted(digests.items())


def is_steady() -> bool:
    """Whether the code has been the same whenever this was asked. If not, JAX may reuse the trace of other code."""
    if primitives._PYRO_STACK:
        _changes.add("a handler")
    for name in [name for name in sys.modules if name.startswith(_KERNELS) and _is_read(name)]:
        try:
            _module(name)
        except (ForeignCodeError, RecursionError):
            _changes.add(name)
    return not _changes


def _module(name: str) -> "_Module":
    if (old := _modules.get(name)) is None or old.has_changed():
        _modules[name] = _Module(name)
        if old and old.digest != _modules[name].digest:
            _changes.add(name)
    return _modules[name]


def _is_read(module: str) -> bool:
    return _package(module) in _READ and not module.startswith(str(__package__))  # which holds the cache's own state


class _Reader:
    """Turns values into lists and strings, and remembers the modules that they lead to."""

    def __init__(self) -> None:
        self.reached: set[str] = set()
        self.contents: list[tuple[Any, list[Any]]] = []  # of each container that was read

    def argument(self, value: Any) -> Any:
        """Two values with the same description behave the same."""
        if not isinstance(value, type | types.FunctionType):
            return self._data(value, self.argument)
        if _is_built_in(value) or (_is_named(value) and _package(value.__module__) in _READ):
            return self._name(value.__module__, value.__qualname__)
        raise ForeignCodeError

    def _data(self, value: Any, describe: Callable[[Any], Any]) -> Any:
        if (kind := type(value)) in _PLAIN:
            return value
        if isinstance(value, np.generic | np.dtype):
            return repr(value)
        if isinstance(value, enum.Enum):
            return describe(kind), value.name
        if isinstance(value, tuple | list | dict):
            return describe(kind), list(map(describe, self._open(value)))
        if isinstance(value, set | frozenset):
            return describe(kind), sorted(repr(describe(item)) for item in self._open(value))
        if _package(kind.__module__) in _READ and hasattr(value, "__dict__"):
            return describe(kind), describe(vars(value))
        raise ForeignCodeError

    def _open(self, container: Any) -> list[Any]:
        self.contents.append((container, items := _items(container)))
        return items

    def _name(self, home: str, name: str) -> str:
        if _package(home) not in _TRUSTED and not home.startswith(("namedtuple_", "_cython_")):
            raise ForeignCodeError
        if _is_read(home):
            self.reached.add(home)
        return f"{home}:{name}"


class _Module(_Reader):
    """A module's globals. Its source fixes the body of each function, so a name stands for that."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, members = name, vars(sys.modules[name])
        # What a package holds depends on what has been imported so far.
        self.skipped = types.ModuleType if "__path__" in members else None
        found = [] if "__getattr__" in members else self._members(members)
        self.digest = hashlib.sha256(repr(found).encode()).hexdigest()

    def has_changed(self) -> bool:
        """Whether anything that was read has been replaced since."""
        pairs = ((_items(container), items) for container, items in self.contents)
        return any(len(now) != len(then) or any(map(operator.is_not, now, then)) for now, then in pairs)

    def _members(self, members: Mapping[str, Any]) -> list[Any]:
        found: list[Any] = []
        self._open(members)
        for name, value in list(members.items()):
            if type(value) is not self.skipped and (callable(value) or not name.startswith(("__", "@"))):  # @: pytest
                found.append((name, self._global(value)))
                if isinstance(value, type) and value.__module__ == self.name and value.__name__ == name:
                    found += self._members(vars(value)), self._global(value.__mro__)
        return found

    def _global(self, value: Any) -> Any:
        kind = type(value)
        if kind is types.FunctionType:
            own = self._name(value.__globals__.get("__name__", ""), value.__code__.co_qualname)
            return own, self._global(vars(value).get("__wrapped__"))
        if isinstance(value, type):
            if value.__module__ in ("abc", "builtins", "types") and not (_is_built_in(value) or _is_named(value)):
                raise ForeignCodeError  # a user's class, from `exec`, `type` or `make_dataclass`
            return self._name(value.__module__, value.__qualname__)
        if kind is types.ModuleType:
            return self._name(value.__name__, "")
        if kind is property:
            return self._global(value.fget)
        if kind is types.MethodType:
            return self._global(value.__func__)
        if kind is functools.partial:
            return self._global((value.func, value.args, value.keywords))
        if (wrapped := getattr(value, "__wrapped__", None)) is not None:
            return self._global((kind, wrapped))
        if isinstance(value, np.ndarray | jax.Array):
            return value.shape, str(value.dtype), np.asarray(value).tobytes()
        is_data = kind in _PLAIN or isinstance(value, tuple | list | dict | set | frozenset | np.generic | np.dtype)
        if is_data or (_package(kind.__module__) in _READ and hasattr(value, "__dict__")):
            return self._data(value, self._global)
        return self._global(kind), getattr(value, "__name__", None)  # such as a lock, a type alias or a ufunc


def _items(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict | types.MappingProxyType) else [*container]


def _is_built_in(value: Any) -> bool:
    return isinstance(value, type) and bool(value.__flags__ & _IMMUTABLE)


def _is_named(value: Any) -> bool:
    """Whether another process would find it by its module and name, as it would no closure or lambda."""
    found: Any = sys.modules.get(value.__module__)
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    return value is found or value is getattr(found, "__wrapped__", None)


def _package(module: str | None) -> str:
    return str(module).partition(".")[0]
