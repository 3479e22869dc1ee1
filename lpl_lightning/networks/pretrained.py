"""What library backbones share: pretrained weights from a file, a folder or the hub, and frozen parts."""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import torch
from torch import Tensor, nn

from lpl_lightning.networks.base import Backbone
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.messages import LPLError, first_line, listing, naming_missing_packages

_WHEN: ContextVar[str] = ContextVar("when_to_load", default="now")
_WEIGHTS = "model.safetensors"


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

    @naming_missing_packages()
    def load_pretrained(self) -> None:
        """Load the weights, unless that has been done."""
        source = self.pending
        if source is None:
            return
        try:
            state = _read(source) if names_a_file(source) else self.named_weights(source)
        except ModuleNotFoundError:
            raise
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
            for layer in filter(compat.is_batch_norm, self.layers.modules()):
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
        from safetensors.torch import load_file

        state = load_file(path)
    else:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        state = stored.get("state_dict", stored)
    # The prefixes are those of DataParallel and of our own checkpoints.
    return {key.removeprefix("module.").removeprefix("network.layers."): value for key, value in state.items()}


@dataclass(frozen=True)
class Repository:
    """A folder or a name on the hub, and for the latter a branch, tag or commit."""

    location: str
    revision: str | None = None

    @classmethod
    def named(cls, name: str, commit: str | None = None) -> Self:
        """Read ``FOLDER``, ``owner/model`` or ``owner/model@revision``. A known ``commit`` replaces the revision."""
        folder = os.path.expanduser(name)
        if os.path.isdir(folder):
            return cls(folder)
        location, _, revision = name.partition("@")
        return cls(location, commit or revision or None)

    @property
    def is_folder(self) -> bool:
        return os.path.isdir(self.location)

    def file(self, name: str) -> Path | None:
        """Return the file, which is downloaded if need be, or None if the model has no such file."""
        if self.is_folder:
            path = Path(self.location, name)
            return path if path.is_file() else None
        from huggingface_hub import hf_hub_download, try_to_load_from_cache
        from huggingface_hub.errors import RemoteEntryNotFoundError

        cached = try_to_load_from_cache(self.location, name, revision=self.revision)
        if not isinstance(cached, str | None):  # the cache knows that there is none, which also holds offline
            return None
        try:
            return Path(hf_hub_download(self.location, name, revision=self.revision))
        except RemoteEntryNotFoundError:
            return None

    def bytes_to_download(self) -> int:
        """Return the size of the weights, or 0 if they are on this machine or the hub does not say."""
        from huggingface_hub import get_hf_file_metadata, hf_hub_url, try_to_load_from_cache

        try:
            if self.is_folder or try_to_load_from_cache(self.location, _WEIGHTS, revision=self.revision) is not None:
                return 0
            return get_hf_file_metadata(hf_hub_url(self.location, _WEIGHTS, revision=self.revision)).size or 0
        except Exception:  # the hub's client has many errors of its own, and loading the model will report them
            return 0

    def pinned(self) -> Self:
        """Return it at the commit that its revision means now, so that all its files belong together."""
        if self.is_folder:
            return self
        from huggingface_hub import resolve_revision
        from huggingface_hub.errors import RevisionResolutionError

        try:
            return type(self)(self.location, resolve_revision(self.location, revision=self.revision).resolved)
        except RevisionResolutionError:  # a mirror may serve the files without telling the commit
            return self


def could_not_get(name: str, error: BaseException, folder_flag: str) -> LPLError:
    """Return the error for a model whose description could not be fetched."""
    cure = how_to_get_access(error) or f"Check the name and the connection, or give a downloaded copy: {folder_flag}."
    return LPLError(f"Could not get the model {name} ({first_line(error)}).\n{cure}")


def how_to_get_access(error: BaseException | None) -> str | None:
    """Return the cure if the hub refused because the model is gated or private."""
    if error is None or "huggingface_hub" not in sys.modules:
        return None
    from huggingface_hub.errors import GatedRepoError, RepositoryNotFoundError

    if isinstance(error, GatedRepoError):
        return "The model is gated: accept its terms on its page at huggingface.co, then log in with `hf auth login`."
    if isinstance(error, RepositoryNotFoundError):
        return "Check the name. If the model is private or gated, log in with `hf auth login`."
    return how_to_get_access(error.__cause__)
