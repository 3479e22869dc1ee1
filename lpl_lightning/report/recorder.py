"""Writing a run's results."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from lpl_lightning.callbacks import LossVariation
from lpl_lightning.callbacks.logit_perturbation import running_perturbations
from lpl_lightning.files import write_text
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
        self.history.append({"epoch": trainer.current_epoch + 1} | _logged(trainer, "train") | self._validation)
        self._validation = {}

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        validated = [{key: value for key, value in epoch.items() if key.startswith("val")} for epoch in self.history]
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        variation = next((callback.history for callback in callbacks if isinstance(callback, LossVariation)), [])
        bounds = [callback.perturbation.current_bounds() for callback in running_perturbations(trainer)]
        training = {
            "history": self.history,
            "bounds": bounds[0] if bounds else None,
            "loss_variation": variation[-1] if variation else None,
        }
        self._write(trainer, pl_module, "val", next(filter(None, reversed(validated)), {}), training)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._write(trainer, pl_module, "test", _logged(trainer, "test"), {})

    def _write(
        self, trainer: Trainer, module: LightningModule, stage: str, scores: dict[str, float], training: dict[str, Any]
    ) -> None:
        if not trainer.is_global_zero:
            return
        folder = Path(trainer.default_root_dir)
        metrics, details = (
            read_json(folder / name) if not training and (folder / name).is_file() else {}
            for name in (METRICS, DETAILS)
        )
        metrics = {key: value for key, value in metrics.items() if not key.startswith(stage)}
        metrics |= {key: value for key, value in scores.items() if not key.endswith("loss") and math.isfinite(value)}
        info = getattr(module, "data_info", None)
        details |= {"format_version": FORMAT_VERSION, "data": info and asdict(info), **training}
        details[stage] = getattr(module, "details", {}).get(stage)
        details["tests_on_val"] = getattr(getattr(trainer, "datamodule", None), "tests_on_val", False)
        write_text(folder / DETAILS, json.dumps(_plain(details)))
        write_text(folder / METRICS, json.dumps(metrics, indent=2) + "\n")


def _logged(trainer: Trainer, prefix: str) -> dict[str, float]:
    return {key: float(value) for key, value in trainer.callback_metrics.items() if key.startswith(prefix)}


def _plain(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    value = value.tolist() if isinstance(value, Tensor) else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
