"""Asking a Trainer for the classes of its data and for its progress, and telling its loggers the settings."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from lpl_lightning.data.datasets import class_names_of, is_binary, labels_from, loader_targets, main_classes
from lpl_lightning.data.info import DataInfo
from lpl_lightning.functional.targets import Task
from lpl_lightning.utilities import compat


def datamodule_info(trainer: Trainer) -> DataInfo | None:
    """Return what the DataModule of the current call says of its training data, if it says anything."""
    info = getattr(compat.current_datamodule(trainer), "data_info", None)
    return info if isinstance(info, DataInfo) else None


def datamodule_has_unknown(trainer: Trainer) -> bool:
    """Whether the DataModule of the current call has read unknown labels, perhaps only in its test split."""
    return getattr(compat.current_datamodule(trainer), "has_unknown_labels", False)


def training_data_info(
    trainer: Trainer,
    *,
    target_of_batch: Callable[[Any], Any] | None = None,
    task: Task | None = None,
    num_classes: int | None = None,
    unknown: bool = False,
) -> DataInfo:
    """Ask the DataModule or count the training loader's data set. The loader and the random state stay as they are.

    Args:
        trainer: One that has begun ``fit``.
        target_of_batch: Picks the target, if it is not in a usual place.
        task: The expected task. It decides whether 0s and 1s, one to a sample, are two classes or one label.
        num_classes: The number of logits, if it is known.
        unknown: Whether -1 and NaN in multi-label targets mean unknown.
    """
    info = datamodule_info(trainer)
    if info is not None:
        return info
    with isolate_rng():
        loader = compat.request_train_dataloader(trainer)
    targets = loader_targets(loader, target_of_batch, task=task)
    names = class_names_of(getattr(loader, "dataset", None))
    if task == "single_label":
        targets = main_classes(targets)
    if task is None and num_classes is not None:
        task = "multi_label" if num_classes == 1 else "single_label"
    if task == "multi_label" and num_classes in (None, 1) and targets.ndim == 1 and is_binary(targets):
        targets = targets[:, None]
        names = names[-1:] if names else None  # of "absent" and "present", the one logit stands for the second
    if num_classes is None and names:
        num_classes = len(names)
    found, labels = labels_from(targets, num_classes, "The training data", task=task, unknown=unknown)
    if names is None or len(names) != labels.num_classes:
        names = [str(index) for index in range(labels.num_classes)]
    unknown_counts = None if labels.unknown is None else labels.unknown.counts.tolist()
    return DataInfo(found, names, labels.counts.tolist(), len(labels), unknown_counts=unknown_counts)


def training_progress(trainer: Trainer) -> float:
    """Return ``epoch / max_epochs`` or ``step / max_steps``, whichever is further; 1 if training has no end."""
    shares = []
    if trainer.max_epochs is not None and trainer.max_epochs > 0:
        shares.append(trainer.current_epoch / trainer.max_epochs)
    if trainer.max_steps > 0:
        shares.append(trainer.global_step / trainer.max_steps)
    return min(1.0, max(shares, default=1.0))


def log_hyperparameters(trainer: Trainer, settings: dict[str, Any]) -> None:
    """Tell the loggers. ``save_hyperparameters`` would also put them in checkpoints, where they override flags."""
    for logger in trainer.loggers if getattr(trainer, "enable_autolog_hparams", True) else ():
        logger.log_hyperparams(dict(settings))
