"""Writing the rows of a Trainer's ``predict``, which shares the images out over devices."""

import hashlib
import os
from contextlib import suppress
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from lpl_lightning import distributed, files
from lpl_lightning.data.catalog import Split
from lpl_lightning.prediction.csv_file import GrowingCsv, check_replaceable
from lpl_lightning.prediction.rows import Options, Outputs, Rows


class PredictionWriter(Callback):
    """Writes the predictions for one of our DataModules as they come. The same job goes on where a kill left it.

    Args:
        output: The CSV to write.
        options: What to say of each image.
        checkpoint: The file that the weights come from.
        settings: Text that changes with anything else that the rows depend on.
    """

    def __init__(self, output: str, options: Options, *, checkpoint: str, settings: str) -> None:
        check_replaceable(output)
        self.output = output
        self.options = options
        self.checkpoint = checkpoint
        self.settings = settings

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._rows = Rows(pl_module, self.options)
        self._split = trainer.datamodule.splits["predict"]
        done = distributed.run_on_first(self._open)
        if done:
            rank_zero_info(f"Going on after the {done:,} of {len(self._split):,} images that an earlier run finished.")
            trainer.datamodule.splits["predict"] = self._split.take(np.arange(done, len(self._split)))

    def on_predict_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Tensor, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero:
            self._file.add(self._rows.of(self._split, self._file.done, Outputs(outputs, pl_module._predicted_logits)))

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        earlier = self._file.finish(self._rows.header)
        print(f"Wrote the predictions for {self._file.done} image(s) to {self.output}.")
        if earlier is not None:
            print(f"The file that was there is kept as {earlier}.")

    def _open(self) -> int:
        self._file = GrowingCsv(self.output, _job_key(self.checkpoint, self.settings, self._split))
        self._file.keep_complete_rows(len(self._split) - 1)  # a Trainer with no batch would not reach its end
        return self._file.done


def _job_key(checkpoint: str, settings: str, split: Split) -> str:
    """Return a digest that changes with the weights, the settings, and each image's name, box, size and time."""
    with files.open_binary(checkpoint) as file:
        digest = hashlib.sha256(settings.encode())
        while block := file.read(2**20):
            digest.update(block)
    for image in range(len(split)):
        name = split.name(image)
        digest.update(ascii((name, split.box(image))).encode())
        with suppress(OSError, ValueError):
            status = os.stat(name)
            digest.update(f"{status.st_size},{status.st_mtime_ns}".encode())
    return digest.hexdigest()
