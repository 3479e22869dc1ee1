"""The table of examples that every reader of image files fills, with its account of all that was read."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from lpl_lightning.data.catalog import Account, Catalog, natural_order
from lpl_lightning.data.images.crops import Box
from lpl_lightning.readers.drawings import Drawing
from lpl_lightning.readers.locate import AmbiguousNameError, Locator, locator_for
from lpl_lightning.readers.survey import Survey, option_flags
from lpl_lightning.readers.tables.grid import Grid, Row
from lpl_lightning.utilities.messages import LPLError

_T = TypeVar("_T")
IMAGE_FILES = "Image files"
NO_LABEL = "without a label"


@dataclass(slots=True, eq=False)
class Example:
    """One row of the table.

    Attributes:
        image: Its file.
        labels: Its classes.
        split: ``train``, ``val`` or ``test``.
        origin: The file or folder that lists it. A table's ``Grid`` has the row's other columns.
        row: Where it is listed there, or 0.
        group: Its patient, track or the like. A blank one is a group of its own.
        unknown: Labels that it may or may not have. One that is also in ``labels`` counts as present.
        drawing: Reads its boxes, should they be wanted. It raises a ValueError for bad coordinates.
        box: The part of the image that is the example, once the boxes are placed.
    """

    image: str
    labels: Sequence[str] = ()
    split: str = "train"
    origin: object = ""
    row: int = 0
    group: str | None = None
    unknown: Sequence[str] = ()
    drawing: Callable[[], Drawing] | None = None
    box: Box | None = None

    def __str__(self) -> str:
        return f"{self.origin} row {self.row}" if self.row else self.image


@dataclass(kw_only=True)
class Examples(Catalog):
    """A catalog in the making. A reader counts what it reads through :meth:`each`, and adds it or leaves it out.

    It sets ``task`` if the format is multi-label, and ``class_names`` if the format declares them.

    Attributes:
        survey: The data.
        rows: The examples so far.
        joins_rows: Whether several rows of one image are one example.
        lineages: Classes with their taxon at each rank, the widest first. A class may come many times.
    """

    survey: Survey
    rows: list[Example] = field(default_factory=list)
    joins_rows: bool = False
    lineages: Iterable[tuple[str, dict[str, str]]] = ()
    accounts: list[Account] = field(default_factory=lambda: [Account("Rows")])

    def each(self, entries: Iterable[_T]) -> Iterator[_T]:
        for entry in entries:
            self.accounts[-1].total += 1
            yield entry

    def each_row(self, grid: Grid) -> Iterator[Row]:
        """Also count the rows that the table's format has passed over."""
        yield from self.each(grid.rows())
        for row, reason in self.each(grid.passed_over.items()):
            self.leave_out(reason, f"{grid} row {row}")

    def leave_out(self, reason: str, place: object, count: int = 1) -> None:
        self.accounts[-1].leave_out(reason, place, count)

    def reject(self, problem: str) -> None:
        """Leave out what the user has to mend, or to skip on purpose."""
        self.problems.append(problem)
        self.leave_out("that cannot be used", problem)

    def add_listed(
        self,
        rows: list[Example],
        label_file: Path,
        reader: object,
        *,
        folder_hint: str | None = None,
        usual_dir: Path | None = None,
    ) -> None:
        """Add rows that name their images as a label file does, and find the files.

        Args:
            rows: They are changed.
            label_file: The images are looked for around it.
            reader: Its ``image_dir`` says where else.
            folder_hint: The split whose folder settles ties. None is each row's own.
            usual_dir: Where the format has its images, if that folder exists.
        """
        image_dir = getattr(reader, "image_dir", None) or (usual_dir if usual_dir and usual_dir.is_dir() else None)
        locators = {}
        for split in {row.split for row in rows}:
            entries = [row.image for row in rows if row.split == split]
            locators[split] = locator_for(self.survey, label_file, entries, folder_hint or split, image_dir)
        ambiguous = []
        for row in rows:
            if not row.image:
                self.reject(f"{row}: no image is named")
                continue
            try:
                row.image = self._file_of(row, locators[row.split])
                self.rows.append(row)
            except AmbiguousNameError as error:
                ambiguous.append(f"{row if row.row else label_file}: {error}")
                self.reject(ambiguous[-1])
        if self.survey.labelled and 2 * len(ambiguous) > len(rows):  # to skip them would be no cure
            raise LPLError(
                f"{ambiguous[0]}, and so for {len(ambiguous)} of {len(rows)} images.\n"
                "Write each image's folder into its path or, if all lie in one folder, name that: "
                f"{option_flags(type(reader).__name__, 'image_dir', 'FOLDER')}."
            )

    def declare_all_classes(self) -> None:
        """Take the classes of all splits, and not only those of the first."""
        self.class_names = sorted({name for row in self.rows for name in row.labels}, key=natural_order)

    def _file_of(self, row: Example, locator: Locator) -> str:
        if not (self.survey.labelled or locator.find_directly(row.image)[1]) and os.path.isfile(row.image):
            return row.image  # from the working folder, as `find . > list` writes them
        try:
            return locator.find(row.image)[0]
        except AmbiguousNameError:
            if len(row.labels) == 1:  # class folders often reuse file names
                for image in locator.files_named([f"{row.labels[0]}/{row.image}"]):
                    if row.labels[0] in Path(image).parts:
                        return image
            raise
