"""Balanced batches from the validation split, for a loss that learns from them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from lpl_lightning import _compat
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.labels import Indices, Labels
from lpl_lightning.data.sampling import Draw
from lpl_lightning.errors import LPLError
from lpl_lightning.losses.base import CleanBatch
from lpl_lightning.training.held_out import Unpack, on_device, validating

_IMAGES = 100


def check_data(trainer: Trainer, loss: nn.Module) -> None:
    """Refuse data without a validation split, and say so where that split also gives the final scores."""
    name = type(loss).__name__
    data = _compat.current_datamodule(trainer)
    if not isinstance(data, ImageDataModule):
        raise LPLError(
            f"{name} needs one of our DataModules. Wrap your Datasets: "
            "LongTailDataModule(train_dataset=..., val_dataset=...)."
        )
    if "val" not in data.splits:
        raise LPLError(f"{name} learns from a validation split, and there is none. Add --data.val_fraction 0.1.")
    if data.tests_on_val:
        rank_zero_warn(
            f"{name} learns from the validation split, so scores on it are optimistic. "
            "For a test split of its own, add --data.test_fraction 0.1."
        )


def draw(trainer: Trainer, unpack: Unpack, forward: Callable[[Any], tuple[Tensor, Tensor, Tensor]]) -> CleanBatch:
    """Run the present weights, as in evaluation, on this step's draw. All processes get the same one."""
    data = _compat.current_datamodule(trainer)
    assert isinstance(data, ImageDataModule)
    random = np.random.default_rng([data.seed, trainer.global_step])
    images = balanced_draw(data.splits["val"].labels, _IMAGES, random)
    with validating(trainer, trainer.lightning_module):
        inputs, target = unpack(on_device(trainer, data.batches("val")[Draw(images, None)]))
        logits, features, _ = forward(inputs)
    return logits, features, target.to(torch.long)


def balanced_draw(labels: Labels, size: int, random: np.random.Generator) -> Indices:
    """Return ``size`` images, drawn with replacement, to which the classes that have any contribute in turn."""
    classes = random.permutation(np.flatnonzero(labels.counts))
    return np.array([random.choice(labels.members[label]) for label in np.resize(classes, size)])
