"""The stored format and its migrations, and saving, loading and resuming as plain functions."""

from lpl_lightning.checkpoints.header import HEADER, header_of
from lpl_lightning.checkpoints.storage import read_checkpoint

__all__ = ["HEADER", "header_of", "read_checkpoint"]
