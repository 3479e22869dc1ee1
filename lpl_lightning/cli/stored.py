"""The config that a checkpoint stands for, so that ``--ckpt_path`` is enough by itself."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch.optim import Optimizer

from lpl_lightning.cli.configs import Config, is_spec
from lpl_lightning.errors import listing
from lpl_lightning.modules.checkpoint_io import HEADER, header_of, read_checkpoint
from lpl_lightning.parts import NotDescribableError, Part, find_class

_KEY = "lpl_lightning_cli"
_TRAINER_SETTINGS = (
    *("max_epochs", "max_steps", "precision", "accumulate_grad_batches", "gradient_clip_val"),
    *("gradient_clip_algorithm", "check_val_every_n_epoch", "limit_train_batches"),
)
_PARTS = ("network", "head", "perturbation", "loss", "optimizer", "scheduler")
_DATA_PARTS = ("reader", "source", "transform", "sampling", "train_dataset", "val_dataset", "test_dataset")
_DATAMODULES = {"single_label": "LongTailDataModule", "multi_label": "MultiLabelLongTailDataModule"}


class StoreSettings(Callback):
    """Adds the seed and the Trainer settings that shape the result, but not the hardware, to each checkpoint."""

    def __init__(self, config: Any) -> None:
        trainer = {name: value for name in _TRAINER_SETTINGS if (value := config["trainer"].get(name)) is not None}
        self.settings = {"seed_everything": config["seed_everything"], "trainer": trainer}

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = self.settings


def stored_config(path: Path, weights_only: bool | None) -> tuple[Config, dict[str, Any] | None]:
    """Return the config and the header. Classes that are not already imported are left out: a file imports nothing."""
    checkpoint = read_checkpoint(path, weights_only=weights_only)
    settings = checkpoint.get(_KEY, {})
    config: Config = {"trainer": {k: v for k, v in settings.get("trainer", {}).items() if k in _TRAINER_SETTINGS}}
    if "seed_everything" in settings:
        config["seed_everything"] = settings["seed_everything"]
    if HEADER not in checkpoint:
        return config, None
    header = header_of(checkpoint, path)
    task = (header["data_info"] or {}).get("task", "single_label")
    for key, spec in (("model", header["model"]), ("data", header["datamodule"] or {"class_path": _DATAMODULES[task]})):
        if spec["class_path"] in _DATAMODULES.values() or _is_known({"class_path": spec["class_path"]}):
            arguments = {
                name: value
                for name, value in spec.get("init_args", {}).items()
                if _is_known(value) and (name not in _PARTS + _DATA_PARTS or value is None or is_spec(value))
            }
            config[key] = {"class_path": spec["class_path"], "init_args": arguments}
    config.setdefault("data", {"class_path": _DATAMODULES[task]})
    return config, header


def lacking_parts(config: Config, header: dict[str, Any] | None, *, training: bool) -> str:
    """Name what the checkpoint's run had, the command needs, and neither the checkpoint nor ``config`` supplies."""
    model, data = config.get("model"), config.get("data")
    if not (isinstance(model, str) or is_spec(model)):
        return "model"
    if header is None:
        return ""
    had = [*header["missing"], *header["model"]["init_args"]]
    parts = _PARTS if training else ("network", "head")
    wanted: list[tuple[Any, str]] = [(model, name) for name in had if name in parts]
    stored = (header["datamodule"] or {}).get("init_args", {})
    wanted += [(data, name) for name in ("transform", "sampling")[: 1 + training] if stored.get(name)]
    given = [(name, name in (spec.get("init_args") or {})) for spec, name in wanted if is_spec(spec)]
    needed = {*header["missing"], *(name for name, value in (header["model"]["init_args"] | stored).items() if value)}
    return listing(name for name, present in given if name in needed and not present)


def _is_known(value: Any) -> bool:
    if is_spec(value):
        try:
            find_class(value["class_path"], Optimizer if value["class_path"].startswith("torch.optim.") else Part)
        except NotDescribableError:
            return False
    return all(map(_is_known, value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()))
