"""What library backbones share: pretrained weights and frozen parts."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Literal, Self

import safetensors.torch
import torch
from torch import Tensor, nn

from lpl_lightning import _compat
from lpl_lightning.errors import LPLError, first_line, listing
from lpl_lightning.networks.base import Backbone
from lpl_lightning.networks.hub import how_to_get_access

_WHEN: ContextVar[str] = ContextVar("when_to_load", default="now")


@contextmanager
def loading_weights(when: Literal["later", "never"]) -> Iterator[None]:
    """Keep constructors from loading weights: one process will fetch them later, or a checkpoint replaces them."""
    token = _WHEN.set(when)
    try:
        yield
    finally:
        _WHEN.reset(token)


def names_a_file(weights: str) -> bool:
    return os.path.isfile(weights) or os.sep in weights or weights.endswith((".pt", ".pth", ".bin", ".safetensors"))


class PretrainedBackbone(Backbone):
    """A library's classifier without its last layer. A subclass passes it in and writes :meth:`named_weights`."""

    def __init__(
        self, layers: nn.Module, weights: str | Path | None, frozen_stages: Sequence[str], frozen_bn: bool
    ) -> None:
        super().__init__()
        self.layers = layers
        self.frozen_stages = tuple(frozen_stages)
        self.frozen_bn = frozen_bn
        self.is_pretrained = weights is not None
        self.pending = None
        if weights is not None and _WHEN.get() != "never":
            self.pending = os.fspath(weights)
        for name in self.frozen_stages:
            if name not in dict(layers.named_modules()):
                stages = listing((name for name, _ in layers.named_children()), 20)
                raise LPLError(f"frozen_stages names {name!r}, but the network's stages are {stages}.")
            layers.get_submodule(name).requires_grad_(False)
        self.train()
        if _WHEN.get() == "now":
            self.load_pretrained()

    def forward(self, images: Tensor) -> Tensor:
        try:
            return super().forward(images)
        except (AssertionError, RuntimeError) as error:
            self._explain_wrong_size(images, error)
            raise

    def named_weights(self, name: str) -> Mapping[str, Tensor]:
        """Fetch the library's weights of that name."""
        raise NotImplementedError

    def under_own_names(self, state: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """Rename the weights of a file as ``layers`` names them."""
        return state

    def how_to_go_without_weights(self) -> str:
        return "--model.network.weights null"

    def load_pretrained(self) -> None:
        """Load the weights, unless that has been done."""
        source = self.pending
        if source is None:
            return
        try:
            state = _read(source) if names_a_file(source) else self.named_weights(source)
        except Exception as error:  # each hub client has errors of its own
            cure = how_to_get_access(error) or (
                "Pass a local file with --model.network.weights FILE, or train without: "
                f"{self.how_to_go_without_weights()}."
            )
            raise LPLError(f"Could not get the pretrained weights {source} ({first_line(error)}).\n{cure}") from error
        if names_a_file(source):
            state = self.under_own_names(state)
        own = self.layers.state_dict()
        needed = [key for key in own if not key.endswith("num_batches_tracked")]
        unfit = [key for key in needed if key not in state or state[key].shape != own[key].shape]
        if unfit:
            raise LPLError(f"The weights {source} are for another network: nothing in them fits {listing(unfit, 3)}.")
        self.layers.load_state_dict({key: state.get(key, value) for key, value in own.items()})
        self.pending = None

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in self.frozen_stages:
            self.layers.get_submodule(name).eval()
        if self.frozen_bn:
            for layer in filter(_compat.is_batch_norm, self.layers.modules()):
                layer.eval()
        return self

    def _explain_wrong_size(self, images: Tensor, error: Exception) -> None:
        """Raise a clear error if ``error`` comes from images of a size that the network cannot take."""
        height, width = images.shape[-2:]
        has_own_size = height == width == self.input_size
        if self.needs_input_size and not has_own_size and not isinstance(error, torch.OutOfMemoryError):
            raise LPLError(
                f"The network cannot take images of {width}×{height} pixels ({first_line(error)}).\n"
                f"Use its own size: --data.transform.size {self.input_size}."
            ) from error


def _read(path: str) -> Mapping[str, Tensor]:
    path = os.path.expanduser(path)
    if path.endswith(".safetensors"):
        state = safetensors.torch.load_file(path)
    else:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        state = stored.get("state_dict", stored)
    # The prefixes are those of DataParallel and of our own checkpoints.
    return {key.removeprefix("module.").removeprefix("network.layers."): value for key, value in state.items()}
