"""Small data and arguments for the recipes with a frozen network."""

from pathlib import Path

import numpy as np
from lightning.pytorch import Callback
from PIL import Image

from tests.support.hub_models import save_model
from tests.support.layouts import COLOURS

SPLITS = {"train": {"cat": 12, "dog": 6, "owl": 3}, "test": {"cat": 3, "dog": 3, "owl": 3}}


def paint(path, labels, random):
    """Write a noisy image with a stripe of each label's colour. No two are alike."""
    pixels = random.randint(0, 35, (16, 16, 3))
    for label, stripe in zip(labels, np.array_split(pixels, max(1, len(labels))), strict=False):
        stripe += COLOURS[label]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels.astype(np.uint8)).save(path)


def folders(root="d", splits=SPLITS):
    random = np.random.RandomState(0)
    for split, counts in splits.items():
        for label, (name, count) in enumerate(counts.items()):
            for number in range(count):
                paint(Path(root, split, name, f"{number}.png"), [label], random)
    return root


def multi_label(root="d", sizes=(("train", 30), ("test", 10))):
    random = np.random.RandomState(0)
    for split, size in sizes:
        lines = ["image,labels"]
        for number in range(size):
            labels = [[0], [0, 1], [1], [0, 2], [2]][number % 5]
            paint(Path(root, "images", f"{split}{number}.png"), labels, random)
            lines.append(f"images/{split}{number}.png,{';'.join('abc'[label] for label in labels)}")
        Path(root, f"{split}.csv").write_text("\n".join(lines) + "\n")
    return root


def fit(recipe="photos", root="d", folder="run", *, command="fit"):
    """Arguments for a run on a tiny local model."""
    if not Path("model").exists():
        save_model("model")
    args = [command, "--config", recipe, "--data.root", root, "--trainer.default_root_dir", folder]
    args += ["--model.network.name=model", "--model.tuning.folds=2", "--model.tuning.steps=5", "--data.num_workers=0"]
    return [*args, "--trainer.precision=32-true", "--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]


class StopAfterOneEpoch(Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = True
