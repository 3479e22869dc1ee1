"""How good a model is, and on what, in everyday words. The terminal and the page say the same."""

import re
import shutil
import textwrap
from collections.abc import Mapping
from typing import Any

from lpl_lightning.runs.results import (
    DETAILS,
    METRICS,
    Details,
    SplitScores,
    read_image_results,
    read_json,
    shown_stage,
)
from lpl_lightning.runs.tables import score_rows
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import aligned, printable

_ENOUGH_GROUPS = 20
_AS_SAMPLE = {"an image": "a sample", "images": "samples", "image": "sample", "Images": "Samples"}
_IMAGE = re.compile(rf"<(bdi|code|script|style|title|h1)\b.*?</\1>|<[^>]*>|\b(?:{'|'.join(_AS_SAMPLE)})\b", re.DOTALL)

_LEGENDS = {
    "top-1": "Many, medium, few: classes with over 100, 20 to 100, and under 20 training images.",
    "mAP": "Head, medium, tail: labels with 100 or more, 20 to 99, and under 20 training images.",
}
_SOURCES = {"out_of_fold": "training images, by cross-validation", "validation": "validation images"}
_DEPENDENT_SCORES = {"temperature": {"ece": "ECE"}, "thresholds": {"macro_f1": "macro-F1", "micro_f1": "micro-F1"}}


def how_good(scores: SplitScores) -> list[str]:
    """Return no sentence for a run without scores."""
    where = scores.on_classes() and f", {scores.on_classes()}"
    if scores.multilabel:
        return _how_good_at_labels(scores, where)
    sentences = []
    if scores.value("top1") is not None:
        amount = of_100(scores.value("top1"))
        sentences.append(f"The model names the right class for {amount} images{_range(scores, 'top1')}{where}.")
    if scores.value("balanced_top1") is not None:
        amount = of_100(scores.value("balanced_top1")) + _range(scores, "balanced_top1")
        sentences.append(f"If each {'scored ' if where else ''}class counts the same, however rare, it is {amount}.")
    return sentences


def _how_good_at_labels(scores: SplitScores, where: str) -> list[str]:
    sentences = []
    labels = scores.recorded.get("all_labels")
    if labels:
        sentences.append(
            f"The model finds {of_100(labels['recall'])} labels that the images have{where}. "
            f"Of the labels that it gives, {of_100(labels['precision'])} are right."
        )
    if scores.value("map") is not None:
        sentences.append(
            f"When the model sorts the images by how likely each label is, it scores {of_100(scores.value('map'))}"
            f"{_range(scores, 'map')}{where}. This is called mAP; at 100, all images with the label come first."
        )
    return sentences


def of_100(fraction: float | None) -> str:
    """Round, but never to none or to all.

    Example:
        >>> of_100(0.724), of_100(0.998), of_100(1.0)
        ('about 72 of 100', 'over 99 of 100', '100 of 100')
    """
    assert fraction is not None
    rounded = round(100 * fraction)
    if rounded not in (0, 100):
        return f"about {rounded} of 100"
    if abs(100 * fraction - rounded) < 1e-4:
        return f"{rounded} of 100"
    return "over 99 of 100" if rounded else "under 1 of 100"


def _range(scores: SplitScores, name: str) -> str:
    interval = scores.interval(name)
    if interval is None:
        return ""
    low, high = (round(100 * end) for end in interval[1:])
    return f" (probably {min(low, 99)} to {max(high, 1)})" if low != high else ""


def measured_on(scores: SplitScores) -> str:
    kind = "training image" if scores.stage == "cv" else f"{scores.kind} image"
    images = counted(scores.recorded["images"], kind) if "images" in scores.recorded else f"the {kind}s"
    if scores.recorded.get("groups"):
        images += f" in {counted(scores.recorded['groups'], 'group')} (such as patients, sites or videos)"
    if scores.stage == "cv":
        unit = "its group" if scores.recorded.get("groups") else "it"
        return (
            f"This was measured by cross-validation on {images}: each image was judged by a model trained without "
            f"{unit}. "
            "The same images chose the settings, so the scores may be a little high."
        )
    if scores.details.get("tests_on_val"):
        return f"This was measured on {images}, since the data has no test split."
    return f"This was measured on {images}."


def cautions(scores: SplitScores) -> list[str]:
    """Return what a reader must know before trusting the scores."""
    found = []
    if scores.stage == "cv" and scores.details.get("cv_before_adapters"):
        found.append("These scores are from before the adapters were trained. The final model has not been scored.")
    if scores.classes_if_not_all():
        reason = f"have no {scores.kind} image"
        if scores.stage == "cv":
            reason = "have too few images, or groups, to learn from some and test on others"
        others = "labels" if scores.multilabel else "classes"
        found.append(f"The scores say nothing about the other {others}, which {reason}.")
    if has_few_groups(scores):
        groups = scores.recorded["groups"]
        whose = f"The images come from only {counted(groups, 'group')}"
        if groups >= _ENOUGH_GROUPS:
            whose = f"Most images come from a few of the {groups:,} groups"
        found.append(f"{whose}, too few to tell how well the model does on a new one.")
    if scores.recorded.get("copies"):
        found.append(f"{scores.recorded['copies']:,} of the scored images are copies of others, and add no certainty.")
    if scores.multilabel and scores.kind == "validation" and scores.details.get("decisions_fitted_on") == "validation":
        found.append("The same images set how sure the model must be to give a label, so only its mAP is unbiased.")
    look_alikes = look_alikes_of(scores.details)
    if look_alikes:
        found.append(_look_alike_caution(look_alikes, scores))
    return found


