"""What this machine's processor can do."""

from lpl_lightning import _compat


def cpu_has_bf16() -> bool:
    """Whether the CPU has bf16 instructions. One that emulates them is about ten times slower than in float32."""
    return _compat.cpu_has_bf16()
