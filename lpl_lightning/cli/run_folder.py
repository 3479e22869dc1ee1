"""Keeping a run's folder: its config, its checkpoint, and the runs that were there before."""

import itertools
import shutil
from pathlib import Path

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities import rank_zero_info

from lpl_lightning.files import write_text
from lpl_lightning.report.results import DETAILS, METRICS

CONFIG = "config.yaml"
LAST_CHECKPOINT = "checkpoints/last.ckpt"
_RESULTS = (METRICS, DETAILS, "report.html")


class LastCheckpoint(ModelCheckpoint):
    """Replaces one file after every epoch. It stands beside any ``ModelCheckpoint`` of the user's."""

    def __init__(self, folder: Path) -> None:
        path = folder / LAST_CHECKPOINT
        super().__init__(path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False)


class StartRun(Callback):
    """Once the data has proved usable, sets an earlier run aside and saves the config."""

    def __init__(self, folder: Path, config: str, checkpoint: Path | None) -> None:
        self.folder, self.config = folder, config
        self.continues = checkpoint is not None and checkpoint.resolve() == (folder / LAST_CHECKPOINT).resolve()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            if not self.continues:
                results = [f"{place}{name}" for place in ("", "validate/", "test/") for name in _RESULTS]
                set_aside(self.folder, [*results, CONFIG, LAST_CHECKPOINT])
            write_text(self.folder / CONFIG, self.config)


class KeepEarlierScores(Callback):
    """Copies a run's results before ``validate`` or ``test`` replaces some of them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            set_aside(self.folder, [METRICS, DETAILS], keep=True)

    on_validation_start = on_test_start


def set_aside(folder: Path, names: list[str], *, keep: bool = False) -> None:
    """Move, or with ``keep`` copy, those of the files that exist to ``previous/N``."""
    if present := [name for name in names if (folder / name).is_file()]:
        target = next(path for n in itertools.count(1) if not (path := folder / "previous" / str(n)).exists())
        for name in present:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copy2 if keep else shutil.move)(folder / name, target / name)
        rank_zero_info(f"The earlier results in {folder} are kept in {target}.")
