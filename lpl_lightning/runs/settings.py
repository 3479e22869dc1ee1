"""The settings of ``lpl fit``, ``validate``, ``test`` or ``predict``: a checkpoint's, the configs' and the flags'."""

import json
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch.optim import Optimizer

from lpl_lightning.checkpoints import HEADER, header_of, read_checkpoint
from lpl_lightning.checkpoints.contents import is_storable_optimizer
from lpl_lightning.checkpoints.header import CHECKPOINTS, COMMAND_SETTINGS, LAST_CHECKPOINT, Header
from lpl_lightning.runs.configs import (
    CommandLine,
    Config,
    Flag,
    NoClassError,
    apply_flag,
    as_spec,
    is_spec,
    merge,
    names_class,
    value_at,
)
from lpl_lightning.runs.folder import CONFIG
from lpl_lightning.runs.mistakes import SEE_OPTIONS, Options, known_flags
from lpl_lightning.utilities import files
from lpl_lightning.utilities.hardware import fastest_precision
from lpl_lightning.utilities.messages import LPLError, listing, nearest, no_such_option
from lpl_lightning.utilities.parts import Part, dicts_in, find_class_or_none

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
        "sharpness",
    ),
    "data": ("transform", "sampling"),
}
_DATA_SOURCES = ("reader", "source", "train_dataset", "val_dataset", "test_dataset")
_ALL_PARTS = (*_PARTS_TO_TRAIN["model"], *_PARTS_TO_TRAIN["data"], *_DATA_SOURCES)
_USUAL_CLASSES = {"model": "SingleLabelClassifier", "data": "LongTailDataModule"}
_HOW_TO_START = ("--config", "--ckpt_path")
_DATAMODULES = {"single_label": "LongTailDataModule", "multi_label": "MultiLabelLongTailDataModule"}


@dataclass(frozen=True)
class RunSettings:
    """The merged config, the flags that jsonargparse lays over it, and the header of the checkpoint, if any."""

    config: Config
    flags: list[Flag]
    header: Header | None = None
    auto_precision: bool = False

    def as_args(self) -> list[str]:
        words = [str(flag) for flag in self.flags]
        if not self.config:
            return words
        return ["--config", json.dumps(self.config, default=str, skipkeys=True), *words]


def run_settings(command: str, line: CommandLine, options: Options) -> RunSettings:
    """Merge the checkpoint's config, the named configs and the flags, in rising priority."""
    if any(flag.asks_for_help for flag in line.flags):
        return RunSettings({}, _flags_for_help(line))

    named = line.configs_over({})
    given_folder = line.take("trainer.default_root_dir") or value_at(named, ["trainer", "default_root_dir"])
    given_checkpoint = line.take("ckpt_path") or named.get("ckpt_path")
    has_model = "model" in named or line.has("model") or line.has("print_config")
    if not given_checkpoint and not (command == "fit" and has_model):
        _refuse_misspelt_flags(line, options)
    folder, checkpoint = _places(command, line.name, given_folder, given_checkpoint)
    if checkpoint is None and not has_model:
        raise LPLError(
            "No recipe was given. For your own images start with --config auto or auto_multilabel, "
            "and for a trial with --config quickstart."
        )

    config, header = named, None
    if checkpoint is not None:
        trusted = str(line.get("weights_only")).lower() == "false"
        stored, header = config_of_checkpoint(checkpoint, weights_only=not trusted)
        config = line.configs_over(stored)
        if command == "fit":
            _refuse_to_drop_adapters(named, stored, checkpoint)
    config = merge(config, {"trainer": {"default_root_dir": folder}, "ckpt_path": checkpoint})
    precision = line.take("trainer.precision") or config["trainer"].get("precision")
    auto_precision = precision == "auto"  # which is ours, and which the Trainer's type would refuse
    if auto_precision:
        precision = fastest_precision(line.get("trainer.accelerator") or config["trainer"].get("accelerator", "auto"))
    if precision is not None:
        config = merge(config, {"trainer": {"precision": precision}})
    if command == "predict" and line.has("data.root"):
        images = line.take("data.root")
        line.flags.append(Flag("--data.predict_root", images))
    config = _with_flags(config, line.flags, options)

    if checkpoint is not None:
        lacking = listing(lacking_parts(config, header, training=command == "fit"))
        if lacking:
            raise LPLError(
                f"{checkpoint} cannot rebuild its {lacking} by itself. Add --config with that run's {CONFIG}."
            )
    return RunSettings(config, [flag for flag in line.flags if not flag.is_merged], header, auto_precision)


