"""The file of ``--counts``."""

import torch
from torch import Tensor

from lpl_lightning import files
from lpl_lightning.decisions.counts import Counts
from lpl_lightning.decisions.familiarity import are_too_many
from lpl_lightning.prediction.csv_file import GrowingCsv, check_replaceable
from lpl_lightning.prediction.promised import PromisedColumns

_HEADER = ["class", "count", "low", "high"]


class CountsFile:
    """Keeps a probability for each of ``size`` rows and each class, and writes the estimate once all are there."""

    def __init__(self, path: files.Location, promised: PromisedColumns, class_names: list[str], size: int) -> None:
        self.path = files.expand(path)
        check_replaceable(self.path, "--counts", "counts")
        self.estimate: Counts | None = None
        self._promised = promised
        self._class_names = class_names
        self._likelihoods = torch.empty(size, len(class_names))
        self._unfamiliar = 0

    def add(self, start: int, logits: Tensor) -> None:
        answers = self._promised.answers
        self._likelihoods[start : start + len(logits)] = answers.likelihoods(logits)
        self._unfamiliar += int((~answers.familiarity.admits(logits)).sum())

    def write(self) -> list[str]:
        """Write the file, and return what to tell the user."""
        answers, unit, total = self._promised.answers, self._promised.unit, len(self._likelihoods)
        self.estimate = answers.counts(self._likelihoods)
        file = GrowingCsv(self.path, "0" * 64)
        file.keep_complete_rows(0)
        file.add(zip(self._class_names, *(column.tolist() for column in self.estimate), strict=True))
        earlier = file.finish(lambda width: _HEADER)
        lines = [f"Wrote the estimated number of {unit} of each class, with 95% intervals, to {self.path}."]
        if earlier is not None:
            lines.append(f"The counts that were there are kept as {earlier}.")
        if are_too_many(self._unfamiliar, total):
            lines.append(
                f"{self._unfamiliar:,} of the {total:,} {unit} are unlike every class. They are counted as the classes "
                "that they most resemble, so those counts may be too high."
            )
        return lines
