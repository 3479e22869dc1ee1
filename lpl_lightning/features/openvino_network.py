"""A network converted for OpenVINO, which runs it on a CPU in float or in int8."""

import importlib
import importlib.util
import math
import os
import sys
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn

from lpl_lightning.networks.frozen import frozen_copy
from lpl_lightning.utilities.files import atomic_write
from lpl_lightning.utilities.messages import quietly

_owner = cache(os.getpid)
_FIRST_CALL = threading.Lock()
_TELEMETRY = "openvino_telemetry"
_ACTIVATIONS_PER_SCALE = 128  # an outlier then costs only its own group its resolution
# A transformer's first block: rounding its inputs causes most of the error on images with a plain background.
_FIRST_LAYERS_IN_FLOAT = 6


def is_installed() -> bool:
    return importlib.util.find_spec("openvino") is not None


def import_openvino() -> Any:
    """Import OpenVINO with its telemetry package hidden, so that it takes its own stand-in, which does nothing.

    Its documented opt-out is a file in the user's home, which would decide for their other programs too.
    """
    if "openvino" in sys.modules:
        return importlib.import_module("openvino")
    imported = sys.modules.get(_TELEMETRY)
    sys.modules[_TELEMETRY] = None  # type: ignore[assignment]
    try:
        return importlib.import_module("openvino")
    finally:
        del sys.modules[_TELEMETRY]
        if imported is not None:
            sys.modules[_TELEMETRY] = imported


@cache
def _core() -> Any:
    """Return the one Core of this process.

    Each Core installs a stack for signal handlers, and puts the previous one back when it is freed. Several that are
    freed out of order leave a dead stack behind, and the next signal, such as a loader's worker ending, is fatal.
    """
    _owner()
    return import_openvino().Core()


def was_forked() -> bool:
    """Whether the Core is a parent's. A child would wait for ever for its threads."""
    return _core.cache_info().currsize > 0 and _owner() != os.getpid()


def describe_machine() -> str:
    """Name the release and the processor, on which a conversion's speed and accuracy depend."""
    openvino = import_openvino()
    core = _core()
    processor = [core.get_property("CPU", name) for name in ("FULL_DEVICE_NAME", "OPTIMIZATION_CAPABILITIES")]
    return f"{openvino.__version__} {processor}"


def convert(network: nn.Module, example: Tensor) -> Any:
    """Trace the network for one image of the example's size. Position embeddings are thus interpolated only once."""
    openvino = import_openvino()
    with _without_telemetry(), quietly(), torch.inference_mode(False), torch.no_grad():
        on_cpu = frozen_copy(network, torch.device("cpu"), torch.float32, share=True)
        image = example[:1].clone()
        return openvino.convert_model(on_cpu, example_input=image, input=[list(image.shape)])


def with_int8_weights(model: Any) -> Any:
    """Return a copy whose linear layers have 8-bit weights, with a scale and a zero point for each output.

    OpenVINO then also rounds their inputs to 8 bits, as they come. That needs no calibration images, so the result
    does not depend on the data.
    """
    ops = import_openvino().opset13
    model = model.clone()
    layers = list(filter(_is_linear_over_tokens, model.get_ordered_ops()))
    for layer in layers[_FIRST_LAYERS_IN_FLOAT:]:
        weight = layer.input_value(1).get_node().data
        inputs_axis = 1 if layer.get_attributes()["transpose_b"] else 0
        low = weight.min(inputs_axis, keepdims=True, initial=0)
        high = weight.max(inputs_axis, keepdims=True, initial=0)
        scale = np.maximum((high - low) / 255, 1e-12, dtype=np.float32)
        zero = np.round(-low / scale)
        steps = (np.round(weight / scale) + zero).clip(0, 255)
        stored = [ops.convert(ops.constant(values.astype(np.uint8)), "f32") for values in (steps, zero)]
        restored = ops.multiply(ops.subtract(*stored), ops.constant(scale))
        layer.input(1).replace_source_output(restored.output(0))
    return model


