"""The site that ``make docs`` builds, from these pages and from the docstrings."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import bjq_py

project = "bjq_py"
release = bjq_py.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
html_theme = "furo"
html_title = f"bjq_py {release}"
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
# Equations are MathML, so that the site needs no network.
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False
autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False

# These methods are shown only on the classes that users subclass.
BASES = (bjq_py.Learner, bjq_py.OutcomeModel)
HOOKS = ("learn", "survival_curves")
MODULES = [bjq_py, *filter(inspect.ismodule, (getattr(bjq_py, name) for name in bjq_py.__all__))]


def write_reference(app):
    """A page for each public name, and their index."""
    (folder := Path(app.srcdir, "reference")).mkdir(exist_ok=True)
    index = "Reference\n=========\n"
    for module in MODULES:
        names = [name for name in module.__all__ if getattr(module, name) not in MODULES]
        index += f"\n{module.__name__}\n{'-' * 40}\n\n.. currentmodule:: {module.__name__}\n\n"
        index += ".. autosummary::\n   :nosignatures:\n\n" + "".join(f"   {n}\n" for n in names)
        index += "\n.. toctree::\n   :hidden:\n\n"
        for name in names:
            thing = getattr(module, name)
            # Bootstrap and bootstrap would be one file where case does not count.
            file = f"{module.__name__}.{name}{'-class' * inspect.isclass(thing)}"
            index += f"   {file}\n"
            page = f"{name}\n{'=' * 40}\n\n.. currentmodule:: {module.__name__}\n\n"
            (folder / f"{file}.rst").write_text(page + _directive(name, thing))
    (folder / "index.rst").write_text(index)


def _directive(name, thing):
    if not inspect.isclass(thing):
        return f".. autofunction:: {name}\n"
    # Users do not make results, and a method with no sections is for the library's own use.
    bare = "" if "Parameters\n" in thing.__doc__ else "()"
    members = [
        member
        for member, each in inspect.getmembers(thing, inspect.isroutine)
        if not member.startswith("_")
        and getattr(each, "__module__", "").startswith("bjq_py")
        and re.search("(Parameters|Returns)\n", inspect.getdoc(each) or "")
        and (member not in HOOKS or not issubclass(thing, BASES) or thing in BASES)
    ]
    return f".. autoclass:: {name}{bare}\n" + f"   :members: {', '.join(members)}\n" * bool(members)


def inline_math(writer, node):
    """Write a formula within a line."""
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def block_math(writer, node):
    """Write an equation, and beside it its number."""
    formula, _, tag = node.astext().partition(r"\tag")
    number = f"({tag.strip('{} ')})" if tag else ""
    equation = convert(formula, display="block")
    writer.body.append(f'<div class="equation"><div>{equation}</div><span>{number}</span></div>')
    raise nodes.SkipNode


def setup(app):
    """Sphinx calls this."""
    app.connect("builder-inited", write_reference)
    app.add_html_math_renderer("mathml", (inline_math, None), (block_math, None))
