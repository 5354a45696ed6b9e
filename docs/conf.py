"""Sphinx's settings for `make docs`."""

import html
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util.nodes import make_refnode

project = html_title = "kose-ext"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quoted words are mostly Python strings, which people copy

default_role = "py:obj"  # so that a name between backticks links to its entry
add_module_names = False
autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["style"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"  # browsers draw it themselves, so the site needs no network
html_show_copyright = html_copy_source = False


def _formula(writer: Any, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    label = html.escape(" ".join(node.astext().split()))
    block = f'<div class="formula" title="{label}">{formula}</div>'
    writer.body.append(block if is_block else formula)
    raise nodes.SkipNode


def _keep_bars(_app: Any, _what: str, _name: str, _of: Any, _options: Any, lines: list) -> None:
    """The docstrings write |x| for a size, which reStructuredText takes for a substitution."""
    lines[:] = [line.replace("|", "\\|") for line in lines]


def _class_by_name(app: Any, env: Any, link: Any, text: nodes.Element) -> nodes.Element | None:
    """Results such as `Prediction` live in private modules, which no docstring should name."""
    if link["refdomain"] != "py":
        return None
    for name, _, kind, page, anchor, _ in env.get_domain("py").get_objects():
        if kind == "class" and name.rpartition(".")[2] == link["reftarget"]:
            return make_refnode(app.builder, link["refdoc"], page, anchor, text)
    return None


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
    app.connect("autodoc-process-docstring", _keep_bars)
    app.connect("missing-reference", _class_by_name)
