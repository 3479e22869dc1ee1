"""The ``lpl`` command."""

from lpl_lightning.cli.program import main

__all__ = ["main"]
