"""The images of a folder, each named by its path from there, and the features of those and of words to search by."""

import os
import time
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.estimators import ImageEmbedder
from lpl_lightning.labelling.reviewing import Reviewer
from lpl_lightning.networks.transformers_backbone import loading_quietly
from lpl_lightning.readers.locate import AmbiguousNameError, Locator
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.tables.grid import as_path_cell
from lpl_lightning.utilities.messages import LPLError, explaining, quietly
from lpl_lightning.utilities.progress import progress

_FIRST_CHUNK = 128
_SECONDS_IF_CACHED = 0.01  # for one image


class ImageFolder:
    """Lists the folder once.

    Attributes:
        root: The folder, as an absolute path.
        names: The images' paths from there, with forward slashes.
        index: Each name's place in ``names``.
    """

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.root = Path(os.path.abspath(os.path.expanduser(root)))
        if not self.root.is_dir():
            raise LPLError(f"{root} is not a folder. Give the folder that holds your images.")
        self.survey = Survey(self.root)
        self.names = [self.name_of(path) for path in self.survey.images if _fits_in_a_table(path)]
        if not self.names:
            raise LPLError(f"Found no images in {root}. Give the folder that holds your images.")
        self.index = {name: place for place, name in enumerate(self.names)}

    def path(self, name: str) -> str:
        return os.path.join(self.root, name)

    def names_in(self, cells: list[str], table: Path) -> list[str]:
        """Return the image that each of a table's cells means. A cell that means none of them is returned as it is."""
        locator = Locator(self.survey, self.root, cells)
        return [self._find(cell, table, locator) for cell in cells]

    def cell_for(self, name: str, table: Path) -> str:
        """Return the image's path from the table's folder."""
        return as_path_cell(Path(os.path.relpath(self.path(name), table.parent)).as_posix())

    def _find(self, cell: str, table: Path, locator: Locator) -> str:
        name = self.name_of(os.path.join(table.parent, cell))
        if name not in self.index and cell:
            try:
                name = self.name_of(locator.find(cell)[0])
            except AmbiguousNameError as error:
                raise LPLError(f"In {table}, {error}. Write its whole path.") from error
        return name if name in self.index else cell

    def name_of(self, path: str) -> str:
        inside = os.path.normpath(path).removeprefix(os.path.join(self.root, ""))
        return inside.replace(os.sep, "/")


def _fits_in_a_table(path: str) -> bool:
    """Old disks have file names whose bytes are no text."""
    return path.encode(errors="replace").decode() == path


class FolderFeatures:
    """One thread calls :meth:`fill` while others read.

    Attributes:
        names: The images to embed.
        images: Those that have features so far. The list only grows.
        unreadable: Why each of the other files that were tried has none.
    """

    def __init__(self, folder: ImageFolder, names: list[str], embedder: ImageEmbedder | Reviewer) -> None:
        self.folder = folder
        self.names = names
        self.embedder = embedder
        self.images: list[str] = []
        self.unreadable: dict[str, str] = {}
        self._values = torch.zeros(0, 0)

    def first(self, count: int) -> Tensor:
        """Return the features of the first ``count`` of :attr:`images`."""
        return self._values[:count]

    def order(self, labelled: Collection[str]) -> list[str]:
        """Return the labelled images and then the others, shuffled, so that any beginning is a fair sample."""
        shuffled = [self.names[place] for place in np.random.RandomState(0).permutation(len(self.names))]
        return sorted(shuffled, key=lambda name: name not in labelled)

    def load(self) -> None:
        """Load the network, and let it see which intensities the folder's images have."""
        self.embedder.fit([self.folder.path(name) for name in self.names])

    def fill(self, labelled: Collection[str]) -> None:
        waiting = self.order(labelled)
        size = _FIRST_CHUNK
        # The embedder would announce every chunk.
        with quietly(keep_warnings=True), progress("Embedding", len(waiting), "images") as bar:
            while waiting:
                chunk, waiting = waiting[:size], waiting[size:]
                started = time.monotonic()
                self._add(chunk)
                bar.advance(len(chunk))
                # Each chunk reads through the cache's files, so cached images are taken in few large ones.
                was_cached = time.monotonic() - started < _SECONDS_IF_CACHED * len(chunk)
                size = 4 * size if was_cached else _FIRST_CHUNK

    def _add(self, chunk: list[str]) -> None:
        try:
            values = self.embedder.transform([self.folder.path(name) for name in chunk])
        except UnreadableImageError as error:
            if len(chunk) == 1:
                self.unreadable[chunk[0]] = error.reason
                return
            self._add(chunk[: len(chunk) // 2])
            self._add(chunk[len(chunk) // 2 :])
            return
        if not self.images:
            self._values = torch.zeros(len(self.names), values.shape[1])
        self._values[len(self.images) : len(self.images) + len(chunk)] = torch.from_numpy(values)
        self.images += chunk


class TextTower:
    """Loads the model's text half when it is first used."""

    def __init__(self, name: str | os.PathLike[str]) -> None:
        self.name = os.path.expanduser(name)

    def exists(self) -> bool:
        """Only SigLIP compares words with the very features that the image half gives us."""
        from transformers import AutoConfig

        return AutoConfig.from_pretrained(self.name, trust_remote_code=False).model_type == "siglip"

    @torch.no_grad()
    def __call__(self, words: str) -> Tensor:
        tokenizer, model = self._parts
        length = model.config.max_position_embeddings  # it was trained on padded text
        tokens = tokenizer([words.lower()], padding="max_length", max_length=length, truncation=True)
        return model(input_ids=torch.tensor(tokens["input_ids"])).pooler_output[0]

    @cached_property
    def _parts(self) -> tuple[Any, Any]:
        from transformers import AutoTokenizer, SiglipTextModel

        with (
            explaining((OSError, ValueError, ImportError), f"Cannot load the text tower of {self.name}"),
            loading_quietly(),
        ):
            tokenizer = AutoTokenizer.from_pretrained(self.name, trust_remote_code=False)
            return tokenizer, SiglipTextModel.from_pretrained(self.name, dtype=torch.float32).eval()
