"""The interface of a reader."""

import shlex
from abc import ABC, abstractmethod
from pathlib import Path

from lpl_lightning.class_aware import Task
from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.readers.survey import Survey
from lpl_lightning.parts import Part


class Reader(Part):
    """Lists the images and labels of one layout, without opening the images."""

    def recognises(self, root: Path) -> bool:
        """Tell, by a quick look, whether ``root`` has this layout."""
        return False

    def prepare(self) -> None:
        """Download what :meth:`read` needs. One process per node calls it."""

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        """Read ``root``. ``task`` is what the caller expects, and only settles what the files leave open."""
        raise NotImplementedError


class LabelFileReader(Reader, ABC):
    """A reader that can say which label files it would read, so that the detection can weigh it against others."""

    @abstractmethod
    def label_files(self, survey: Survey) -> list[Path]:
        """Return the files that hold labels in this reader's format."""

    @abstractmethod
    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        """Do what :meth:`read` does, without listing any folder again."""

    def recognises(self, root: Path) -> bool:
        return bool(self.label_files(Survey(root)))

    def read(self, root: Path, task: Task | None = None) -> Catalog:
        return self.read_surveyed(Survey(root), task)


def option_flags(reader: str, option: str, value: str) -> str:
    """Spell a reader's option for a message, ready to be pasted into a shell.

    >>> option_flags("LabelTable", "label_column", "bird name")
    "--data.reader LabelTable --data.reader.label_column 'bird name'"
    """
    return f"--data.reader {reader} --data.reader.{option} {shlex.quote(value)}"
