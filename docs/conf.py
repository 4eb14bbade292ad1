"""Sphinx's settings: `sphinx-build -W docs build/manual`."""

import re

from cobaya_delens import __version__

project, release = "cobaya_delens", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_title = "furo", project
html_show_copyright = html_show_sphinx = False
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"


def _plain_docstring(app, what, name, obj, options, lines):
    """Docstrings write |x| for a determinant, and Cobaya's need \\cite; neither is markup."""
    for index, line in enumerate(lines):
        lines[index] = re.sub(r"\s*\\cite\{[^}]*\}", "", line).replace("|", r"\|")


def setup(app):
    app.connect("autodoc-process-docstring", _plain_docstring)
