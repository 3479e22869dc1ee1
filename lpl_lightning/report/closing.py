"""What ``lpl fit``, ``validate`` and ``test`` print at their end."""

import shutil
import textwrap

from lpl_lightning import files
from lpl_lightning.report import summary
from lpl_lightning.report.image_results import read_image_results
from lpl_lightning.report.results import DETAILS, METRICS, read_json
from lpl_lightning.report.split_scores import SplitScores, shown_stage
from lpl_lightning.report.tables import score_rows
from lpl_lightning.terminal import aligned

_LEGENDS = {
    "top-1": "Many, medium, few: classes with over 100, 20 to 100, and under 20 training images.",
    "mAP": "Head, medium, tail: labels with 100 or more, 20 to 99, and under 20 training images.",
}


def closing_text(folder: files.Location, notes: list[str], *, stage: str | None = None) -> str:
    """Return the table of scores, the ``notes`` on it, and plain words on ``stage``, or on the split of the report."""
    metrics = read_json(files.join(folder, METRICS))
    details = read_json(files.join(folder, DETAILS))
    if not metrics:
        return _wrapped([summary.why_unscored(details)])
    rows = score_rows(metrics, details)
    legend = [legend for title, legend in _LEGENDS.items() if title in rows[0]]
    paragraphs = ["\n".join([aligned(rows), *legend, *notes])]
    scores = SplitScores(metrics, details, stage or shown_stage(details))
    sentences = summary.how_good(scores) if details["data"] else []
    if sentences:
        paragraphs.append(_wrapped([*sentences, summary.measured_on(scores)]))
        cautions = _wrapped([f"Caution: {caution}" for caution in summary.cautions(scores)])
        paragraphs.append(cautions + _look_alike_example(folder))
    return "\n\n".join(filter(None, paragraphs))


def _look_alike_example(folder: files.Location) -> str:
    pair = read_image_results(folder, "cv").examples.get("look_alikes", [])[:2]
    names = [example.get("path", f"image {example['image']}") for example in pair]
    shown = [name if name.isprintable() else repr(name) for name in names]
    return f"\nTwo look-alikes are {shown[0]} and {shown[1]}. The report shows more." if pair else ""


def _wrapped(sentences: list[str]) -> str:
    width = min(shutil.get_terminal_size((120, 24)).columns, 120)
    return "\n".join(textwrap.fill(sentence, width, break_on_hyphens=False) for sentence in sentences)
