"""The config that a checkpoint stands for, so that ``--ckpt_path`` is enough by itself."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch.optim import Optimizer

from lpl_lightning.checkpoints import HEADER, header_of, read_checkpoint
from lpl_lightning.checkpoints.header import COMMAND_SETTINGS
from lpl_lightning.checkpoints.optimizer_specs import is_storable_optimizer
from lpl_lightning.cli.merging import Config, is_spec, names_class
from lpl_lightning.parts import NotDescribableError, Part, find_class

Header = dict[str, Any]

_TRAINER_SETTINGS = (
    "max_epochs",
    "max_steps",
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "check_val_every_n_epoch",
    "limit_train_batches",
)
_PARTS_TO_EVALUATE = {"model": ("network", "head", "tuning", "adapters"), "data": ("transform",)}
_PARTS_TO_TRAIN = {
    "model": (
        "network",
        "head",
        "perturbation",
        "loss",
        "optimizer",
        "scheduler",
        "tuning",
        "adapters",
        "decisions",
        "mixing",
        "averaging",
        "second_stage",
    ),
    "data": ("transform", "sampling"),
}
_DATA_SOURCES = ("reader", "source", "train_dataset", "val_dataset", "test_dataset")
_ALL_PARTS = (*_PARTS_TO_TRAIN["model"], *_PARTS_TO_TRAIN["data"], *_DATA_SOURCES)
_DATAMODULES = {"single_label": "LongTailDataModule", "multi_label": "MultiLabelLongTailDataModule"}


class StoreSettings(Callback):
    """Adds the seed and the Trainer settings that shape the result, but not the hardware, to each checkpoint."""

    def __init__(self, config: Any, *, auto_precision: bool = False) -> None:
        trainer = {name: config["trainer"].get(name) for name in _TRAINER_SETTINGS}
        if auto_precision:  # the machine that loads the checkpoint chooses anew
            trainer["precision"] = "auto"
        given = {name: value for name, value in trainer.items() if value is not None}
        self.settings = {"seed_everything": config["seed_everything"], "trainer": given}

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[COMMAND_SETTINGS] = self.settings


def config_of_checkpoint(path: str, *, weights_only: bool) -> tuple[Config, Header | None]:
    """Return the config and the header. Classes that are not already imported are left out: a file imports nothing."""
    checkpoint = read_checkpoint(path, weights_only=weights_only)
    settings = checkpoint.get(COMMAND_SETTINGS, {})
    trainer = settings.get("trainer", {})
    config: Config = {"trainer": {name: trainer[name] for name in _TRAINER_SETTINGS if name in trainer}}
    if "seed_everything" in settings:
        config["seed_everything"] = settings["seed_everything"]
    if HEADER not in checkpoint:
        return config, None

    header = header_of(checkpoint, path)
    task = (header["data_info"] or {}).get("task", "single_label")
    config["data"] = {"class_path": _DATAMODULES[task]}
    for key, spec in (("model", header["model"]), ("data", header["datamodule"])):
        if spec and _is_imported(spec["class_path"]):
            config[key] = {"class_path": spec["class_path"], "init_args": _usable_arguments(spec)}
    return config, header


def lacking_parts(config: Config, header: Header | None, *, training: bool) -> list[str]:
    """Name what the checkpoint's run had, the command needs, and neither the checkpoint nor ``config`` supplies."""
    if not names_class(config.get("model")):
        return ["model"]
    if header is None:
        return []
    needed = _PARTS_TO_TRAIN if training else _PARTS_TO_EVALUATE
    had = {
        "model": header["model"]["init_args"] | header["missing"],
        "data": (header["datamodule"] or {}).get("init_args", {}),
    }
    lacking = []
    for key, names in needed.items():
        spec = config.get(key)
        if is_spec(spec):
            given = spec.get("init_args") or {}
            lacking += [name for name in names if had[key].get(name) and name not in given]
    return lacking


def _usable_arguments(spec: Config) -> Config:
    usable = {}
    for name, value in spec.get("init_args", {}).items():
        # jsonargparse would import a part that is stored as bare text.
        is_misshapen_part = name in _ALL_PARTS and value is not None and not is_spec(value)
        if not is_misshapen_part and _names_only_imported_classes(value):
            usable[name] = value
    return usable


def _names_only_imported_classes(value: Any) -> bool:
    if is_spec(value) and not _is_imported(value["class_path"]):
        return False
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return all(_names_only_imported_classes(item) for item in value)
    return True


def _is_imported(class_path: str) -> bool:
    base = Optimizer if is_storable_optimizer(class_path) else Part
    try:
        find_class(class_path, base)
    except NotDescribableError:
        return False
    return True
