"""Which runtime computes a network's features: torch, or OpenVINO where a trial finds it accurate and faster."""

import hashlib
import json
import math
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lpl_lightning.features import openvino_network
from lpl_lightning.features.cache import claiming
from lpl_lightning.networks.frozen import FrozenNetwork, frozen_copy
from lpl_lightning.networks.pretrained import PretrainedBackbone
from lpl_lightning.utilities.files import read_record, write_text
from lpl_lightning.utilities.messages import inform, warn

Encoder = Callable[[Tensor], Tensor]
"""Turns network input (B, 3, H, W) into float32 features (B, D) on the CPU."""

TORCH = "torch"
FLOAT = "openvino"
INT8 = "openvino-int8-v1"  # it names cache folders: raise it when the rounding changes
INT8_WITHOUT_VNNI = "openvino-int7-v1"
_ROUNDING = {INT8: openvino_network.with_int8_weights, INT8_WITHOUT_VNNI: openvino_network.with_int7_weights}

_FEWEST_LINEAR_WEIGHTS = 10_000_000  # a smaller network, or one of convolutions, would not repay its conversion
_LEAST_COSINE = {INT8: 0.99, INT8_WITHOUT_VNNI: 0.99, FLOAT: 0.997}
_TIMING_NOISE = 1.1
_TIMING_ROUNDS = 4
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Verdict:
    """The outcome of a trial.

    Attributes:
        runtime: The one to use.
        core_seconds: What an image takes in it, summed over the cores.
        objection: Why it is not the one that was wanted, if so.
    """

    runtime: str
    core_seconds: float
    objection: str = ""


def wanted_runtime(network: nn.Module, device: torch.device, dtype: torch.dtype) -> str:
    """Return the runtime that the network asks for, or that is worth a trial."""
    if device.type != "cpu" or dtype not in (torch.float32, torch.bfloat16) or not _repays_conversion(network):
        return TORCH
    if openvino_network.was_forked():
        return TORCH
    if "gdcm" in sys.modules:  # pydicom imports it wherever it is installed
        warn(
            "OpenVINO can crash beside the DICOM library GDCM, so torch embeds the images, which is slower. "
            "For full speed, replace it: pip uninstall python-gdcm, then pip install pylibjpeg pylibjpeg-libjpeg."
        )
        return TORCH
    wants_int8 = getattr(network, "precision", None) == "int8"
    if openvino_network.is_installed():
        return INT8 if wants_int8 else FLOAT
    if wants_int8:
        warn("int8 needs OpenVINO (pip install openvino). Embedding in float, which is slower.")
    return TORCH


def _repays_conversion(network: nn.Module) -> bool:
    """Only the libraries' networks are traced: a user's own may take another path for another image."""
    weights = sum(layer.weight.numel() for layer in network.modules() if isinstance(layer, nn.Linear))
    return isinstance(network, PretrainedBackbone) and weights >= _FEWEST_LINEAR_WEIGHTS


