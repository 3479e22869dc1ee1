"""Finding image files, and decoding them as a viewer would."""

import os
import warnings
from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageOps

from lpl_lightning.data.limits import MAX_PIXELS
from lpl_lightning.errors import LPLError, first_line

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
# HEIC counts as an image although Pillow cannot read it, so that such files are reported and not passed over.
EXTENSIONS = tuple(
    f".{extension}"
    for extension in "jpg jpeg jpe jfif png bmp gif tif tiff webp ppm pgm pbm avif jp2 heic heif".split()  # noqa: SIM905
)


def is_image_name(name: str) -> bool:
    return name.lower().endswith(EXTENSIONS)


def visible_entries(folder: str | os.PathLike[str]) -> list[os.DirEntry[str]]:
    """List a folder by name, without hidden entries and what archivers and file managers leave behind."""
    litter = ("__MACOSX", "Thumbs.db", "desktop.ini")
    try:
        with os.scandir(folder) as entries:
            visible = [entry for entry in entries if not entry.name.startswith(".") and entry.name not in litter]
    except OSError as error:
        raise LPLError(f"Cannot list the folder {os.fspath(folder)}: {error.strerror}.") from error
    return sorted(visible, key=lambda entry: entry.name)


def walk_files(folder: str | os.PathLike[str], _above: frozenset[str] = frozenset()) -> Iterator[str]:
    """Yield the visible files at every depth. Links are followed, but not in circles."""
    if (real := os.path.realpath(folder)) in _above:
        return
    for entry in visible_entries(folder):
        if entry.is_dir():
            yield from walk_files(entry.path, _above | {real})
        else:
            yield entry.path


class UnreadableImageError(LPLError):
    def __init__(self, path: str, reason: str = "") -> None:
        super().__init__(f"Cannot read the image {path}: {reason}." if reason else path)
        self.reason = reason


def open_image(path: str, *, at_least: int | None = None) -> Image.Image:
    """Decode a whole file to upright 8-bit RGB. A JPEG may be decoded at a smaller scale with sides ``at_least``."""
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            if at_least:
                image.draft(None, (at_least, at_least))
            image.load()
            return to_rgb(ImageOps.exif_transpose(image))
    except FileNotFoundError as error:
        raise UnreadableImageError(path, "missing") from error
    except Image.DecompressionBombError as error:
        raise UnreadableImageError(path, f"over the limit of {MAX_PIXELS:,} pixels") from error
    except Image.UnidentifiedImageError as error:
        raise UnreadableImageError(path, "not an image in a supported format") from error
    except Exception as error:  # decoders raise many types on damaged files
        raise UnreadableImageError(path, first_line(error)) from error


def to_rgb(image: Image.Image) -> Image.Image:
    """Scale deep grey images to 8 bits, and lay transparent ones on white."""
    if image.mode.startswith("I") or image.mode == "F":
        pixels = np.nan_to_num(np.asarray(image, dtype=np.float32))
        white = 65535 if image.mode != "F" else 1 if pixels.max() <= 1 else 255
        image = Image.fromarray((pixels.clip(0) * 255 / max(white, pixels.max())).round().astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


# Our own limit is checked above; Pillow's lower one would warn of every large photograph.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning, append=True)
