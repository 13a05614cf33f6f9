"""A result as one HTML page."""

import base64
import importlib.resources
import os
from pathlib import Path
from typing import Any

from ..system.files import check_target, staged
from .pages import page_of


def report(result: Any, path: str | os.PathLike[str], *, title: str | None = None, overwrite: bool = False) -> Path:
    """Write a result as one web page.

    It has a verdict in plain words, the equations and priors, figures, diagnostics, checks, the seed and versions. It
    holds no script and refers to no other file, so it can be mailed, opened offline and printed.

    Args:
        result: A posterior, a `GLM`'s `Fit`, a `Decoded`, a `Sorting` or a comparison.
        path: The file, such as "report.html". It appears whole or not at all.
        title: The heading. By default it names the result.
        overwrite: Whether to replace a file that exists.

    Returns:
        The path of the page.
    """
    import jinja2

    path = check_target(path, overwrite, "report.html")
    page = page_of(result)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = environment.from_string(importlib.resources.files(__name__).joinpath("page.html").read_text("utf-8"))
    with staged(path.parent, [path.name]) as scratch:
        (scratch / path.name).write_text(template.render(page=page, title=title or page.title), "utf-8")
    return path
