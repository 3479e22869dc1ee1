"""The settings that ``lpl compare`` tries for each method."""

import itertools
import json
from collections.abc import Sequence
from typing import Any

import yaml

from lpl_lightning.cli.configs import find_config, read_yaml
from lpl_lightning.errors import LPLError, listing

Setting = dict[str, str]
Ranges = dict[str, list[Any]]


def settings_by_method(methods: Sequence[str], grids: Sequence[str]) -> dict[str, list[Setting]]:
    """Expand ``[METHOD:]FLAG=V1,V2`` entries, and files that map methods to flags to lists, into all combinations."""
    ranges: dict[str, Ranges] = {method: {} for method in methods}
    for grid in grids:
        entries = _read_grid(grid, methods)
        used = False
        for name, flags in entries.items():
            for method in methods:
                if name == method or name in method.split("+"):
                    ranges[method] |= {str(flag).lstrip("-"): values for flag, values in flags.items()}
                    used = True
        if not used:
            raise LPLError(f"The grid {grid} is for {listing(entries)}, but --methods has none of these.")
    return {method: _combinations(flags) for method, flags in ranges.items()}


def _read_grid(grid: str, methods: Sequence[str]) -> dict[str, Ranges]:
    entries = _inline_grid(grid, methods) if "=" in grid else read_yaml(find_config(grid))
    for name, flags in entries.items():
        if not isinstance(flags, dict) or not all(isinstance(values, list) and values for values in flags.values()):
            raise LPLError(f"The grid {grid} must give each flag of {name} a list of values.")
    return entries


def _inline_grid(grid: str, methods: Sequence[str]) -> dict[str, Any]:
    target, _, text = grid.partition("=")
    method, _, flag = target.rpartition(":")
    try:
        values = yaml.safe_load(f"[{text}]")
    except yaml.YAMLError as error:
        raise LPLError(f"Cannot read the grid {grid}. Write it like la:model.perturbation.strength=0.5,1,2.") from error
    names = [method] if method else methods
    return {name: {flag: values} for name in names}


def _combinations(ranges: Ranges) -> list[Setting]:
    settings = []
    for values in itertools.product(*ranges.values()):
        settings.append({flag: _as_text(value) for flag, value in zip(ranges, values, strict=True)})
    return settings


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)
