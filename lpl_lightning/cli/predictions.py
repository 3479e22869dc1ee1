"""The CSV that ``lpl predict`` writes."""

import csv
import io
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from lpl_lightning.errors import LPLError, check_range
from lpl_lightning.files import as_text_cell, write_text

_BEGINNING = b"path,class_1,probability_1"


class PredictionWriter(Callback):
    """One row per image: its path, then class and probability in pairs, the likeliest first."""

    def __init__(self, output: Path, top_k: int | None, threshold: float | None) -> None:
        if top_k is not None:
            check_range("top_k", top_k, 1)
        if threshold is not None:
            check_range("threshold", threshold, 0, 1)
        if output.is_dir():
            raise LPLError(f"--output {output} is a folder. Name a file, such as {output / 'predictions.csv'}.")
        if output.is_file():
            with output.open("rb") as file:
                if file.read(len(_BEGINNING)) not in (b"", _BEGINNING):
                    raise LPLError(
                        f"{output} exists and holds something other than predictions. Name another --output."
                    )
        self.output, self.top_k, self.threshold = output, top_k, threshold
        self.rows: list[list[str]] = []

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.top_k is None and self.threshold is None:
            self.top_k, self.threshold = (None, 0.5) if pl_module.task == "multi_label" else (3, None)

    def on_predict_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Tensor, *_: Any, **__: Any) -> None:
        if not trainer.is_global_zero:
            return
        names, floor = pl_module.data_info.class_names, self.threshold or 0
        most = self.top_k or int((outputs >= floor).sum(1).max())
        probabilities, classes = outputs.topk(min(most, len(names)))
        for row in zip(classes.tolist(), probabilities.tolist(), strict=True):
            pairs = [(as_text_cell(names[at]), f"{p:.6f}") for at, p in zip(*row, strict=True) if p >= floor]
            self.rows.append([cell for pair in pairs for cell in pair])

    def on_predict_end(self, trainer: Any, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        split, width = trainer.datamodule.splits["predict"], max([2, *map(len, self.rows)])
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(["path", *(f"{name}_{n + 1}" for n in range(width // 2) for name in ("class", "probability"))])
        for image, cells in enumerate(self.rows):
            writer.writerow([as_text_cell(split.name(image)), *cells, *[""] * (width - len(cells))])
        write_text(self.output, text.getvalue())
        print(f"Wrote the predictions for {len(self.rows)} image(s) to {self.output}.")
