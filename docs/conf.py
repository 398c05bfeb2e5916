"""Sphinx settings for `make docs`. The source folder is the repository, so links work in both."""

import re
from importlib.metadata import version as installed_version

from pygments.lexers import TextLexer
from sphinx.ext.napoleon import Config, GoogleDocstring

project = "sipmreco"
author = "the sipmreco developers"
copyright = f"2026, {author}"
release = installed_version("sipmreco")

extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "docs/*.rst",
    "plugins/*/README.md",
]
exclude_patterns = [".*", "build"]
html_theme = "furo"

myst_heading_anchors = 4
default_role = "literal"
autodoc_member_order = "bysource"
# The aliases in the annotations are private; the docstrings say what an argument may be.
autodoc_typehints = "none"
autodoc_default_options = {"members": True}


def add_contents(app, name, source):
    """List the pages in the order of the README's table, and then any that it lacks."""
    if name != root_doc:
        return
    listed = re.findall(r"^\| \[[^]]+\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
    pages = "\n".join([*listed, "docs/*", "CONTRIBUTING", "plugins/*/README"])
    source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n\n{pages}\n```\n"


def link_plugins_to_their_readme(app, name, source):
    """A folder is no page."""
    source[0] = re.sub(r"\]\(((?:\.\./)?plugins/[\w-]+)/?\)", r"](\1/README.md)", source[0])


def skip_member(app, parent_kind, name, member, skip, options):
    """Leave out pydantic's machinery, and classes within classes, which are listed elsewhere."""
    is_inner_class = parent_kind == "class" and isinstance(member, type)
    return True if is_inner_class or name in ("model_config", "model_post_init") else None


def read_parameter_lists(app, kind, name, thing, options, lines):
    """Napoleon's extension would also read attributes, and take all before a colon for a type."""
    if kind in ("function", "method", "class"):
        lines[:] = GoogleDocstring(lines, Config()).lines()


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-docstring", read_parameter_lists)
    app.connect("source-read", add_contents)
    app.connect("source-read", link_plugins_to_their_readme)
