"""Labelling a folder of images: the table of labels, the images to label next, and the local page."""

from lpl_lightning.utilities.messages import naming_missing_packages

with naming_missing_packages():
    from lpl_lightning.labelling.session import suggest

__all__ = ["suggest"]