class Conversion:
    """A network's conversion and its trial. Both are made once on a machine, so that later runs find their features.

    Args:
        network: Gives the features.
        wanted: ``INT8`` or ``FLOAT``.
        dtype: The type of all that is not computed in int8.
        folder: Where this network's conversions are kept.
        sample: Gives a few of the user's images as network input.
    """

    def __init__(
        self, network: nn.Module, wanted: str, dtype: torch.dtype, folder: Path, sample: Callable[[], Tensor]
    ) -> None:
        self.network = network
        self.wanted = wanted
        self.dtype = dtype
        self.folder = folder
        self.sample = sample

    def verdict(self) -> Verdict:
        """Return the stored verdict, or else hold the trial. Of several processes, one does so and the others wait."""
        try:
            path = self._path(".json")
        except Exception as error:  # a library that does not load can raise nearly anything
            warn(f"OpenVINO does not start ({_cause(error)}). Embedding with torch, which is slower.")
            return Verdict(TORCH, 0.0)
        with claiming(path.with_suffix(".lock")):
            verdict = read_record(path, Verdict)
            if verdict is None or verdict.runtime not in (TORCH, FLOAT, *_ROUNDING):
                verdict = self._hold_trial()
                with suppress(OSError):  # the cache of features names a disk that cannot be written to
                    write_text(path, json.dumps(asdict(verdict)))
        if verdict.objection:
            say = warn if self.wanted == INT8 else inform
            instead = describe_runtime(verdict.runtime, self.dtype)
            say(f"{verdict.objection} Embedding with {instead} instead. To try again, delete {path}.")
        return verdict

    def encoder(self, runtime: str) -> Encoder:
        """Return the converted network that the verdict names."""
        try:
            model = openvino_network.load(self._path(".zip"))
        except Exception:  # it is absent or damaged
            model = _in_precision(openvino_network.convert(self.network, self.sample()), runtime)
            self._keep(model)
        return openvino_network.OpenVINONetwork(model, self.dtype)

    def _hold_trial(self) -> Verdict:
        name = getattr(self.network, "name", "the network")
        inform(f"Converting {name} for this processor, and checking it on a few images. This is done once.")
        inputs = self.sample()
        reference = _in_float32(self.network, inputs)
        converted = cache(partial(openvino_network.convert, self.network, inputs))
        models = {}
        encoders: dict[str, Encoder] = {}
        faults = {}
        wanted = [self.wanted]
        if self.wanted == INT8 and self.dtype == torch.float32:  # every processor with bf16 has VNNI
            wanted.append(INT8_WITHOUT_VNNI)
        for runtime in dict.fromkeys([*wanted, FLOAT]):
            try:
                models[runtime] = _in_precision(converted(), runtime)
                encoder = openvino_network.OpenVINONetwork(models[runtime], self.dtype)
                cosine = float(F.cosine_similarity(encoder(inputs), reference).mean())
            except MemoryError:
                raise
            except Exception as error:
                faults[runtime] = f"failed ({_cause(error)})"
                continue
            if cosine >= _LEAST_COSINE[runtime]:
                encoders[runtime] = encoder
            else:
                faults[runtime] = f"is not accurate enough (its features have a cosine of {cosine:.3f} to float32)"
        encoders[TORCH] = FrozenNetwork(self.network, _CPU, self.dtype)

        seconds = _core_seconds(encoders, inputs)
        chosen = next(runtime for runtime in seconds if seconds[runtime] <= _TIMING_NOISE * min(seconds.values()))
        if chosen != TORCH:
            self._keep(models[chosen])
        if chosen in wanted:
            return Verdict(chosen, seconds[chosen])
        fault = faults.get(self.wanted, "is slower on this processor")
        return Verdict(chosen, seconds[chosen], f"For {name}, {describe_runtime(self.wanted, self.dtype)} {fault}.")

    def _keep(self, model: Any) -> None:
        """Save it, and remove what killed processes have left. If that fails, it is converted again next time."""
        conversions = self.folder.parent
        with suppress(OSError, RuntimeError), claiming(conversions / "saving.lock"):
            for folder in conversions.glob("*/tmp*"):
                shutil.rmtree(folder)
            for file in conversions.glob("*/.*.zip.*.partial"):
                file.unlink()
            openvino_network.save(model, self._path(".zip"))

    def _path(self, suffix: str) -> Path:
        machine = hashlib.sha256(openvino_network.describe_machine().encode()).hexdigest()[:12]
        return self.folder / f"{self.wanted}-{machine}{suffix}"


def describe_runtime(runtime: str, dtype: torch.dtype) -> str:
    """Name it for the user.

    >>> describe_runtime(INT8, torch.float32), describe_runtime(TORCH, torch.bfloat16)
    ('OpenVINO in int8', 'torch in bfloat16')
    """
    precision = "int8" if runtime in _ROUNDING else str(dtype).removeprefix("torch.")
    return f"{'torch' if runtime == TORCH else 'OpenVINO'} in {precision}"


@torch.no_grad()
def _in_float32(network: nn.Module, inputs: Tensor) -> Tensor:
    plain = frozen_copy(network, _CPU, torch.float32, share=True)
    return torch.cat([plain(image) for image in inputs.split(1)])


def _in_precision(model: Any, runtime: str) -> Any:
    return _ROUNDING[runtime](model) if runtime in _ROUNDING else model


def _core_seconds(encoders: dict[str, Encoder], inputs: Tensor) -> dict[str, float]:
    """Time an image in each, in turns and by the process's own clock, so that other programs disturb it little."""
    few = inputs[: torch.get_num_threads()]
    best = dict.fromkeys(encoders, math.inf)
    for _ in range(_TIMING_ROUNDS):
        for runtime, encoder in encoders.items():
            start = time.process_time()
            encoder(few)
            best[runtime] = min(best[runtime], (time.process_time() - start) / len(few))
    return best


def _cause(error: Exception) -> str:
    """OpenVINO's errors start with a line for each source file that they have passed."""
    lines = [line for line in str(error).splitlines() if line.strip() and not line.startswith("Exception from")]
    return lines[0].partition(". ")[0][:200] if lines else type(error).__name__
