"""Writing the rows of a Trainer's ``predict``, which shares the images out over devices."""

import hashlib
import os
from contextlib import suppress
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor

from lpl_lightning import distributed, files
from lpl_lightning.data.catalog import Split
from lpl_lightning.errors import LPLError
from lpl_lightning.prediction.csv_file import GrowingCsv, check_replaceable
from lpl_lightning.prediction.options import Options
from lpl_lightning.prediction.rows import Outputs, Rows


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
        if options.counts is not None and files.same_place(files.expand(options.counts), output):
            raise LPLError(f"The predictions and the counts cannot both go to {output}. Name another --counts.")
        self.output = output
        self.options = options
        self.checkpoint = checkpoint
        self.settings = settings

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._split = trainer.datamodule.splits["predict"]
        self._rows = Rows(pl_module, self.options, self._split, trainer.datamodule.reader)
        for line in self._rows.warnings():
            rank_zero_warn(line)
        self._images_done = done = distributed.run_on_first(self._open)
        if done:
            rank_zero_info(f"Going on after the {done:,} of {len(self._split):,} images that an earlier run finished.")
            trainer.datamodule.splits["predict"] = self._split.take(np.arange(done, len(self._split)))

    def on_predict_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Tensor, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero:
            self._file.add(self._rows.of(self._images_done, Outputs(outputs, pl_module._predicted_logits)))
            self._images_done += len(outputs)

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        for rows in self._rows.of_groups():
            self._file.add(rows)
        lines = self._rows.finish(self._file.rows())
        earlier = self._file.finish(self._rows.header)
        groups = "" if self._rows.groups is None else f" in {self._file.done} group(s)"
        print(f"Wrote the predictions for {self._images_done} image(s){groups} to {self.output}.")
        if earlier is not None:
            print(f"The file that was there is kept as {earlier}.")
        if self.options.counts is None and pl_module.task == "single_label":
            lines.append("Do not count the top classes, as those counts are biased. To count, add --counts counts.csv.")
        for line in lines:
            print(line)

    def _open(self) -> int:
        self._file = GrowingCsv(self.output, _job_key(self.checkpoint, self.settings, self._split))
        most = len(self._split) - 1  # a Trainer with no batch would not reach its end
        self._file.keep_complete_rows(0 if self._rows.needs_every_image else most)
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
