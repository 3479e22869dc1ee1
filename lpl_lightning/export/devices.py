"""Freeing a traced program from the device that it was traced on."""

import torch
from torch import Tensor
from torch.export import ExportedProgram
from torch.fx import Node

aten = torch.ops.aten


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
