"""Writing a run's results."""

import json
import math
import os
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from lpl_lightning.callbacks import LossVariation
from lpl_lightning.callbacks.logit_perturbation import running_perturbations
from lpl_lightning.checkpoints.contents import make_header
from lpl_lightning.data import ImageDataModule
from lpl_lightning.data.catalog import Split
from lpl_lightning.decisions.answers import Answers
from lpl_lightning.modules import Classifier
from lpl_lightning.runs.outcomes import NO_CLASS, Finding, Outcomes, PassCollector
from lpl_lightning.runs.provenance import facts_of, own_code
from lpl_lightning.runs.results import DETAILS, FORMAT_VERSION, IMAGE_RESULTS, METRICS, WITH_UNSEEN, read_json_if_there
from lpl_lightning.runs.scoring import record_split, write_review
from lpl_lightning.training.evaluation import loader_at
from lpl_lightning.utilities import files
from lpl_lightning.utilities.compat import callbacks_of
from lpl_lightning.utilities.progress import Progress
from lpl_lightning.version import __version__

_ACCURACY_LEVELS = (0.95, 0.9, 0.8, 0.7)
_WORTH_ANSWERING = 0.2


class RunRecorder(Callback):
    """Write a run's results to ``default_root_dir``.

    They are ``metrics.json`` (flat fractions), ``details.json`` (intervals, and what ``lpl report`` plots), each
    split's per-image results and, after a cross-validation, ``review.csv``. ``fit`` starts them anew. ``validate`` and
    ``test`` replace their own entries.
    """

    def __init__(self) -> None:
        self.history: list[dict[str, float]] = []
        self._validation: dict[str, float] = {}
        self._cross_validation: dict[str, Any] | None = None
        self._passes: dict[str, PassCollector] = {}
        self._code: dict[str, str] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "cross_validation": self._cross_validation, "code": self._code}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]
        self._cross_validation = state_dict.get("cross_validation")
        self._code = state_dict.get("code", {})

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """A resumed run keeps the digests of the code that it began with."""
        self._code = own_code([pl_module, getattr(trainer, "datamodule", None), *callbacks_of(trainer)]) | self._code

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Adapters are about to train. A resumed run will not have the out-of-fold logits, so they are used now."""
        self._record_cross_validation(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            stage = "test" if trainer.testing else "val"
            grouped = getattr(_splits(trainer).get(stage), "groups", None) is not None
            self._passes[stage] = PassCollector(loader_at(getattr(trainer, f"{stage}_dataloaders"), 0), grouped=grouped)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if (
            dataloader_idx
            or trainer.sanity_checking
            or not (isinstance(pl_module, Classifier) and isinstance(outputs, Mapping))
        ):
            return
        logits, target = outputs.get("logits"), outputs.get("target")
        if isinstance(logits, Tensor) and isinstance(target, Tensor):
            has_classes = target.ndim == 1 and not target.is_floating_point()
            if has_classes or pl_module.task == "multi_label":
                self._passes["test" if trainer.testing else "val"].add(logits, target)

    on_test_start = on_validation_start
    on_test_batch_end = on_validation_batch_end

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self._write(trainer, pl_module, "val", _logged(trainer, "val"), {})
        elif not trainer.sanity_checking:
            self._validation = _logged(trainer, "val")
            self._passes["val"].leave_device()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = {"epoch": trainer.current_epoch + 1, **_logged(trainer, "train"), **self._validation}
        self.history.append(epoch)
        self._validation = {}

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        training = {"history": self.history, "bounds": _bounds(trainer), "loss_variation": _loss_variation(trainer)}
        training |= {"library_version": __version__, "code": self._code}
        scores = self._latest_validation()
        record = getattr(pl_module, "tuning_record", None)
        if record is not None:
            has_adapters = getattr(pl_module, "adapters", None) is not None
            if not (has_adapters and trainer.global_step):
                self._record_cross_validation(trainer, pl_module)
            has_other_scores = bool({"val", "test"} & _splits(trainer).keys())
            stands_in = bool(record["scores"]) and not has_adapters and not has_other_scores
            training |= {"tuning_record": record, "cv_before_adapters": has_adapters, "tests_out_of_fold": stands_in}
            training["cv"] = self._cross_validation if record["scores"] else None
            for stage in ("cv", "test") if stands_in else ("cv",):
                scores |= {f"{stage}/{name}": value for name, value in record["scores"].items()}
        if trainer.is_global_zero:
            training["training_checksum"] = training_checksum(trainer)
            _remove_outdated(trainer.default_root_dir, keep_cross_validation=bool(training.get("cv")))
        self._write(trainer, pl_module, "val", scores, training)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer, pl_module, "test", _logged(trainer, "test"), {})

    def _latest_validation(self) -> dict[str, float]:
        by_epoch = (
            {key: value for key, value in epoch.items() if key.startswith("val")} for epoch in self.history[::-1]
        )
        return next(filter(None, by_epoch), {})

    def _record_cross_validation(self, trainer: Trainer, module: LightningModule) -> None:
        if not (trainer.is_global_zero and isinstance(module, Classifier)):
            return
        out_of_fold = module.out_of_fold
        if out_of_fold is None or module.data_info is None or module.tuning_record is None:
            return
        folder = trainer.default_root_dir
        split = _splits(trainer).get("train")
        logits = module.decided_logits(out_of_fold.logits.to(module.device)).cpu()
        outcomes = Outcomes.of(out_of_fold.images, logits, out_of_fold.target, grouped=True)
        if outcomes.multilabel and module.decisions is not None:  # the final thresholds have seen these images
            decided = module.decision_rule.cross_fitted(module.decisions, out_of_fold, module.data_info.class_counts)
            outcomes = replace(outcomes, given=decided >= 0)
        scored = record_split(
            folder,
            "cv",
            outcomes,
            split=split,
            class_counts=module.data_info.class_counts,
            thresholds=module.decision_thresholds(),
            logged=module.tuning_record["scores"],
            groups=out_of_fold.groups.numpy(),
            related=None if out_of_fold.look_alikes is None else out_of_fold.look_alikes.numpy(),
            look_alikes=_look_alikes(module.tuning_record, split),
            doubtful=write_review(folder, out_of_fold, logits, split, module.data_info.class_names),
        )
        self._cross_validation = _plain(module.details.get("cv", {}) | scored)

    def _details_of_pass(
        self, trainer: Trainer, module: LightningModule, stage: str, scores: dict[str, float]
    ) -> dict[str, Any] | None:
        """Return the details of the latest pass, having written its per-image results. Every process must call it."""
        details = getattr(module, "details", {}).get(stage)
        collector = self._passes.pop(stage, None)
        outcomes = None if collector is None else collector.gather()
        if not trainer.is_global_zero or collector is None or outcomes is None or not len(outcomes.target):
            return details
        if not isinstance(module, Classifier) or module.data_info is None:
            return details
        split = _splits(trainer).get(stage)
        is_from_split = split is not None and split.labels is collector.labels
        scored = record_split(
            trainer.default_root_dir,
            stage,
            outcomes,
            split=split if is_from_split else None,
            class_counts=module.data_info.class_counts,
            thresholds=module.decision_thresholds(),
            logged={key.removeprefix(f"{stage}/"): value for key, value in scores.items()},
            training=_splits(trainer).get("train"),
        )
        return (details or {}) | scored

    def _write(
        self, trainer: Trainer, module: LightningModule, stage: str, scores: dict[str, float], training: dict[str, Any]
    ) -> None:
        details_of_pass = self._details_of_pass(trainer, module, stage, scores)
        if not trainer.is_global_zero:
            return
        metrics_file = files.join(trainer.default_root_dir, METRICS)
        details_file = files.join(trainer.default_root_dir, DETAILS)
        metrics = {} if training else read_json_if_there(metrics_file)
        details = {} if training else read_json_if_there(details_file)

        metrics = {key: value for key, value in metrics.items() if not key.startswith(stage)}
        metrics |= {key: value for key, value in scores.items() if not key.endswith("loss") and math.isfinite(value)}
        info = getattr(module, "data_info", None)
        datamodule = getattr(trainer, "datamodule", None)
        details["format_version"] = FORMAT_VERSION
        details["data"] = None if info is None else asdict(info)
        details |= training
        details[stage] = details_of_pass
        details["tests_on_val"] = getattr(datamodule, "tests_on_val", False)
        details["asked_to_hold_out"] = any(getattr(datamodule, f"{name}_fraction", 0) for name in ("val", "test"))
        if isinstance(module, Classifier):
            details["backbone"] = str(getattr(module.network, "name", type(module.network).__name__))
            details["decisions_fitted_on"] = module.decision_rule.fitted("fitted_on")
        if stage == "test":
            details |= {"tests_out_of_fold": False, WITH_UNSEEN: None}
        if isinstance(module, Classifier) and module.data_info is not None:
            details["about"] = facts_of(make_header(module, datamodule), metrics, _plain(details))
            details["sure_answers"] = _sure_answers(module)
        files.write_text(details_file, json.dumps(_plain(details)))
        files.write_text(metrics_file, json.dumps(metrics, indent=2) + "\n")


def record_with_unseen(folder: str, split: Split, class_names: list[str], logits: Tensor) -> None:
    """Add the outcomes on a test split whose last classes the model does not know, by which runs are compared."""
    path = files.join(folder, DETAILS)
    outcomes = Outcomes.of(torch.arange(len(split)), logits, split.labels.target(False), grouped=True)
    counts = [1] * len(class_names)
    record_split(folder, WITH_UNSEEN, outcomes, split=split, class_counts=counts, thresholds=None, logged={})
    files.write_text(path, json.dumps(read_json_if_there(path) | {WITH_UNSEEN: {"class_names": class_names}}))


def _sure_answers(model: Classifier) -> dict[str, float] | None:
    """Return a ``--min_accuracy`` that ``predict`` can give, and the share of held-out images that it answers."""
    if model.decision_rule.held_out is None or model.task == "multi_label":
        return None
    for level in _ACCURACY_LEVELS:
        answers = Answers(model.decision_rule, model.known_data.class_counts, min_accuracy=level)
        answered = float((answers.sure(answers.held_out.logits)[0] == 0).double().mean())
        if answered >= _WORTH_ANSWERING:
            return {"level": level, "answered": answered}
    return {}


def training_checksum(trainer: Trainer) -> int | None:
    """Return a number that changes with the training labels and files."""
    split = _splits(trainer).get("train")
    if split is None:
        return None
    checksum = zlib.crc32(split.labels.classes.tobytes() + split.labels.offsets.tobytes())
    for image in range(len(split) if split.has_files else 0):
        with suppress(OSError):
            status = os.stat(split.name(image))
            checksum = zlib.crc32(b"%d %d" % (status.st_size, status.st_mtime_ns), checksum)
    return checksum


def _remove_outdated(folder: str, *, keep_cross_validation: bool) -> None:
    """Remove what describes an earlier model. ``lpl fit`` has set it aside by now, unless it continues that run."""
    for stage in ("val", "test", WITH_UNSEEN) if keep_cross_validation else IMAGE_RESULTS:
        if files.is_file(files.join(folder, IMAGE_RESULTS[stage])):
            files.remove(files.join(folder, IMAGE_RESULTS[stage]))


def _splits(trainer: Trainer) -> dict[str, Split]:
    datamodule = getattr(trainer, "datamodule", None)
    return datamodule.splits if isinstance(datamodule, ImageDataModule) else {}


def _look_alikes(record: Mapping[str, Any], split: Split | None) -> list[Finding]:
    findings = []
    for image in chain.from_iterable(record.get("look_alikes", {}).get("pairs", [])):
        labels = [] if split is None else split.labels.of(image).tolist()
        findings.append(Finding(image, labels[0] if labels else NO_CLASS, NO_CLASS, 1.0))
    return findings


def _logged(trainer: Trainer, prefix: str) -> dict[str, float]:
    return {key: float(value) for key, value in trainer.callback_metrics.items() if key.startswith(prefix)}


def _bounds(trainer: Trainer) -> Tensor | None:
    running = running_perturbations(trainer)
    return running[0].perturbation.current_bounds() if running else None


def _loss_variation(trainer: Trainer) -> Any:
    histories = (callback.history for callback in callbacks_of(trainer) if isinstance(callback, LossVariation))
    return next((history[-1] for history in histories if history), None)


def _plain(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


class ReportProgress(Callback):
    """Reports the steps of training and the batches of the test. It shows nothing in its own process."""

    def __init__(self) -> None:
        self.stage: Progress | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = _if_finite(trainer.estimated_stepping_batches)
        self.stage = Progress("Training", total, "steps", show=False, done=trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.stage is not None:
            self.stage.description = f"Epoch {trainer.current_epoch + 1}"
            self.stage.advance(trainer.global_step - self.stage.done)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = _if_finite(sum(trainer.num_test_batches))
        self.stage = Progress("Testing", total, "batches", show=False, done=0)

    def on_test_batch_end(self, *_: Any, **__: Any) -> None:
        if self.stage is not None:
            self.stage.advance()


def _if_finite(count: float) -> int | None:
    return int(count) if math.isfinite(count) and count >= 0 else None
