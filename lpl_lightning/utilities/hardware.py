"""What this machine can do, and the device and precision that suit it."""

import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from lpl_lightning.utilities.compat import cpu_has_bf16

_DTYPES = {"bf16": torch.bfloat16, "16": torch.float16, "64": torch.float64}


def default_device() -> torch.device:
    """Return the device that a Trainer takes by itself."""
    if CUDAAccelerator.is_available():
        return torch.device("cuda")
    return torch.device("mps" if MPSAccelerator.is_available() else "cpu")


def fastest_precision(accelerator: object = "auto") -> str:
    """Return the Trainer's precision for this accelerator: bf16 only where the hardware has it."""
    if accelerator in ("auto", "gpu", "cuda") and CUDAAccelerator.is_available():
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        on_cpu = accelerator == "cpu" or (accelerator == "auto" and not MPSAccelerator.is_available())
        native = on_cpu and cpu_has_bf16()
    return "bf16-mixed" if native else "32-true"


def embedding_dtype(precision: object, device: torch.device) -> torch.dtype:
    """Follow a Trainer's precision, or ``auto``, except into a type that this processor would only emulate."""
    if precision == "auto":
        precision = fastest_precision(device.type)
    dtype = _DTYPES.get(str(precision).partition("-")[0], torch.float32)
    is_emulated = dtype == torch.float16 or (dtype == torch.bfloat16 and not cpu_has_bf16())
    return torch.float32 if device.type == "cpu" and is_emulated else dtype
