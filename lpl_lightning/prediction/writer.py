"""Writing the rows of a Trainer's ``predict``, which shares the images out over devices."""

from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from lpl_lightning.prediction.csv_file import GrowingCsv, check_replaceable
from lpl_lightning.prediction.options import PredictOptions
from lpl_lightning.prediction.rows import PredictionTable
from lpl_lightning.utilities import distributed, files
from lpl_lightning.utilities.messages import LPLError, inform, show


class PredictionWriter(Callback):
    """Writes the predictions for one of our DataModules as they come. The same job goes on where a kill left it.

    Args:
        output: The CSV to write.
        options: Those of ``predict``.
        checkpoint: The file that the weights come from.
        settings: Text that changes with the model's and the data's settings.
    """

    def __init__(self, output: str, options: PredictOptions, *, checkpoint: str, settings: str) -> None:
        check_replaceable(output)
        if options.counts is not None and files.same_place(files.expand(options.counts), output):
            raise LPLError(f"The predictions and the counts cannot both go to {output}. Name another --counts.")
        self.output = output
        self.options = options
        self.checkpoint = checkpoint
        self.settings = settings

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        split = trainer.datamodule.splits["predict"]
        self._table = PredictionTable(pl_module, self.options, trainer.datamodule, split)
        self._table.done = done = distributed.run_on_first(partial(self._open, len(split)))
        if done:
            inform(f"Going on after the {done:,} of {len(split):,} images that an earlier run finished.")
            trainer.datamodule.splits["predict"] = split.take(np.arange(done, len(split)))

    def on_predict_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Tensor, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero:
            self._table.add(outputs)

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        lines = self._table.finish()
        earlier = self._file.finish(self._table.header)
        groups = "" if self._table.groups is None else f" in {self._file.done} group(s)"
        show(f"Wrote the predictions for {self._table.done} image(s){groups} to {self.output}.")
        if earlier is not None:
            show(f"The file that was there is kept as {earlier}.")
        if self.options.counts is None and pl_module.task == "single_label":
            lines.append("Do not count the top classes, as those counts are biased. To count, add --counts counts.csv.")
        show(*lines)

    def _open(self, num_images: int) -> int:
        """Open the file of this job, and return how many images it has already."""
        job = files.digest_of(self.checkpoint)
        for value in chain([self.options, self.settings], self._table.basis()):
            job.update(ascii(value).encode())
        self._table.rows = self._file = GrowingCsv(self.output, job.hexdigest())
        most = num_images - 1  # a Trainer with no batch would not reach its end
        self._file.keep_complete_rows(0 if self._table.needs_every_image else most)
        return self._file.done
