"""The site: the manual, and a reference that is generated from each package's ``__all__``."""

import importlib
import inspect
import shutil
from functools import cached_property
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import eegtorch

project, release = "eegtorch", eegtorch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_heading_anchors, myst_enable_extensions = 4, ["dollarmath"]
html_math_renderer = "mathml"
autodoc_typehints, autodoc_preserve_defaults, autosummary_generate = "none", True, False
autodoc_member_order, autodoc_inherit_docstrings = "bysource", False
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries = add_module_names = False
html_theme, html_title = "furo", f"eegtorch {release}"
html_show_copyright = html_copy_source = False

PACKAGES = [
    "functional",
    "nn",
    "compat",
    "models",
    "estimators",
    "data",
    "data.simulators",
    "stats",
    "report",
    "workflows",
]


def _titled(title: str, *lines: str) -> str:
    return "\n".join([title, "=" * len(title), "", *lines, ""])


def _page(module: str, name: str) -> str:
    item = getattr(importlib.import_module(module), name)
    directive = [f".. autofunction:: {name}"]
    if inspect.isclass(item):
        own = {
            key
            for kind in item.__mro__
            if kind.__module__.startswith("eegtorch")
            for key, member in vars(kind).items()
            if key[0] != "_"
            and (callable(member) or isinstance(member, property | cached_property))
            if member.__doc__
        }
        directive = [f".. autoclass:: {name}"]
        if own:
            directive.append(f"   :members: {', '.join(sorted(own))}")
    return _titled(f"{module}.{name}", f".. currentmodule:: {module}", "", *directive)


def _write_reference(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    described = set()
    for module in ["eegtorch", *(f"eegtorch.{name}" for name in PACKAGES)]:
        package = importlib.import_module(module)
        names = sorted(package.__all__, key=str.lower)
        # The top level's functions are shortcuts to those of its packages.
        names = ["InputError"] if package is eegtorch else names
        for name in names:
            page, item = _page(module, name), getattr(package, name)
            if inspect.isclass(item) and item in described:  # Two packages offer it.
                page += "   :no-index:\n"
            elif inspect.isclass(item):
                described.add(item)
            (folder / f"{module}.{name}.rst").write_text(page, encoding="utf-8")
        text = _titled(
            module,
            inspect.cleandoc(package.__doc__ or ""),
            f"\n.. module:: {module}\n\n.. autosummary::\n   :nosignatures:\n",
            *(f"   {name}" for name in names),
            "\n.. toctree::\n   :hidden:\n",
            *(f"   {name} <{module}.{name}>" for name in names),
        )
        (folder / f"{module}.rst").write_text(text, encoding="utf-8")


def _write_formula(page: HTML5Translator, formula: nodes.math | nodes.math_block) -> None:
    display = "block" if isinstance(formula, nodes.math_block) else "inline"
    page.body.append(convert(formula.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))


_write_reference(Path(__file__).with_name("reference"))
