"""What a Trainer knows about the training data and about how far training has come."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from lpl_lightning.data.datasets import class_names_of, labels_from, loader_targets
from lpl_lightning.data.info import DataInfo


def datamodule_of(trainer: Trainer) -> Any:
    """Return the DataModule of the current call. ``trainer.datamodule`` may be left over from an earlier one."""
    datamodule = getattr(trainer, "datamodule", None)
    return datamodule if trainer.fit_loop._data_source.instance is datamodule else None


def training_progress(trainer: Trainer) -> float:
    """Return ``epoch / max_epochs`` or ``step / max_steps``, whichever is further; 1 if training has no end."""
    limits = ((trainer.current_epoch, trainer.max_epochs or 0), (trainer.global_step, trainer.max_steps))
    return min(1.0, max((done / limit for done, limit in limits if limit > 0), default=1.0))


def training_data(trainer: Trainer, target_key: str | int | None = None, num_classes: int | None = None) -> DataInfo:
    """Ask the DataModule or count the training loader's data set. The loader and the random state stay as they are."""
    if isinstance(info := getattr(datamodule_of(trainer), "data_info", None), DataInfo):
        return info
    with isolate_rng():
        loader = trainer.fit_loop._data_source.dataloader()  # the public property is still None during set-up
    targets = loader_targets(loader, target_key)
    names = class_names_of(getattr(loader, "dataset", None))
    task, labels = labels_from(targets, num_classes or (len(names) if names else None), "The training data")
    if names is None or len(names) != labels.num_classes:
        names = [str(index) for index in range(labels.num_classes)]
    return DataInfo(task, names, labels.counts.tolist(), len(labels))
