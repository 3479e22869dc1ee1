"""A run's folder, made from random logits without training."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from lpl_lightning.data.catalog import FilePaths, Labels, Split
from lpl_lightning.report.page import _TEMPLATES, Gallery, read_subject
from lpl_lightning.runs.outcomes import Outcomes
from lpl_lightning.runs.scoring import record_split


def write_run(folder, names, *, target=None, said=None, groups=None, counts=None, files=False, **details):
    """By default class i has i + 1 training images and five test images. ``files`` may give their pixels or names."""
    counts = counts or list(range(1, len(names) + 1))
    target = torch.arange(len(names)).repeat(5) if target is None else torch.as_tensor(target)
    logits = torch.randn(len(target), len(names))
    logits += 2 * torch.eye(len(names))[target] if said is None else 9 * torch.eye(len(names))[torch.as_tensor(said)]
    store = np.random.RandomState(0).randint(256, size=(len(target), 4, 4, 3), dtype=np.uint8)
    if files is not False:
        pixels = store if isinstance(files, bool | str) else files
        store = FilePaths(map((files if isinstance(files, str) else "image{}.png").format, range(len(target))))
        for path, image in zip(store, pixels, strict=True):
            Image.fromarray(image).save(path)
    split = replace(Split.whole(store, Labels.single(target, len(names))), groups=groups)
    outcomes = Outcomes.of(torch.arange(len(target)), logits, target, grouped=groups is not None)
    options = {"split": split, "training": replace(split), "class_counts": counts, "thresholds": 0.5, "logged": {}}
    test = record_split(folder, "test", outcomes, **options)
    data = {"task": "single_label", "class_names": names, "class_counts": counts, "num_samples": sum(counts)}
    metrics = {f"test/{name}": value for name, (value, _, _) in test["intervals"].items()}
    Path(folder, "details.json").write_text(json.dumps({"data": data, "test": test, **details}))
    Path(folder, "metrics.json").write_text(json.dumps(metrics))


def rendered(template, macro=None, *arguments, folder="run"):
    """One part of a run's page: a whole template, or one of its macros."""
    subject = read_subject(folder) if folder else None
    context = {"subject": subject, "gallery": subject and Gallery(subject, images=True)}
    if macro is None:
        return _TEMPLATES.get_template(template).render(context)
    return str(getattr(_TEMPLATES.get_template(template).make_module(context), macro)(*arguments))
