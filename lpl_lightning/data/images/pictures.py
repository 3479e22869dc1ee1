"""Telling image files by their names, and decoding with Pillow those that a viewer can show as they are."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np
from PIL import ExifTags, Image, ImageFile

from lpl_lightning.data.limits import MAX_PIXELS, check_image_size
from lpl_lightning.utilities.messages import LPLError, first_line

_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000", "HEIF")
_HEIF_EXTENSIONS = (".heic", ".heif", ".hif")
DICOM_EXTENSIONS = (".dcm", ".dicom", ".ima")
EXTENSIONS = (
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp"),
    *(".ppm", ".pgm", ".pbm", ".avif", ".jp2", *_HEIF_EXTENSIONS, *DICOM_EXTENSIONS),
)
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def is_image_name(name: str) -> bool:
    return name.lower().endswith(EXTENSIONS)


def may_be_dicom(name: str) -> bool:
    """Scanners often write their files without an extension."""
    return name.lower().endswith(DICOM_EXTENSIONS) or not is_image_name(name)


def is_visible(name: str) -> bool:
    """Tell a user's own entries from hidden ones, and from what archivers, file managers and Office leave behind."""
    return not name.startswith((".", "~$")) and name not in ("__MACOSX", "Thumbs.db", "desktop.ini")


class UnreadableImageError(LPLError):
    def __init__(self, path: str, reason: str = "") -> None:
        super().__init__(f"Cannot read the image {path}: {reason}." if reason else path)
        self.reason = reason


@contextmanager
def naming_the_file(path: str) -> Iterator[None]:
    """Turn whatever decoding raises into an :class:`UnreadableImageError`."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise UnreadableImageError(path, f"it needs a package: pip install {error.name}") from error
    except FileNotFoundError as error:
        raise UnreadableImageError(path, "missing") from error
    except Image.DecompressionBombError as error:
        raise UnreadableImageError(path, f"over the limit of {MAX_PIXELS:,} pixels") from error
    except Image.UnidentifiedImageError as error:
        raise UnreadableImageError(path, "not an image in a supported format") from error
    except Exception as error:  # decoders raise many types on damaged files
        raise UnreadableImageError(path, first_line(error)) from error


def open_header(path: str) -> ImageFile.ImageFile:
    """Open a file without decoding it, and refuse one that is too large."""
    if not _load_plugins() and str(path).lower().endswith(_HEIF_EXTENSIONS):
        with open(path, "rb") as file:
            if file.read(8).endswith(b"ftyp"):  # phones also share JPEGs under such names
                raise ValueError("HEIC needs the extra `heic`: pip install pillow-heif")
    image = Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN])
    try:
        check_image_size(image.width, image.height)
    except ValueError:
        image.close()
        raise
    return image


@cache
def _load_plugins() -> bool:
    """Return whether HEIC can be read."""
    Image.init()
    for package in ("pillow_heif", "pi_heif"):
        with suppress(ImportError):
            importlib.import_module(package).register_heif_opener()
            return True
    return False


def decode_picture(path: str, at_least: int | None = None) -> Image.Image:
    """Decode a file's first picture, upright. A JPEG may be decoded at a smaller scale with sides ``at_least``."""
    with open_header(path) as image:
        if at_least and image.format != "HEIF":  # its draft is the thumbnail, which may be out of date
            image.draft(None, (at_least, at_least))
        image.load()
        return upright(image)


def orientation_of(image: Image.Image) -> int:
    """Return the EXIF orientation, from 1 to 8."""
    try:
        orientation = Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1)  # a PNG's own method would decode it
    except Exception:  # damaged tags turn nothing
        return 1
    return int(orientation) if orientation in range(1, 9) else 1


def upright(image: Image.Image) -> Image.Image:
    """Turn a decoded image as its EXIF data say. Pillow's own function writes the tags anew, and fails on odd ones."""
    turn = _TURNS.get(orientation_of(image))
    turned = image.copy() if turn is None else image.transpose(turn)
    for key in ("exif", "Raw profile type exif", "xmp", "XML:com.adobe.xmp"):  # so that nothing turns it again
        turned.info.pop(key, None)
    return turned


def is_deep(image: Image.Image) -> bool:
    return image.mode.startswith("I") or image.mode == "F"


def to_rgb(image: Image.Image) -> Image.Image:
    """Scale deep grey images to 8 bits by the range of their type, and lay transparent ones on white."""
    if is_deep(image):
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
