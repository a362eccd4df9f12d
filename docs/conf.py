"""Sphinx's settings. The site loads nothing from elsewhere, and works from a folder."""

import phjax

project = "phjax"
release = phjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]

myst_heading_anchors = 3
# Docstrings mark code with single backticks, as Markdown does.
default_role = "literal"
# Smart quotes would turn the two hyphens of an option into a dash.
smartquotes = False

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
# The docstrings give types and shapes in words.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"phjax {release}"
html_show_copyright = False
html_copy_source = False
