"""Reading checkpoints as data only, and writing them whole or not at all."""

import os
import zipfile
from collections.abc import Callable
from typing import IO, Any

import torch
from lightning.fabric.utilities.cloud_io import _load
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lpl_lightning.errors import LPLError, first_line
from lpl_lightning.files import atomic_write

HEADER = "lpl_lightning"
FORMAT_VERSION = 1


def read_checkpoint(path: str | os.PathLike[str] | IO, *, weights_only: bool | None = None) -> dict[str, Any]:
    """Load a checkpoint onto the CPU. Unless ``weights_only`` is False, nothing in it can run code."""
    local = isinstance(path, str | os.PathLike) and "://" not in str(path)
    if local and not os.path.isfile(path):  # type: ignore[arg-type]
        raise LPLError(f"The checkpoint {path} is not a file. A run keeps its own as checkpoints/last.ckpt.")
    try:
        if local:
            _verify(path)
        checkpoint = _load(path, map_location="cpu", weights_only=weights_only is not False)  # type: ignore[arg-type]
    except Exception as error:  # a damaged archive can raise nearly anything
        if "Unsupported global" in str(error):
            raise LPLError(
                f"{path} holds objects other than tensors and plain data. If you trust it, pass weights_only=False."
            ) from error
        raise LPLError(
            f"The checkpoint {path} is corrupt, or not a checkpoint ({first_line(error)[:80]}). Use an earlier one."
        ) from error
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise LPLError(f"{path} is not a Lightning checkpoint. For bare weights, use --model.network.weights.")
    return checkpoint


def header_of(checkpoint: dict[str, Any], origin: object = "The checkpoint") -> dict[str, Any]:
    """Return what a classifier stored beside its weights."""
    if not isinstance(header := checkpoint.get(HEADER), dict) or not isinstance(header.get("format_version"), int):
        raise LPLError(f"{origin} was not saved by one of lpl_lightning's classifiers.")
    if header["format_version"] > FORMAT_VERSION:
        raise LPLError(
            f"{origin} has format version {header['format_version']}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade lpl_lightning."
        )
    return header


def _verify(path: Any) -> None:
    """PyTorch does not check the archive's checksums, so a flipped bit would load as a wrong weight."""
    with zipfile.ZipFile(path) as archive:
        if any(entry.CRC for entry in archive.infolist()) and (damaged := archive.testzip()):
            raise zipfile.BadZipFile(f"wrong checksum of {damaged}")


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning writes to the temporary folder and then moves the file, which across file systems is a bare copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        try:
            with atomic_write(path, tidy=True) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:
            reason = getattr(error.__context__ or error, "strerror", None) or first_line(error)
            raise LPLError(
                f"Could not save {path} ({reason}). Any earlier checkpoint is whole: make room, and resume from it."
            ) from error

    def load_checkpoint(
        self, path: Any, map_location: Callable | None = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(path, weights_only=weights_only)
