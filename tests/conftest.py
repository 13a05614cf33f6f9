import contextlib
import os
import tempfile

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

from neuropyro import datasets
from neuropyro.inference.numerics.compilation.functions import COMPILER_OPTIONS, LOAD_EVENT
from neuropyro.inference.numerics.memory import share_of_mappings

if COMPILER_OPTIONS:  # for what the tests compile themselves, as for the library
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--{k}={str(v).lower()}" for k, v in COMPILER_OPTIONS.items()))
matplotlib.use("Agg")
if "NEUROPYRO_CACHE" not in os.environ:  # never the user's own. The workers and their subprocesses share this one.
    _CACHE = tempfile.TemporaryDirectory(prefix="neuropyro-tests-", ignore_cleanup_errors=True)
    os.environ["NEUROPYRO_CACHE"] = _CACHE.name
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--require-data", action="store_true", help="fail, not skip, where a data set cannot be had")
    parser.addoption("--require-browser", action="store_true", help="fail, not skip, where there is no Chromium")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _room_for_code():
    """The library makes room for its own, but not for what the tests and NumPyro compile."""
    if share_of_mappings() > 0.5:
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def dataset(request):
    def load(name):
        try:
            return datasets.load(name)
        except datasets.DataUnavailableError as error:
            if request.config.getoption("--require-data"):
                raise
            pytest.skip(str(error))

    return load


@pytest.fixture
def compilations():
    """A context that lists what is compiled inside it, or would have been but for a cache."""

    @contextlib.contextmanager
    def watch():
        names = []

        def listen(event, _, **details):
            if event.endswith("backend_compile_duration") or event == LOAD_EVENT:
                names.append(details["fun_name"])

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch
