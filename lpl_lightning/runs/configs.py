"""Finding configs by name, and laying checkpoints, configs and flags over each other, all through :func:`merge`.

jsonargparse cannot do this for us. It checks each config alone, so an overlay would have to be complete; it hands a
replaced class's arguments on to the new one wherever their names agree; and it cannot reach into a list.
"""

import copy
import difflib
import os
from collections.abc import Sequence
from typing import Any, TypeGuard

import yaml

from lpl_lightning.runs.results import read_text_at
from lpl_lightning.runs.shipped import SHIPPED, shipped_names
from lpl_lightning.utilities import files
from lpl_lightning.utilities.errors import LPLError, listing

Config = dict[str, Any]
IF_UNSET = "if_unset"
_SPEC_KEYS = {"class_path", "init_args", "dict_kwargs"}
_KEEP_THEIR_ARGUMENTS = (("model",), ("data",))
_MOST_VALUES = 100_000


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
    parents = config.pop("extends", None) or []
    if not isinstance(parents, list):
        parents = [parents]
    for parent in parents:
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
