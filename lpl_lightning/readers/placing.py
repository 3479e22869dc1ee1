"""From the coordinates of a label file to boxes in pixels of the upright image."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import Account
from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.data.images.crops import Box, Frame, frame_of
from lpl_lightning.readers.drawings import Corners, Drawing
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.utilities.messages import first_line

_SAME_SHAPE = 0.02  # by which the aspect ratios of an image and of its scaled copy may differ
_MANY_OUTSIDE = 0.1
_PATCH_SIZE = 224
NO_BOX = "without a box of their own, as a crowd is"
_OUTSIDE = "that lie outside their image"
_NOTES = {
    "clipped": "Clipped {} box(es) that reach past the edge of their image, the first in {}.",
    "scaled": "Scaled the boxes of {} image(s) that have been resized since they were labelled, such as {}.",
    "upright": "{} image(s) are turned by their EXIF tag, such as {}. Took their boxes to be on the turned image.",
    "stored": "{} image(s) are turned by their EXIF tag, such as {}. Their boxes were drawn unturned, and are turned.",
}


def place_boxes(found: Examples) -> list[Example]:
    """Return an example for each box that holds any pixels, clipped. The boxes get an account of their own."""
    drawn = _drawn(found)
    evidence = [_was_drawn_unturned(drawing, frame) for _, drawing, frame in drawn]
    usually_unturned = evidence.count(True) > evidence.count(False)  # one tool has drawn them all
    account = Account("Boxes")
    found.accounts.append(account)
    events: dict[str, list[str]] = defaultdict(list)
    boxes = []
    for (row, drawing, frame), own_evidence in zip(drawn, evidence, strict=True):
        is_unturned = usually_unturned if own_evidence is None else own_evidence
        actual = _stored_size(frame) if is_unturned else (frame.width, frame.height)
        stated = drawing.size or actual
        if stated != actual and _has_shape_of(stated, actual):
            events["scaled"].append(row.image)
        if frame.orientation != 1:
            events["stored" if is_unturned else "upright"].append(row.image)
        for names, corners in found.each(drawing.shapes):
            if not _has_shape_of(stated, actual):
                found.reject(
                    f"{row.image} (labelled at {stated[0]:g}×{stated[1]:g} pixels, but it has {actual[0]}×{actual[1]})"
                )
            elif corners is None:
                found.leave_out(NO_BOX, row)
            else:
                box = _in_pixels(corners, drawing, stated, frame.orientation if is_unturned else 1, frame)
                clipped = max(box[0], 0), max(box[1], 0), min(box[2], frame.width), min(box[3], frame.height)
                if not _has_area(clipped):
                    found.leave_out(_OUTSIDE if _has_area(box) else "of no area", row)
                    continue
                events["" if clipped == box else "clipped"].append(row.image)
                boxes.append(replace(row, labels=tuple(names or row.labels), box=clipped))
    for kind in filter(events.get, _NOTES):
        count = len(events[kind] if kind == "clipped" else set(events[kind]))
        found.notes.append(_NOTES[kind].format(count, events[kind][0]))
    if account.left_out[_OUTSIDE] > _MANY_OUTSIDE * account.total:
        found.warnings.append(
            f"{account.left_out[_OUTSIDE]:,} of {account.total:,} boxes lie outside their image, so the others may be "
            "in the wrong place too. If the images were resized, use the originals, or state their size in the "
            "columns image_width and image_height."
        )
    return boxes


def _drawn(found: Examples) -> list[tuple[Example, Drawing, Frame]]:
    """Read the rows' boxes, and the size of each image that has any."""
    drawings = {}
    for row in found.rows:
        try:
            drawings[row] = row.drawing() if row.drawing else Drawing([])
        except ValueError as error:
            found.reject(f"{row}: {first_line(error)}")
    limits.check(found.survey.root, rows=sum(len(drawing.shapes) for drawing in drawings.values()))
    with ThreadPoolExecutor(4) as pool:
        images = {row.image for row, drawing in drawings.items() if drawing.shapes}
        frames = {image: pool.submit(frame_of, image) for image in images}
    drawn = []
    for row, drawing in drawings.items():
        try:
            drawn += [(row, drawing, frames[row.image].result())] if drawing.shapes else []
        except UnreadableImageError as error:
            found.reject(f"{row.image} ({error.reason})")
    return drawn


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


def _in_pixels(corners: Corners, drawing: Drawing, stated: tuple[float, float], orientation: int, frame: Frame) -> Box:
    across, down = (1, 1) if drawing.is_relative else stated
    shares = corners[0] / across, corners[1] / down, corners[2] / across, corners[3] / down
    left, top, right, bottom = _turned(shares, orientation)
    width, height = frame.width, frame.height
    reach = 0.0
    if drawing.patch_size is not None:
        reach = (drawing.patch_size or min(_PATCH_SIZE, width // 4, height // 4)) / 2
    sides = left * width - reach, top * height - reach, right * width + reach, bottom * height + reach
    # Halves round up, whatever error the arithmetic has left, so that boxes of one size keep one size.
    left, top, right, bottom = (round(side + 1e-6) for side in sides)
    return left, top, right, bottom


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
