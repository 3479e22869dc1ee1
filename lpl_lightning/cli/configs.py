"""Finding configs by name, and laying one over another."""

import copy
import difflib
from pathlib import Path
from typing import Any, TypeGuard

import yaml

from lpl_lightning.data.readers.text import read_text
from lpl_lightning.errors import LPLError, listing

Config = dict[str, Any]
_PACKAGE = Path(__file__).parent.parent
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"  # wheel or checkout
_MOST_VALUES = 100_000


def shipped_names() -> list[str]:
    return sorted(path.relative_to(_SHIPPED).with_suffix("").as_posix() for path in _SHIPPED.rglob("*.yaml"))


def find_config(name: str, beside: Path | None = None) -> Path:
    """Return the file at that path, relative to ``beside`` or the working folder, or the shipped one of that name."""
    own = (beside or Path()) / Path(name).expanduser()
    for path in (own, _SHIPPED / f"{name.removesuffix('.yaml')}.yaml"):
        if path.is_file():
            return path
    close = difflib.get_close_matches(name, shipped_names(), cutoff=0.5)
    cure = f"Did you mean {listing(close)}?" if close else "`lpl --help` lists the shipped ones."
    raise LPLError(f"The config {name} is neither a file nor a shipped config. {cure}")


def read_yaml(path: Path) -> Config:
    try:
        content = yaml.safe_load(read_text(path))
    except LPLError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        line = f" line {mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
        raise LPLError(f"{path}{line} is not valid YAML: {getattr(error, 'problem', None) or error}.") from error
    if not isinstance(content, dict | None):
        raise LPLError(f"{path} must hold keys such as model:, data: and trainer:.")
    pending, seen = [content], 0
    while pending:  # aliases can make a small file endless
        if (seen := seen + 1) > _MOST_VALUES:
            raise LPLError(f"{path} has more than {_MOST_VALUES:,} values, the limit.")
        value = pending.pop()
        pending += value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return content or {}


def apply_config(base: Config, name: str, beside: Path | None = None, _open: tuple[Path, ...] = ()) -> Config:
    """Lay a config over ``base``, after those that it names under ``extends:``."""
    path = find_config(name, beside).resolve()
    if path in _open:
        raise LPLError(f"{path} extends itself.")
    config = read_yaml(path)
    parents = config.pop("extends", None) or []
    for parent in parents if isinstance(parents, list) else [parents]:
        base = apply_config(base, str(parent), path.parent, (*_open, path))
    return overlay(base, config)


def overlay(base: Config, config: Config) -> Config:
    """Merge key by key. A part that names its class starts afresh; the model and the data keep their arguments."""
    merged = dict(base)
    for key, value in config.items():
        old = base.get(key)
        if key in ("model", "data") and is_spec(old) and (is_spec(value) or isinstance(value, str)):
            value = {"class_path": value} if isinstance(value, str) else value
            merged[key] = merge(old, {"init_args": value.get("init_args") or {}}) | _without(value, "init_args")
        else:
            merged[key] = merge(old, value)
    return merged


def is_spec(value: Any) -> TypeGuard[Config]:
    return isinstance(value, dict) and "class_path" in value


def _without(mapping: Config, key: str) -> Config:
    return {name: value for name, value in mapping.items() if name != key}


def merge(old: Any, new: Any) -> Any:
    """Lay one value over another. Keys beside no ``class_path`` are arguments of the class that is already there."""
    old = {"class_path": old} if isinstance(old, str) and isinstance(new, dict) else old
    if not (isinstance(old, dict) and isinstance(new, dict)) or is_spec(new):
        return copy.deepcopy(new)
    if is_spec(old) and not new.keys() & {"init_args", "dict_kwargs"}:
        new = {"init_args": new}
    return old | {key: merge(old.get(key), value) for key, value in new.items()}
