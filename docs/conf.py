"""Sphinx settings."""

from docutils import nodes
from latex2mathml.converter import convert

import sr3nb

project, release = "sr3nb", sr3nb.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title, html_show_copyright = "furo", f"sr3nb {release}", False
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
exclude_patterns = ["tutorials"]  # the gallery runs them, and writes their pages into "learn"
sphinx_gallery_conf = {
    "examples_dirs": "tutorials",
    "gallery_dirs": "learn",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "min_reported_time": float("inf"),
}


def write_inline_math(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def write_display_math(translator, node):
    mathml = convert(node.astext(), display="block")
    translator.body.append(f'<div class="math" style="padding: 0.5em 0">{mathml}</div>')
    raise nodes.SkipNode


def setup(app):
    """Typeset formulas as MathML at build time, so that the site needs no script from a network."""
    app.add_html_math_renderer("mathml", (write_inline_math, None), (write_display_math, None))
