"""The keys of the cache.

An executable is filed under the text of its lowered program, which cannot be stale but takes a trace to find. A call is
also filed under its code, if all of that is the library's and NumPyro's own. A user's function may read anything, so
a call that involves one has no such key, and is traced in every process.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import platform
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro import primitives

from ..lazy_imports import FIRST_SEEN, source_files
from ..memory import memory_limit, usable_cores
from .live_code import ForeignCodeError, described

_VERSIONED = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_HARMLESS = re.compile("cache|_log_|_logging|dump|traceback|pprint")  # JAX's settings that change no code


def program_key(*parts: Any) -> str:
    """Stands for `parts` by their text, on this machine and under these versions and settings."""
    settings = sorted((name, str(value)) for name, value in jax.config.values.items() if not _HARMLESS.search(name))
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return hashlib.sha256(repr((_machine(), usable_cores(), settings, flags, parts)).encode()).hexdigest()


def digest_of(arrays: Iterable[Any]) -> str:
    """Stands for the values of some arrays."""
    digest = hashlib.sha256()
    for array in arrays:
        is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return digest.hexdigest()


def call_key(call: Any, *parts: Any) -> str | None:
    """Stands for what tracing `call` would give, or None where only a trace can tell.

    It covers the source files, and the globals and class attributes of every module that the call can reach, as they
    are now. Tracing also reads the memory limit, to refuse what would not fit.
    """
    if primitives._PYRO_STACK or not FIRST_SEEN or source_files() != FIRST_SEEN:  # under a handler, or edited since
        return None
    try:
        return program_key(_source(), described(call), memory_limit()[0], parts)
    except (ForeignCodeError, RecursionError, OSError):
        return None


@functools.cache
def _source() -> list[str]:
    return sorted(hashlib.sha256(Path(path).read_bytes()).hexdigest() for path in FIRST_SEEN)


@functools.cache
def _machine() -> tuple[Any, ...]:
    """The versions, the device and the processor. A cluster's nodes may share a cache and differ in those."""
    processor = {platform.processor(), platform.node()} if sys.platform != "linux" else set()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor |= {line for line in lines if line.startswith(("model", "flags", "Features", "CPU ", "cpu\t"))}
    device, versions = jax.local_devices()[0], [importlib.metadata.version(name) for name in _VERSIONED]
    devices = device.platform, device.device_kind, device.client.platform_version
    return sys.version, versions, devices, platform.machine(), sorted(processor) or platform.node()
