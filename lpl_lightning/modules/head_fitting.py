"""What a classifier with ``tuning=`` does in place of epochs: embed the images once, and fit the head."""

import copy
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from lpl_lightning import _compat, distributed
from lpl_lightning.data import ImageDataModule, SquareRootSampling
from lpl_lightning.data.download import cache_dir
from lpl_lightning.errors import LPLError
from lpl_lightning.features.embedding import Embedder
from lpl_lightning.hardware import cpu_has_bf16
from lpl_lightning.modules import decision_fitting
from lpl_lightning.networks import Head
from lpl_lightning.networks.feature_maps import FeatureMap
from lpl_lightning.parts import describe
from lpl_lightning.training import rare_emphasis
from lpl_lightning.tuning.cross_validation import shuffled
from lpl_lightning.tuning.margins import memory_margins
from lpl_lightning.tuning.methods import given_method
from lpl_lightning.tuning.search import OutOfFold, TunedHead, tune_head
from lpl_lightning.tuning.table import record_as_text

if TYPE_CHECKING:
    from lpl_lightning.modules.classifier import Classifier

_DTYPES = {"bf16": torch.bfloat16, "16": torch.float16, "64": torch.float64}


class HeadFitting(Callback):
    """Fits the head when ``fit`` starts. Without adapters it also has evaluation read features instead of images."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if getattr(pl_module, "tuning", None) is None:  # a Trainer keeps earlier modules' callbacks
            return
        data = _compat.current_datamodule(trainer) if stage == "fit" else getattr(trainer, "datamodule", None)
        if stage == "fit" and not isinstance(data, ImageDataModule):
            raise LPLError(
                "tuning= needs one of our DataModules. Wrap your Dataset: LongTailDataModule(train_dataset=...)."
            )
        if not isinstance(data, ImageDataModule):
            return
        if stage == "fit" and rare_emphasis.is_wanted(pl_module) and rare_emphasis.draws_can_change(data):
            data.epoch_sampling = SquareRootSampling()
        if pl_module.adapters is not None:
            return
        if stage == "fit":  # the head is all that there is to train
            trainer.fit_loop.max_epochs = 0
            trainer.num_sanity_val_steps = 0
        # Asked for later, since a checkpoint's weights are not loaded yet.
        data.feature_source = partial(features_of, trainer, pl_module, data, must_store=False)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if getattr(pl_module, "tuning", None) is None:
            return
        data = _compat.current_datamodule(trainer)
        continues_adapters = pl_module.adapters is not None and pl_module.tuning_record is not None
        if not continues_adapters:
            fit_head(trainer, pl_module, data)
        if rare_emphasis.is_wanted(pl_module):
            pl_module._rare_emphasis = rare_emphasis.emphasis_for(pl_module, data)

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        data = getattr(trainer, "datamodule", None)
        if isinstance(data, ImageDataModule):
            data.feature_source = None
            data.epoch_sampling = None
        if getattr(pl_module, "tuning", None) is not None:
            pl_module._rare_emphasis = None

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, "")


def features_of(trainer: Trainer, model: "Classifier", data: ImageDataModule, name: str, *, must_store: bool) -> Tensor:
    """Return the frozen network's features of a split, from the cache where it has them."""
    assert model.tuning is not None
    batches = data.batches(name)
    folder = cache_dir() / "features" if model.tuning.cache is None else Path(model.tuning.cache).expanduser()
    with nullcontext() if model.adapters is None else model.adapters.detached():
        embed = Embedder(
            model.network,
            batches.transform,
            folder,
            device=trainer.strategy.root_device,
            dtype=_embedding_dtype(trainer),
            must_store=must_store,
            show_progress=trainer.progress_bar_callback is not None,
        )
        return embed(batches.split, name)


