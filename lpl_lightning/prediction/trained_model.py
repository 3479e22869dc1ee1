"""A trained model that answers without a Trainer."""

import copy
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from lpl_lightning.checkpoints import contents, header_of, read_checkpoint
from lpl_lightning.checkpoints.header import COMMAND_SETTINGS, LAST_CHECKPOINT
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.checking import BadFiles
from lpl_lightning.data.info import Prior
from lpl_lightning.data.loaders import Batches, FeatureBatches, Features
from lpl_lightning.features.cache import feature_folder
from lpl_lightning.features.embedding import Embedder, feature_batches
from lpl_lightning.modules import Classifier
from lpl_lightning.modules.base import StepState
from lpl_lightning.modules.subclassing import overrides
from lpl_lightning.prediction.options import PredictOptions
from lpl_lightning.prediction.rows import PredictionTable
from lpl_lightning.tuning.frozen import reads_features
from lpl_lightning.utilities import compat, files
from lpl_lightning.utilities.hardware import default_device, embedding_dtype
from lpl_lightning.utilities.messages import LPLError, inform
from lpl_lightning.utilities.parts import NotDescribableError, Spec, rebuild
from lpl_lightning.utilities.progress import progress


def load(
    run_or_checkpoint: str | os.PathLike[str], *, device: str | torch.device | None = None, **parts: Any
) -> "TrainedModel":
    """Open a run's folder, or a checkpoint, to predict with it.

    Args:
        run_or_checkpoint: Such as ``"runs/photos"``. It may be an fsspec URL.
        device: Where to compute. None takes a GPU if there is one.
        **parts: What a checkpoint cannot rebuild, such as ``network=`` for a network of your own.
    """
    path = files.expand(run_or_checkpoint)
    if files.is_dir(path):
        path = files.join(path, LAST_CHECKPOINT)
        if not files.is_file(path):
            raise LPLError(f"{run_or_checkpoint} is not the folder of a finished run: it has no {LAST_CHECKPOINT}.")
    checkpoint = read_checkpoint(path)
    module = contents.rebuild_model(
        Classifier, checkpoint, origin=path, overrides=parts, strict=True, for_training=False
    )
    precision = checkpoint.get(COMMAND_SETTINGS, {}).get("trainer", {}).get("precision", "32-true")
    chosen = default_device() if device is None else torch.device(device)
    return TrainedModel(module, header_of(checkpoint)["datamodule"], chosen, embedding_dtype(precision, chosen))


