"""Keeping a run's folder: its config, its checkpoints, and the runs that were there before."""

import os

import yaml
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from lpl_lightning.checkpoints.header import CHECKPOINTS, LAST_CHECKPOINT
from lpl_lightning.runs.recorder import training_checksum
from lpl_lightning.runs.results import DETAILS, RECORDED_FILES, RESULT_FILES, read_json, read_text_at
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, inform

CONFIG = "config.yaml"


class LastCheckpoint(ModelCheckpoint):
    """Replaces one file after every epoch. It stands beside any ``ModelCheckpoint`` of the user's."""

    def __init__(self, folder: str) -> None:
        dirpath = files.join(folder, CHECKPOINTS)
        super().__init__(dirpath, "last", save_on_train_epoch_end=True, enable_version_counter=False)
        self.path = files.join(folder, LAST_CHECKPOINT)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A resumed callback remembers where the run was then, and the folder may have been moved since."""
        super().on_fit_start(trainer, pl_module)
        self.best_model_path = self.format_checkpoint_name({})

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A run that takes no step, because a callback has fitted the model, has no epoch to save after."""
        is_unsaved = trainer.global_step == 0 or not files.exists(self.path)
        if trainer.strategy.broadcast(is_unsaved):
            trainer.save_checkpoint(self.path, weights_only=False)


def save_in_run_folder(callback: ModelCheckpoint, folder: str) -> None:
    """Give a user's ``ModelCheckpoint`` the run's own place for checkpoints, unless it has been given another."""
    if callback.dirpath is not None:
        return
    dirpath = files.join(folder, CHECKPOINTS)
    callback.dirpath = dirpath if files.is_url(dirpath) else os.path.realpath(dirpath)
    callback.CHECKPOINT_NAME_LAST = "latest"  # its save_last must not replace the file that the run resumes from


class StartRun(Callback):
    """Once the data has proved usable, sets an earlier run aside and saves the config."""

    def __init__(self, folder: str, config: str, checkpoint: str | None) -> None:
        self.folder = folder
        self.config = config
        self.checkpoint = checkpoint

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        last = files.join(self.folder, LAST_CHECKPOINT)
        continues = self.checkpoint is not None and files.same_place(self.checkpoint, last)
        if not continues:
            set_aside(self.folder, self._earlier_files())
        elif self._replaces_a_finished_model(trainer):
            set_aside(self.folder, self._earlier_files(), keep=True)
        files.write_text(files.join(self.folder, CONFIG), self.config)

    def _replaces_a_finished_model(self, trainer: Trainer) -> bool:
        """Training longer is no replacement, but going on with other data or another model is."""
        details, config = files.join(self.folder, DETAILS), files.join(self.folder, CONFIG)
        if not files.is_file(details):
            return False
        try:
            has_same_images = read_json(details)["training_checksum"] == training_checksum(trainer)
            before, now = yaml.safe_load(read_text_at(config)), yaml.safe_load(self.config)
            return not has_same_images or any(before.get(part) != now.get(part) for part in ("model", "data"))
        except (LPLError, OSError, KeyError, AttributeError, yaml.YAMLError):  # in doubt it is kept
            return True

    def _earlier_files(self) -> list[str]:
        names = [CONFIG, *(place + name for place in ("", "validate/", "test/") for name in RESULT_FILES)]
        checkpoints = files.join(self.folder, CHECKPOINTS)
        if self.checkpoint is not None and files.same_place(files.parent(self.checkpoint), checkpoints):
            return [*names, LAST_CHECKPOINT]  # the run goes on from one of the others, which still keeps them
        return names + [f"{CHECKPOINTS}/{name}" for name in files.names_in(checkpoints) if name.endswith(".ckpt")]


class KeepEarlierScores(Callback):
    """Copies a run's results before ``validate`` or ``test`` replaces some of them."""

    def __init__(self, folder: str) -> None:
        self.folder = folder

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            set_aside(self.folder, list(RECORDED_FILES), keep=True)

    on_validation_start = on_test_start


def set_aside(folder: str, names: list[str], *, keep: bool = False) -> None:
    """Move, or with ``keep`` copy, those of the files that exist to ``previous/N``."""
    present = [name for name in names if files.is_file(files.join(folder, name))]
    if not present:
        return
    target = files.first_unused(lambda number: files.join(folder, "previous", str(number)))
    transfer = files.copy if keep else files.move
    for name in present:
        transfer(files.join(folder, name), files.join(target, name))
    inform(f"The earlier results in {folder} are kept in {target}.")
