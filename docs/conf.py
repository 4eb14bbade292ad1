"""Sphinx's settings: `sphinx-build -W docs build/manual`."""

import re

from cobaya_delens import __version__

project, release = "cobaya_delens", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_title = "furo", project
html_show_copyright = html_show_sphinx = False
myst_heading_anchors = 3
# Equations between dollars and in math blocks, which a repository's Markdown view typesets too.
myst_enable_extensions, myst_fence_as_directive = ["dollarmath"], ["math"]
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"


def _plain_docstring(app, what, name, obj, options, lines):
    """Docstrings write |x| and C_≤ as formulas, and Cobaya's need \\cite; none is markup."""
    for index, line in enumerate(lines):
        plain = re.sub(r"\s*\\cite\{[^}]*\}", "", line)
        plain = re.sub(r"(\||_(?=[≤>]))", r"\\\1", plain)
        lines[index] = re.sub(r"(?<=\w``)(?=[²\[(])", r"\\ ", plain)


def setup(app):
    app.connect("autodoc-process-docstring", _plain_docstring)
