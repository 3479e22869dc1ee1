"""Logits of images that the weights were not trained on: collecting those of the validation split, and scoring them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice, zip_longest
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from lpl_lightning import _compat, distributed
from lpl_lightning.data import ImageDataModule
from lpl_lightning.decisions.held_out import HeldOut
from lpl_lightning.functional.targets import UNKNOWN
from lpl_lightning.networks.logits import at_least_float32
from lpl_lightning.training.evaluation import Evaluation, loader_at, own_samples

_ROWS_AT_ONCE = 4096
_NEVER = -1e4
_F1_RESULTS = ("macro_f1", "micro_f1", "precision", "recall", "f1")

Unpack = Callable[[Any], tuple[Any, Tensor]]


def has_validation_data(trainer: Trainer) -> bool:
    trainer.fit_loop.epoch_loop.val_loop.setup_data()
    batches = trainer.fit_loop.epoch_loop.val_loop.max_batches
    return bool(trainer.val_dataloaders is not None and trainer.limit_val_batches and batches and batches[0])


def validation_logits(trainer: Trainer, model: LightningModule, unpack: Unpack) -> HeldOut:
    """Run the present weights over the first validation loader. Every process gets all rows that have a label."""
    loader = loader_at(trainer.val_dataloaders, 0)
    limit = trainer.fit_loop.epoch_loop.val_loop.max_batches[0]
    data = _compat.current_datamodule(trainer)
    samples_left = own_samples(getattr(loader, "sampler", None))
    own = []
    with validating(trainer, model):
        for batch in islice(loader, None if limit == float("inf") else int(limit)):
            inputs, target = unpack(on_device(trainer, batch))
            with trainer.precision_plugin.forward_context():
                logits = trainer.strategy.model(inputs)  # type: ignore[misc]
            own.append((at_least_float32(logits).cpu()[:samples_left], target.cpu()[:samples_left]))
            if samples_left is not None:
                samples_left -= len(own[-1][1])

    parts: list[Any] = []
    for batch_parts in zip_longest(*distributed.gather_objects(own)):
        parts += filter(None, batch_parts)
    logits = torch.cat([part[0] for part in parts])
    target = torch.cat([part[1] for part in parts])
    labelled = target >= 0 if target.ndim == 1 else torch.ones(len(target), dtype=torch.bool)
    groups = data.splits["val"].groups if isinstance(data, ImageDataModule) and "val" in data.splits else None
    if groups is None or len(groups) < len(target):
        return HeldOut(logits[labelled], target[labelled], None)
    return HeldOut(logits[labelled], target[labelled], torch.from_numpy(groups[: len(target)])[labelled])


def cross_fitted_results(
    new_evaluation: Callable[[], Evaluation], held_out: HeldOut, decided: Tensor
) -> dict[str, Tensor]:
    """Score the ``decided`` logits. Thresholds bear on F1 alone, so other multi-label scores are of the plain ones."""
    results = _results(new_evaluation(), decided, held_out.target)
    if held_out.target.ndim == 1 or decided is held_out.logits:
        return results
    plain = _results(new_evaluation(), held_out.logits, held_out.target)
    return plain | {name: results[name] for name in _F1_RESULTS if name in results}


def _results(evaluation: Evaluation, logits: Tensor, target: Tensor) -> dict[str, Tensor]:
    """Score rows that every process has. Each takes a share."""
    share = torch.arange(len(target))[distributed.rank() :: distributed.world_size()]
    # A label that is unknown throughout is made absent and never predicted, which any metric leaves out.
    unscored = (target == UNKNOWN).all(0) if target.ndim == 2 else torch.tensor(False)
    for rows in share.split(_ROWS_AT_ONCE):
        own_logits = logits[rows].masked_fill(unscored, _NEVER)
        own_target = target[rows].masked_fill(unscored, 0)
        evaluation.update(own_logits.to(evaluation.device), own_target.to(evaluation.device))
    return evaluation.compute()


def on_device(trainer: Trainer, batch: Any) -> Any:
    """Take a batch through the hooks that the Trainer's loops call before a step."""
    batch = trainer.precision_plugin.convert_input(batch)
    for owner in filter(None, (_compat.current_datamodule(trainer), trainer.lightning_module)):
        batch = owner.on_before_batch_transfer(batch, 0)
    return trainer.strategy.batch_to_device(batch, dataloader_idx=0)


@contextmanager
def validating(trainer: Trainer, model: LightningModule) -> Iterator[None]:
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