def _embedding_dtype(trainer: Trainer) -> torch.dtype:
    """Follow the Trainer's precision, except into a type that this processor would only emulate."""
    dtype = _DTYPES.get(str(trainer.precision).partition("-")[0], torch.float32)
    on_cpu = trainer.strategy.root_device.type == "cpu"
    if on_cpu and (dtype == torch.float16 or (dtype == torch.bfloat16 and not cpu_has_bf16())):
        return torch.float32
    return dtype


def fit_head(trainer: Trainer, model: "Classifier", data: ImageDataModule) -> None:
    """Give the model its head and its method, and leave ``tuning_record`` and ``out_of_fold`` on it."""
    if not getattr(model.network, "is_pretrained", True):
        rank_zero_warn("The frozen network has random weights. For pretrained ones: --model.network.weights DEFAULT.")
    features = features_of(trainer, model, data, "train", must_store=True)
    tuned = distributed.run_on_first(partial(_tune, trainer, model, data, features))
    head = _with_map(tuned)
    assert isinstance(model.head, Head)
    model.head.load_state_dict(head.state_dict())  # copied in, since the optimiser and DDP already hold the parameters
    record: dict[str, Any] = tuned.record | {"scores": {}}
    if rare_emphasis.is_wanted(model):
        record["margins"] = memory_margins(head, features, tuned.out_of_fold).tolist()
    if model.chooses_method:
        model.use_method(tuned.method.perturbation, tuned.method.loss)
        record |= {"perturbation": describe(model.perturbation), "loss": describe(model.loss)}
    else:
        own_parts = given_method(model.perturbation, model.loss).parts()
        for own, trained in zip(own_parts, tuned.method.parts(), strict=True):
            own.load_state_dict(trained.state_dict())
    decision_fitting.start_afresh(trainer, model)
    if tuned.out_of_fold is not None:
        record["scores"] = _score_and_decide(model, tuned.out_of_fold)
    model.tuning_record = record
    model.out_of_fold = tuned.out_of_fold
    if trainer.is_global_zero:
        print(f"\n{record_as_text(record)}\n", flush=True)


def _tune(trainer: Trainer, model: "Classifier", data: ImageDataModule, features: Tensor) -> TunedHead:
    assert model.tuning is not None and model.head is not None
    split = data.splits["train"]

    def sampled(images: Tensor, epoch: int) -> Tensor:
        return torch.from_numpy(data.sampling.order(split.labels.take(images.numpy()), data.seed, epoch))

    head = copy.deepcopy(model.head).cpu().float()
    feature_map = _take_map(head)
    return tune_head(
        features,
        split.labels.target(model.task == "multi_label"),
        feature_map,
        head,
        model.tuning,
        groups=None if split.groups is None else torch.from_numpy(split.groups),
        method=None if model.chooses_method else given_method(model.perturbation, model.loss),
        draws=sampled if data.sampling_given else shuffled,
        seed=data.seed % 2**32,
        show_progress=trainer.progress_bar_callback is not None,
    )


def _take_map(head: Any) -> FeatureMap:
    """Split a copy of the model's head into its feature map and the rest."""
    feature_map, head.neck = head.neck
    return feature_map


def _with_map(tuned: TunedHead) -> Head:
    """Join the two again, into a head that takes the network's features."""
    tuned.head.neck = nn.Sequential(tuned.feature_map, tuned.head.neck)
    return tuned.head


def _score_and_decide(model: "Classifier", out_of_fold: OutOfFold) -> dict[str, float]:
    """Return the out-of-fold scores. Adapters are about to change the logits, so their decisions come later."""
    logits, target = out_of_fold.logits, out_of_fold.target
    results = decision_fitting.cross_fitted_results(model, logits, target, out_of_fold.groups)
    model.details["cv"] = {name: value.cpu() for name, value in results.items() if value.ndim}
    if model.decisions is not None and model.adapters is None:
        decision_fitting.fit_decisions(model, logits, target, results, fitted_on="out_of_fold")
    return {name: float(score) for name, score in model.summarise(results).items()}
