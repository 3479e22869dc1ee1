"""A trained model in the place of the embedder: it proposes its own answers, and ranks them by doubt."""

import json
import os
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.decisions.answers import Answers
from lpl_lightning.decisions.held_out import GroupLogits
from lpl_lightning.prediction.trained_model import load, logits_and_features
from lpl_lightning.runs.configs import as_list
from lpl_lightning.runs.folder import CONFIG
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError


class Reviewer:
    """Gives features as an ``ImageEmbedder`` does, and keeps each image's logits.

    Attributes:
        model: The run's or the checkpoint's.
    """

    def __init__(self, checkpoint: str | os.PathLike[str]) -> None:
        self._checkpoint = files.expand(checkpoint)
        self.model = load(checkpoint)
        if self.model.module.known_data.crops:
            raise LPLError(f"{checkpoint} classifies boxes, but labels are given to whole images. Leave it out.")
        self._logits: dict[str, Tensor] = {}

    def fit(self, paths: Sequence[str]) -> None:
        """The model knows how its images are scaled."""

    def transform(self, paths: Sequence[str]) -> np.ndarray:
        logits, features = logits_and_features(self.model, paths)
        self._logits.update(zip(paths, logits, strict=True))
        return features.numpy()

    def flags_to_retrain(self, table: str) -> list[str]:
        """Return the flags that repeat the model's run with this table added, or none if the run's config is gone."""
        folder = self._checkpoint if files.is_dir(self._checkpoint) else files.parent(files.parent(self._checkpoint))
        config = files.join(folder, CONFIG)
        if not files.is_file(config):
            return []
        data = (self.model.stored_data or {}).get("init_args", {})
        added = as_list(data.get("extra_root") or [])
        if not any(files.same_place(table, each) for each in [data.get("root") or ".", *added]):
            added.append(table)
        roots = added[0] if len(added) == 1 else json.dumps(added)
        return ["--config", config, "--data.extra_root", roots, "--trainer.default_root_dir", f"{folder}-retrained"]

    def review(self, paths: Sequence[str], groups: Tensor | None) -> "Review":
        """Judge images that have been transformed. With ``groups``, each gets the answer for its group."""
        module = self.model.module
        numbers = torch.arange(len(paths)) if groups is None else groups.unique(return_inverse=True)[1]
        pool = GroupLogits(int(numbers.max()) + 1, len(self.model.class_names), multilabel=module.task == "multi_label")
        pool.add(numbers, torch.stack([self._logits[path] for path in paths]))
        return Review(self, pool.logits(), numbers, pooled=groups is not None)


class Review:
    """The answers for some images.

    Attributes:
        urgency: For each image, how soon it should be shown.
    """

    def __init__(self, reviewer: Reviewer, logits: Tensor, row_of_image: Tensor, *, pooled: bool) -> None:
        module = reviewer.model.module
        self._names = reviewer.model.class_names
        self._row_of_image = row_of_image
        self._probabilities = module.probabilities(module.decided_logits(logits))
        self._is_unfamiliar = self._is_new = torch.zeros(len(logits), dtype=torch.bool)
        if module.task == "multi_label":
            thresholds = module.decision_thresholds()
            self._given = self._probabilities >= (0.5 if thresholds is None else thresholds)
            self._confidence = torch.where(self._given, self._probabilities, 1 - self._probabilities).amin(1)
        else:
            self._confidence, classes = self._probabilities.max(1)
            self._given = classes[:, None] == torch.arange(len(self._names))
        if module.task == "single_label" and module.decision_rule.held_out is not None:
            answers = Answers(module.decision_rule, module.known_data.class_counts, for_groups=pooled)
            self._is_unfamiliar = ~answers.familiarity.admits(logits)
            rows = [row for cluster in answers.new_clusters(logits) for row in cluster]
            self._is_new = torch.isin(torch.arange(len(logits)), torch.tensor(rows, dtype=torch.long))
        self.urgency = (2 * self._is_new + self._is_unfamiliar - self._confidence)[row_of_image]

    def answer(self, image: int) -> tuple[str, ...]:
        return tuple(self._names[index] for index in self._given[self._row_of_image[image]].nonzero().flatten())

    def likeliest(self, image: int) -> tuple[str, ...]:
        order = self._probabilities[self._row_of_image[image]].argsort(descending=True)
        return tuple(self._names[index] for index in order.tolist())

    def reason(self, image: int) -> str:
        row = self._row_of_image[image]
        if self._is_new[row]:
            return "May be a new class"
        return "Unlike every class" if self._is_unfamiliar[row] else f"{min(self._confidence[row], 0.99):.0%} sure"
