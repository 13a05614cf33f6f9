"""What the tests of other tools share."""

import importlib
import os

import pytest


def extra(name):
    """Import an optional package, or skip the test. CI sets the variable, so that there it cannot skip."""
    return importlib.import_module(name) if os.environ.get("NEUROPYRO_REQUIRE_EXTRAS") else pytest.importorskip(name)
