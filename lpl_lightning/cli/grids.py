"""The settings that ``lpl compare`` tries for each method."""

import itertools
import json
from collections.abc import Sequence
from typing import Any

import yaml

from lpl_lightning.cli.configs import find_config, read_yaml
from lpl_lightning.errors import LPLError, listing

Setting = dict[str, str]


def settings_by_method(methods: Sequence[str], grids: Sequence[str]) -> dict[str, list[Setting]]:
    """Expand ``[METHOD:]FLAG=V1,V2`` entries, and files that map methods to flags to lists, into all combinations."""
    ranges: dict[str, dict[str, list[Any]]] = {method: {} for method in methods}
    for grid in grids:
        entries = _inline(grid, methods) if "=" in grid else read_yaml(find_config(grid))
        used = False
        for name, flags in entries.items():
            if not isinstance(flags, dict) or not all(isinstance(each, list) and each for each in flags.values()):
                raise LPLError(f"The grid {grid} must give each flag of {name} a list of values.")
            for method in (method for method in methods if name == method or name in method.split("+")):
                ranges[method] |= {str(flag).lstrip("-"): values for flag, values in flags.items()}
                used = True
        if not used:
            raise LPLError(f"The grid {grid} is for {listing(entries)}, but --methods has none of these.")
    return {
        method: [dict(zip(flags, map(_as_flag, each), strict=True)) for each in itertools.product(*flags.values())]
        for method, flags in ranges.items()
    }


def _inline(grid: str, methods: Sequence[str]) -> dict[str, Any]:
    target, _, values = grid.partition("=")
    method, _, flag = target.rpartition(":")
    try:
        return {name: {flag: yaml.safe_load(f"[{values}]")} for name in ([method] if method else methods)}
    except yaml.YAMLError as error:
        raise LPLError(f"Cannot read the grid {grid}. Write it like la:model.perturbation.strength=0.5,1,2.") from error


def _as_flag(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)
