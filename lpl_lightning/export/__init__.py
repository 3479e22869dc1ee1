"""A trained classifier as one file that runs without this library."""

from lpl_lightning.export.writing import export_model

__all__ = ["export_model"]
