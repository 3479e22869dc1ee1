"""Small models, data and Trainers."""

import json
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lpl_lightning.networks import Backbone

ROOT = Path(__file__).parents[2]
COUNTS = [4, 20, 2, 11]
SGD = partial(torch.optim.SGD, lr=0.1, momentum=0.9)


def expected(name):
    return json.loads((ROOT / "tests" / "expected" / f"{name}.json").read_text())


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = {"accelerator": "cpu", "max_epochs": 2, "enable_checkpointing": False, "num_sanity_val_steps": 0}
    return Trainer(**quiet | defaults | options)


def vectors(counts=COUNTS, *, multilabel=False, seed=0, shuffle=True):
    """Six features per sample, which say something about its class."""
    random = torch.Generator().manual_seed(seed)
    target = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    target = target[torch.randperm(len(target), generator=random)] if shuffle else target
    inputs = torch.randn(len(target), 6, generator=random) + 2 * F.one_hot(target, 6)
    if multilabel:
        target = torch.maximum(F.one_hot(target, len(counts)), inputs[:, -len(counts) :] > 1).float()
    return TensorDataset(inputs, target)


def mixed(target, classes=4, share=0.7, smoothing=0.0):
    """Soft targets, as mixup of each sample with the one before it gives them."""
    own = F.one_hot(target, classes).float()
    return (1 - smoothing) * (share * own + (1 - share) * own.roll(1, 0)) + smoothing / classes


def loader(batch_size=8, **options):
    return DataLoader(vectors(**options), batch_size)


class Features(Backbone):
    def __init__(self, dropout: float = 0.0):
        super().__init__()
        self.layers, self.num_features = nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Dropout(dropout)), 5

    def forward(self, inputs):
        return self.layers(inputs)


class Net(nn.Module):
    def __init__(self, classes=4):
        super().__init__()
        self.body, self.fc = nn.Linear(6, 5), nn.Linear(5, classes)

    def forward(self, inputs):
        return self.fc(self.body(inputs).tanh())


def plain_loss(logits, target):
    return F.binary_cross_entropy_with_logits(logits, target) if target.ndim == 2 else F.cross_entropy(logits, target)


class Foreign(LightningModule):
    """Somebody else's module, which knows nothing of this library."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(1)
        self.net = Net()

    def training_step(self, batch, batch_idx):
        inputs, target = batch.values() if isinstance(batch, dict) else batch[:2]
        return plain_loss(self.net(inputs), target)

    def configure_optimizers(self):
        return SGD(self.parameters())


class ForeignSoft(Foreign):
    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self.net(batch[0]), batch[1])


def hand_written_loop(perturbation, batches, epochs=2, accumulate=1, loss=plain_loss):
    """Train the net of ``Foreign`` without Lightning."""
    net = Foreign().net
    optimizer = SGD([*net.parameters(), *perturbation.parameters()])
    for epoch in range(epochs):
        perturbation.set_progress(epoch / epochs)
        for step, (inputs, target) in enumerate(batches, 1):
            features = net.body(inputs).tanh()
            logits = perturbation(net.fc(features), target, features=features, weight=net.fc.weight)
            (loss(logits, target) / accumulate).backward()
            if step % accumulate == 0 or step == len(batches):
                optimizer.step()
                optimizer.zero_grad()
    return net


def assert_same_state(one, other, tolerance=1e-6):
    one, other = (each if isinstance(each, dict) else each.state_dict() for each in (one, other))
    torch.testing.assert_close(dict(one), dict(other), atol=tolerance, rtol=tolerance)
