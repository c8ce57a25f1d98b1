"""The manual as a site: sphinx-build -W docs build/html."""

import re

import gof_gee

project, author, release = "gof-gee", "The gof-gee developers", gof_gee.__version__
copyright = author
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinxcontrib.katex"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
katex_options = 'output: "mathml"'  # which needs no fonts from the network
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_sourcelink = False
html_theme_options = {"navigation_with_keys": False}


def _front_page(app, name, source):
    """The README is the front page, so the links from it and to it change."""
    source[0] = source[0].replace("](../README.md)", "](index.md)")
    if name == "index":
        readme = (app.srcdir.parent / "README.md").read_text(encoding="utf-8")
        text = readme.partition("\n## Manual\n")[0].replace("](docs/", "](")
        source[0] = text + "\n" + re.sub(r"\A.*?(?=```\{toctree)", "", source[0], flags=re.S)


def setup(app):
    app.connect("source-read", _front_page)
