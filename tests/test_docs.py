import doctest
import importlib
import pkgutil

import neuropyro


def test_docstring_examples():
    names = [info.name for info in pkgutil.walk_packages(neuropyro.__path__, "neuropyro.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in ("neuropyro", *names)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
