"""The parts of the manual that come from the code: each model's graph, priors and program, and the command's help."""

import html
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from sphinx.application import Sphinx
from typer.testing import CliRunner

import neuropyro
from neuropyro import cli
from neuropyro.studies import zoo

_PAGES = Path(__file__).parents[1] / "zoo"
_PRINTED: dict[str, str] = {}


def _draw_graphs(_: Sphinx) -> None:
    """Run the example on each model's page. A model without a page stops the build."""
    (_PAGES / "graphs").mkdir(exist_ok=True)
    for name in zoo.MODELS:
        example: dict[str, Any] = {"np": np} | zoo.MODELS | zoo.TERMS | zoo.PRIORS
        exec(_page(name).split("```python")[1].split("```")[0], example)
        figure, _PRINTED[name] = neuropyro.graph(example["model"], example["data"]), repr(example["model"])
        figure.savefig(_PAGES / "graphs" / f"{name}.png", dpi=110)
        plt.close(figure)


def _page(name: str) -> str:
    return (_PAGES / f"{name}.md").read_text("utf-8")


def _from_code(name: str) -> str:
    model = zoo.MODELS[name]
    shared = "".join(f".. autoclass:: {base.__module__}.{base.__name__}\n   :no-index:\n" for base in _cited(model))
    return (
        f"\n## Graph and priors\n\n![The graph of {name}](graphs/{name}.png)\n\n```text\n{_PRINTED[name]}\n```\n"
        f"\n## Fields\n\n```{{eval-rst}}\n.. autoclass:: neuropyro.models.{name}\n{shared}```\n"
        f"\n## Program\n\n```python\n{textwrap.dedent(inspect.getsource(model.__call__))}```\n"
    )


def _cited(model: type) -> list[type]:
    """The base classes that a model's docstring refers to, and that have no page."""
    return [base for base in model.__mro__ if f"`{base.__name__}`" in model.__doc__ and base.__name__ not in zoo.MODELS]


def _cards(found: re.Match[str]) -> str:
    names = found[1].split()
    cards = "".join(
        f"```{{grid-item-card}} {name}\n:link: {name}\n:link-type: doc\n:img-bottom: graphs/{name}.png\n"
        f":img-alt: The graph of {html.escape(name)}\n{_page(name).splitlines()[2]}\n```\n"
        for name in names
    )
    return f"````{{grid}} 1 2 2 3\n:gutter: 2\n{cards}````\n\n```{{toctree}}\n:hidden:\n" + "\n".join([*names, "```"])


def _help(found: re.Match[str]) -> str:
    shown = CliRunner().invoke(cli.app, [found[1], "--help"], prog_name="neuropyro", catch_exceptions=False)
    return f"```text\n{shown.output}```"


def _complete(_: Sphinx, page: str, source: list[str]) -> None:
    source[0] = re.sub(r"<!-- cards: (.*) -->", _cards, re.sub(r"<!-- help: (\w+) -->", _help, source[0]))
    if page.startswith("zoo/") and page[4:] in zoo.MODELS:
        source[0] += _from_code(page[4:])


def _escape_initials(*arguments: Any) -> None:
    """A description that begins "K. " would be read as a lettered list."""
    lines = arguments[-1]
    lines[:] = [re.sub(r"^(\s+\w+: )([A-Z]\. )", r"\1\\\2", line) for line in lines]


def _join_attributes(*arguments: Any) -> None:
    """In an entry for several attributes, such as "mean, sd: ...", the first would be read as the type of the rest."""
    lines = arguments[-1]
    first = lines.index("Attributes:") if "Attributes:" in lines else len(lines)
    lines[first:] = [
        re.sub(r"^    (\w+, )+\w+:", lambda found: found[0].replace(", ", "/"), line) for line in lines[first:]
    ]


def setup(app: Sphinx) -> None:
    """Hook into the build."""
    plt.switch_backend("Agg")
    app.connect("builder-inited", _draw_graphs)
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _escape_initials, priority=100)  # before Napoleon
    app.connect("autodoc-process-docstring", _join_attributes, priority=100)
