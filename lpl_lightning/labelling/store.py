"""The label table on disk. Each change starts from the file as it is then, and is complete before it is reported."""

import hashlib
import json
import os
import time
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from lpl_lightning.data.class_names import plain_name
from lpl_lightning.functional.targets import Task
from lpl_lightning.labelling.folder import ImageFolder
from lpl_lightning.labelling.sheet import Sheet
from lpl_lightning.readers.tables.cells import Names, names_in_cells
from lpl_lightning.readers.tables.grid import NOT_LABELLED
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError

_LONGEST_NAME = 200


class Change(NamedTuple):
    """An image's labels as the user saw them, and as they are to be. None means not labelled."""

    image: str
    before: Names | None
    after: Names | None


@dataclass
class _Notes:
    """What is kept in a hidden file beside the table.

    Attributes:
        multi_label: The table cannot show this until an image has two labels.
        skipped: Images that are not to be shown again, for labelling or for checking, until their labels change.
        written: The table as it was last written here, by which another program's edit is noticed.
        given: The labels that were given here, in case a spreadsheet saves an older table over them.
    """

    multi_label: bool = False
    skipped: list[str] = field(default_factory=list)
    written: str = ""
    given: dict[str, list[str]] = field(default_factory=dict)


class LabelStore:
    """Reads and changes a folder's label table. Several processes may do so at once.

    Args:
        folder: The images.
        path: The table, by default ``labels.csv`` in the folder. It need not exist.
        task: Needed only while no image has several labels.
    """

    def __init__(
        self, folder: ImageFolder, path: str | os.PathLike[str] | None = None, task: Task | None = None
    ) -> None:
        self.folder = folder
        self.path = Path(os.path.realpath(os.path.expanduser(path))) if path else folder.root / "labels.csv"
        if self.path.suffix.lower() not in (".csv", ".tsv"):
            raise LPLError(f"The labels must be in a .csv or .tsv file, unlike {path}. Save the table as CSV.")
        self._task = task
        self._notes_path = self.path.with_name(f".{self.path.name}.json")
        self._last_read: tuple[bytes, Sheet] | None = None

    def read(self) -> Sheet:
        """Return the table as it is on disk now. It is the same object for as long as the file is the same."""
        content = self._content()
        last_read = self._last_read
        if last_read is None or last_read[0] != content:
            last_read = self._last_read = (content, self._open(self._notes()))
        return last_read[1]

    def skipped(self) -> list[str]:
        return [image for image in self._notes().skipped if image in self.folder.index]

    def overwritten(self) -> list[Change]:
        """Return the changes that would bring back the labels, given here, that another program has undone."""
        labels = self.read().labels
        changes = [Change(image, labels.get(image), tuple(names)) for image, names in self._notes().given.items()]
        return [change for change in changes if change.before != change.after and change.image in self.folder.index]

    def apply(self, changes: Sequence[Change]) -> tuple[list[Change], list[Change]]:
        """Write the changes. Return those made, and those that someone else has made first, which are left alone."""
        with self._editing() as notes:
            content = self._content()
            sheet = self._open(notes)
            made = []
            conflicts = []
            for image, before, after in changes:
                current = sheet.labels.get(image)
                checked = self._checked(image, after, sheet)
                if current == before != checked:
                    made.append(Change(image, before, checked))
                elif current != checked:
                    conflicts.append(Change(image, before, current))
            if made:
                self._write(sheet, content, made, notes)
        return made, conflicts

    def rename(self, old: str, new: str) -> list[Change]:
        """Rename a class. If the new name is taken, the two become one."""
        labels = self.read().labels
        renamed = {image: tuple(new if name == old else name for name in names) for image, names in labels.items()}
        return self.apply([Change(image, labels[image], renamed[image]) for image in labels if old in labels[image]])[0]

    def skip(self, images: Iterable[str], *, undo: bool = False) -> None:
        with self._editing() as notes:
            chosen = {image for image in images if image in self.folder.index}
            notes.skipped = [image for image in notes.skipped if image not in chosen]
            if not undo:
                notes.skipped += sorted(chosen)

    def accept_table(self) -> None:
        """Agree to what other programs have done to the table."""
        with self._editing() as notes:
            for change in self.overwritten():
                del notes.given[change.image]

    def back_up(self) -> None:
        """Copy the table to a name with the date and time."""
        stem = f"{self.path}.{time.strftime('%Y%m%d-%H%M%S')}"
        files.copy(
            self.path, files.first_unused(lambda number: f"{stem}-{number}.bak" if number > 1 else f"{stem}.bak")
        )

    def _write(self, sheet: Sheet, content: bytes, changes: list[Change], notes: _Notes) -> None:
        edited = sheet.edit({image: after for image, _, after in changes})
        if content and _digest(content) != notes.written:
            self.back_up()
        if self._content() != content:  # a spreadsheet takes no lock
            raise LPLError(f"Another program is saving {self.path}. Try again.")
        with files.atomic_write(os.path.realpath(self.path), tidy=True) as file:
            file.write(edited)
        notes.written = _digest(edited)
        notes.multi_label = sheet.task == "multi_label"
        changed = {change.image for change in changes}
        notes.skipped = [image for image in notes.skipped if image not in changed]
        for image, _, after in changes:
            notes.given.pop(image, None)
            if after is not None:
                notes.given[image] = list(after)

    def _checked(self, image: str, names: Names | None, sheet: Sheet) -> Names | None:
        if image not in self.folder.index and image not in sheet.labels:
            raise LPLError(f"{self.folder.root} has no image {image}.")
        if names is None:
            return None
        names = tuple(dict.fromkeys(map(_class_name, names)))
        if sheet.task == "single_label" and len(names) != 1:
            raise LPLError(f"{image} must have one class. For several labels to an image, add --task multi_label.")
        return names

    @contextmanager
    def _editing(self) -> Iterator[_Notes]:
        """Keep other writers out, and save the notes at the end."""
        try:
            with FileLock(self.path.with_name(f".{self.path.name}.lock")):
                notes = self._notes()
                yield notes
                files.write_text(self._notes_path, json.dumps(asdict(notes)))
        except OSError as error:
            raise LPLError(
                f"Cannot write {self.path} ({error.strerror}).\n"
                "Close it in other programs, or keep the labels elsewhere: --labels FILE."
            ) from error

    def _open(self, notes: _Notes) -> Sheet:
        return Sheet(self.path, self.folder, self._task or ("multi_label" if notes.multi_label else None))

    def _content(self) -> bytes:
        return self.path.read_bytes() if self.path.exists() else b""

    def _notes(self) -> _Notes:
        with suppress(OSError, ValueError, TypeError):
            return _Notes(**json.loads(self._notes_path.read_text()))
        return _Notes()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _class_name(text: str) -> str:
    name = plain_name(text)
    has_control_characters = any(unicodedata.category(character) in ("Cc", "Cs") for character in name)
    read_back = names_in_cells([name], "none", plural=False, task=None, origin="")[0][name]
    if read_back != (name,) or name == NOT_LABELLED or has_control_characters or len(name) > _LONGEST_NAME:
        raise LPLError(f"{text[:40]!r} cannot name a class. Choose another name, of one short line.")
    return name
