"""The manual, for Sphinx. `lessons.py` runs the notebooks into this folder first."""

import sys
from pathlib import Path

import neuropyro

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project, release = "neuropyro", neuropyro.__version__
author = "The neuropyro developers"
copyright = f"2026, {author}"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode", "sphinx_design"]
extensions += ["generated", "mathml"]
exclude_patterns = ["_build", "jupyter_execute"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_param = False

html_theme, html_title, html_math_renderer = "furo", "neuropyro", "mathml"
html_static_path, html_css_files = ["_static"], ["manual.css"]
