"""The boxes on an image, as a label file gives them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

Corners = tuple[float, float, float, float]
"""Left, top, right and bottom."""


class Shape(NamedTuple):
    """One object: its classes, unless they are those of its row, and its box, if it has one."""

    names: Sequence[str]
    corners: Corners | None


class Drawing(NamedTuple):
    """An image's objects.

    Attributes:
        shapes: In the file's order.
        size: The width and height that the file states for the image.
        is_relative: Whether the corners are shares of the image's sides, and not pixels.
        patch_size: For points, the side of the box around each. 0 suits it to the image.
    """

    shapes: list[Shape]
    size: tuple[float, float] | None = None
    is_relative: bool = False
    patch_size: int | None = None


def numbers(values: Iterable[Any]) -> list[float]:
    """Read numbers, which may be text with a decimal comma. Anything else raises a ValueError."""
    try:
        found = [float(value.replace(",", ".") if isinstance(value, str) else value) for value in values]
    except (TypeError, ValueError, OverflowError):
        raise ValueError("its coordinates are not numbers") from None
    if not all(abs(number) < 2**31 for number in found):
        raise ValueError("its coordinates are not finite, or far too large")
    return found


def number_in(text: str) -> float | None:
    """Read a number as a spreadsheet may have written it, with a decimal comma or a true minus sign."""
    try:
        return float(text.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return None


def from_corner_and_size(values: Iterable[Any]) -> Corners:
    left, top, width, height = _four(values)
    return left, top, left + width, top + height


def from_centre_and_size(values: Iterable[Any]) -> Corners:
    x, y, width, height = _four(values)
    return x - width / 2, y - height / 2, x + width / 2, y + height / 2


def from_corners(values: Iterable[Any]) -> Corners:
    left, top, right, bottom = _four(values)
    return left, top, right, bottom


def around_points(values: Iterable[Any]) -> Corners:
    """Return the smallest box around ``x, y, x, y, ...``."""
    found = numbers(values)
    if not found or len(found) % 2:
        raise ValueError("its points are not pairs of x and y")
    xs, ys = found[::2], found[1::2]
    return min(xs), min(ys), max(xs), max(ys)


def stated_size(width: Any, height: Any) -> tuple[float, float] | None:
    """Tools write 0 or nothing for a size that they do not know."""
    try:
        across, down = numbers([width, height])
    except ValueError:
        return None
    return (across, down) if min(across, down) >= 1 else None


def _four(values: Iterable[Any]) -> list[float]:
    found = numbers(values)
    if len(found) != 4:
        raise ValueError(f"a box has {len(found)} numbers, not 4")
    return found
