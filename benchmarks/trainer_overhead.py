"""An epoch of the small recipe through the Trainer, against a bare loop over ready tensors.

    python benchmarks/trainer_overhead.py CIFAR100_LT_DIR

The Trainer's epoch includes loading, augmentation, LA+LPL, logging, the progress bar and a checkpoint. The bare loop
has plain cross-entropy. They take turns, one epoch each.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn

from lpl_lightning.cli import main
from lpl_lightning.networks import SmallConvNet


class TakeTurns(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = trainer.datamodule
        self.batches = [(data.transform.finish(images), target) for images, target in data.train_dataloader()]
        self.batches = [(x.contiguous(memory_format=torch.channels_last), y) for x, y in self.batches]
        self.network, self.head = SmallConvNet(), nn.Linear(128, data.num_classes)
        self.optimizer = pl_module.optimizer([*self.network.parameters(), *self.head.parameters()])
        self.ratios: list[float] = []
        self.bare = self.started = 0.0

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.started:
            self.ratios.append((time.perf_counter() - self.started) / self.bare)
        start = time.perf_counter()
        for images, target in self.batches:
            with torch.autocast("cpu", torch.bfloat16, enabled=trainer.precision == "bf16-mixed"):
                features = self.network(images)
            self.optimizer.zero_grad()
            F.cross_entropy(self.head(features.float()), target).backward()
            self.optimizer.step()
        self.started = time.perf_counter()
        self.bare = self.started - start

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        ratios = self.ratios[1:]  # the first turn warms up
        print(f"Bare epoch {self.bare:.1f} s. Trainer / bare: median {statistics.median(ratios):.3f} of", ratios)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--data.root={Path(sys.argv[1])}", f"--trainer.default_root_dir={folder}", "--trainer.max_epochs=5"]
        main(["fit", "--config=cifar100_lt_small", *flags, "--trainer.callbacks+=__main__.TakeTurns"])
