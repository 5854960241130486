"""Sphinx's settings. The pages are the repository's own Markdown files, where they stand."""

import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

project = "pybequt"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["index.rst", "docs/*.md", "docs/reference/*.rst", "vignettes/*.md"]
include_patterns += ["replication/README.md", "CHANGELOG.md"]
highlight_language = "none"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# The docstrings give the types in words, and write names between single backticks.
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
default_role = "code"
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_title = "pybequt"
html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_math_renderer = "mathml"


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script or font from elsewhere."""
    is_display = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=is_display)
    # Chromium leaves no space around the name of a function, such as log, unless it is an operator.
    function = r"<mi>(\w+)</mi>\s*<mo>&ApplyFunction;</mo>"
    mathml = re.sub(function, r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    translator.body.append(f'<div class="math-wrapper">{mathml}</div>' if is_display else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
