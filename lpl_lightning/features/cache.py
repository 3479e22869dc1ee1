"""Features on disk, under keys of the image's content and of the weights, transform and precision that it met."""

import hashlib
import json
import os
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from PIL import Image
from torch import Tensor, nn

from lpl_lightning.data.catalog import Split
from lpl_lightning.data.datasets import raw_image
from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.data.transforms import Transform
from lpl_lightning.networks import TransformersBackbone
from lpl_lightning.networks.frozen import FrozenNetwork
from lpl_lightning.utilities.files import atomic_write, cache_dir, digest_of, state_of
from lpl_lightning.utilities.messages import LPLError, warn
from lpl_lightning.utilities.parts import class_path, describe_or_none

_LOCKS = 64
_PIPELINE_VERSION = 1  # raise it when decoding or pooling changes what an image's features are
_PROBE_SIZES = ((23, 31), (301, 257), (700, 900))
_NO_EFFECT_ON_FEATURES = ("name", "weights", "frozen_stages", "frozen_bn", "transformers_version", "revision")


def feature_folder(given: str | Path | None = None) -> Path:
    """Return the folder that holds the caches of all networks."""
    return cache_dir() / "features" if given is None else Path(given).expanduser()


@contextmanager
def claiming(path: Path, *, wait: bool = True, on_error: Callable[[OSError], object] = id) -> Iterator[bool]:
    """Hold a lock, and yield whether it is ours. A kill frees it. Without locks, work may be repeated, but no worse."""
    with ExitStack() as held:
        is_ours = True
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(NotImplementedError):
                held.enter_context(FileLock(path).acquire(blocking=wait))
        except Timeout:
            is_ours = False
        except OSError as error:
            on_error(error)
        yield is_ours


