"""What a run has recorded of one split, and how many of the classes each score stands on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from lpl_lightning.functional import frequency_groups

Details = Mapping[str, Any]


def shown_stage(details: Details) -> str:
    """Return the split that a report is about."""
    return next((stage for stage in ("test", "val", "cv") if details.get(stage)), "test")


@dataclass(frozen=True)
class SplitScores:
    """A view of ``metrics.json`` and ``details.json``. What an older run has not recorded is None."""

    metrics: Mapping[str, float]
    details: Details
    stage: str

    @property
    def recorded(self) -> Details:
        return self.details.get(self.stage) or {}

    @property
    def multilabel(self) -> bool:
        return self.details["data"]["task"] == "multi_label"

    @property
    def noun(self) -> str:
        return "label" if self.multilabel else "class"

    @property
    def kind(self) -> str:
        """``test``, ``validation`` or ``out-of-fold``."""
        if self.stage == "cv":
            return "out-of-fold"
        return "validation" if self.stage == "val" or self.details.get("tests_on_val") else "test"

    def value(self, score: str) -> float | None:
        """A user's own score, such as ``val_acc``, is a stage by itself."""
        return self.metrics.get(score if score == self.stage else f"{self.stage}/{score}")

    def interval(self, score: str) -> list[float] | None:
        """Return the score and the ends of its interval."""
        return self.recorded.get("intervals", {}).get(score)

    @cached_property
    def per_class(self) -> np.ndarray | None:
        """Each class's recall or average precision, with NaN for one that was not scored."""
        classes = self.recorded.get("classes")
        if classes is not None:
            return np.array(classes["average_precision" if self.multilabel else "recall"], dtype=float)[:, 0]
        values = self.recorded.get("per_class")
        return None if values is None else np.array(values, dtype=float).reshape(-1)

    def shortfall(self, score: str = "") -> str:
        """Return ``2 of 20`` if only so many of the classes that the score is about were scored, and else nothing."""
        if self.per_class is None or not self.details.get("data"):
            return ""
        scored = ~np.isnan(self.per_class)
        counts = torch.tensor(self.details["data"]["class_counts"])
        members = frequency_groups(counts, multilabel=self.multilabel).get(score.partition("_")[2])
        if members is not None:
            scored = scored[members.numpy()]
        return "" if scored.all() else f"{scored.sum():,} of {len(scored):,}"

    def on_classes(self, score: str = "") -> str:
        """Return the words that follow such a score: ``on 2 of 20 classes``."""
        shortfall = self.shortfall(score)
        return shortfall and f"on {shortfall} {'labels' if self.multilabel else 'classes'}"
