"""What all formats of boxes are read into, before any image is looked at."""

from dataclasses import dataclass, field

from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.drawings import Drawing
from lpl_lightning.errors import first_line


@dataclass
class BoxedImage:
    """An image file with its objects.

    Attributes:
        path: The file.
        drawing: Its objects.
        split: ``train``, ``val`` or ``test``.
        origin: The file or folder that lists them.
        group: The id of the image's patient, sequence or the like. None or a negative one is no group.
    """

    path: str
    drawing: Drawing
    split: str
    origin: str
    group: int | None = None


@dataclass
class BoxListing:
    """The boxes of a data set.

    Attributes:
        layout: The format that was found.
        images: In the order of the files.
        class_names: The classes in their declared order, if the format declares them.
        cell_names: What the shapes' ``cells`` are.
        problems: Entries that could not be used.
        notes: What was passed over or assumed.
    """

    layout: str
    images: list[BoxedImage] = field(default_factory=list)
    class_names: list[str] | None = None
    cell_names: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def listing_of(catalog: Catalog) -> BoxListing:
    """Take the boxes of a catalog of whole images, whose reader has found the files, the splits and the groups."""
    found = BoxListing(catalog.layout, class_names=catalog.class_names, problems=catalog.problems, notes=catalog.notes)
    drawings = dict(catalog.drawings)
    for name, split in catalog.splits.items():
        for image in range(len(split)):
            path = split.name(image)
            group = None if split.groups is None else int(split.groups[image])
            for read in drawings.pop((name, path), ()):
                try:
                    found.images.append(BoxedImage(path, read(), name, split.origin, group))
                except ValueError as error:
                    found.problems.append(f"{split.place(image)} ({first_line(error)})")
    return found
