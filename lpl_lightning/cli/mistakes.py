"""Finding the setting that jsonargparse has refused.

Its own account lists every type that it tried, at every depth, and changes between its releases. So after a refusal
we go through the settings one by one, beside the signatures of the chosen classes. Nothing here accepts or refuses a
run: it only chooses the words.
"""

import collections.abc
import inspect
import itertools
import pkgutil
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lpl_lightning.cli.flags import Flag
from lpl_lightning.cli.merging import Config, as_spec, flag_name, is_spec, merge, names_class, nested, value_at
from lpl_lightning.cli.suggestions import did_you_mean
from lpl_lightning.errors import first_line, listing

_NOT_GIVEN: Any = object()
_MODULES_OF_PLAIN_TYPES = ("builtins", "collections", "datetime", "numpy", "os", "pandas", "pathlib", "types", "typing")
_SEE_OPTIONS = "--print_config without it shows the options and their values."


@dataclass(frozen=True)
class Option:
    """What a class's signature says of one argument."""

    annotation: Any = Any
    default: Any = None


def find_mistake(options: Mapping[str, Option], config: Config, flags: Sequence[Flag]) -> str | None:
    """Describe the first wrong setting, or else the first missing one.

    Args:
        options: The command's own, such as ``model`` and ``ckpt_path``.
        config: The merged settings.
        flags: Those that were left to jsonargparse.
    """
    config = _with_trainer_as_spec(config)
    for flag in flags:
        known = _known_flags(options, config)
        completions = [name for name in known if name.startswith(flag.name)]
        if flag.name not in known and len(completions) == 1:  # argparse takes any unique beginning of a flag
            flag = Flag(completions[0], flag.value)
        if flag.keys[0] not in options:
            return _no_such_option(flag.name, known)
        config = _with_flag(config, flag)

    settings = list(_settings(options, config, ()))
    for setting in settings:
        if setting.option is None:
            return _no_such_option(setting.deepest_flag, _known_flags(options, config))
        problem = setting.problem()
        if problem:
            return f"{setting.flag}: {problem}"
    for setting in settings:
        if setting.is_missing:
            return f"{setting.flag} is needed, and has no default."
    return None


def find_misspelling(options: Mapping[str, Option], config: Config, flag: Flag) -> str | None:
    """Describe the flag as mistyped, if the first part of it that the config lacks is no option either."""
    known = _known_flags(options, _with_trainer_as_spec(config))
    keys = flag.keys
    depth = next(depth for depth in range(1, len(keys) + 1) if not names_class(value_at(config, keys[:depth])))
    if flag_name(keys[:depth]) in known:
        return None
    return _no_such_option(flag.name, known)


@dataclass
class _Setting:
    """One place in a config. ``option`` is None if the class has no such argument."""

    keys: tuple[str, ...]
    option: Option | None
    value: Any

    @property
    def flag(self) -> str:
        return flag_name(self.keys)

    @property
    def deepest_flag(self) -> str:
        """The flag, continued along the first key of whatever is nested under it."""
        keys = list(self.keys)
        value = self.value
        while isinstance(value, dict) and value and not is_spec(value):
            key, value = next(iter(value.items()))
            keys.append(str(key))
        return flag_name(keys)

    @property
    def is_missing(self) -> bool:
        return self.value is _NOT_GIVEN and self.option is not None and self.option.default is inspect.Parameter.empty

    @cached_property
    def bases(self) -> tuple[type, ...]:
        """The classes whose subclasses can be named here."""
        return tuple(_classes_in(self.option.annotation)) if self.option else ()

    @cached_property
    def choices(self) -> dict[str, type]:
        found = {}
        pending = list(self.bases)
        while pending:
            cls = pending.pop()
            found[cls.__name__] = cls
            pending.extend(type.__subclasses__(cls))
        return found

    def chosen_class(self) -> type | None:
        if not self.bases or not names_class(self.value):
            return None
        name = str(as_spec(self.value)["class_path"])
        if "." not in name:
            return self.choices.get(name)
        try:
            found = pkgutil.resolve_name(name)
        except Exception:  # importing a user's module can raise anything
            return None
        return found if isinstance(found, type) and issubclass(found, self.bases) else None

    def members(self) -> list["_Setting"]:
        """The parts in a list, such as the callbacks or the members of a Compose."""
        if not self.bases or not isinstance(self.value, list):
            return []
        numbered = self.keys[-1] == "perturbations"
        return [
            _Setting((*self.keys, str(index)) if numbered else self.keys, self.option, member)
            for index, member in enumerate(self.value)
        ]

    def problem(self) -> str | None:
        if self.option is None or self.value is _NOT_GIVEN or self.chosen_class() or self.members():
            return None
        if self.value is None and self.option.default is None:
            return None
        if _accepts(self.option.annotation, self.value):
            return None
        if self.bases and names_class(self.value):
            return self._no_such_class(str(as_spec(self.value)["class_path"]))
        if self.bases and isinstance(self.value, dict):
            return f"No class has been chosen for {listing(self.value)}. Name one with class_path."
        expected = " or ".join(_type_names(self.option.annotation))
        return f"Expected {expected}, not {str(self.value)[:80]!r}."

    def _no_such_class(self, name: str) -> str:
        if "." not in name:
            cure = did_you_mean(name, self.choices, "Name a class of your own by its import path.")
            return f"There is no class {name}. {cure}"
        try:
            pkgutil.resolve_name(name)
        except Exception as error:
            cure = did_you_mean(name, self.choices, "Its module must be installed or on PYTHONPATH.")
            return f"There is no class {name} ({first_line(error)}). {cure}"
        return f"{name} is not a {' or '.join(base.__name__ for base in self.bases)}."


