"""Writing a run's results."""

import json
import math
from dataclasses import asdict
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from lpl_lightning import files
from lpl_lightning._compat import callbacks_of
from lpl_lightning.callbacks import LossVariation
from lpl_lightning.callbacks.logit_perturbation import running_perturbations
from lpl_lightning.report.results import DETAILS, FORMAT_VERSION, METRICS, read_json


class RunRecorder(Callback):
    """Write ``metrics.json`` (flat fractions) and ``details.json`` (what ``lpl report`` plots) to ``default_root_dir``.

    ``fit`` starts both anew. ``validate`` and ``test`` replace their own entries.
    """

    def __init__(self) -> None:
        self.history: list[dict[str, float]] = []
        self._validation: dict[str, float] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self._write(trainer, pl_module, "val", _logged(trainer, "val"), {})
        elif not trainer.sanity_checking:
            self._validation = _logged(trainer, "val")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch = {"epoch": trainer.current_epoch + 1, **_logged(trainer, "train"), **self._validation}
        self.history.append(epoch)
        self._validation = {}

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        training = {"history": self.history, "bounds": _bounds(trainer), "loss_variation": _loss_variation(trainer)}
        scores = self._latest_validation()
        record = getattr(pl_module, "tuning_record", None)
        if record is not None:
            has_adapters = getattr(pl_module, "adapters", None) is not None
            splits = getattr(getattr(trainer, "datamodule", None), "splits", {})
            stands_in = bool(record["scores"]) and not has_adapters and "val" not in splits and "test" not in splits
            training |= {"tuning_record": record, "cv_before_adapters": has_adapters, "tests_out_of_fold": stands_in}
            training["cv"] = getattr(pl_module, "details", {}).get("cv")
            for stage in ("cv", "test") if stands_in else ("cv",):
                scores |= {f"{stage}/{name}": value for name, value in record["scores"].items()}
        self._write(trainer, pl_module, "val", scores, training)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer, pl_module, "test", _logged(trainer, "test"), {})

    def _latest_validation(self) -> dict[str, float]:
        for epoch in reversed(self.history):
            scores = {key: value for key, value in epoch.items() if key.startswith("val")}
            if scores:
                return scores
        return {}

    def _write(
        self, trainer: Trainer, module: LightningModule, stage: str, scores: dict[str, float], training: dict[str, Any]
    ) -> None:
        if not trainer.is_global_zero:
            return
        metrics_file = files.join(trainer.default_root_dir, METRICS)
        details_file = files.join(trainer.default_root_dir, DETAILS)
        metrics = {} if training else _read_if_present(metrics_file)
        details = {} if training else _read_if_present(details_file)

        metrics = {key: value for key, value in metrics.items() if not key.startswith(stage)}
        metrics |= {key: value for key, value in scores.items() if not key.endswith("loss") and math.isfinite(value)}
        info = getattr(module, "data_info", None)
        datamodule = getattr(trainer, "datamodule", None)
        details["format_version"] = FORMAT_VERSION
        details["data"] = None if info is None else asdict(info)
        details |= training
        details[stage] = getattr(module, "details", {}).get(stage)
        details["tests_on_val"] = getattr(datamodule, "tests_on_val", False)
        files.write_text(details_file, json.dumps(_plain(details)))
        files.write_text(metrics_file, json.dumps(metrics, indent=2) + "\n")


def _read_if_present(path: str) -> dict[str, Any]:
    return read_json(path) if files.is_file(path) else {}


def _logged(trainer: Trainer, prefix: str) -> dict[str, float]:
    return {key: float(value) for key, value in trainer.callback_metrics.items() if key.startswith(prefix)}


def _bounds(trainer: Trainer) -> Tensor | None:
    running = running_perturbations(trainer)
    return running[0].perturbation.current_bounds() if running else None


def _loss_variation(trainer: Trainer) -> Any:
    for callback in callbacks_of(trainer):
        if isinstance(callback, LossVariation) and callback.history:
            return callback.history[-1]
    return None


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
