"""An image file in, pixels out. Nothing here needs torch, so an exported script can carry the same decoders."""

from lpl_lightning.data.images.fitting import fit_intensity
from lpl_lightning.data.images.intensity import Intensity
from lpl_lightning.data.images.opening import open_image
from lpl_lightning.data.images.pictures import EXTENSIONS, UnreadableImageError, is_image_name, is_visible, to_rgb

__all__ = [
    "EXTENSIONS",
    "Intensity",
    "UnreadableImageError",
    "fit_intensity",
    "is_image_name",
    "is_visible",
    "open_image",
    "to_rgb",
]
