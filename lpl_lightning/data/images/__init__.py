"""An image file in, pixels out."""

from lpl_lightning.data.images.opening import (
    EXTENSIONS,
    UnreadableImageError,
    is_image_name,
    is_visible,
    open_image,
    to_rgb,
)

__all__ = ["EXTENSIONS", "UnreadableImageError", "is_image_name", "is_visible", "open_image", "to_rgb"]
