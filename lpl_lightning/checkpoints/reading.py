"""Reading a checkpoint file as data only, from a local path, an fsspec URL or an open file."""

import os
import zipfile
from typing import IO, Any

import torch

from lpl_lightning import files
from lpl_lightning.errors import LPLError, first_line


def read_checkpoint(path: str | os.PathLike[str] | IO, *, weights_only: bool | None = None) -> dict[str, Any]:
    """Load a checkpoint onto the CPU. Unless ``weights_only`` is False, nothing in it can run code."""
    if not isinstance(path, str | os.PathLike):
        return _load(path, path, weights_only)
    location = files.expand(path)
    try:
        if not files.is_file(location):
            raise LPLError(f"The checkpoint {path} is not a file. A run keeps its own as checkpoints/last.ckpt.")
        # A remote file is fetched once, since the checksums and the tensors each take a pass over it.
        with files.local_copy(location) as local, local.open("rb") as file:
            return _load(file, path, weights_only)
    except OSError as error:
        raise LPLError(f"Could not read the checkpoint {path} ({first_line(error)}).") from error


def _load(file: IO[bytes], origin: object, weights_only: bool | None) -> dict[str, Any]:
    try:
        _verify_checksums(file)
        checkpoint = torch.load(file, map_location="cpu", weights_only=weights_only is not False)
    except Exception as error:  # a damaged archive can raise nearly anything
        if "Unsupported global" in str(error):
            raise LPLError(
                f"{origin} holds objects other than tensors and plain data. If you trust it, pass weights_only=False."
            ) from error
        raise LPLError(
            f"The checkpoint {origin} is corrupt, or not a checkpoint ({first_line(error)[:80]}). Use an earlier one."
        ) from error
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise LPLError(f"{origin} is not a Lightning checkpoint. For bare weights, use --model.network.weights.")
    return checkpoint


def _verify_checksums(file: IO[bytes]) -> None:
    """PyTorch does not check the archive's checksums, so a flipped bit would load as a wrong weight."""
    start = file.tell()
    with zipfile.ZipFile(file) as archive:
        has_checksums = any(entry.CRC for entry in archive.infolist())
        damaged = archive.testzip() if has_checksums else None
    if damaged:
        raise zipfile.BadZipFile(f"wrong checksum of {damaged}")
    file.seek(start)
