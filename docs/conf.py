"""Sphinx's settings. `make docs` builds the site, and any warning fails it."""

import importlib
import inspect
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.util import logging

import lpl_lightning

project = "lpl_lightning"
release = lpl_lightning.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_show_search_summary = False  # a page that is opened as a file may not fetch them
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True

PACKAGES = [
    *("perturbations", "losses", "modules", "callbacks", "data", "readers", "networks", "metrics", "functional"),
    *("tuning", "estimators", "labelling", "selection", "export", "report", "checkpoints", "theory", "cli"),
]
OUTSIDE_ANY_ALL = ["distributed.global_batch", "distributed.global_sum", "prediction.trained_model.TrainedModel"]
_PAGES = Path(__file__).with_name("reference")


def write_reference(app: Sphinx) -> None:
    """Give each package a page with the names of its ``__all__``. A name has its entry where it is first met."""
    _PAGES.mkdir(exist_ok=True)
    seen: set[int] = set()
    for number, name in enumerate([project, *(f"{project}.{package}" for package in PACKAGES)]):
        module = importlib.import_module(name)
        paths = [f"{name}.{member}" for member in module.__all__]
        if module is lpl_lightning:
            paths += [f"{project}.{path}" for path in OUTSIDE_ANY_ALL]
        entries = [_entry(path, seen) for path in paths]
        page = "\n\n".join([f"{name}\n{'=' * len(name)}", inspect.getdoc(module) or "", *entries])
        (_PAGES / f"{number:02}-{name}.rst").write_text(page, encoding="utf-8")


def _entry(path: str, seen: set[int]) -> str:
    module, _, name = path.rpartition(".")
    value = getattr(importlib.import_module(module), name)
    if not (inspect.isclass(value) or inspect.isfunction(value)):
        return f".. py:data:: {path}\n\n   ``{value!r}``"
    if id(value) in seen:
        return f"``{name}`` is also here: see :py:obj:`{project}.{name}`."
    seen.add(id(value))
    if not value.__doc__ or value.__doc__.startswith(f"{name}("):  # a dataclass makes that one up
        logging.getLogger(__name__).warning(f"The public name {path} has no docstring.")
    if inspect.isfunction(value):
        return f".. autofunction:: {path}"
    if name == "Classifier":
        return f".. autoclass:: {path}\n   :members:\n   :inherited-members: Part"
    return f".. autoclass:: {path}\n   :members:"


def skip_if_foreign(_app: Sphinx, _kind: str, _name: str, member: object, *_: object) -> bool | None:
    """Leave out the members that a class has from torch, Lightning or scikit-learn."""
    function = member.fget if isinstance(member, property) else member
    return True if inspect.isfunction(function) and not function.__module__.startswith(project) else None


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-skip-member", skip_if_foreign)
    app.connect("builder-inited", write_reference)