def with_int7_weights(model: Any) -> Any:
    """Return a copy whose linear layers multiply integers on a processor without VNNI, where those above do not.

    Each token is rounded to 8 bits between its own least and greatest value. The weights have 7 bits, since sums of
    larger products would overflow there. The layers become convolutions, which alone have a fast kernel for this.
    """
    ops = import_openvino().opset13
    model = model.clone()
    rounded = cache(_rounded_tokens)  # query, key and value share their input
    layers = list(filter(_is_linear_over_tokens, model.get_ordered_ops()))
    for layer in layers[_FIRST_LAYERS_IN_FLOAT:]:
        weight = layer.input_value(1).get_node().data
        weight = weight if layer.get_attributes()["transpose_b"] else weight.T
        scale = np.maximum(np.abs(weight).max(1) / 63, 1e-12, dtype=np.float32)[:, None, None, None]
        steps = np.round(weight[:, :, None, None] / scale)
        kernel = ops.multiply(ops.convert(ops.constant(steps.astype(np.int8)), "f32"), scale)
        tokens, low, span = rounded(layer.input_value(0))
        products = ops.convolution(tokens, kernel, [1, 1], [0, 0], [0, 0], [1, 1])
        products = ops.reshape(ops.transpose(products, [0, 2, 3, 1]), list(layer.get_output_shape(0)), False)
        restored = ops.add(ops.multiply(products, span), ops.multiply(low, (steps * scale).sum((1, 2, 3))))
        layer.output(0).replace(restored.output(0))
    return model


def _rounded_tokens(tokens: Any) -> tuple[Any, Any, Any]:
    """Return them from 0 to 1 in 256 steps, as an image of one row, and each one's least value and span."""
    ops = import_openvino().opset13
    low = ops.reduce_min(tokens, [-1], True)
    span = ops.maximum(ops.subtract(ops.reduce_max(tokens, [-1], True), low), np.float32(1e-6))
    steps = ops.fake_quantize(ops.divide(ops.subtract(tokens, low), span), *np.array([0, 1, 0, 1], np.float32), 256)
    row = ops.reshape(steps, [1, 1, -1, tokens.get_shape()[-1]], False)
    return ops.transpose(row, [0, 3, 1, 2]), low, span


def save(model: Any, path: Path) -> None:
    """Write one archive, whose checksums expose damage."""
    with atomic_write(path) as file, tempfile.TemporaryDirectory(dir=path.parent) as folder:
        import_openvino().save_model(model, Path(folder, "model.xml"), compress_to_fp16=False)
        with zipfile.ZipFile(file, "w") as archive:
            for name in ("model.xml", "model.bin"):
                archive.write(Path(folder, name), name)


def load(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return _core().read_model(archive.read("model.xml"), archive.read("model.bin"))


class OpenVINONetwork:
    """Turns network input (B, 3, H, W) into float32 features (B, D), on as many cores as torch may use.

    Each core takes whole images, so that none waits for another, and an image's features do not depend on its batch.

    Args:
        model: A converted network.
        dtype: The type of all that is not computed in int8: float32 or bfloat16.
    """

    def __init__(self, model: Any, dtype: torch.dtype) -> None:
        cores = torch.get_num_threads()
        settings = {
            "INFERENCE_PRECISION_HINT": "bf16" if dtype == torch.bfloat16 else "f32",
            "DYNAMIC_QUANTIZATION_GROUP_SIZE": _ACTIVATIONS_PER_SCALE,
            "INFERENCE_NUM_THREADS": cores,
            "NUM_STREAMS": cores,
            "ENABLE_CPU_PINNING": False,  # several processes would all pin themselves to the first cores
        }
        self._compiled = _core().compile_model(model, "CPU", settings)
        # OpenVINO's bindings set themselves up at their first call, and hang for ever if two threads make it at once.
        with _FIRST_CALL:
            self(torch.zeros(list(model.input().shape)))

    def __call__(self, inputs: Tensor) -> Tensor:
        images = inputs.float().contiguous().numpy()
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            rows = list(pool.map(lambda image: self._compiled.create_infer_request().infer(image[None])[0], images))
        return torch.from_numpy(np.concatenate(rows))


def _is_linear_over_tokens(node: Any) -> bool:
    if node.get_type_name() != "MatMul":
        return False
    weight = node.input_value(1)
    is_matrix = weight.get_node().get_type_name() == "Constant" and len(weight.get_shape()) == 2
    shape = node.get_output_partial_shape(0)
    return is_matrix and (shape.is_dynamic or math.prod(list(shape.to_shape())[:-1]) > 1)


@contextmanager
def _without_telemetry() -> Iterator[None]:
    """Put the stand-in in place for our conversion also where the user's program has imported OpenVINO before us."""
    stand_in = importlib.import_module("openvino.tools.ovc.telemetry_stub")
    with ExitStack() as patches:
        for name, module in list(sys.modules.items()):
            if name.startswith("openvino.tools.ovc.") and hasattr(module, "tm"):
                patches.enter_context(mock.patch.object(module, "tm", stand_in))
        yield
