"""A trained model that answers without a Trainer."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.utilities import move_data_to_device, rank_zero_info, rank_zero_warn
from torch import Tensor

from lpl_lightning import files
from lpl_lightning.checkpoints import header_of, loading, read_checkpoint
from lpl_lightning.checkpoints.header import COMMAND_SETTINGS, LAST_CHECKPOINT
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.batches import Features
from lpl_lightning.data.checking import BadFiles
from lpl_lightning.data.prior_table import Prior
from lpl_lightning.errors import LPLError
from lpl_lightning.features.cache import feature_folder
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.hardware import default_device, embedding_dtype
from lpl_lightning.modules import Classifier
from lpl_lightning.parts import NotDescribableError, Spec, rebuild
from lpl_lightning.prediction.options import Options
from lpl_lightning.prediction.rows import Outputs, Row, Rows
from lpl_lightning.progress import progress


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "To train this model further")
        module = loading.rebuild_model(Classifier, checkpoint, origin=path, overrides=parts, strict=True)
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
        if module.data_info is None:
            raise LPLError("This checkpoint was saved before the model was trained.")
        self.module = module.to(device).eval()
        self.class_names = module.data_info.class_names
        self._stored_data = data
        self._dtype = dtype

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
            bad_files: ``"skip"`` leaves unreadable files out, and ``"stop"`` refuses them. None does as the run did.
            crops: Give each box in a label file or table a row. None does so if the model was trained on boxes.
            min_confidence: The least confidence of MegaDetector's boxes. None takes the file's typical one, or 0.2.
            **options: The other flags of ``lpl predict``, such as ``top_k=1``, ``min_accuracy=0.95`` or ``by="track"``.
        """
        self.module.use_prior(prior)
        wanted = Options(**options)
        data = self._read(images, bad_files, crops, min_confidence)
        split = data.splits["predict"]
        rows = Rows(self.module, wanted, split, data.reader)
        for line in rows.warnings():
            rank_zero_warn(line)
        found: list[Row] = []
        done = 0
        with torch.no_grad(), self._precision():
            for number, inputs in enumerate(self._inputs(data)):
                probabilities = self.module.predict_step((inputs, None), number)
                found += rows.of(done, Outputs(probabilities, self.module._predicted_logits))
                done += len(probabilities)
        found += chain.from_iterable(rows.of_groups())
        for line in rows.finish(found):
            rank_zero_info(line)
        header = rows.header(max(map(len, found), default=0))
        table = pd.DataFrame([row + [None] * (len(header) - len(row)) for row in found], columns=header)
        if isinstance(images, pd.DataFrame) and split.table is not None and rows.groups is None:
            table.index = split.table.index
        return table

    def embed(self, images: Any) -> np.ndarray:
        """Return the network's features (N, D): what its head is given, or else what its last layer is."""
        data = self._read(images, "stop")
        with torch.no_grad(), self._precision():
            parts = [self._features_of(inputs).float().cpu() for inputs in self._inputs(data)]
        return torch.cat(parts).numpy()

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
            data = rebuild(self._stored_data)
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
        data._served_model = self.module
        data.setup("predict")
        return data

    def _inputs(self, data: ImageDataModule) -> Iterator[Any]:
        """Yield batches of images or, where they can stand in, of cached features."""
        module = self.module
        images = data.batches("predict")
        if module._reads_features and module.tuning is not None:
            cache = feature_folder(module.tuning.cache)
            embed = Embedder(
                module.network, images.transform, cache, device=module.device, dtype=self._dtype, must_store=False
            )
            with torch.autocast(module.device.type, enabled=False):
                features = embed(images.split, "predict")
            yield from (Features(part.to(module.device)) for part in features.split(data.batch_size))
            return
        with progress("Predicting", len(images), "images", show=True) as bar:
            for batch in data.predict_dataloader():
                inputs, target = data.on_after_batch_transfer(move_data_to_device(batch, module.device), 0)
                yield inputs
                bar.advance(len(target))

    def _precision(self) -> AbstractContextManager[Any]:
        is_half = self._dtype in (torch.bfloat16, torch.float16)
        return torch.autocast(self.module.device.type, self._dtype) if is_half else nullcontext()
