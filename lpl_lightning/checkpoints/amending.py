"""Adding the decisions to checkpoints that were written before they were fitted.

Saving anew would not do: the state from which a run continues, such as its weights before averaging, is gone by then.
"""

import os
from pickle import UnpicklingError
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.utilities import rank_zero_warn

from lpl_lightning import _compat, files
from lpl_lightning.checkpoints.header import HEADER, header_of
from lpl_lightning.errors import LPLError


def add_decisions_to_final_checkpoints(trainer: Trainer, entries: dict[str, Any]) -> None:
    """Amend each ``ModelCheckpoint`` file that is of the last step. All processes call it."""
    # Unlike WeightAveraging, this one leaves its average out of the files, and the decisions are for that average.
    averaged_late = any(isinstance(callback, StochasticWeightAveraging) for callback in _compat.callbacks_of(trainer))
    has_decisions = entries["decisions"] is not None
    if averaged_late and not has_decisions:  # held-out logits alone are no reason to change a file's weights
        return
    weights = trainer.strategy.lightning_module_state_dict() if averaged_late else None
    if trainer.is_global_zero:
        storage = trainer.strategy.checkpoint_io
        for path in _saved_files(trainer):
            checkpoint = _read(trainer, path, warn=has_decisions)
            if checkpoint.get("global_step") != trainer.global_step or HEADER not in checkpoint:
                continue
            checkpoint[HEADER] = header_of(checkpoint) | entries
            if weights is not None:
                checkpoint["state_dict"] = {_compat.uncompiled_name(key): value for key, value in weights.items()}
            storage.save_checkpoint(checkpoint, path)
    trainer.strategy.barrier()


def _read(trainer: Trainer, path: str, *, warn: bool) -> dict[str, Any]:
    """A file that holds other objects than plain data is not unpickled unasked, and so stays as it is."""
    try:
        return trainer.strategy.checkpoint_io.load_checkpoint(path, weights_only=True)
    except (LPLError, UnpicklingError):
        if warn:
            rank_zero_warn(f"{path} could not be given the decisions. trainer.save_checkpoint(...) stores them.")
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
