"""The warning for bf16 on a CPU that only emulates it, ten times slower."""

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_warn

from lpl_lightning import hardware


def warn_if_emulated(trainer: Trainer) -> None:
    uses_bf16 = str(trainer.precision).startswith("bf16")
    on_cpu = trainer.strategy.root_device.type == "cpu"
    if uses_bf16 and on_cpu and not hardware.cpu_has_bf16():
        rank_zero_warn("This processor has no bf16 instructions, so --trainer.precision 32 will be much faster.")
