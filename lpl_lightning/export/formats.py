"""The file formats: from a traced program to bytes, and from those bytes to something that can be run."""

import importlib.util
import io
import json
import os
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.export import ExportedProgram

from lpl_lightning import files
from lpl_lightning.errors import LPLError, listing
from lpl_lightning.export.devices import follow_the_input

_ONNX_PACKAGES = ("onnx", "onnxruntime", "onnxscript")
_MOST_ONNX_BYTES = 2**31 - 2**24


class Format(Protocol):
    def dump(self, program: ExportedProgram, metadata: dict[str, Any]) -> bytes: ...

    def load(self, content: bytes) -> Callable[[Tensor], Tensor]: ...


class Onnx:
    """Each entry of the metadata is a property whose value is JSON."""

    def __init__(self) -> None:
        missing = [name for name in _ONNX_PACKAGES if importlib.util.find_spec(name) is None]
        if missing:
            raise LPLError(
                f"ONNX needs {listing(missing)}: pip install {' '.join(missing)} (the extra `onnx` has them).\n"
                "An output that ends in .pt2 needs nothing more."
            )

    def dump(self, program: ExportedProgram, metadata: dict[str, Any]) -> bytes:
        if sum(weight.nbytes for weight in program.state_dict.values()) > _MOST_ONNX_BYTES:
            raise LPLError("One ONNX file holds at most 2 GB, and this model is larger. Export it as .pt2.")
        converted = torch.onnx.export(
            program, (), dynamo=True, input_names=["images"], output_names=["probabilities"], verbose=False
        )
        assert converted is not None
        model = converted.model_proto
        for node in model.graph.node:
            node.ClearField("metadata_props")  # stack traces, with the paths of this machine
        _name_batch_axis(model.graph)
        for key, value in metadata.items():
            model.metadata_props.add(key=key, value=json.dumps(value))
        return model.SerializeToString()

    def load(self, content: bytes) -> Callable[[Tensor], Tensor]:
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # it reads this when it starts
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.log_severity_level = 3
        session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        return lambda images: torch.from_numpy(session.run(None, {"images": images.numpy()})[0])


class TorchProgram:
    """The metadata is the extra file ``metadata.json``."""

    def dump(self, program: ExportedProgram, metadata: dict[str, Any]) -> bytes:
        follow_the_input(program)
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)
        content = io.BytesIO()
        torch.export.save(program, content, extra_files={"metadata.json": json.dumps(metadata)})
        return content.getvalue()

    def load(self, content: bytes) -> Callable[[Tensor], Tensor]:
        return torch.export.load(io.BytesIO(content)).module()


def format_for(output: files.Location) -> Format:
    name = files.name_of(output).lower()
    if name.endswith(".onnx"):
        return Onnx()
    if name.endswith(".pt2"):
        return TorchProgram()
    raise LPLError(f"The output must end in .onnx, or in .pt2 for a torch.export program, unlike {output}.")


def _name_batch_axis(graph: Any) -> None:
    """The tracer calls it something like s77."""
    traced = graph.input[0].type.tensor_type.shape.dim[0].dim_param
    for value in (*graph.input, *graph.output, *graph.value_info):
        for axis in value.type.tensor_type.shape.dim:
            if traced and axis.dim_param == traced:
                axis.dim_param = "batch"
