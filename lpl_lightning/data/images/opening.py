"""Telling image files by their names, and decoding them as a viewer would."""

import warnings

import numpy as np
from PIL import Image, ImageOps

from lpl_lightning.data.limits import MAX_PIXELS
from lpl_lightning.errors import LPLError, first_line

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
# HEIC counts as an image although Pillow cannot read it, so that such files are reported and not passed over.
EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".ppm", ".pgm", ".pbm", ".avif", ".jp2", ".heic", ".heif"),
)


def is_image_name(name: str) -> bool:
    return name.lower().endswith(EXTENSIONS)


def is_visible(name: str) -> bool:
    """Tell a user's own entries from hidden ones, and from what archivers, file managers and Office leave behind."""
    return not name.startswith((".", "~$")) and name not in ("__MACOSX", "Thumbs.db", "desktop.ini")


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
        white = 65535
        if image.mode == "F":
            white = 1 if pixels.max() <= 1 else 255
        scaled = pixels.clip(0) * 255 / max(white, pixels.max())
        image = Image.fromarray(scaled.round().astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


# Our own limit is checked above; Pillow's lower one would warn of every large photograph.
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning, append=True)