def has_few_groups(scores: SplitScores) -> bool:
    groups = scores.recorded.get("groups")
    return bool(groups) and scores.recorded.get("effective_groups", groups) < _ENOUGH_GROUPS


def look_alikes_of(details: Details) -> Mapping[str, Any] | None:
    return (details.get("tuning_record") or {}).get("look_alikes")


def _look_alike_caution(found: Mapping[str, Any], scores: SplitScores) -> str:
    caution = (
        f"Many images look alike, as repeated shots of one specimen do: the {found['images']:,} training images seem "
        f"to show only {found['clusters']:,} different things. "
    )
    if scores.stage == "cv":
        caution += "So the scores may be too high for new specimens."
    else:
        caution += f"If the {scores.kind} images show those things too, the scores are too high for new ones."
    if found["score"] is None:
        return caution
    cv = SplitScores(scores.metrics, scores.details, "cv")
    name, title = (
        ("map", "the mAP") if scores.multilabel else ("balanced_top1", "the score with each class counting the same")
    )
    total = len(scores.details["data"]["class_names"])
    where = f" on {found['classes']:,} of {counted(total, scores.noun)}" if found["classes"] < total else ""
    caution += f" With look-alikes held together in cross-validation, {title} is {100 * found['score']:.1f}{where}"
    if cv.value(name) is not None:
        caution += f", against {100 * cv.metrics[f'cv/{name}']:.1f} without"
    return f"{caution}. The truth may be lower still."


def why_unscored(details: Details) -> str:
    """Advise holding images out only where that would work."""
    data = details.get("data")
    has_none_to_spare = data is not None and max(data["class_counts"]) < 2
    if has_none_to_spare or details.get("asked_to_hold_out") or details.get("tuning_record"):
        return (
            "This run has no scores: the classes have too few different images, or groups, to hold any out. "
            "Add images, from other groups if there are groups."
        )
    return "This run has no scores, since no images were held out. --data.test_fraction 0.1 holds out a tenth."


def closing_text(folder: files.Location, notes: list[str], *, stage: str | None = None) -> str:
    """Return the table of scores, the ``notes`` on it, and plain words on ``stage``, or on the split of the report."""
    metrics = read_json(files.join(folder, METRICS))
    details = read_json(files.join(folder, DETAILS))
    if not metrics:
        return _wrapped([why_unscored(details)])
    rows = score_rows(metrics, details)
    legend = [legend for title, legend in _LEGENDS.items() if title in rows[0]]
    paragraphs = ["\n".join([aligned(rows), *legend, *notes])]
    scores = SplitScores(metrics, details, stage or shown_stage(details))
    sentences = how_good(scores) if details["data"] else []
    if sentences:
        paragraphs.append(_wrapped([*sentences, measured_on(scores)]))
        paragraphs.append(
            _wrapped([f"Caution: {caution}" for caution in cautions(scores)]) + _look_alike_example(folder)
        )
    return in_words_for(details, "\n\n".join(filter(None, paragraphs)))


def in_words_for(details: Details, text: str) -> str:
    """Speak of samples where the data came ready-made, and need not be images. Tags, code and names stay."""
    if (details.get("data") or {}).get("transform", True):
        return text
    return _IMAGE.sub(lambda found: found[0] if found[0][0] == "<" else _AS_SAMPLE[found[0]], text)


def _look_alike_example(folder: files.Location) -> str:
    pair = read_image_results(folder, "cv").examples.get("look_alikes", [])[:2]
    shown = [printable(example.get("path", f"image {example['image']}")) for example in pair]
    return f"\nTwo look-alikes are {shown[0]} and {shown[1]}. The report shows more." if pair else ""


def _wrapped(sentences: list[str]) -> str:
    width = min(shutil.get_terminal_size((120, 24)).columns, 120)
    return "\n".join(textwrap.fill(sentence, width, break_on_hyphens=False) for sentence in sentences)


def decision_lines(record: dict[str, Any] | None, *, scored_on_val: bool) -> list[str]:
    """Say what was fitted on which images, and which of the scores just shown that flatters."""
    if record is None:
        return []
    kind = "thresholds" if "thresholds" in record else "temperature"
    fitted = "The labels' thresholds were set" if kind == "thresholds" else "The probabilities were calibrated"
    lines = [f"{fitted} on {record['images']:,} {_SOURCES[record['fitted_on']]}."]
    titles = {name: title for name, title in _DEPENDENT_SCORES[kind].items() if name in record["scores"]}
    if scored_on_val and record["fitted_on"] == "validation" and titles:
        fair = ", ".join(f"{title} {100 * record['scores'][name]:.1f}" for name, title in titles.items())
        lines.append(f"On those same images {' and '.join(titles.values())} will be optimistic. Cross-fitted: {fair}.")
    return lines


def counted(number: int, noun: str) -> str:
    plural = f"{noun}es" if noun.endswith("s") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"
