"""The figures of a report. Each takes the runs' details by method; a method's seeds are averaged."""

import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from lpl_lightning.runs.outcomes import Outcomes
from lpl_lightning.runs.results import Details, SplitScores, shown_stage
from lpl_lightning.utilities.messages import printable

Runs = Mapping[str, Sequence[Details]]
_MOST_NAMED = 25
_MOST_POINTS = 25
_MOST_EPOCHS = 200
_FEWEST_ANSWERS = 20
GREY = "#a0a6ad"
GRID = "#e9ebee"
_INCHES = (4.6, 3.1)  # as wide as a phone, and half of the page elsewhere
_LEGEND_ROW_INCHES = 0.07
_SETTINGS = {"svg.fonttype": "none", "font.size": 9.5, "axes.linewidth": 0.6, "lines.linewidth": 1.6}
_VARIABLES = {"#000000": "muted", GREY: "grey", GRID: "line"}
_VARIABLES |= {str(colour): f"c{number}" for number, colour in enumerate(TABLEAU_COLORS.values())}
_COLOUR = re.compile("|".join(_VARIABLES))


def training_data(runs: Runs) -> Details:
    return next(iter(runs.values()))[0]["data"]


def by_frequency(runs: Runs) -> np.ndarray:
    return np.argsort(-np.array(training_data(runs)["class_counts"]), kind="stable")


def seed_means(runs: Runs, pick: Callable[[Details], Any]) -> dict[str, np.ndarray]:
    """Return each method's mean of a per-class value. Methods without it are left out."""
    means = {}
    for method, seeds in runs.items():
        values = [value for value in map(pick, seeds) if value is not None]
        if values:
            by_seed = np.array(values, dtype=float).reshape(len(values), -1)
            means[method] = nanmean(by_seed, 0)
    return means


def class_counts(runs: Runs) -> Figure:
    figure, axes = _class_axes(runs, "training images")
    counts = np.array(training_data(runs)["class_counts"])[by_frequency(runs)]
    if len(counts) <= 100:
        axes.bar(np.arange(len(counts)), counts, color=GREY)
    else:
        starts = np.flatnonzero(np.diff(counts, prepend=-1))
        axes.stairs(counts[starts], np.append(starts, len(counts)) - 0.5, fill=True, color=GREY)
    axes.set(yscale="log", ylim=(0.8, None))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    return figure


def class_scores_of(details: Details) -> np.ndarray | None:
    return SplitScores({}, details, shown_stage(details)).per_class


def per_class_scores(runs: Runs) -> Figure | None:
    scores = seed_means(runs, class_scores_of)
    title = "average precision (%)" if training_data(runs)["task"] == "multi_label" else "recall (%)"
    figure = _class_lines(runs, {(method, ""): 100 * values for method, values in scores.items()}, title)
    if figure:
        figure.axes[0].set_ylim(-2, 102)
    return figure


def bounds(runs: Runs) -> Figure | None:
    means = seed_means(runs, lambda run: run.get("bounds"))
    series = {(method, ""): values for method, values in means.items()}
    return _class_lines(runs, series, "signed bound", zero=True)


def loss_variation(runs: Runs) -> Figure | None:
    series: dict[tuple[str, str], np.ndarray] = {}
    for kind, label in (("all", ""), ("positive", "positive"), ("negative", "negative")):
        means = seed_means(runs, lambda run, kind=kind: (run.get("loss_variation") or {}).get(kind))  # type: ignore[misc]
        for method, values in means.items():
            series[method, label] = 100 * values
    return _class_lines(runs, series, "relative loss variation (%)", zero=True)


def training_loss(runs: Runs) -> Figure | None:
    return _learning_curves(runs, "train/loss", "training loss", 1)


def validation_score(runs: Runs) -> Figure | None:
    if training_data(runs)["task"] == "multi_label":
        return _learning_curves(runs, "val/map", "validation mAP (%)", 100)
    return _learning_curves(runs, "val/top1", "validation top-1 (%)", 100)


def _learning_curves(runs: Runs, key: str, title: str, scale: float) -> Figure | None:
    figure, axes = _new_plot()
    for colour, (method, seeds) in enumerate(runs.items()):
        curve = _curve(seeds, key)
        stride = 1 + len(curve) // _MOST_EPOCHS
        epochs = list(curve)[::-stride]
        style = ".-" if len(epochs) <= _MOST_POINTS else "-"
        axes.plot(epochs, [scale * curve[epoch] for epoch in epochs], style, c=f"C{colour}", label=method)
    axes.set(xlabel="epoch", ylabel=title)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _legend(axes)
    return figure if any(np.size(line.get_xydata()) for line in axes.lines) else None


def _curve(seeds: Sequence[Details], key: str) -> dict[int, float]:
    """Return the seeds' mean of a logged value, by epoch."""
    points: dict[int, list[float]] = {}
    for run in seeds:
        for epoch in run.get("history", ()):
            if epoch.get(key) is not None:
                points.setdefault(epoch["epoch"], []).append(epoch[key])
    return {epoch: float(np.mean(values)) for epoch, values in points.items()}


def calibration(runs: Runs) -> Figure | None:
    figure, axes = _new_plot()
    for colour, (method, seeds) in enumerate(runs.items()):
        rows = [row for run in seeds for row in (run.get(shown_stage(run)) or {}).get("reliability") or ()]
        if rows:
            axes.plot(*_pooled_bins(rows), ".-", c=f"C{colour}", label=method)
    if not axes.lines:
        return None
    _legend(axes)
    axes.plot([0, 1], [0, 1], c=GREY, lw=1, zorder=0)
    axes.set(xlabel="predicted probability", ylabel="share that is right")
    return figure


