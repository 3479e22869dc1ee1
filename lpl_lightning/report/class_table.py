"""The table of all classes, the weakest first. It is plain HTML, which the page's script sorts and searches."""

from collections.abc import Sequence

import numpy as np

from lpl_lightning.report.image_results import read_image_results
from lpl_lightning.report.markup import name, percent, scrolling, section
from lpl_lightning.report.mistakes import commonest_confusions, count_confusions
from lpl_lightning.report.subject import Subject

_MOST_BYTES = 3_000_000
_FIRST_ROWS = 15
_MEANINGS = {
    "average_precision": (
        "Average precision is 100 if all images that have the label are put ahead of those that do not; mAP is its "
        "mean."
    ),
    "recall": "Recall is the share of a {noun}'s images that the model finds.",
    "precision": "Precision is how often the model is right when it names the {noun}.",
    "f1": "F1 is high only if both are.",
}
Column = tuple[str, list[str]]


def weakest_first(subject: Subject) -> np.ndarray:
    """Order the classes by their score and, among equals, by how many images show it. Unscored ones come last."""
    classes = subject.scores.recorded.get("classes")
    images = subject.details["data"]["class_counts"] if classes is None else classes["support"]
    return np.lexsort((-np.array(images), subject.class_scores))


def class_table(subject: Subject) -> str:
    noun = subject.scores.noun
    classes = subject.scores.recorded.get("classes")
    measure = "average_precision" if subject.multilabel else "recall"
    shown = [measure]
    if subject.methods:
        means = subject.class_scores_by_method
        columns = [(name(method), [percent(value) for value in values]) for method, values in means.items()]
        notes = [f"Each column has the {_title(measure)} in percent, as a mean if there are several seeds."]
    elif classes is None:
        columns = [(_title(measure), [percent(value) for value in subject.class_scores])]
        notes = ["In percent."]
    else:
        shown = [key for key in _MEANINGS if key in classes]
        columns = [(_title(key), _cells(subject, key)) for key in shown]
        columns[1:1] = _taken_for(subject)
        notes = ["In percent, with the 95% interval in small print."]
    if classes is not None:
        columns.append(("scored images", [f"{images:,}" for images in classes["support"]]))
    columns.append(("training images", [f"{count:,}" for count in subject.details["data"]["class_counts"]]))
    columns.insert(0, (noun, [_breakable(class_name) for class_name in subject.class_names]))

    rows = ["<td>" + "<td>".join(cells[index] for _, cells in columns) for index in weakest_first(subject).tolist()]
    sizes = np.cumsum([len(row.encode()) + len("<tr hidden>\n") for row in rows])
    kept = rows[: np.searchsorted(sizes, _MOST_BYTES)]
    notes += [_MEANINGS[key].format(noun=noun) for key in shown]
    if len(kept) < len(rows):
        notes.append(f"There is room for {len(kept):,} of {len(rows):,} classes; details.json has them all.")
    title = "Labels" if subject.multilabel else "Classes"
    return section(f"{title}, the weakest first", " ".join(notes), _as_html(columns, kept, title))


def _title(key: str) -> str:
    return "F1" if key == "f1" else key.replace("_", " ")


def _breakable(class_name: str) -> str:
    return name(class_name).replace("_", "_<wbr>")


def _taken_for(subject: Subject) -> list[Column]:
    rivals = subject.scores.recorded.get("taken_for")
    if rivals is None:  # format 2 has what it takes to count them, for single-label data
        outcomes = read_image_results(subject.run_folder, subject.stage).outcomes
        if outcomes is None:
            return []
        rivals = commonest_confusions(count_confusions(outcomes), len(subject.class_names))
    cells = []
    for rival in rivals:
        cells.append(
            "" if rival is None else f"{_breakable(subject.class_names[rival[0]])} <small>{rival[1]:,}×</small>"
        )
    return [("most often taken for", cells)] if any(cells) else []


def _cells(subject: Subject, key: str) -> list[str]:
    recorded = subject.scores.recorded
    # In format 2, the intervals of cross-validated labels are at other thresholds than the run's F1.
    if subject.multilabel and key in recorded and "macro_f1" not in recorded["intervals"]:
        return [percent(value) for value in recorded[key]]
    return [_with_interval(interval) for interval in recorded["classes"][key]]


def _with_interval(interval: Sequence[float | None]) -> str:
    value, low, high = interval
    if value is None or low is None or high is None:
        return ""
    return f"{percent(value)} <small>{100 * low:.0f}–{100 * high:.0f}</small>"


def _as_html(columns: list[Column], rows: list[str], title: str) -> str:
    titles = [column_title for column_title, _ in columns]
    header = "".join(f'<th><button type="button">{column_title}</button></th>' for column_title in titles)
    body = [f"<tr>{row}" for row in rows[:_FIRST_ROWS]] + [f"<tr hidden>{row}" for row in rows[_FIRST_ROWS:]]
    style = ' class="with-rivals"' if titles[2:3] == ["most often taken for"] else ""
    table = f'<table id="classes"{style} data-first="{_FIRST_ROWS}"><thead><tr>{header}</tr></thead><tbody>\n'
    table += "\n".join(body) + "\n</tbody></table>"
    return (
        f'<div class="controls"><input id="search" type="search" placeholder="Search {title.lower()}" '
        f'aria-label="Search {title.lower()}"><span id="count" role="status"></span></div>\n'
        f'{scrolling(table)}<button id="more" type="button" hidden>Show more</button>'
    )
