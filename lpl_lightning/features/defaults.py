"""Where features are kept, and the type that they are computed in."""

from pathlib import Path

import torch

from lpl_lightning.data.download import cache_dir
from lpl_lightning.hardware import cpu_has_bf16

_DTYPES = {"bf16": torch.bfloat16, "16": torch.float16, "64": torch.float64}


def feature_cache(folder: str | Path | None) -> Path:
    return cache_dir() / "features" if folder is None else Path(folder).expanduser()


def embedding_dtype(precision: str, device: torch.device) -> torch.dtype:
    """Follow a Trainer's precision, except into a type that this processor would only emulate."""
    dtype = _DTYPES.get(precision.partition("-")[0], torch.float32)
    if device.type == "cpu" and (dtype == torch.float16 or (dtype == torch.bfloat16 and not cpu_has_bf16())):
        return torch.float32
    return dtype
