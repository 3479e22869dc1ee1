"""A folder's labels and features at one moment, in the form that ``selection`` takes."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from lpl_lightning.data.groups import group_ids
from lpl_lightning.data.readers.tables.name_cells import Names
from lpl_lightning.functional.targets import UNKNOWN
from lpl_lightning.labelling.sheet import Sheet
from lpl_lightning.selection.quick_head import QuickHead


class Pool:
    """The images that have features.

    Attributes:
        images: Their names.
        rows: Their compressed features.
        classes: The names of their classes.
        target: Class indices (N,) or labels (N, C), with -1 for the images that have no label.
        labelled: The places of the others, in the table's order.
    """

    def __init__(self, images: list[str], rows: Tensor, sheet: Sheet) -> None:
        self.images = images
        self.rows = rows
        self.sheet = sheet
        self.index = {image: place for place, image in enumerate(images)}
        labels = {self.index[image]: names for image, names in sheet.labels.items() if image in self.index}
        self.classes = sorted({name for names in labels.values() for name in names})
        self.labelled = torch.tensor(list(labels), dtype=torch.long)
        self.target = self._target(labels)
        ids = group_ids([sheet.groups.get(image) for image in images])
        self.groups = None if ids is None else torch.from_numpy(ids)

    @cached_property
    def head(self) -> QuickHead:
        return QuickHead(self.rows[self.labelled], self.target[self.labelled], len(self.classes))

    def mask(self, images: Iterable[str]) -> Tensor:
        chosen = torch.zeros(len(self.images), dtype=torch.bool)
        chosen[[self.index[image] for image in images if image in self.index]] = True
        return chosen

    def names(self, classes: Sequence[int] | None) -> Names | None:
        return None if classes is None else tuple(self.classes[index] for index in classes)

    def _target(self, labels: dict[int, Names]) -> Tensor:
        number = {name: index for index, name in enumerate(self.classes)}
        places = [place for place, names in labels.items() for _ in names]
        classes = torch.tensor([number[name] for names in labels.values() for name in names], dtype=torch.long)
        if self.sheet.task == "single_label":
            target = torch.full((len(self.images),), UNKNOWN)
            target[places] = classes
            return target
        target = torch.full((len(self.images), len(self.classes)), UNKNOWN, dtype=torch.int8)
        target[self.labelled] = 0
        target[places, classes] = 1
        return target
