"""From a command line to the settings of ``lpl fit``, ``validate``, ``test`` or ``predict``."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from lpl_lightning import files
from lpl_lightning.cli.checkpoint_config import Header, config_of_checkpoint, lacking_parts
from lpl_lightning.cli.flags import CommandLine, Flag, NoClassError, apply_flag
from lpl_lightning.cli.merging import Config, merge, value_at
from lpl_lightning.cli.mistakes import Option, find_misspelling
from lpl_lightning.cli.run_folder import CHECKPOINTS, CONFIG, LAST_CHECKPOINT
from lpl_lightning.cli.suggestions import nearest
from lpl_lightning.errors import LPLError, listing
from lpl_lightning.hardware import fastest_precision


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


def run_settings(command: str, line: CommandLine, options: Mapping[str, Option]) -> RunSettings:
    """Merge the checkpoint's config, the named configs and the flags, in rising priority."""
    if any(flag.asks_for_help for flag in line.flags):
        return RunSettings({}, line.flags)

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
    auto_precision = (line.get("trainer.precision") or config["trainer"].get("precision")) == "auto"
    config = _with_precision(config, line)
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


def _refuse_to_drop_adapters(named: Config, stored: Config, checkpoint: str) -> None:
    """A recipe without adapters would inherit the checkpoint's, and then train them for no epoch."""
    is_frozen_recipe = value_at(named, ["model", "tuning"]) and not value_at(named, ["model", "adapters"])
    if is_frozen_recipe and value_at(stored, ["model", "adapters"]):
        raise LPLError(
            f"{checkpoint} is of a run with adapters, which this recipe has not.\n"
            "Leave out --config to continue that run, or --ckpt_path to start anew."
        )


def _refuse_misspelt_flags(line: CommandLine, options: Mapping[str, Option]) -> None:
    """The recipe or checkpoint that seems to be missing may stand behind a mistyped flag."""
    for flag in line.flags:
        if flag.keys[0] not in options:
            meant = nearest(flag.name, ["--config", "--ckpt_path"])
            if meant is not None:
                raise LPLError(f"There is no option {flag.name}. Did you mean {meant}?")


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


def _with_precision(config: Config, line: CommandLine) -> Config:
    """Settle ``auto``, which is ours and which the Trainer's type would refuse."""
    trainer = config["trainer"]
    precision = line.take("trainer.precision") or trainer.get("precision")
    if precision is None:
        return config
    if precision == "auto":
        accelerator = line.get("trainer.accelerator") or trainer.get("accelerator", "auto")
        precision = fastest_precision(accelerator)
    return merge(config, {"trainer": {"precision": precision}})


def _with_flags(config: Config, flags: list[Flag], options: Mapping[str, Option]) -> Config:
    for flag in flags:
        if not flag.is_merged:
            continue
        try:
            config = apply_flag(config, flag)
        except NoClassError as error:
            raise LPLError(find_misspelling(options, config, flag) or str(error)) from None
    return config
