"""Finding the setting that jsonargparse has refused.

Its own account lists every type that it tried, at every depth, and changes between its releases. So after a refusal
we go through the settings one by one, beside the signatures of the chosen classes. Nothing here accepts or refuses a
run: it only chooses the words.
"""

import inspect
import itertools
import pkgutil
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lpl_lightning.runs.configs import (
    Config,
    Flag,
    as_list,
    as_spec,
    flag_name,
    is_spec,
    merge,
    names_class,
    nested,
    value_at,
)
from lpl_lightning.utilities import compat
from lpl_lightning.utilities.messages import did_you_mean, first_line, listing, no_such_option

_NOT_GIVEN: Any = object()
_MODULES_OF_PLAIN_TYPES = ("builtins", "collections", "datetime", "numpy", "os", "pandas", "pathlib", "types", "typing")
SEE_OPTIONS = "--print_config without it shows the options and their values."


Options = Mapping[str, Any]
"""The ``annotation`` and the ``default`` of each argument of a class or a command."""


class _Setting(NamedTuple):
    """One place in a config. ``option`` is None if the class has no such argument."""

    keys: tuple[str, ...]
    option: Any
    value: Any


def find_mistake(options: Options, config: Config, flags: Sequence[Flag]) -> str | None:
    """Describe the first wrong setting, or else the first missing one.

    Args:
        options: The command's own, such as ``model`` and ``ckpt_path``.
        config: The merged settings.
        flags: Those that were left to jsonargparse.
    """
    config = config | {"trainer": {"class_path": Trainer.__name__, "init_args": config.get("trainer")}}
    for flag in flags:
        known = known_flags(options, config)
        completions = [name for name in known if name.startswith(flag.name)]
        if flag.name not in known and len(completions) == 1:  # argparse takes any unique beginning of a flag
            flag = Flag(completions[0], flag.value)
        config = _with_flag(config, flag)
    missing = []
    for keys, option, value in _settings(options, config, ()):
        if option is None:
            return no_such_option(_deepest_flag(keys, value), known_flags(options, config), SEE_OPTIONS)
        if value is _NOT_GIVEN and option.default is inspect.Parameter.empty:
            missing.append(f"{flag_name(keys)} is needed, and has no default.")
        elif value is not _NOT_GIVEN and (problem := _problem(option, value)):
            return f"{flag_name(keys)}: {problem}"
    return next(iter(missing), None)


def known_flags(options: Options, config: Config) -> list[str]:
    """Return the flags that the command and the classes chosen in the config have."""
    return [flag_name(keys) for keys, option, _ in _settings(options, config, ()) if option is not None]


def _settings(options: Options, arguments: Any, keys: tuple[str, ...]) -> Iterator[_Setting]:
    """Yield what is given and what could be, here and in every chosen class below."""
    given = arguments if isinstance(arguments, dict) else {}
    for name in dict.fromkeys([*given, *options]):
        option = options.get(name)
        value = given.get(name, _NOT_GIVEN)
        is_list_of_parts = isinstance(value, list) and value and _bases(option)
        for index, member in enumerate(value if is_list_of_parts else [value]):
            own_keys = (
                (*keys, str(name), str(index)) if name == "perturbations" and is_list_of_parts else (*keys, str(name))
            )
            yield _Setting(own_keys, option, member)
            if cls := _chosen_class(option, member):
                yield from _settings(_options_of(cls), as_spec(member).get("init_args"), own_keys)


def _problem(option: Any, value: Any) -> str | None:
    if (value is None and option.default is None) or _chosen_class(option, value) or _accepts(option.annotation, value):
        return None
    bases = _bases(option)
    if bases and isinstance(value, dict) and not is_spec(value):
        return f"No class has been chosen for {listing(value)}. Name one with class_path."
    if not (bases and names_class(value)):
        return f"Expected {' or '.join(_type_names(option.annotation))}, not {str(value)[:80]!r}."
    name = str(as_spec(value)["class_path"])
    if "." not in name:
        cure = did_you_mean(name, _subclasses(bases), "Name a class of your own by its import path.")
        return f"There is no class {name}. {cure}"
    if isinstance(error := _imported(name), Exception):
        cure = did_you_mean(name, _subclasses(bases), "Its module must be installed or on PYTHONPATH.")
        return f"There is no class {name} ({first_line(error)}). {cure}"
    return f"{name} is not a {' or '.join(base.__name__ for base in bases)}."


def _deepest_flag(keys: tuple[str, ...], value: Any) -> str:
    """Return the flag, continued along the first key of whatever is nested under it."""
    if not isinstance(value, dict) or not value or is_spec(value):
        return flag_name(keys)
    key = next(iter(value))
    return _deepest_flag((*keys, str(key)), value[key])


def _bases(option: Any) -> tuple[type, ...]:
    """Return the classes whose subclasses can be named for this option."""
    return () if option is None else tuple(_classes_in(option.annotation))


def _subclasses(bases: Sequence[type]) -> dict[str, type]:
    found = {base.__name__: base for base in bases}
    for base in bases:
        found |= _subclasses(type.__subclasses__(base))
    return found


def _chosen_class(option: Any, value: Any) -> type | None:
    bases = _bases(option)
    if not bases or not names_class(value):
        return None
    name = str(as_spec(value)["class_path"])
    found = _imported(name) if "." in name else _subclasses(bases).get(name)
    return found if isinstance(found, type) and issubclass(found, bases) else None


def _imported(name: str) -> object:
    """Return what has this path, or the error: importing a user's module can raise anything."""
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:
        return error


@cache
def _options_of(cls: type) -> Options:
    is_given_its_first = issubclass(cls, Optimizer | LRScheduler)
    return dict(list(compat.parameters_of(cls).items())[is_given_its_first:])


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
        value = as_list(earlier) + as_list(value)
    owner = value_at(config, keys[:-1])
    if isinstance(owner, list) and owner:
        keys.insert(-1, str(len(owner) - 1))
    return merge(config, nested(keys, value))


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
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Callable:
        arguments = arguments[-1:]  # jsonargparse takes the class that a function would return
    if origin is not None:
        for argument in arguments:
            yield from _classes_in(argument)
    elif isinstance(annotation, type) and annotation not in (Tensor, inspect.Parameter.empty):
        package = annotation.__module__.partition(".")[0]
        if package not in _MODULES_OF_PLAIN_TYPES:
            yield annotation


def _type_names(annotation: Any) -> list[str]:
    """Name each kind of value that the annotation allows."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Literal:
        return [str(argument) for argument in arguments]
    if origin in (Union, types.UnionType):
        names = itertools.chain.from_iterable(map(_type_names, arguments))
        return list(dict.fromkeys(names))
    if origin in (list, tuple, Sequence, Iterable) and arguments:
        return [f"[{name}, ...]" for name in _type_names(arguments[0])]
    if annotation is types.NoneType:
        return ["null"]
    return [getattr(annotation, "__name__", str(annotation))]
