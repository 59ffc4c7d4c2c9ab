"""How Sphinx builds the manual: make docs

The source is the whole checkout, so that one relative link works both in a plain file and on the site.
"""

import inspect
import shutil
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import arc2lake

SECTIONS = {
    "Tutorials": ["notebooks/*"],
    "How-to guides": [
        "docs/how-to/install",
        "docs/how-to/correct-stars",
        "docs/how-to/start-from-pixels",
        "docs/how-to/choose-a-mode",
        "docs/how-to/use-lightkurve",
        "docs/how-to/protect-a-planet",
        "docs/how-to/fit-a-transit",
        "docs/how-to/check-the-results",
        "docs/how-to/read-the-results",
        "docs/how-to/run-on-a-cluster",
        "docs/how-to/look-after-a-lake",
    ],
    "Explanation": [
        "docs/explanation/method",
        "docs/explanation/pointing",
        "docs/explanation/joining",
        "docs/explanation/photometry",
        "docs/explanation/missions",
        "docs/explanation/accuracy",
        "docs/explanation/performance",
        "docs/explanation/storage",
    ],
    "Reference": [
        "docs/reference/glossary",
        "docs/reference/commands",
        "docs/reference/python",
        "docs/reference/inputs",
        "docs/reference/tables",
        "docs/reference/metrics",
        "docs/reference/lake",
        "docs/reference/tried",
        "docs/development",
    ],
}

project = "arc2lake"
release = arc2lake.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "docs/_build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # or the two hyphens of a flag become a dash

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings say what each argument takes, in words
copybutton_exclude = ".gp, .go"

html_theme = "furo"
html_title = f"arc2lake {release}"
html_show_copyright = False
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]


def add_contents(_: Sphinx, page: str, source: list[str]) -> None:
    """The README stays plain Markdown, and gets the site's menu only here."""
    if page == root_doc:
        for caption, pages in SECTIONS.items():
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```\n"])


def public_signature(_: Sphinx, kind: str, name: str, member: Any, *more: Any) -> tuple[str, str] | None:
    """A frozen value's private fields are arguments too, but are not for users."""
    if kind != "class":
        return None
    parameters = inspect.signature(member).parameters.values()
    public = [one.replace(annotation=one.empty) for one in parameters if not one.name.startswith("_")]
    return str(inspect.Signature(public)), ""


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script from another host and works offline."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def add_index_page(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", public_signature)
    app.connect("build-finished", add_index_page)
