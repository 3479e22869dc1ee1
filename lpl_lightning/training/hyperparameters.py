"""Telling the loggers a run's settings.

They do not go through ``save_hyperparameters``, which would put them in checkpoints, from where LightningCLI lets them
override flags.
"""

import os
from typing import Any

from lightning.pytorch import Trainer

from lpl_lightning import _compat
from lpl_lightning.checkpoints.saving import describe_arguments
from lpl_lightning.parts import Part

_TRAINER_SETTINGS = (
    "max_epochs",
    "max_steps",
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "num_devices",
    "num_nodes",
)


def log_hyperparameters(trainer: Trainer, model: Part) -> None:
    """Log the settings under the names of their flags, such as ``model.perturbation.bound``."""
    if not trainer.loggers or not getattr(trainer, "enable_autolog_hparams", True):
        return
    settings = _settings_of("model", model)
    datamodule = _compat.current_datamodule(trainer)
    if isinstance(datamodule, Part):
        settings |= _settings_of("data", datamodule)
    for name in _TRAINER_SETTINGS:
        settings[f"trainer.{name}"] = getattr(trainer, name)
    seed = os.environ.get("PL_GLOBAL_SEED", "")
    if seed.isdecimal():
        settings["seed_everything"] = int(seed)
    for logger in trainer.loggers:
        logger.log_hyperparams(dict(settings))


def _settings_of(name: str, part: Part) -> dict[str, Any]:
    described, type_names = describe_arguments(part)
    return _flattened(name, {"class_path": type(part).__name__, "init_args": described | type_names})


def _flattened(name: str, value: Any) -> dict[str, Any]:
    """Give a part its class name, and each of its arguments a dotted name below."""
    if isinstance(value, dict) and "class_path" in value:
        class_name = value["class_path"].rpartition(".")[2]
        return {name: class_name} | _flattened(name, value["init_args"])
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        return {name: value}
    flat: dict[str, Any] = {}
    for key, item in value.items():
        flat |= _flattened(f"{name}.{key}", item)
    return flat