def _flags_for_help(line: CommandLine) -> list[Flag]:
    """jsonargparse comes to a part's help through that of each class that holds it."""
    asked = next(flag for flag in line.flags if flag.asks_for_help)
    if asked.name == "--trainer.help":
        return [Flag("--help", None)]
    *keys, _ = asked.keys
    if len(keys) < 2 or keys[0] not in _USUAL_CLASSES or line.has(f"{keys[0]}.help") or line.has(keys[0]):
        return line.flags
    name = as_spec(line.configs_over({}).get(keys[0], {})).get("class_path", _USUAL_CLASSES[keys[0]])
    return [Flag(f"--{keys[0]}.help", name), Flag(f"--{keys[0]}.{'.'.join(asked.keys[1:])}", asked.value)]


def _refuse_to_drop_adapters(named: Config, stored: Config, checkpoint: str) -> None:
    """A recipe without adapters would inherit the checkpoint's, and then train them for no epoch."""
    is_frozen_recipe = value_at(named, ["model", "tuning"]) and not value_at(named, ["model", "adapters"])
    if is_frozen_recipe and value_at(stored, ["model", "adapters"]):
        raise LPLError(
            f"{checkpoint} is of a run with adapters, which this recipe has not.\n"
            "Leave out --config to continue that run, or --ckpt_path to start anew."
        )


def _refuse_misspelt_flags(line: CommandLine, options: Options) -> None:
    """The recipe or checkpoint that seems to be missing may stand behind a mistyped flag."""
    for flag in line.flags:
        if flag.keys[0] not in options and nearest(flag.name, _HOW_TO_START):
            raise LPLError(no_such_option(flag.name, _HOW_TO_START, ""))


def _places(command: str, name: str, given_folder: object, given_checkpoint: object) -> tuple[str, str | None]:
    """Return the folder to write to and the checkpoint to start from."""
    folder = files.expand(str(given_folder)) if given_folder else None
    run_folder = folder or files.join("runs", name or command)
    checkpoint = None
    if given_checkpoint == "last":
        checkpoint = files.join(run_folder, LAST_CHECKPOINT)
        if command == "fit" and not files.exists(checkpoint):
            checkpoint = None
    elif given_checkpoint not in (None, "null"):
        checkpoint = files.expand(str(given_checkpoint))
        beside = files.parent(checkpoint)
        if beside != "." and files.name_of(beside) == CHECKPOINTS:
            run_folder = files.parent(beside)

    if command == "fit":
        return folder or run_folder, checkpoint
    if checkpoint is None:
        raise LPLError(f"lpl {command} needs a trained model: --ckpt_path runs/<name>/{LAST_CHECKPOINT}.")
    if command == "predict":
        return folder or ".", checkpoint
    return folder or files.join(run_folder, command), checkpoint


def _with_flags(config: Config, flags: list[Flag], options: Options) -> Config:
    for flag in flags:
        if not flag.is_merged:
            continue
        try:
            config = apply_flag(config, flag)
        except NoClassError as error:
            known = known_flags(options, config)
            raise LPLError(
                str(error) if error.part in known else no_such_option(flag.name, known, SEE_OPTIONS)
            ) from None
    return config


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
        classes = [part["class_path"] for part in dicts_in(value) if is_spec(part)]
        if not is_misshapen_part and all(map(_is_imported, classes)):
            usable[name] = value
    return usable


def _is_imported(class_path: str) -> bool:
    base = Optimizer if is_storable_optimizer(class_path) else Part
    return find_class_or_none(class_path, base) is not None
