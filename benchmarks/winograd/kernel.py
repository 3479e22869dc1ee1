"""Compiles layer.c for a shape, and calls it with tensors."""

import ctypes
import functools
import subprocess
import tempfile
from enum import IntEnum
from pathlib import Path

from torch import Tensor

FLAGS = ["-O3", "-march=native", "-shared", "-fPIC"]


class Pool(IntEnum):
    NONE = 0
    STRIDE_2 = 1
    MAX = 2


class Kernel:
    """The functions of layer.c for one shape. They trust their tensors to have it."""

    def __init__(self, side: int, channels: int, width: int, pool: Pool) -> None:
        if side % 4 or side > 64:
            raise ValueError(f"Each layer's input needs a side that is a multiple of 4, up to 64, not {side}.")
        tiles = 24 if channels < 64 else 48  # wide layers' weights leave the cache, so each visit should do more
        shape = {"SIDE": side, "CHANNELS": channels, "K": width, "POOL": int(pool), "STRIPS": tiles // (side // 4)}
        with tempfile.TemporaryDirectory() as folder:
            source, library = Path(__file__).with_name("layer.c"), Path(folder, "layer.so")
            flags = [*FLAGS, *(f"-D{key}={value}" for key, value in shape.items())]
            subprocess.run(["gcc", *flags, source, "-lm", "-o", library], check=True)
            self._library = ctypes.CDLL(str(library))

    def __call__(self, function: str, x: Tensor, *arguments: Tensor | float | None) -> None:
        getattr(self._library, function)(len(x), *map(_to_c, (x, *arguments)))


compiled = functools.cache(Kernel)


def _to_c(argument: Tensor | float | None) -> ctypes.c_void_p | ctypes.c_double | None:
    if not isinstance(argument, Tensor):
        return None if argument is None else ctypes.c_double(argument)
    if not argument.is_contiguous():
        raise ValueError("The kernel takes contiguous tensors.")
    return ctypes.c_void_p(argument.data_ptr())
