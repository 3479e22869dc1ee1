"""Arguments for runs that take a moment, and classes that such runs name."""

import csv
import json
import os
import signal
from pathlib import Path

import torch
from lightning.pytorch import Callback
from torch import nn

from lpl_lightning.networks import Backbone

TINY = [
    *("--model.network.widths=[8]", "--data.transform.size=8", "--data.transform.padding=1", "--data.batch_size=4"),
    *("--trainer.max_epochs=3", "--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"),
]


def fit(root="d", folder="run", recipe="quickstart"):
    return ["fit", "--config", recipe, "--data.root", root, "--trainer.default_root_dir", folder, *TINY]


def read(path):
    return json.loads(Path(path).read_text())


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Flat(nn.Module):
    """A user's own network, which gives three logits."""

    def __init__(self):
        super().__init__()
        self.fc = nn.Linear(3, 3)

    def forward(self, images):
        return self.fc(images.mean((2, 3)))


class Smooth(Backbone):
    """Has no BatchNorm."""

    def __init__(self):
        super().__init__()
        self.layers, self.num_features = nn.Sequential(nn.Conv2d(3, 2, 5), nn.Tanh(), nn.Flatten()), 32


class Kill(Callback):
    """Dies half-way through writing the second epoch's checkpoint."""

    def on_train_epoch_start(self, trainer, module):
        def save(checkpoint, file):
            file.write(b"half a checkpoint")
            file.flush()
            os.killpg(0, signal.SIGKILL)

        if trainer.current_epoch == 1:
            torch.save = save


class SetBias(Callback):
    """Fits the model without training it."""

    def on_fit_start(self, trainer, module):
        for name, parameter in module.head.named_parameters():
            if name.endswith("bias"):
                parameter.data.copy_(torch.tensor([0.0, 0.0, 99.0]))
