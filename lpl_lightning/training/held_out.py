"""Logits of images that the weights were not trained on: collecting those of the validation split, and scoring them."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from lpl_lightning import _compat, distributed
from lpl_lightning.data import ImageDataModule
from lpl_lightning.networks.logits import at_least_float32
from lpl_lightning.training.evaluation import Evaluation, loader_at, own_samples

if TYPE_CHECKING:
    from lpl_lightning.modules.classifier import Classifier

_ROWS_AT_ONCE = 4096


def has_validation_data(trainer: Trainer) -> bool:
    trainer.fit_loop.epoch_loop.val_loop.setup_data()
    batches = trainer.fit_loop.epoch_loop.val_loop.max_batches
    return bool(trainer.val_dataloaders is not None and trainer.limit_val_batches and batches and batches[0])


def validation_logits(trainer: Trainer, model: "Classifier") -> tuple[Tensor, Tensor, Tensor | None]:
    """Run the present weights over the first validation loader. Every process gets all logits, targets and groups."""
    loader = loader_at(trainer.val_dataloaders, 0)
    limit = trainer.fit_loop.epoch_loop.val_loop.max_batches[0]
    data = _compat.current_datamodule(trainer)
    samples_left = own_samples(getattr(loader, "sampler", None))
    own = []
    with validating(trainer, model):
        for batch in islice(loader, None if limit == float("inf") else int(limit)):
            logits, target = _run(trainer, model, data, batch)
            own.append((logits[:samples_left], target[:samples_left]))
            if samples_left is not None:
                samples_left -= len(own[-1][1])

    parts: list[Any] = []
    for batch_parts in zip_longest(*distributed.gather_objects(own)):
        parts += filter(None, batch_parts)
    logits = torch.cat([part[0] for part in parts])
    target = torch.cat([part[1] for part in parts])
    groups = data.splits["val"].groups if isinstance(data, ImageDataModule) and "val" in data.splits else None
    if groups is None or len(groups) < len(target):
        return logits, target, None
    return logits, target, torch.from_numpy(groups[: len(target)])


def score_logits(model: "Classifier", logits: Tensor, target: Tensor) -> dict[str, Tensor]:
    """Run the model's own metrics over rows that every process has. Each takes a share."""
    like = torch.zeros(0, device=model.device)
    evaluation = Evaluation(model.configure_metrics(logits.shape[1]), model.plain_loss(), None, like)
    share = torch.arange(len(target))[distributed.rank() :: distributed.world_size()]
    for rows in share.split(_ROWS_AT_ONCE):
        evaluation.update(logits[rows].to(model.device), target[rows].to(model.device))
    return evaluation.compute()


def _run(trainer: Trainer, model: "Classifier", data: Any, batch: Any) -> tuple[Tensor, Tensor]:
    batch = trainer.precision_plugin.convert_input(batch)
    for owner in filter(None, (data, model)):
        batch = owner.on_before_batch_transfer(batch, 0)
    inputs, target = model._inputs_and_target(trainer.strategy.batch_to_device(batch, dataloader_idx=0))
    with trainer.precision_plugin.forward_context():
        logits = trainer.strategy.model(inputs)  # type: ignore[misc]
    return at_least_float32(logits).cpu(), target.cpu()


@contextmanager
def validating(trainer: Trainer, model: "Classifier") -> Iterator[None]:
    """Switch augmentation, dropout and gradients off, and afterwards leave everything as it was."""
    stage = trainer.state.stage
    modes = {module: module.training for module in model.modules()}
    trainer.validating = True
    model.eval()
    try:
        with torch.no_grad(), isolate_rng():
            yield
    finally:
        trainer.state.stage = stage
        for module, mode in modes.items():
            module.training = mode
