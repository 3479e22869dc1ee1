"""From one split's outcomes to its entry in ``details.json`` and its file of per-image results."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lpl_lightning import files
from lpl_lightning.data.catalog import Split
from lpl_lightning.metrics import Scores
from lpl_lightning.metrics.f1 import Thresholds
from lpl_lightning.metrics.scores import pairing_of
from lpl_lightning.report.examples import MOST_EXAMPLES, example_of
from lpl_lightning.report.image_results import ImageResults, write_image_results
from lpl_lightning.report.mistakes import Finding, confused_pairs, surest_mistakes
from lpl_lightning.report.outcomes import Outcomes

_MOST_PAIRS = 12
_SAME_SCORE = 1e-3


def record_split(
    folder: files.Location,
    stage: str,
    outcomes: Outcomes,
    *,
    split: Split | None,
    class_counts: list[int],
    thresholds: Thresholds,
    logged: Mapping[str, float],
    groups: np.ndarray | None = None,
    doubtful: list[Finding] | None = None,
) -> dict[str, Any]:
    """Write the per-image results, and return the details.

    Args:
        folder: The run's.
        stage: ``cv``, ``val`` or ``test``.
        outcomes: Of the scored images.
        split: Where they are from, if that is known.
        class_counts: Training images per class.
        thresholds: Of multi-label predictions.
        logged: The model's own scores. One that it computes in another way gets no interval.
        groups: One id per outcome. None takes the split's.
        doubtful: Images whose labels are in doubt.
    """
    if groups is None and split is not None and split.groups is not None:
        groups = split.groups[outcomes.images.numpy()]
    scores = Scores(
        outcomes.said, outcomes.target, groups=groups, class_counts=class_counts, thresholds=thresholds, unknown=True
    )
    intervals = {}
    for name, interval in scores.headline.items():
        if abs(logged.get(name, interval.value) - interval.value) < _SAME_SCORE:
            intervals[name] = list(interval)
    per_class = {name: np.round(values, 6).tolist() for name, values in scores.per_class.items()}

    compared = "map" if outcomes.multilabel else "balanced_top1"
    pairing = pairing_of(scores, compared) if compared in intervals else None
    findings = {"mistakes": surest_mistakes(outcomes, thresholds, MOST_EXAMPLES), "doubtful": doubtful or []}
    examples = {kind: [example_of(finding, split) for finding in found] for kind, found in findings.items()}
    write_image_results(folder, stage, ImageResults(pairing, examples), outcomes)

    has_groups = split is not None and split.groups is not None and groups is not None
    return {
        "images": len(outcomes.target) if outcomes.multilabel else sum(scores.support),
        "groups": len(np.unique(groups)) if has_groups else None,  # type: ignore[arg-type]
        "intervals": intervals,
        "classes": per_class | {"support": scores.support},
        "confused": confused_pairs(outcomes, thresholds, _MOST_PAIRS),
    }
