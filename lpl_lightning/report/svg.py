"""A figure as SVG inside the page, so that it takes the page's font and its light or dark colours."""

import io
import re
import warnings
from collections.abc import Callable
from xml.etree import ElementTree

import matplotlib.style
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure

from lpl_lightning.report import plots

_INCHES = (4.6, 3.1)  # as wide as a phone, and half of the page elsewhere
_LEGEND_ROW_INCHES = 0.07
_SETTINGS = {"svg.fonttype": "none", "font.size": 9.5, "axes.linewidth": 0.6, "lines.linewidth": 1.6}
_VARIABLES = {"#000000": "muted", plots.GREY: "grey", plots.GRID: "line"}
_VARIABLES |= {str(colour): f"c{number}" for number, colour in enumerate(TABLEAU_COLORS.values())}
_COLOUR = re.compile("|".join(_VARIABLES))


def inline_svg(plot: Callable[[plots.Runs], Figure | None], runs: plots.Runs, title: str) -> str | None:
    """Text stays text, so the browser's fonts draw class names in any script."""
    drawing = io.BytesIO()
    with matplotlib.style.context(["default", _SETTINGS, {"svg.hashsalt": title}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = plot(runs)
        if figure is None:
            return None
        width, height = _INCHES
        figure.set_size_inches(width, height + _LEGEND_ROW_INCHES * len(runs))
        figure.savefig(drawing, format="svg", dpi=200, transparent=True)
    root = ElementTree.fromstring(drawing.getvalue())
    _adapt(root)
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": title}
    return ElementTree.tostring(root, encoding="unicode")


def _adapt(element: ElementTree.Element) -> None:
    """Drop namespaces, which HTML does not need, and what would reach the rest of the page."""
    element.tag = _local(element.tag)
    element.attrib = {_local(name): value for name, value in element.attrib.items()}
    if element.tag == "g":
        element.attrib.pop("id", None)
    if "style" in element.attrib:
        element.set("style", _COLOUR.sub(_as_variable, element.attrib["style"]))
    for child in list(element):
        if _local(child.tag) in ("metadata", "style"):
            element.remove(child)
        else:
            _adapt(child)


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _as_variable(colour: re.Match[str]) -> str:
    return f"var(--{_VARIABLES[colour[0]]})"
