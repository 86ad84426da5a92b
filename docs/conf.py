"""Sphinx's settings. The source folder is the repository, so a link that works in a clone works on the site too."""

import importlib.metadata

project = "freshma"
release = importlib.metadata.version(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs", "docs/**"]
default_role = "code"
myst_heading_anchors = 3
# The notebook is stored with its results; `make tutorial` renews them.
nb_execution_mode = "off"
autodoc_member_order = "bysource"
# A hook is documented once, on `Model`, and not again on each protocol.
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_static_path, html_css_files = ["_static"], ["tables.css"]
html_title = f"freshma {release}"
html_show_copyright = html_show_sourcelink = False
