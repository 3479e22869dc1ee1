"""``--trainer.precision auto``: bf16 only where the hardware has it. A CPU that emulates it is ten times slower."""

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.utilities import rank_zero_warn

from lpl_lightning.hardware import cpu_has_bf16


def fastest_precision(accelerator: object) -> str:
    """Choose for the value of ``--trainer.accelerator``."""
    if accelerator in ("auto", "gpu", "cuda") and CUDAAccelerator.is_available():
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        on_cpu = accelerator == "cpu" or (accelerator == "auto" and not MPSAccelerator.is_available())
        native = on_cpu and cpu_has_bf16()
    return "bf16-mixed" if native else "32-true"


def warn_if_emulated(trainer: Trainer) -> None:
    uses_bf16 = str(trainer.precision).startswith("bf16")
    on_cpu = trainer.strategy.root_device.type == "cpu"
    if uses_bf16 and on_cpu and not cpu_has_bf16():
        rank_zero_warn("This processor has no bf16 instructions, so --trainer.precision 32 will be much faster.")
