"""A run's folder, made from random logits without training."""

import json
from pathlib import Path

import numpy as np
import torch

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.labels import Labels
from lpl_lightning.report.outcomes import Outcomes
from lpl_lightning.report.scoring import record_split


def write_run(folder, names, **details):
    """Class i has i + 1 training images and five test images."""
    counts = list(range(1, len(names) + 1))
    target = torch.arange(len(names)).repeat(5)
    logits = torch.randn(len(target), len(names)) + 2 * torch.eye(len(names))[target]
    split = Split.whole(np.zeros((len(target), 4, 4, 3), dtype=np.uint8), Labels.single(target, len(names)))
    outcomes = Outcomes.of(torch.arange(len(target)), logits, target)
    test = record_split(folder, "test", outcomes, split=split, class_counts=counts, thresholds=0.5, logged={})
    test["per_class"] = [value for value, _, _ in test["classes"]["recall"]]
    data = {"task": "single_label", "class_names": names, "class_counts": counts, "num_samples": sum(counts)}
    metrics = {f"test/{name}": value for name, (value, _, _) in test["intervals"].items()}
    Path(folder, "details.json").write_text(json.dumps({"data": data, "test": test, **details}))
    Path(folder, "metrics.json").write_text(json.dumps(metrics))
