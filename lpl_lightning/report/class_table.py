"""The table of all classes. It is plain HTML, which the page's script sorts and searches."""

from collections.abc import Sequence

import numpy as np

from lpl_lightning.report import plots
from lpl_lightning.report.markup import name, percent, section
from lpl_lightning.report.subject import Subject

_MOST_BYTES = 5_000_000
_FIRST_ROWS = 15
_SCORES = {"average_precision": "AP", "recall": "recall", "precision": "precision", "f1": "F1"}


def class_table(subject: Subject) -> str:
    order = plots.by_frequency(subject.runs).tolist()
    counts = subject.details["data"]["class_counts"]
    scores = plots.seed_means(subject.runs, lambda run: plots.evaluation(run, "per_class"))
    columns = [
        ("class", [name(subject.class_names[index]) for index in order]),
        ("training images", [f"{counts[index]:,}" for index in order]),
    ]
    classes = subject.scored.get("classes")
    if classes is not None:
        columns.append(("scored images", [f"{classes['support'][index]:,}" for index in order]))
    measure = "average precision" if subject.multilabel else "recall"
    if classes is None or subject.methods:
        note = f"Each method's {measure} in percent, over its seeds." if subject.methods else "In percent."
        for method, values in scores.items():
            columns.append((name(method) if method else measure, [percent(value) for value in values]))
    else:
        note = (
            "In percent, with 95% intervals. Recall is the share of a class's images that are found, and precision "
            "the share of its predictions that are right."
        )
        for key, title in _SCORES.items():
            if key in classes:
                columns.append((title, [_with_interval(classes[key][index]) for index in order]))

    rows = ["<td>" + "<td>".join(cells) for cells in zip(*(cells for _, cells in columns), strict=True)]
    kept = _that_fit(rows, next(iter(scores.values()), np.zeros(len(rows))))
    if len(kept) < len(rows):
        note += f" There is room for the weakest {len(kept):,} of {len(rows):,} classes; details.json has them all."
    return section("Classes", note, _as_html([title for title, _ in columns], kept))


def _with_interval(interval: Sequence[float | None]) -> str:
    value, low, high = interval
    if value is None or low is None or high is None:
        return ""
    return f"{percent(value)} <small>{100 * low:.0f}–{100 * high:.0f}</small>"


def _that_fit(rows: list[str], scores: np.ndarray) -> list[str]:
    weakest_first = np.argsort(scores, kind="stable")
    sizes = np.array([len(row.encode()) + len("<tr hidden>\n") for row in rows])
    fitting = weakest_first[sizes[weakest_first].cumsum() <= _MOST_BYTES]
    return [rows[place] for place in np.sort(fitting)]


def _as_html(titles: list[str], rows: list[str]) -> str:
    header = "".join(f'<th><button type="button">{title}</button></th>' for title in titles)
    body = [f"<tr>{row}" for row in rows[:_FIRST_ROWS]] + [f"<tr hidden>{row}" for row in rows[_FIRST_ROWS:]]
    return (
        '<div class="controls"><input id="search" type="search" placeholder="Search classes" '
        'aria-label="Search classes"><span id="count" role="status"></span></div>\n'
        f'<div class="scroll"><table id="classes" data-first="{_FIRST_ROWS}"><thead><tr>{header}</tr></thead><tbody>\n'
        + "\n".join(body)
        + '\n</tbody></table></div><button id="more" type="button" hidden>Show more</button>'
    )
