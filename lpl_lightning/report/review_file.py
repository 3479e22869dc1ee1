"""``review.csv``: the training images, those with the most doubtful labels first."""

import csv
import io
from collections.abc import Sequence

import torch
from torch import Tensor

from lpl_lightning import files
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images.crops import BOX_COLUMNS
from lpl_lightning.report.mistakes import MOST_CANDIDATES, NO_CLASS, Finding
from lpl_lightning.report.results import REVIEW
from lpl_lightning.selection.review import review_labels
from lpl_lightning.tuning.search import OutOfFold

_HEADER = ("rank", "path", "label", "label_probability", "suggested", "suggested_probability", "doubt")


def write_review(
    folder: files.Location, out_of_fold: OutOfFold, logits: Tensor, split: Split | None, class_names: Sequence[str]
) -> list[Finding]:
    """Write the whole ranking, and return its first images on which the model is against the label.

    ``logits`` are the out-of-fold ones as the model would decide on them. They give the probabilities.
    """
    review = review_labels(out_of_fold.logits, out_of_fold.target)
    multilabel = out_of_fold.target.ndim == 2
    images = out_of_fold.images[review.rows].tolist()
    given = _with_probabilities(logits, review.rows, review.given, multilabel)
    suggested = _with_probabilities(logits, review.rows, review.suggested, multilabel)
    names = [files.as_text_cell(name) for name in class_names]

    text = io.StringIO()
    writer = csv.writer(text)
    has_boxes = split is not None and split.crops is not None
    writer.writerow(_HEADER + BOX_COLUMNS * has_boxes)
    findings: list[Finding] = []
    for place, (image, doubt) in enumerate(zip(images, review.doubt.tolist(), strict=True)):
        row = [str(place + 1), files.as_text_cell(str(image) if split is None else split.name(image))]
        for index, probability in (given[place], suggested[place]):
            row += ["", ""] if index == NO_CLASS else [names[index], f"{probability:.4f}"]
        box = None if split is None else split.box(image)
        writer.writerow([*row, f"{doubt:.3f}", *(box or ())])
        if doubt > 0 and len(findings) < MOST_CANDIDATES:
            findings += _disagreement(image, given[place], suggested[place])
    files.write_text(files.join(folder, REVIEW), text.getvalue())
    return findings


def _with_probabilities(logits: Tensor, rows: Tensor, classes: Tensor, multilabel: bool) -> list[tuple[int, float]]:
    chosen = logits[rows, classes.clamp_min(0)]
    probabilities = chosen.sigmoid() if multilabel else torch.exp(chosen - logits.logsumexp(1)[rows])
    return list(zip(classes.tolist(), probabilities.tolist(), strict=True))


def _disagreement(image: int, given: tuple[int, float], suggested: tuple[int, float]) -> list[Finding]:
    """Even on clean data some labels are the most surprising. They are not shown if the model agrees with them."""
    given_class, given_probability = given
    suggested_class, suggested_probability = suggested
    if suggested_class == NO_CLASS:
        return [Finding(image, given_class, NO_CLASS, given_probability)] if given_probability < 0.5 else []
    if given_class == NO_CLASS or suggested_probability > given_probability:
        return [Finding(image, given_class, suggested_class, suggested_probability)]
    return []
