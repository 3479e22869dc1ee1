"""Scoring runs anew on the images that all of them were scored on, so that they can be paired though they differ."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import torch

from lpl_lightning.metrics import Scores
from lpl_lightning.runs.outcomes import Outcomes
from lpl_lightning.runs.results import (
    DETAILS,
    WITH_UNSEEN,
    Details,
    ImageResults,
    read_image_results,
    shown_stage,
    write_image_results,
)
from lpl_lightning.runs.scoring import record_split
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, listing


class _Run:
    """A run's results on each image, with those of classes that it does not know."""

    def __init__(self, folder: files.Location, details: Details) -> None:
        stage = WITH_UNSEEN if details.get(WITH_UNSEEN) else shown_stage(details)
        self.results = read_image_results(folder, stage)
        self.counts = dict(zip(details["data"]["class_names"], details["data"]["class_counts"], strict=True))
        self.names = (details.get(stage) or {}).get("class_names", list(self.counts))

    def on(self, keys: np.ndarray, names: list[str]) -> ImageResults:
        """Keep these images, in this order, and number the classes by ``names``."""
        results, outcomes = self.results, self.results.outcomes
        assert outcomes is not None and results.keys is not None and results.groups is not None
        rows = np.intersect1d(keys, results.keys, return_indices=True)[2]
        numbers = torch.tensor([names.index(name) for name in self.names])
        kept = outcomes.take(torch.from_numpy(rows))
        shown = set(kept.images.tolist())
        examples = {
            kind: [
                each | {role: int(numbers[each[role]]) for role in ("given", "said")}
                for each in results.examples.get(kind, [])
                if kind == "classes" or each["image"] in shown
            ]
            for kind in ("mistakes", "confused", "classes")
        }
        renumbered = replace(kept, target=numbers[kept.target], said=numbers[kept.said])
        return ImageResults(None, examples, renumbered, groups=results.groups[rows])


def on_shared_images(folders: Sequence[files.Location], details: list[Details], scratch: str) -> list[dict] | None:
    """Write a folder of results for each run into ``scratch``, and return their entries for a comparison.

    None means that the runs can be compared as they are, or not image by image at all.
    """
    runs = [_Run(*each) for each in zip(folders, details, strict=True)]
    all_keys = [np.zeros(0) if run.results.keys is None else run.results.keys for run in runs]
    keys = reduce(np.intersect1d, all_keys)
    have_same_classes = all(run.names == list(runs[0].counts) == list(run.counts) for run in runs)
    if have_same_classes and (not len(keys) or all(np.array_equal(all_keys[0], own) for own in all_keys)):
        return None
    if not len(keys):
        raise LPLError(
            f"{listing(folders)} have different classes, and no single-label results on the same images.\n"
            "Score each on the same ones: lpl test --ckpt_path FILE --data.test_root TABLE --unseen_classes true"
        )
    names = list(dict.fromkeys(name for run in reversed(runs) for name in run.names))
    results = [run.on(keys, names) for run in runs]
    outcomes: list[Any] = [each.outcomes for each in results]
    target = outcomes[-1].target
    is_shared = torch.tensor([all(name in run.counts for run in runs) for name in names])[target]
    counts = [max(run.counts.get(name, 0) for run in runs) for name in names]
    groups = min((each.groups for each in results if each.groups is not None), key=lambda own: len(np.unique(own)))
    relabelled = int(torch.stack([each.target != target for each in outcomes]).any(0).sum())
    note = f"All are scored on the {len(keys):,} images that they share."
    if not is_shared.all():
        note += (
            f" {int((~is_shared).sum()):,} of them are of classes that some model does not know, and count as its "
            "mistakes. The score on shared classes leaves those out."
        )
    if relabelled:
        note += f" {relabelled:,} have other labels in some run; those of the last are taken."
    data = {"task": "single_label", "class_names": names, "class_counts": counts, "num_samples": 0}
    entries = []
    for number, (own, said) in enumerate(zip(results, outcomes, strict=True)):
        folder = files.join(scratch, str(number))
        said = replace(said, target=target)
        scores = _write_run(
            folder, said, own, groups, data | {"transform": details[number]["data"].get("transform", True)}
        )
        if is_shared.any() and not is_shared.all():
            shared = Scores(said.said[is_shared], target[is_shared])
            scores["test/balanced_top1_shared"] = shared.headline["balanced_top1"].value
        entries.append({"runs": [{"folder": folder, "scores": scores}], "note": note})
    return entries


def _write_run(folder: str, outcomes: Outcomes, own: ImageResults, groups: np.ndarray, data: dict) -> dict[str, float]:
    options: dict[str, Any] = {"split": None, "class_counts": data["class_counts"], "thresholds": None, "logged": {}}
    recorded = record_split(folder, "test", outcomes, groups=groups, **options)
    write_image_results(folder, "test", replace(read_image_results(folder, "test"), examples=own.examples))
    files.write_text(files.join(folder, DETAILS), json.dumps({"data": data, "test": recorded, "shared": True}))
    return {f"test/{name}": value for name, (value, _, _) in recorded["intervals"].items()}
