"""Sphinx's settings. The site loads nothing from elsewhere, and works from a folder."""

import re

import phjax
import phjax.cli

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

# sphinx-click does not see the group's setting that shows defaults.
for command in phjax.cli.main.commands.values():
    for option in command.params:
        option.show_default = type(option.default) in (int, float, str)

html_theme = "furo"
html_title = f"phjax {release}"
# Small enough for a line of 100 characters.
html_theme_options = {"light_css_variables": {"code-font-size": "73%"}}
html_show_copyright = False
html_copy_source = False


def keep_plain(app, what, name, thing, options, lines):
    """Docstrings are written for `help`: a shape such as (*shape, n) or a |x| is no markup."""
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[i] = re.sub(r"(`[^`]*`?)|(?<=[( ])\*(?=\w+,)|\|", _escape_outside_code, line)


def _escape_outside_code(match):
    return match[1] or f"\\{match[0]}"


def skip_field_aliases(app, what, name, thing, skip, options):
    """A named tuple's fields are described in its class's docstring."""
    return str(getattr(thing, "__doc__", "")).startswith("Alias for field") or None


def setup(app):
    app.connect("autodoc-process-docstring", keep_plain)
    app.connect("autodoc-skip-member", skip_field_aliases)