def answer_curve(outcomes: Outcomes, *, balanced: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of images answered, and the share of those that is right, as the least probability falls."""
    labelled = outcomes.take(outcomes.target >= 0)
    ranked = labelled.take(labelled.confidence.argsort(descending=True, stable=True))
    target = ranked.target.numpy()
    weights = 1 / np.bincount(target)[target] if balanced else np.ones(len(target))
    answered = weights.cumsum()
    right = (weights * (ranked.said.numpy() == target)).cumsum()
    ends = np.flatnonzero(np.diff(ranked.confidence.numpy(), append=-1))  # equally sure images are answered together
    ends = ends[ends + 1 >= _FEWEST_ANSWERS]
    return answered[ends] / weights.sum(), right[ends] / answered[ends]


def answers(outcomes: Outcomes | None) -> Figure | None:
    if outcomes is None:
        return None
    figure, axes = _new_plot()
    for label, balanced in (("all images", False), ("each class the same", True)):
        answered, right = answer_curve(outcomes, balanced=balanced)
        if len(answered) < 2:
            return None
        stride = 1 + len(answered) // 200
        axes.plot(100 * answered[::-stride], 100 * right[::-stride], label=label, clip_on=False)
    axes.set(xlabel="images answered, the surest first (%)", ylabel="answers that are right (%)", xlim=(0, 100))
    axes.set_ylim(top=min(100, axes.get_ylim()[1]))
    _legend(axes)
    return figure


def _pooled_bins(rows: list[list[float]]) -> tuple[np.ndarray, np.ndarray]:
    """Join the seeds' rows of (size, confidence, share right) that fall into the same one of 15 bins."""
    size, confidence, right = np.array(rows, dtype=float).T
    bin_numbers = (confidence * 15).astype(int).clip(0, 14)
    _, bins = np.unique(bin_numbers, return_inverse=True)
    totals = np.bincount(bins, size)
    return np.bincount(bins, size * confidence) / totals, np.bincount(bins, size * right) / totals


def _class_axes(runs: Runs, title: str) -> tuple[Figure, Axes]:
    order = by_frequency(runs)
    figure, axes = _new_plot()
    axes.set(xlabel="classes, most frequent first", ylabel=title, xlim=(-0.6, len(order) - 0.4))
    if len(order) <= _MOST_NAMED:
        names = [_label(training_data(runs)["class_names"][at], 14) for at in order]
        slant = 35 if len(order) <= 12 else 65
        axes.set_xticks(range(len(order)), names, rotation=slant, ha="right", rotation_mode="anchor", parse_math=False)
    return figure, axes


def _class_lines(
    runs: Runs, series: Mapping[tuple[str, str], np.ndarray], title: str, *, zero: bool = False
) -> Figure | None:
    if not series:
        return None
    figure, axes = _class_axes(runs, title)
    order = by_frequency(runs)
    ranks = np.arange(len(order))
    groups = np.array_split(ranks, min(len(ranks), _MOST_POINTS))
    for (method, kind), values in series.items():
        colour = f"C{list(runs).index(method)}"
        if len(ranks) > _MOST_POINTS and len(runs) == 1:
            axes.scatter(ranks, values[order], s=6, c=GREY, alpha=0.5, linewidths=0, rasterized=True)
        centres = [group.mean() for group in groups]
        means = [nanmean(values[order[group]], 0) for group in groups]
        style = ".--" if kind == "negative" else ".-"
        axes.plot(centres, means, style, c=colour, label=f"{method} {kind}".strip())
    if len(ranks) > _MOST_POINTS:
        axes.set_xlabel(f"classes, most frequent first (means of about {len(groups[0])})")
    _legend(axes)
    if zero:
        axes.axhline(0, c=GREY, lw=1, zorder=0)
    return figure


def _legend(axes: Axes) -> None:
    labels = [_label(str(line.get_label()), 40) for line in axes.lines]
    if len(labels) > 1 or not labels[0].startswith("_child"):
        columns = max(1, 48 // (max(map(len, labels)) + 6))
        legend = axes.figure.legend(axes.lines, labels, frameon=False, loc="outside upper center", ncols=columns)
        for text in legend.get_texts():
            text.set_parse_math(False)


def _label(text: str, most: int) -> str:
    return printable(text if len(text) <= most else text[: most - 1] + "…")


def _new_plot() -> tuple[Figure, Axes]:
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color=GRID)
    axes.set_axisbelow(True)
    return figure, axes


def nanmean(values: np.ndarray, axis: int) -> Any:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all NaN gives NaN, a gap in the line
        return np.nanmean(values, axis)


def inline_svg(plot: Callable[[Runs], Figure | None], runs: Runs, title: str) -> str | None:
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
    element.tag = element.tag.rpartition("}")[2]
    element.attrib = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
    if element.tag == "g":
        element.attrib.pop("id", None)
    if "style" in element.attrib:
        element.set("style", _COLOUR.sub(lambda colour: f"var(--{_VARIABLES[colour[0]]})", element.attrib["style"]))
    for child in list(element):
        _adapt(child)
        if child.tag in ("metadata", "style"):
            element.remove(child)
