"""How far training has come, for ramps and deferred weights."""

from lightning.pytorch import Trainer


def training_progress(trainer: Trainer) -> float:
    """Return ``epoch / max_epochs`` or ``step / max_steps``, whichever is further; 1 if training has no end."""
    shares = []
    if trainer.max_epochs is not None and trainer.max_epochs > 0:
        shares.append(trainer.current_epoch / trainer.max_epochs)
    if trainer.max_steps > 0:
        shares.append(trainer.global_step / trainer.max_steps)
    return min(1.0, max(shares, default=1.0))
