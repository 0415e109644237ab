"""Sphinx's settings. Its source is the whole clone, so that links work here and on GitHub."""

import re
import shutil
import sys
from pathlib import Path

import m2mlib

sys.path.insert(0, str(Path(__file__).parent))

project, release = "m2mlib", m2mlib.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "reference",
]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/reference.rst", "notebooks/*.ipynb"]

nb_execution_mode = "off"  # the tests show that the committed outputs are current
nb_merge_streams = True
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_typehints = "none"  # each docstring gives its types, with their shapes and defaults
napoleon_google_docstring = False
napoleon_use_ivar = True  # so that a class's attributes do not get entries of their own
napoleon_use_rtype = False
toc_object_entries_show_parents = "all"  # which tells fit() from schwarzschild.fit()

html_theme = "furo"
html_title = "m2mlib"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_sourcelink_suffix = ""


def add_the_sidebar(app, name, source):
    """The README is the first page, and GitHub would show these lines as code."""
    if name != root_doc:
        return
    sections = {"Course": ["notebooks/*"]}
    for caption in "Guide", "Reference", "Project":  # the tables of the README's manual
        table = source[0].partition(f"| {caption} | Topic |")[2].partition("\n\n")[0]
        sections[caption] = re.findall(r"\((docs/\w+)\.md\)", table)
    sections["Reference"].append("docs/site/reference")
    for caption, pages in sections.items():
        options = [":hidden:", ":glob:", f":caption: {caption}"]
        source[0] += "\n".join(["\n\n```{toctree}", *options, *pages, "```\n"])


def add_the_index_page(app, failure):
    if not failure:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_the_sidebar)
    app.connect("build-finished", add_the_index_page)
