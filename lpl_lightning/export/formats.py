"""The file formats: from a traced program to bytes, and from those bytes to something that can be run."""

import importlib.util
import io
import json
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram
from torch.fx import Node

from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, listing

_ONNX_PACKAGES = ("onnx", "onnxruntime", "onnxscript")
_MOST_ONNX_BYTES = 2**31 - 2**24
aten = torch.ops.aten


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


def format_for(output: files.Location) -> Onnx | TorchProgram:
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


def follow_the_input(program: ExportedProgram) -> None:
    """Make ``program.module().to(device)`` work.

    That call moves parameters and buffers, but neither constants nor the devices that tracing wrote into the graph.
    Whatever comes from those is sent to the device of the input.
    """
    graph = program.graph
    signature = program.graph_signature
    inputs = graph.find_nodes(op="placeholder")
    (images,) = [node for node in inputs if node.name in signature.user_inputs]
    for node in list(graph.nodes):
        names_a_device = any(isinstance(value, torch.device) for value in (*node.args, *node.kwargs.values()))
        if node.target is aten._assert_tensor_metadata.default:
            graph.erase_node(node)
        elif node.name in signature.inputs_to_lifted_tensor_constants:
            _replace(node, node, images, after=inputs[-1])
        elif names_a_device and node.target in (aten.to.device, aten.to.dtype_layout):
            _replace(node, node.all_input_nodes[0], images, after=node)
            graph.erase_node(node)
        elif names_a_device and isinstance(node.meta.get("val"), Tensor):
            _replace(node, node, images, after=node)
    program.graph_module.recompile()


def _replace(node: Node, source: Node, images: Node, *, after: Node) -> None:
    """Give the users of ``node`` the value of ``source``, in their type and on the device of ``images``."""
    graph = node.graph
    value = node.meta["val"]
    with graph.inserting_after(after):
        like = graph.call_function(aten.new_empty.default, (images, [0]), {"dtype": value.dtype})
    with graph.inserting_after(like):
        moved = graph.call_function(aten.type_as.default, (source, like))
    like.meta["val"] = value.new_empty(0)
    moved.meta["val"] = value
    node.replace_all_uses_with(moved, delete_user_cb=lambda user: user is not moved)