class TrainedModel:
    """What :func:`load` returns.

    ``images`` is a folder, a file that lists images, a DataFrame with a column of paths, or paths, PIL images or
    arrays: one or several.

    Attributes:
        module: The LightningModule, in eval mode.
        class_names: In the order of its logits.
    """

    def __init__(self, module: Classifier, data: Spec | None, device: torch.device, dtype: torch.dtype) -> None:
        self.module = module.to(device).eval()
        self.class_names = module.known_data.class_names
        self.stored_data = data
        self._dtype = dtype
        self._embedders: dict[object, Embedder] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_embedders": {}}

    def predict(
        self,
        images: Any,
        *,
        prior: Prior | None = None,
        bad_files: BadFiles | None = None,
        crops: bool | None = None,
        min_confidence: float | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the table that ``lpl predict`` writes. The rows of a DataFrame keep their index.

        Args:
            images: See the class.
            prior: How often each class occurs: ``"balanced"``, ``"training"``, a table's path, or a dict by name.
                It holds for this call alone. None follows ``module.use_prior``.
            bad_files: ``"skip"`` leaves unreadable files out, and ``"stop"`` refuses them. None does as the run did.
            crops: Give each box in a label file or table a row. None does so if the model was trained on boxes.
            min_confidence: The least confidence of MegaDetector's boxes. None takes the file's typical one, or 0.2.
            **options: The other flags of ``lpl predict``, such as ``top_k=1``, ``min_accuracy=0.95`` or ``by="track"``.
        """
        module = self._for_one_call()
        if prior is not None:
            module.use_prior(prior)
        wanted = PredictOptions(**options)
        data = self._read(images, bad_files, crops, min_confidence)
        split = data.splits["predict"]
        table = PredictionTable(module, wanted, data, split)
        self._run(data, lambda batch, number: table.add(module.predict_step(batch, number)))
        inform(*table.finish())
        header = table.header(max(map(len, table.rows), default=0))
        frame = pd.DataFrame([row + [None] * (len(header) - len(row)) for row in table.rows], columns=header)
        if isinstance(images, pd.DataFrame) and split.table is not None and table.groups is None:
            frame.index = split.table.index
        return frame

    def embed(self, images: Any) -> np.ndarray:
        """Return the network's features (N, D): what its head is given, or else what its last layer is."""
        parts = self._run(self._read(images, "stop"), lambda batch, _: self._features_of(batch[0]).float().cpu())
        return torch.cat(parts).numpy()

    def _for_one_call(self) -> Classifier:
        """Return the module with the same weights, but a prior and a step of its own, which no other call sees."""
        module = copy.copy(self.module)
        module.decision_rule = replace(module.decision_rule)
        module._step = StepState()
        return module

    def _features_of(self, inputs: Any) -> Tensor:
        if isinstance(inputs, Features):
            return inputs.values
        if self.module.head is None:
            return self.module.forward_with_features(inputs)[1]
        return self.module.network(inputs)

    def _read(
        self, images: Any, bad_files: BadFiles | None, crops: bool | None = None, min_confidence: float | None = None
    ) -> ImageDataModule:
        """Read the images as the run's DataModule would, with its reader's options and its transform."""
        try:
            data = rebuild(self.stored_data)
        except NotDescribableError:
            data = None
        if not isinstance(data, ImageDataModule):
            data = ImageDataModule()
        data.predict_root = images
        data.test_root = None
        data.num_workers = 0  # starting processes from a script or a notebook has its pitfalls
        data.bad_files = bad_files or data.bad_files
        data.crops = crops
        data.min_confidence = min_confidence
        data.served_model = self.module
        if reads_features(self.module):
            data.in_place_of_images = partial(self._feature_batches, data.batch_size)
        data.setup("predict")
        return data

    def _feature_batches(self, batch_size: int, images: Batches, name: str) -> FeatureBatches:
        """Keep the compiled network for the next call, as long as the process and the weights are the same."""
        module: Any = self.module
        cache = feature_folder(module.tuning.cache)
        state = (os.getpid(), cache, compat.versions_of(module.network), images.split.has_dataset)
        embed = self._embedders.get(state) or Embedder(
            module.network, images.transform, cache, device=module.device, dtype=self._dtype, must_store=False
        )
        self._embedders = {state: embed}
        return feature_batches(embed, images, name, batch_size)

    @torch.no_grad()
    def _run(self, data: ImageDataModule, step: Callable[[Any, int], Any]) -> list[Any]:
        """Take the batches through the DataModule as a Trainer would, and return what ``step`` makes of each."""
        device = self.module.device
        is_half = self._dtype in (torch.bfloat16, torch.float16)
        results = []
        with progress("Predicting", len(data.splits["predict"]), "images", show=data.in_place_of_images is None) as bar:
            for number, batch in enumerate(data.predict_dataloader()):
                batch = data.on_after_batch_transfer(move_data_to_device(batch, device), 0)
                with torch.autocast(device.type, self._dtype) if is_half else nullcontext():
                    results.append(step(batch, number))
                bar.advance(len(batch[1]))
        return results


def logits_and_features(model: TrainedModel, images: Any) -> tuple[Tensor, Tensor]:
    """Return the plain logits and what ``embed`` gives, from one pass. An unreadable file raises its own error."""

    def both(batch: Any, _: int) -> list[Tensor]:
        features, head = model._features_of(batch[0]), model.module.head
        logits = model.module(batch[0]) if head is None or overrides(model.module, "forward") else head(features)[0]
        return [logits.float().cpu(), features.float().cpu()]

    logits, features = zip(*model._run(model._read(images, "unchecked"), both), strict=True)
    return torch.cat(logits), torch.cat(features)