def _settings(options: Mapping[str, Option], arguments: Any, keys: tuple[str, ...]) -> Iterator[_Setting]:
    """Yield what is given and what could be, here and in every chosen class below."""
    given = arguments if isinstance(arguments, dict) else {}
    for name in dict.fromkeys([*given, *options]):
        whole = _Setting((*keys, str(name)), options.get(name), given.get(name, _NOT_GIVEN))
        for setting in [whole, *whole.members()]:
            yield setting
            cls = setting.chosen_class()
            if cls is not None:
                yield from _settings(_options_of(cls), as_spec(setting.value).get("init_args"), setting.keys)


def _known_flags(options: Mapping[str, Option], config: Config) -> list[str]:
    flags = [setting.flag for setting in _settings(options, config, ()) if setting.option is not None]
    return list(dict.fromkeys(flags))


def _no_such_option(flag: str, known: list[str]) -> str:
    return f"There is no option {flag}. {did_you_mean(flag, known, _SEE_OPTIONS)}"


def _with_trainer_as_spec(config: Config) -> Config:
    return config | {"trainer": {"class_path": Trainer.__name__, "init_args": config.get("trainer")}}


def _with_flag(config: Config, flag: Flag) -> Config:
    """Do as jsonargparse does: ``+`` appends to a list, and an argument goes to the list's last member."""
    keys = Flag(flag.name.removesuffix("+"), None).keys
    if "dict_kwargs" in keys or keys in (["trainer"], ["print_config"]):
        return config
    value = flag.config_value()
    if keys[-1] == "class_path":
        keys.pop()
    if flag.name.endswith("+"):
        earlier = value_at(config, keys) or []
        value = _as_list(earlier) + _as_list(value)
    owner = value_at(config, keys[:-1])
    if isinstance(owner, list) and owner:
        keys.insert(-1, str(len(owner) - 1))
    return merge(config, nested(keys, value))


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


@cache
def _options_of(cls: type) -> dict[str, Option]:
    """jsonargparse names the arguments, since it can follow ``**kwargs`` to a base class."""
    supplied_by_us: set[Any] = {1} if issubclass(cls, Optimizer | LRScheduler) else set()  # the first argument
    parser = ArgumentParser(add_help=False, exit_on_error=False)
    names = parser.add_class_arguments(cls, skip=supplied_by_us, fail_untyped=False)
    return {name: _option(cls, name) for name in names}


def _option(cls: type, name: str) -> Option:
    for base in cls.__mro__:
        constructor = vars(base).get("__init__")
        if not inspect.isfunction(constructor):
            continue
        parameter = inspect.signature(constructor).parameters.get(name)
        if parameter is None:
            continue
        annotation = Any
        with suppress(NameError, TypeError):  # a name that is imported only for type checkers
            annotation = typing.get_type_hints(constructor).get(name, Any)
        return Option(annotation, parameter.default)
    return Option()


def _accepts(annotation: Any, value: Any) -> bool:
    parser = ArgumentParser(exit_on_error=False)
    try:
        parser.add_argument("--value", type=annotation)
    except ValueError:  # a type that jsonargparse does not check
        return True
    try:
        parser.parse_object({"value": value})
    except ArgumentError:
        return False
    return True


def _classes_in(annotation: Any) -> Iterator[type]:
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin is collections.abc.Callable:
        arguments = arguments[-1:]  # jsonargparse takes the class that a function would return
    if origin is not None:
        for argument in arguments:
            yield from _classes_in(argument)
    elif isinstance(annotation, type) and annotation is not Tensor:
        package = annotation.__module__.partition(".")[0]
        if package not in _MODULES_OF_PLAIN_TYPES:
            yield annotation


def _type_names(annotation: Any) -> list[str]:
    """Name each kind of value that the annotation allows."""
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin is typing.Literal:
        return [str(argument) for argument in arguments]
    if origin in (typing.Union, types.UnionType):
        names = itertools.chain.from_iterable(map(_type_names, arguments))
        return list(dict.fromkeys(names))
    if origin in (list, tuple, collections.abc.Sequence, collections.abc.Iterable) and arguments:
        return [f"[{name}, ...]" for name in _type_names(arguments[0])]
    if annotation is types.NoneType:
        return ["null"]
    return [getattr(annotation, "__name__", str(annotation))]
