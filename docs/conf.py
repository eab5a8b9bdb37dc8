"""Sphinx's settings for `make docs`."""

from fawac import __version__

project = "fawac"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False

myst_heading_anchors = 3  # So that a link to a section works here as it does in the repository.
autodoc_default_options = {"members": True, "exclude-members": "model_config"}
autoclass_content = "both"  # The arguments are often in the docstring of __init__.
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
default_role = "literal"  # Docstrings put code in single backticks.
