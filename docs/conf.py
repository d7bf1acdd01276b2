"""Sphinx's settings. The source is the whole repository, so links work here as they do on disk."""

import shutil
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

project = "coclust-ppl"
release = installed_version(project)

# The sidebar. It is kept here so that the pages stay plain Markdown.
CONTENTS = {
    "Start": ["docs/choosing", "docs/cocluster", "docs/concepts", "docs/trust", "docs/glossary"],
    "Notebooks": ["docs/notebooks", "notebooks/*"],
    "Data and results": [
        "docs/input",
        "docs/formats",
        "docs/families",
        "docs/results",
        "docs/command-line",
        "docs/pictures",
        "docs/inference",
        "docs/keeping",
        "docs/scaling",
    ],
    "Models": [
        "docs/profile",
        "docs/networks",
        "docs/bcc",
        "docs/rbc",
        "docs/bosc",
        "docs/lbm",
        "docs/nonparametric",
        "docs/additive",
        "docs/own-models",
        "docs/generic",
    ],
    "Other libraries": ["docs/scikit-learn", "docs/scanpy", "docs/surprise"],
    "API reference": ["docs/reference/*"],
    "Project": ["docs/benchmarks", "docs/bibliography", "docs/architecture"],
}

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build", "out"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
# Types are free text, as in "array of shape (n,)", so they are not links.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

# A reference to a name that does not exist is a fault. Types are free text.
nitpicky = True
nitpick_ignore_regex = [("py:class", ".*")]

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
copybutton_exclude = ".linenos, .gp, .go"


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", ":hidden:", ":glob:", f":caption: {caption}"]
            source[0] += "\n".join(["\n", *lines, *(f"/{name}" for name in pages), "```"])


def drop_private_parameters(*event: Any) -> tuple[str, None] | None:
    """Results are returned, never constructed, so their constructors are not shown."""
    _, kind, _, thing, *_ = event
    results = "Average", "Check", "Comparison", "Diagnosis", "Fit", "Matrix", "Plots", "Selection"
    return ("", None) if kind == "class" and thing.__name__ in results else None


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", drop_private_parameters)
    app.connect("build-finished", add_index)
