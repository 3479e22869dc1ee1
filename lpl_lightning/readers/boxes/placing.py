"""What all formats of boxes are read into, and the way from their coordinates to pixels of the upright image."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.drawings import Corners, Drawing, Shape
from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.data.images.crops import Box, Frame, frame_of
from lpl_lightning.utilities.errors import first_line

_SAME_SHAPE = 0.02  # by which the aspect ratios of an image and of its scaled copy may differ
_NOTES = {
    "none": "Left out {} object(s) without a box of their own (such as a crowd, or a point), the first in {}.",
    "empty": "Left out {} box(es) of no area, the first in {}.",
    "outside": "Left out {} box(es) that lie outside their image, the first in {}.",
    "clipped": "Clipped {} box(es) that reach past the edge of their image, the first in {}.",
    "scaled": "Scaled the boxes of {} image(s) that have been resized since they were labelled, such as {}.",
    "upright": "{} image(s) are turned by their EXIF tag, such as {}. Took their boxes to be on the turned image.",
    "stored": "{} image(s) are turned by their EXIF tag, such as {}. Their boxes were drawn unturned, and are turned.",
}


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


class PlacedBox(NamedTuple):
    image: BoxedImage
    shape: Shape
    box: Box


def place_boxes(found: BoxListing) -> list[PlacedBox]:
    """Return the boxes that hold any pixels, clipped. What befell the others is added to the notes and problems."""
    framed = _with_frames(found)
    evidence = [_was_drawn_unturned(image.drawing, frame) for image, frame in framed]
    usually_unturned = evidence.count(True) > evidence.count(False)  # one tool has drawn them all
    events: dict[str, list[str]] = defaultdict(list)
    placed = []
    for (image, frame), own_evidence in zip(framed, evidence, strict=True):
        is_unturned = usually_unturned if own_evidence is None else own_evidence
        orientation = frame.orientation if is_unturned else 1
        actual = _stored_size(frame) if is_unturned else (frame.width, frame.height)
        stated = image.drawing.size or actual
        if not _has_shape_of(stated, actual):
            sizes = f"labelled at {stated[0]:g}×{stated[1]:g} pixels, but it has {actual[0]}×{actual[1]}"
            found.problems.append(f"{image.path} ({sizes})")
            continue
        if stated != actual:
            events["scaled"].append(image.path)
        if frame.orientation != 1:
            events["stored" if is_unturned else "upright"].append(image.path)
        unit = (1, 1) if image.drawing.is_relative else stated
        for shape in image.drawing.shapes:
            box, event = _place(shape.corners, unit, orientation, frame)
            events[event].append(image.path)
            if box is not None:
                placed.append(PlacedBox(image, shape, box))
    found.notes += [note.format(len(events[kind]), events[kind][0]) for kind, note in _NOTES.items() if events[kind]]
    return placed


def _with_frames(found: BoxListing) -> list[tuple[BoxedImage, Frame]]:
    def frame_or_problem(image: BoxedImage) -> Frame | str:
        try:
            return frame_of(image.path)
        except UnreadableImageError as error:
            return f"{image.path} ({error.reason})"

    images = [image for image in found.images if image.drawing.shapes]
    with ThreadPoolExecutor(4) as pool:
        frames = list(pool.map(frame_or_problem, images))
    found.problems += [frame for frame in frames if isinstance(frame, str)]
    return [(image, frame) for image, frame in zip(images, frames, strict=True) if isinstance(frame, Frame)]


def _stored_size(frame: Frame) -> tuple[int, int]:
    return (frame.height, frame.width) if frame.orientation >= 5 else (frame.width, frame.height)


def _has_shape_of(stated: tuple[float, float], actual: tuple[int, int]) -> bool:
    return abs(stated[0] * actual[1] / (stated[1] * actual[0]) - 1) <= _SAME_SHAPE


def _was_drawn_unturned(drawing: Drawing, frame: Frame) -> bool | None:
    """Tell whether the labelling tool ignored the EXIF tag, if the stated size or else the boxes fit only one way."""
    sizes = _stored_size(frame), (frame.width, frame.height)
    if drawing.size is not None:
        fits_stored, fits_upright = (_has_shape_of(drawing.size, size) for size in sizes)
    else:
        boxes = [shape.corners for shape in drawing.shapes if shape.corners]
        fits_stored, fits_upright = (all(box[2] <= size[0] and box[3] <= size[1] for box in boxes) for size in sizes)
    return None if fits_stored == fits_upright else fits_stored


def _place(
    corners: Corners | None, unit: tuple[float, float], orientation: int, frame: Frame
) -> tuple[Box | None, str]:
    """Return the box in pixels, and the key of the note that it calls for. ``unit`` is the whole image in its terms."""
    if corners is None:
        return None, "none"
    shares = corners[0] / unit[0], corners[1] / unit[1], corners[2] / unit[0], corners[3] / unit[1]
    left, top, right, bottom = _turned(shares, orientation)
    width, height = frame.width, frame.height
    box = _pixel(left * width), _pixel(top * height), _pixel(right * width), _pixel(bottom * height)
    if not _has_area(box):
        return None, "empty"
    clipped = max(box[0], 0), max(box[1], 0), min(box[2], width), min(box[3], height)
    if not _has_area(clipped):
        return None, "outside"
    return clipped, "" if clipped == box else "clipped"


def _pixel(position: float) -> int:
    """Round halves up, whatever error the arithmetic has left, so that boxes of one size keep one size."""
    return round(position + 1e-6)


def _has_area(box: Box) -> bool:
    return box[0] < box[2] and box[1] < box[3]


def _turned(shares: Corners, orientation: int) -> Corners:
    """Move a box, in shares of the sides, as an EXIF orientation moves the pixels."""
    left, top, right, bottom = shares
    if orientation >= 5:
        left, top, right, bottom = top, left, bottom, right
    if orientation in (2, 3, 6, 7):
        left, right = 1 - right, 1 - left
    if orientation in (3, 4, 7, 8):
        top, bottom = 1 - bottom, 1 - top
    return left, top, right, bottom
