"""The CSV that ``lpl predict`` writes."""

import csv
import io
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from lpl_lightning import files
from lpl_lightning.errors import LPLError, check_range

_BEGINNING = b"path,class_1,probability_1"


class PredictionWriter(Callback):
    """One row per image: its path, then class and probability in pairs, the likeliest first."""

    def __init__(self, output: str, top_k: int | None, threshold: float | None) -> None:
        if top_k is not None:
            check_range("top_k", top_k, 1)
        if threshold is not None:
            check_range("threshold", threshold, 0, 1)
        _check_replaceable(output)
        self.output = output
        self.top_k = top_k
        self.threshold = threshold
        self.floors = torch.tensor(threshold or 0, dtype=torch.float32)
        self.rows: list[list[str]] = []

    def on_predict_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.top_k is not None or self.threshold is not None:
            return
        if pl_module.task == "multi_label":
            fitted = pl_module.decision_thresholds()
            self.floors = torch.tensor(0.5) if fitted is None else fitted.float()
        else:
            self.top_k = 3

    def on_predict_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Tensor, *_: Any, **__: Any) -> None:
        if not trainer.is_global_zero:
            return
        names = pl_module.data_info.class_names
        outputs = outputs.cpu()
        reached = outputs >= self.floors
        most = self.top_k or int(reached.sum(1).max())
        likeliest = outputs.masked_fill(~reached, -1).topk(min(most, len(names)))
        for classes, probabilities in zip(likeliest.indices.tolist(), likeliest.values.tolist(), strict=True):
            cells = []
            for index, probability in zip(classes, probabilities, strict=True):
                if probability >= 0:
                    cells += [files.as_text_cell(names[index]), f"{probability:.6f}"]
            self.rows.append(cells)

    def on_predict_end(self, trainer: Any, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        split = trainer.datamodule.splits["predict"]
        width = max([2, *map(len, self.rows)])
        header = ["path"]
        for place in range(1, width // 2 + 1):
            header += [f"class_{place}", f"probability_{place}"]
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(header)
        for image, cells in enumerate(self.rows):
            padding = [""] * (width - len(cells))
            writer.writerow([files.as_text_cell(split.name(image)), *cells, *padding])
        files.write_text(self.output, text.getvalue())
        print(f"Wrote the predictions for {len(self.rows)} image(s) to {self.output}.")


def _check_replaceable(output: str) -> None:
    if files.is_dir(output):
        raise LPLError(f"--output {output} is a folder. Name a file, such as {files.join(output, 'predictions.csv')}.")
    if not files.is_file(output):
        return
    with files.open_binary(output) as file:
        beginning = file.read(len(_BEGINNING))
    if beginning not in (b"", _BEGINNING):
        raise LPLError(f"{output} exists and holds something other than predictions. Name another --output.")
