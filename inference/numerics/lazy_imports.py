"""Public names that are imported when first used, so that a verb or a model loads no other."""

import ast
import contextlib
import importlib
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable
from typing import Any


def source_files() -> dict[str, tuple[int, int, int]]:
    """Those of the library and of NumPyro, each with its size and the times of its last change."""
    found = {}
    for package in ("neuropyro", "neuropyro.inference", "neuropyro.models", "numpyro"):
        spec = importlib.util.find_spec(package)
        for root in (spec and spec.submodule_search_locations) or ():
            for folder, _, names in os.walk(root, followlinks=True):
                for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
                    with contextlib.suppress(OSError):  # such as an editor's lock
                        status = os.stat(path)
                        found[path] = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return found


FIRST_SEEN = source_files()
"""Before any kernel was imported. Once a file differs from this, the code that runs may not be that on the disk."""


def on_first_use(name: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of the module `name`, whose exports are imported under `if TYPE_CHECKING:`.

    Those statements are read from its source, so that type checkers and the running code go by the same list.
    """
    module = sys.modules[name]
    blocks = (node for node in ast.parse(inspect.getsource(module)).body if isinstance(node, ast.If))
    statements = (node for block in blocks for node in block.body if isinstance(node, ast.ImportFrom))
    homes = {alias.name: "." * node.level + (node.module or "") for node in statements for alias in node.names}

    def find(attribute: str) -> Any:
        home = homes.get(attribute, ".")
        if home != ".":
            source = importlib.util.resolve_name(home, module.__package__)
            found = getattr(importlib.__import__(source, fromlist=[attribute]), attribute)  # which may be a module
            return vars(module).setdefault(attribute, found)
        may_be_inside = name == module.__package__ and attribute.isidentifier() and not attribute.startswith("_")
        if attribute in homes or (may_be_inside and importlib.util.find_spec(f"{name}.{attribute}")):
            return importlib.import_module(f".{attribute}", module.__package__)
        raise AttributeError(f"module {name!r} has no attribute {attribute!r}")

    return find, lambda: sorted({*homes, *vars(module)})
