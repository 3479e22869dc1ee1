"""The images of a folder, each named by its path from there."""

import os
from pathlib import Path

from lpl_lightning.data.readers.locate import AmbiguousNameError, Locator
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.errors import LPLError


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
        self.names = [self._name_of(path) for path in self.survey.images if _fits_in_a_table(path)]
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
        name = self._name_of(os.path.join(table.parent, cell))
        if name not in self.index and cell:
            try:
                name = self._name_of(locator.find(cell)[0])
            except AmbiguousNameError as error:
                raise LPLError(f"In {table}, {error}. Write its whole path.") from error
        return name if name in self.index else cell

    def _name_of(self, path: str) -> str:
        inside = os.path.normpath(path).removeprefix(os.path.join(self.root, ""))
        return inside.replace(os.sep, "/")


def as_path_cell(path: str) -> str:
    """Write a relative path so that no spreadsheet takes it for a formula, and no reader trims it."""
    return f"./{path}" if path[0] in "=+-@'" or path[0].isspace() else path


def _fits_in_a_table(path: str) -> bool:
    """Old disks have file names whose bytes are no text."""
    return path.encode(errors="replace").decode() == path
