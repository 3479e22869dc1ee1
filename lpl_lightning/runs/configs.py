"""Laying checkpoints, configs and flags over each other, all through :func:`merge`.

jsonargparse cannot do this for us. It checks each config alone, so an overlay would have to be complete; it hands a
replaced class's arguments on to the new one wherever their names agree; and it cannot reach into a list. No option is
defined here, and no value is given a type: jsonargparse does both.
"""

import copy
import difflib
import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeGuard

import yaml

from lpl_lightning.runs.results import read_text_at
from lpl_lightning.runs.shipped import SHIPPED, shipped_names
from lpl_lightning.utilities import files
from lpl_lightning.utilities.messages import LPLError, listing

Config = dict[str, Any]
IF_UNSET = "if_unset"
_SPEC_KEYS = {"class_path", "init_args", "dict_kwargs"}
_KEEP_THEIR_ARGUMENTS = (("model",), ("data",))
_MOST_VALUES = 100_000
_STARTS_A_FLAG = re.compile(r"--\w|-[ch]$")  # unlike argparse, this takes -1e-3 for a value


def merge(old: Any, new: Any, keys: tuple[str, ...] = ()) -> Any:
    """Return ``new`` laid over ``old``, and change neither. ``keys`` lead from the top of the config to both.

    - A part that names its class starts afresh. Only the model and the data keep their arguments.
    - Keys beside no ``class_path`` are arguments of the class that is there, or else of the one under ``if_unset``.
    - ``{if_unset: number}`` stands for that number only where there is none, or 0.
    - Numbers as keys pick members of a list.

    >>> merge({"loss": "Focal"}, {"loss": {"if_unset": "Lq", "gamma": 1}})
    {'loss': {'class_path': 'Focal', 'init_args': {'gamma': 1}}}
    """
    keeps_arguments = keys in _KEEP_THEIR_ARGUMENTS and is_spec(old) and names_class(new)
    if keeps_arguments:
        new = as_spec(new)
        new = new | {"init_args": new.get("init_args") or {}}
    if not isinstance(new, dict):
        return copy.deepcopy(new)

    new = dict(new)
    fallback = new.pop(IF_UNSET, None)
    if not new and isinstance(fallback, int | float):
        return old or fallback
    if old is None:
        old = fallback

    if isinstance(old, list) and new and all(str(key).isdecimal() for key in new):
        members = list(old)
        for key, value in new.items():
            index = int(key)
            if index >= len(members):
                raise LPLError(f"{flag_name(keys)} has no member {index}: it has {len(members)}, and the first is 0.")
            members[index] = merge(members[index], value, (*keys, str(key)))
        return members

    starts_afresh = is_spec(new) and not keeps_arguments
    merged = {} if starts_afresh or not isinstance(old, dict | str) else dict(as_spec(old))
    if is_spec(merged) and not new.keys() & _SPEC_KEYS:
        new = {"init_args": new}
    for key, value in new.items():
        merged[key] = merge(merged.get(key), value, (*keys, str(key)))
    return merged


def is_spec(value: Any) -> TypeGuard[Config]:
    """Whether the value is ``{"class_path": ..., "init_args": ...}``."""
    return isinstance(value, dict) and "class_path" in value


def names_class(value: Any) -> bool:
    """Whether the value, in a place that takes a class, has chosen one."""
    return isinstance(value, str) or is_spec(value)


def as_spec(value: str | Config) -> Config:
    """Spell out a class that is given by its name alone."""
    return {"class_path": value} if isinstance(value, str) else value


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def nested(keys: Sequence[str], value: Any) -> Any:
    """Return the config that sets one value."""
    for key in reversed(keys):
        value = {key: value}
    return value


def value_at(config: Any, keys: Sequence[str]) -> Any:
    """Return what the config holds for a flag's keys, or None."""
    value = config
    for key in keys:
        if is_spec(value):
            value = value.get("init_args")
        if isinstance(value, dict):
            value = value.get(key)
        elif isinstance(value, list) and key.isdecimal() and int(key) < len(value):
            value = value[int(key)]
        else:
            return None
    return value


def flag_name(keys: Sequence[str]) -> str:
    """Return the flag for a place in a config, as a user would type it."""
    return "--" + ".".join(key for key in keys if key not in ("init_args", "perturbations"))


def find_config(name: str, beside: str = ".") -> str:
    """Return the file at that path or URL, relative to the folder ``beside``, or the shipped one of that name."""
    own = files.expand(name)
    if not files.is_url(own) and not os.path.isabs(own):
        own = files.join(beside, own)
    shipped = str(SHIPPED / f"{name.removesuffix('.yaml')}.yaml")
    for path in (own, shipped):
        if files.is_file(path):
            return path
    close = difflib.get_close_matches(name, shipped_names(), cutoff=0.5)
    cure = f"Did you mean {listing(close)}?" if close else "`lpl --help` lists the shipped ones."
    raise LPLError(f"The config {name} is neither a file nor a shipped config. {cure}")


def apply_config(base: Config, name: str, beside: str = ".", children: tuple[str, ...] = ()) -> Config:
    """Lay a config over ``base``, after those that it names under ``extends:``. ``children`` are waiting for it."""
    path = find_config(name, beside)
    if not files.is_url(path):
        path = os.path.realpath(path)
    if path in children:
        raise LPLError(f"{path} extends itself.")
    config = read_yaml(path)
    for parent in as_list(config.pop("extends", None) or []):
        base = apply_config(base, str(parent), files.parent(path), (*children, path))
    return merge(base, config)


def read_yaml(path: files.Location) -> Config:
    text = read_text_at(path)
    try:
        content = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path} line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", None) or error
        raise LPLError(f"{place} is not valid YAML: {problem}.") from error
    if content is None:
        return {}
    if not isinstance(content, dict):
        raise LPLError(f"{path} must hold keys such as model:, data: and trainer:.")
    if _is_too_large(content):
        raise LPLError(f"{path} has more than {_MOST_VALUES:,} values, the limit.")
    return content


def _is_too_large(content: Any) -> bool:
    """Aliases can make a small file endless."""
    pending = [content]
    for _ in range(_MOST_VALUES):
        if not pending:
            return False
        value = pending.pop()
        if isinstance(value, dict):
            pending.extend(value.values())
        elif isinstance(value, list):
            pending.extend(value)
    return bool(pending)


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
