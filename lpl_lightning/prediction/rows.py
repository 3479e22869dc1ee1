"""From a model's outputs to the rows that ``lpl predict`` writes and ``load(...).predict`` returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.images.crops import BOX_COLUMNS
from lpl_lightning.data.readers.boxes.megadetector import DETECTION_COLUMNS
from lpl_lightning.errors import LPLError, check_range
from lpl_lightning.modules import Classifier

Row = list[str | float | None]

_USUAL_TOP_K = 3


@dataclass(frozen=True, kw_only=True)
class Options:
    """What to say of each image. ``lpl predict`` has a flag for each.

    Args:
        top_k: Most classes per image; for single-label models 3.
        threshold: Least probability; for multi-label models their fitted thresholds, or 0.5.
    """

    top_k: int | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.top_k is not None:
            check_range("top_k", self.top_k, 1)
        if self.threshold is not None:
            check_range("threshold", self.threshold, 0, 1)


class Outputs(NamedTuple):
    """A batch's probabilities (B, C) and, unless a subclass has its own ``predict_step``, its plain logits."""

    probabilities: Tensor
    logits: Tensor | None


class Rows:
    """Gives each image a row: the ``leading`` cells, and then class and probability in pairs, the likeliest first."""

    def __init__(self, model: Classifier, options: Options) -> None:
        if model.data_info is None:
            raise LPLError("Only a trained model can predict. Fit it, or load a checkpoint.")
        self.leading = ["path"]
        self._names = model.data_info.class_names
        self._top_k = options.top_k
        self._floors = torch.tensor(options.threshold or 0, dtype=torch.float32)
        if options.top_k is not None or options.threshold is not None:
            return
        if model.task == "multi_label":
            fitted = model.decision_thresholds()
            self._floors = torch.tensor(0.5) if fitted is None else fitted.float()
        else:
            self._top_k = _USUAL_TOP_K

    def of(self, split: Split, start: int, outputs: Outputs) -> list[Row]:
        """Return the rows of the batch that begins with the split's image ``start``."""
        pairs = self._likeliest(outputs.probabilities.cpu())
        identities = _identities(split.take(np.arange(start, start + len(pairs))))
        self.leading = list(identities)
        return [[*own, *cells] for *own, cells in zip(*identities.values(), pairs, strict=True)]

    def header(self, width: int) -> list[str]:
        """Name the columns of rows that have up to ``width`` cells. There is at least one pair."""
        header = list(self.leading)
        for place in range(1, max(1, (width - len(self.leading)) // 2) + 1):
            header += [f"class_{place}", f"probability_{place}"]
        return header

    def _likeliest(self, probabilities: Tensor) -> list[Row]:
        reached = probabilities >= self._floors
        most = self._top_k or int(reached.sum(1).max())
        likeliest = probabilities.masked_fill(~reached, -1).topk(min(most, len(self._names)))
        rows = []
        for classes, values in zip(likeliest.indices.tolist(), likeliest.values.tolist(), strict=True):
            row: Row = []
            for index, probability in zip(classes, values, strict=True):
                if probability >= 0:
                    row += [self._names[index], probability]
            rows.append(row)
        return rows


def _identities(split: Split) -> dict[str, Row]:
    """Return the columns that say what each row is about: the file and, of a box, its corners and its detection."""
    columns: dict[str, Row] = {"path": [split.name(image) for image in range(len(split))]}
    if split.crops is None:
        return columns
    boxes = [split.crops.boxes[entry] for entry in split.index]
    for side, name in enumerate(BOX_COLUMNS):
        columns[name] = [box[side] for box in boxes]
    table = split.table
    if table is not None and tuple(table.columns) == DETECTION_COLUMNS:
        columns |= table.to_dict("list")
    return columns
