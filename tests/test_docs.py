import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import neuropyro
from tests.toolkit.ecosystem import extra

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("docs/methods/*.md")])  # the zoo's run when the manual is built
PAGES = [page for page in PAGES if "```python" in page.read_text("utf-8")]


def test_docstring_examples():
    names = [info.name for info in pkgutil.walk_packages(neuropyro.__path__, "neuropyro.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in ("neuropyro", *names)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.filterwarnings("default::neuropyro.NeuropyroWarning")
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, dataset):
    code = "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    for name in re.findall(r'datasets\.load\("(.*?)"', code):
        dataset(name)
    if "spikeinterface" in code:
        extra("spikeinterface")
    assert "neuropyro" in code
    monkeypatch.chdir(tmp_path)
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


def test_only_the_recipes_that_other_tests_run_are_left_out():
    pages = [page.name for page in ROOT.glob("docs/**/*.md") if "```py\n" in page.read_text("utf-8")]
    assert sorted(pages) == ["ecosystem.md", "long-runs.md", "spike-input.md"]
