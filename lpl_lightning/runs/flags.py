"""A command line as config names and flags, and a flag of the model or the data as one more config.

No option is defined here, and no value is given a type: jsonargparse does both.
"""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from lpl_lightning.runs.configs import (
    Config,
    apply_config,
    flag_name,
    is_spec,
    merge,
    names_class,
    nested,
    read_yaml,
    value_at,
)
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError

_STARTS_A_FLAG = re.compile(r"--\w|-[ch]$")  # unlike argparse, this takes -1e-3 for a value


class NoClassError(LPLError):
    """A flag sets an argument of a part whose class has not been chosen."""

    def __init__(self, flag: str, part: str) -> None:
        super().__init__(f"{flag} belongs to a class that has not been chosen. Set {part} first.")
        self.part = part


@dataclass(frozen=True)
class Flag:
    """``--name value``. The value is None if there is none."""

    name: str
    value: str | None

    def __str__(self) -> str:
        return self.name if self.value is None else f"{self.name}={self.value}"

    @property
    def keys(self) -> list[str]:
        """Its place in a config. ``perturbation.1`` is short for ``perturbation.perturbations.1``."""
        keys: list[str] = []
        for key in self.name.removeprefix("--").split("."):
            if key.isdecimal() and keys[-1:] != ["perturbations"]:
                keys.append("perturbations")
            if key != "init_args":
                keys.append(key)
        return keys

    @property
    def asks_for_help(self) -> bool:
        return self.name in ("-h", "--help") or self.name.endswith(".help")

    @property
    def is_merged(self) -> bool:
        """Whether :func:`apply_flag` takes it. All others go to jsonargparse as they were typed."""
        if self.value is None or self.name.endswith("+") or "dict_kwargs" in self.keys:
            return False
        return self.keys[0] in ("model", "data")

    def config_value(self) -> Any:
        """Text stays text, for jsonargparse to read by the option's type, unless it is null or describes a part."""
        text = self.value or ""
        if text.startswith("#") or text == "~":
            if not self.name.endswith(("root", "_dir")):
                raise LPLError(f"{self.name} cannot be {text!r}, which YAML reads as nothing. Use null, or other text.")
            return os.path.join(".", os.path.expanduser(text))
        if text.endswith((".yaml", ".yml")) and files.is_file(text):
            return read_yaml(text)
        if text == "null" or text.startswith("{") or "class_path" in text:
            try:
                return yaml.safe_load(text)
            except yaml.YAMLError:
                return text
        return text


@dataclass
class CommandLine:
    """The ``--config`` names and the other flags, each in order."""

    configs: list[str]
    flags: list[Flag]

    @classmethod
    def split(cls, words: Sequence[str]) -> "CommandLine":
        return cls.of(pair_up(words))

    @classmethod
    def of(cls, flags: Sequence[Flag], configs: Sequence[str] = ()) -> "CommandLine":
        """Any ``--config`` among the flags comes after ``configs``."""
        named = [flag for flag in flags if flag.name in ("--config", "-c")]
        if any(flag.value is None for flag in named):
            raise LPLError("--config needs a file, or the name of a shipped config such as photos.")
        return cls([*configs, *(str(flag.value) for flag in named)], [flag for flag in flags if flag not in named])

    @property
    def name(self) -> str:
        """What a run of these configs is called."""
        return "-".join(Path(config).stem for config in self.configs)

    def has(self, key: str) -> bool:
        return bool(self._named(key))

    def get(self, key: str) -> str | None:
        """Return the last value of the flag ``--key``."""
        found = self._named(key)
        if not found:
            return None
        if not found[-1].value:
            raise LPLError(f"--{key} needs a value.")
        return found[-1].value

    def take(self, key: str) -> str | None:
        """Remove the flag ``--key``, and return its last value."""
        value = self.get(key)
        found = self._named(key)
        self.flags = [flag for flag in self.flags if flag not in found]
        return value

    def configs_over(self, config: Config) -> Config:
        for name in self.configs:
            config = apply_config(config, name)
        return config

    def _named(self, key: str) -> list[Flag]:
        return [flag for flag in self.flags if flag.keys == key.split(".")]


def pair_up(words: Sequence[str]) -> list[Flag]:
    """Give each flag the value after its ``=``, or the next word."""
    flags = []
    remaining = list(words)
    while remaining:
        name, equals, value = remaining.pop(0).partition("=")
        if not name.startswith("-"):
            raise LPLError(f"Expected a flag such as --config or --data.root before {name!r}.")
        if equals:
            flags.append(Flag(name, value))
        elif remaining and not _STARTS_A_FLAG.match(remaining[0]):
            flags.append(Flag(name, remaining.pop(0)))
        else:
            flags.append(Flag(name, None))
    return flags


def apply_flag(config: Config, flag: Flag) -> Config:
    """Lay a flag over the config. One that names the class that is already there changes nothing."""
    keys = flag.keys
    value = flag.config_value()
    spells_class_path = keys[-1] == "class_path"
    if spells_class_path:
        keys.pop()
    _check_owner(config, keys, flag)
    is_whole_model_or_data = len(keys) == 1 and not spells_class_path
    if not is_whole_model_or_data and _is_same_class(value_at(config, keys), value):
        return config
    if spells_class_path:  # then the model and the data start afresh too
        config = merge(config, nested(keys, None))
    return merge(config, nested(keys, value))


def _check_owner(config: Config, keys: list[str], flag: Flag) -> None:
    for depth, key in enumerate(keys[1:], start=1):
        owner = value_at(config, keys[:depth])
        if key.isdecimal():
            if not isinstance(owner, list) or int(key) >= len(owner):
                raise LPLError(f"{flag.name}: the perturbation is not a Compose with a member {key} (the first is 0).")
        elif not names_class(owner):
            raise NoClassError(flag.name, flag_name(keys[:depth]))


def _is_same_class(part: Any, value: Any) -> bool:
    if not is_spec(part) or not isinstance(value, str):
        return False
    return str(part["class_path"]).rpartition(".")[2] == value.rpartition(".")[2]


def as_flag_value(value: Any) -> str:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else json.dumps(value, default=str)
