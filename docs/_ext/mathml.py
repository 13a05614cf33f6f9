"""Equations as MathML, which browsers draw themselves. The site then needs no script and no network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging


def _markup(node: nodes.Element, display: str) -> str:
    markup = convert(node.astext().replace("{gathered}", "{matrix}"), display=display)
    if unknown := re.search(r"\\[A-Za-z]+", markup):
        logging.getLogger(__name__).warning("An equation has the unknown command %s", unknown[0], location=node)
    return markup.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")  # \sim comes as a letter, with no space around it


def _inline(writer: Any, node: nodes.math) -> None:
    writer.body.append(_markup(node, "inline"))
    raise nodes.SkipNode


def _block(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="equation">{_markup(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Register the renderer."""
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
