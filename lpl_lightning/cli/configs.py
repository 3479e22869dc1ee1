"""Finding configs by name, and reading them with those that they extend."""

import difflib
import os
from typing import Any

import yaml

from lpl_lightning import files
from lpl_lightning.cli.merging import Config, merge
from lpl_lightning.cli.shipped import SHIPPED, shipped_names
from lpl_lightning.errors import LPLError, listing
from lpl_lightning.report.results import read_text_at

_MOST_VALUES = 100_000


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
