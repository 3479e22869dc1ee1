"""A checkpoint's file: read as data only, written whole or not at all, and amended once training has ended."""

import os
import zipfile
from collections.abc import Callable
from pickle import UnpicklingError
from typing import IO, Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lpl_lightning.checkpoints.header import HEADER, header_of
from lpl_lightning.utilities import compat, files
from lpl_lightning.utilities.messages import LPLError, explaining, first_line, warn


def read_checkpoint(path: str | os.PathLike[str] | IO, *, weights_only: bool | None = None) -> dict[str, Any]:
    """Load a checkpoint onto the CPU. Unless ``weights_only`` is False, nothing in it can run code."""
    if not isinstance(path, str | os.PathLike):
        return _load(path, path, weights_only)
    location = files.expand(path)
    with explaining(OSError, f"Could not read the checkpoint {path}"):
        if not files.is_file(location):
            raise LPLError(f"The checkpoint {path} is not a file. A run keeps its own as checkpoints/last.ckpt.")
        # A remote file is fetched once, since the checksums and the tensors each take a pass over it.
        with files.local_copy(location) as local, local.open("rb") as file:
            return _load(file, path, weights_only)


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


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning writes to the temporary folder and then moves the file, which across file systems is a bare copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        try:
            with files.atomic_write(path, tidy=True) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:
            cause = error.__context__ or error
            reason = getattr(cause, "strerror", None) or first_line(error)
            raise LPLError(
                f"Could not save {path} ({reason}). Any earlier checkpoint is whole: make room, and resume from it."
            ) from error

    def load_checkpoint(
        self, path: Any, map_location: Callable | None = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(path, weights_only=weights_only)


def use_atomic_checkpoints(trainer: Trainer) -> None:
    """Replace Lightning's default checkpoint plugin. One that the user or the strategy chose stays."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()


def add_decisions_to_final_checkpoints(trainer: Trainer, entries: dict[str, Any]) -> None:
    """Amend each ``ModelCheckpoint`` file that is of the last step. All processes call it."""
    # Unlike WeightAveraging, this one leaves its average out of the files, and the decisions are for that average.
    averaged_late = any(isinstance(callback, StochasticWeightAveraging) for callback in compat.callbacks_of(trainer))
    has_decisions = entries["decisions"] is not None
    if averaged_late and not has_decisions:  # held-out logits alone are no reason to change a file's weights
        return
    weights = trainer.strategy.lightning_module_state_dict() if averaged_late else None
    if trainer.is_global_zero:
        storage = trainer.strategy.checkpoint_io
        for path in _saved_files(trainer):
            checkpoint = _read(trainer, path, must_tell=has_decisions)
            if checkpoint.get("global_step") != trainer.global_step or HEADER not in checkpoint:
                continue
            checkpoint[HEADER] = header_of(checkpoint) | entries
            if weights is not None:
                checkpoint["state_dict"] = {compat.uncompiled_name(key): value for key, value in weights.items()}
            storage.save_checkpoint(checkpoint, path)
    trainer.strategy.barrier()


def _read(trainer: Trainer, path: str, *, must_tell: bool) -> dict[str, Any]:
    """A file that holds other objects than plain data is not unpickled unasked, and so stays as it is."""
    try:
        return trainer.strategy.checkpoint_io.load_checkpoint(path, weights_only=True)
    except (LPLError, UnpicklingError):
        if must_tell:
            warn(f"{path} could not be given the decisions. trainer.save_checkpoint(...) stores them.")
        return {}


def _saved_files(trainer: Trainer) -> set[str]:
    """A resumed callback may remember files in the folder of another run, which are not ours to change."""
    saved = set()
    for callback in trainer.checkpoint_callbacks:
        if not isinstance(callback, ModelCheckpoint) or callback.dirpath is None:
            continue
        for path in filter(None, (callback.best_model_path, callback.last_model_path)):
            is_own = files.same_place(files.parent(path), callback.dirpath)
            if is_own and files.is_file(path) and not os.path.islink(path):
                saved.add(path)
    return saved
