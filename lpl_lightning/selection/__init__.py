"""Features and labels in, the images to label or to check out."""

from lpl_lightning.selection.choosing import suggest

__all__ = ["suggest"]
