"""From the command line to one merged config and the flags that go over it."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from lpl_lightning.cli.configs import Config, apply_config, is_spec, merge, overlay, read_yaml
from lpl_lightning.errors import LPLError


@dataclass
class Arguments:
    """The ``--config`` names in order, and each other flag with its value (None if it has none)."""

    configs: list[str] = field(default_factory=list)
    flags: list[tuple[str, str | None]] = field(default_factory=list)

    @classmethod
    def parse(cls, args: Sequence[str]) -> "Arguments":
        arguments, rest = cls(), list(args)
        while rest:
            flag, equals, value = rest.pop(0).partition("=")
            if not flag.startswith("-"):
                raise LPLError(f"Expected a flag such as --config or --data.root before {flag!r}.")
            given = value if equals else rest.pop(0) if rest and not re.match(r"--\w|-[ch]$", rest[0]) else None
            if flag not in ("--config", "-c"):
                arguments.flags.append((flag, given))
            elif given is None:
                raise LPLError("--config needs a file, or the name of a shipped config such as quickstart.")
            else:
                arguments.configs.append(given)
        return arguments

    @property
    def name(self) -> str:
        return "-".join(Path(config).stem for config in self.configs)

    def take(self, key: str) -> str | None:
        """Remove the flag ``--key`` and return its last value."""
        found = [(flag, value) for flag, value in self.flags if flag.replace(".init_args", "") == f"--{key}"]
        self.flags = [pair for pair in self.flags if pair not in found]
        if found and not found[-1][1]:
            raise LPLError(f"--{key} needs a value.")
        return found[-1][1] if found else None

    def merged(self, base: Config | None = None) -> Config:
        config = base or {}
        for name in self.configs:
            config = apply_config(config, name)
        return config

    def flags_over(self, config: Config) -> list[str]:
        """Write the flags for the model and the data into ``config``, and return the others for the parser.

        The parser would turn a nested ``null`` into the text "None", could not reach into a ``Compose``, and would hand
        a replaced class's arguments on to the new one wherever their names agree.
        """
        words = []
        for flag, value in self.flags:
            path = [key for key in flag.removeprefix("--").split(".") if key != "init_args"]
            special = flag.endswith(("+", ".help")) or "dict_kwargs" in path
            if path[0] not in ("model", "data") or value is None or special:
                words.append(flag if value is None else f"{flag}={value}")
            elif len(path) == 1:
                config.update(overlay(config, {path[0]: _value(path[-1], value)}))
            else:
                config[path[0]] = _with(config.get(path[0]), path[1:], _value(path[-1], value), flag)
        return words


def _value(key: str, text: str) -> Any:
    """Text stays text, for the parser to read by the option's type, unless it is null or describes a part."""
    if text.startswith("#") or text == "~":  # the parser would take these for null
        if not key.endswith(("root", "_dir")):
            raise LPLError(f"{key} cannot be {text!r}, which YAML reads as nothing. Use null, or other text.")
        return os.path.join(".", os.path.expanduser(text))
    if text.endswith((".yaml", ".yml")) and Path(text).is_file():
        return read_yaml(Path(text))
    try:
        return yaml.safe_load(text) if text == "null" or text.startswith("{") or "class_path" in text else text
    except yaml.YAMLError:
        return text


def _with(part: Any, path: list[str], value: Any, flag: str) -> Any:
    """Return ``part`` with the argument at ``path`` replaced. A number picks a member of a ``Compose``."""
    if not path:
        same_class = is_spec(part) and str(part["class_path"]).rpartition(".")[2] == str(value).rpartition(".")[2]
        return part if same_class else merge(part, value) if isinstance(value, dict) else value
    part = {"class_path": part} if isinstance(part, str) else part
    if path == ["class_path"]:
        return _with(part, [], value, flag)
    if not is_spec(part):
        raise LPLError(f"{flag} belongs to a class that has not been chosen. Set {flag.rpartition('.')[0]} first.")
    arguments = dict(part.get("init_args") or {})
    if path[0].isdecimal():
        members, index = arguments.get("perturbations"), int(path[0])
        if not isinstance(members, list) or index >= len(members):
            raise LPLError(f"{flag}: the perturbation is not a Compose with a member {index} (the first is 0).")
        arguments["perturbations"] = [
            *members[:index],
            _with(members[index], path[1:], value, flag),
            *members[index + 1 :],
        ]
    else:
        arguments[path[0]] = _with(arguments.get(path[0]), path[1:], value, flag)
    return part | {"init_args": arguments}