class FeatureCache:
    """Maps image keys to feature rows, for one network, transform and precision.

    Each file is a zip archive, whose checksums expose damage. A damaged file counts as absent.

    Args:
        folder: Where the files are.
        must_store: Whether a disk that cannot be written to is an error. Otherwise it gets one warning.
    """

    def __init__(self, folder: Path, *, must_store: bool = True) -> None:
        self.folder = folder
        self.must_store = must_store
        self._has_warned = False
        self._file_of: dict[str, str] = {}
        self._listed: set[str] = set()
        self.refresh()

    def refresh(self) -> None:
        """Take note of the files that have appeared since the last look."""
        try:
            names = {name for name in os.listdir(self.folder) if name.endswith(".npz")}
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            self._complain(error)
            return
        for name in sorted(names - self._listed):
            self._listed.add(name)
            arrays = self._load(name, "keys")
            if arrays is not None:
                self._file_of.update(dict.fromkeys(arrays[0].astype(str).tolist(), name))

    def __contains__(self, key: str) -> bool:
        return key in self._file_of

    def read(self, keys: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each of these keys that the cache has, with its features."""
        wanted_in: dict[str, set[str]] = defaultdict(set)
        for key in keys:
            if key in self._file_of:
                wanted_in[self._file_of[key]].add(key)
        for name, wanted in wanted_in.items():
            arrays = self._load(name, "keys", "features")
            if arrays is None:
                for key in wanted:
                    del self._file_of[key]
                continue
            stored_keys, features = arrays
            for key, row in zip(stored_keys.astype(str).tolist(), features, strict=True):
                if key in wanted:
                    yield key, row

    def write(self, keys: Sequence[str], features: np.ndarray) -> None:
        try:
            with atomic_write(self.folder / f"{uuid.uuid4().hex}.npz") as file:
                np.savez(file, keys=np.array(keys, dtype=bytes), features=features)
        except OSError as error:
            self._complain(error)

    def claim(self, chunk: int, *, wait: bool) -> AbstractContextManager[bool]:
        """Keep other runs from repeating this chunk's work."""
        return claiming(self.folder / f"{chunk % _LOCKS}.lock", wait=wait, on_error=self._complain)

    def _load(self, name: str, *arrays: str) -> list[np.ndarray] | None:
        path = self.folder / name
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                return [archive[array] for array in arrays]
        except (FileNotFoundError, PermissionError):
            return None
        except Exception:  # a damaged archive can raise nearly anything
            warn(f"Some files in {self.folder} were damaged, and are made anew.")
            with suppress(OSError):
                path.unlink()
            return None

    def _complain(self, error: OSError) -> None:
        problem = f"Cannot keep features in {self.folder.parent} ({error.strerror or error})."
        cure = "name another folder: --model.tuning.cache FOLDER"
        if self.must_store:
            raise LPLError(
                f"{problem} Those stored so far are safe.\nMake room and repeat the command, or {cure}."
            ) from error
        if not self._has_warned:
            self._has_warned = True
            warn(f"{problem} Going on without; to keep them, {cure}.")


def image_keys(split: Split) -> list[str]:
    """Return a digest of each image's content. Renaming or moving a file keeps it; any edit changes it."""
    parts = np.array_split(np.arange(len(split)), 16)
    with ThreadPoolExecutor(4 if split.has_files else 1) as pool:
        keys = pool.map(lambda images: [image_key(split, image) for image in images], parts)
    return [key for part in keys for key in part]


def image_key(split: Split, image: int) -> str:
    if split.has_files:
        try:
            digest = digest_of(split.name(image)) if split.crops is None else _box_digest(split, image)
        except OSError as error:
            raise UnreadableImageError(split.name(image), error.strerror or "unreadable") from error
        if split.intensity is not None:
            digest.update(repr(split.intensity).encode())
        return digest.hexdigest()[:32]
    return input_key(raw_image(split, image))


def _box_digest(split: Split, image: int) -> "hashlib._Hash":
    content = _content_of(split.name(image), state_of(split.name(image)))
    return hashlib.sha256(content + repr(split.box(image)).encode())


@lru_cache(maxsize=256)
def _content_of(path: str, state: object) -> bytes:
    """Read a file once for all its boxes, as long as its ``state`` stays the same."""
    return digest_of(path).digest()


def input_key(inputs: object) -> str:
    if not isinstance(inputs, Image.Image | Tensor | np.ndarray):
        raise LPLError(f"Features are computed from images or tensors, but the Dataset gives {type(inputs).__name__}.")
    values = inputs if isinstance(inputs, Tensor) else torch.from_numpy(np.array(inputs))
    return hashlib.sha256(_tensor_bytes(values)).hexdigest()[:32]


def pipeline_key(network: nn.Module, transform: Transform | None, dtype: torch.dtype) -> str:
    """Return a digest of all that turns an image into its features, apart from the runtime."""
    settings = [_PIPELINE_VERSION, str(dtype), repr(network), _network_settings(network)]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, value in network.state_dict().items():
        digest.update(name.encode())
        digest.update(_value_bytes(value))
    if transform is not None:
        digest.update(_evaluation_behaviour(transform))
    if next(network.parameters(), None) is None:
        digest.update(_behaviour_without_weights(network, transform))
    return digest.hexdigest()[:32]


def _network_settings(network: nn.Module) -> object:
    settings: Any = _settings(network)
    if isinstance(network, TransformersBackbone) and isinstance(settings, dict):
        settings["init_args"].pop("precision", None)  # only a wish: the runtime that is used names the folder
    return settings


def _behaviour_without_weights(network: nn.Module, transform: Transform | None) -> bytes:
    """Tell such networks apart by what they do or, where the shape of their input is unknown, by their attributes."""
    if transform is not None:
        inputs = torch.stack([transform(probe) for probe in _probes()])
        return _tensor_bytes(FrozenNetwork(network, torch.device("cpu"), torch.float32)(inputs))
    of_any_module = vars(nn.Module())
    own = [
        (name, value) for layer in network.modules() for name, value in vars(layer).items() if name not in of_any_module
    ]
    return b"".join(name.encode() + _value_bytes(value) for name, value in own)


def _probes() -> list[Image.Image]:
    random = np.random.RandomState(0)
    return [Image.fromarray(random.randint(256, size=(*size, 3), dtype=np.uint8)) for size in _PROBE_SIZES]


def _evaluation_behaviour(transform: Transform) -> bytes:
    """Judge a transform by what it does, so that edited code counts and settings of the augmentation do not."""
    behaviour = b"".join(_tensor_bytes(transform(probe)) for probe in _probes())
    if class_path(type(transform)).startswith("lpl_lightning."):
        return behaviour
    return behaviour + json.dumps(_settings(transform), sort_keys=True).encode()


def _settings(part: object) -> object:
    return _without_idle_settings(describe_or_none(part)) or class_path(type(part))


def _without_idle_settings(value: object) -> object:
    if not isinstance(value, dict):
        return value
    return {key: _without_idle_settings(item) for key, item in value.items() if key not in _NO_EFFECT_ON_FEATURES}


def _value_bytes(value: object) -> bytes:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return _tensor_bytes(value) if isinstance(value, Tensor) else repr(value).encode()


def _tensor_bytes(values: Tensor) -> bytes:
    header = f"{values.dtype}{tuple(values.shape)}".encode()
    return header + values.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes()
