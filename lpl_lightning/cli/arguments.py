"""From the command line to one merged config and the flags that go over it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from lpl_lightning.cli.configs import Config, apply_config, is_spec
from lpl_lightning.errors import LPLError

_MEMBER = re.compile(r"--model\.(?:init_args\.)?perturbation\.(\d+)\.(\w+)")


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
        """Return the flags for the parser. What it would get wrong is settled in ``config`` instead."""
        words = []
        for flag, value in self.flags:
            if (member := _MEMBER.fullmatch(flag)) and value is not None:
                _member(config, int(member[1]), flag).setdefault("init_args", {})[member[2]] = _scalar(value)
                continue
            _forget_replaced_part(config, flag, value)
            words.append(flag if value is None else f"{flag}={value}")
        return words


def _scalar(text: str) -> Any:
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError:
        return text


def _arguments(spec: Any) -> Config:
    return (spec.get("init_args") or {}) if is_spec(spec) else {}


def _member(config: Config, index: int, flag: str) -> Config:
    members = _arguments(_arguments(config.get("model")).get("perturbation")).get("perturbations")
    if not isinstance(members, list) or index >= len(members):
        raise LPLError(f"{flag}: the config's perturbation is not a Compose with a member {index} (the first is 0).")
    if not isinstance(members[index], dict):
        members[index] = {"class_path": members[index]}
    return members[index]


def _forget_replaced_part(config: Config, flag: str, value: str | None) -> None:
    """The parser would hand the old class's arguments on to the new one wherever their names agree."""
    section, _, name = flag.removeprefix("--").replace(".init_args", "").partition(".")
    arguments = _arguments(config.get(section))
    if value and is_spec(old := arguments.get(name)):
        new = _scalar(value)
        new = new.get("class_path") if isinstance(new, dict) else new
        if isinstance(new, str) and new.rpartition(".")[2] != str(old["class_path"]).rpartition(".")[2]:
            del arguments[name]
