"""``lpl inspect``."""

import json
import warnings
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser

from lpl_lightning.class_aware import Task, task_name
from lpl_lightning.cli.suggestions import did_you_mean
from lpl_lightning.data.catalog import Split
from lpl_lightning.data.checking import check_files
from lpl_lightning.data.overlap import overlap_messages
from lpl_lightning.data.readers import Reader, read_data
from lpl_lightning.errors import LPLError
from lpl_lightning.functional import frequency_groups
from lpl_lightning.report.tables import aligned

_MOST_CLASSES_SHOWN = 40
_FLAGS = ("--json", "--reader", "--task", "--unchecked", "--help")


def run(args: Sequence[str]) -> None:
    parser = ArgumentParser(prog="lpl inspect", description="Show what is read from PATH.", exit_on_error=False)
    parser.add_argument("path", metavar="PATH", help="A folder or label table.")
    parser.add_argument("--json", action="store_true", help="Print JSON, with every class.")
    parser.add_argument("--reader", type=Reader | None, help="As --data.reader of lpl fit, which works here too.")
    parser.add_argument("--task", type=Task | None, help="Settles what the labels leave open.")
    parser.add_argument("--unchecked", action="store_true", help="Do not open the image files.")
    arguments = [arg.replace("--data.reader", "--reader") for arg in args]
    _check_flags(arguments)
    options = parser.instantiate_classes(parser.parse_args(arguments))
    found = describe_data(Path(options.path), options.reader, options.task, check=not options.unchecked)
    print(json.dumps(found, indent=2) if options.json else _as_text(found))


def _check_flags(arguments: list[str]) -> None:
    for argument in arguments:
        flag = argument.partition("=")[0]
        is_known = any(known.startswith(flag.partition(".")[0]) for known in _FLAGS)
        if flag.startswith("--") and not is_known:
            raise LPLError(f"There is no option {flag}. {did_you_mean(flag, _FLAGS, 'See lpl inspect --help.')}")


def describe_data(path: Path, reader: Reader | None, task: Task | None, *, check: bool) -> dict[str, Any]:
    """Counts are of the images listed, unreadable ones included."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        catalog = read_data(path, reader, task)
    cautions = [str(warning.message) for warning in caught if warning.category is UserWarning]
    cautions += overlap_messages(catalog.splits, compare_files=check)
    bad_files = list(catalog.problems)
    if check:
        for split in catalog.splits.values():
            bad_files += check_files(split).problems
    names = catalog.class_names
    counts = next(iter(catalog.splits.values())).labels.counts
    masks = frequency_groups(torch.from_numpy(counts), multilabel=catalog.task == "multi_label")
    return {
        "task": catalog.task,
        "layout": catalog.layout,
        "splits": {name: _describe_split(split, names) for name, split in catalog.splits.items()},
        "imbalance_ratio": int(counts.max()) / int(counts[counts > 0].min()) if counts.any() else 1.0,
        "groups": {group: list(compress(names, mask.tolist())) for group, mask in masks.items()},
        "bad_files": bad_files,
        "notes": catalog.notes,
        "warnings": cautions,
    }


def _describe_split(split: Split, names: list[str]) -> dict[str, Any]:
    found = {"images": len(split), "counts": dict(zip(names, split.labels.counts.tolist(), strict=True))}
    if split.groups is not None:
        found["image_groups"] = len(np.unique(split.groups))
    if split.labels.unknown is not None:
        found["unknown"] = dict(zip(names, split.labels.unknown.counts.tolist(), strict=True))
    return found


def _as_text(found: dict[str, Any]) -> str:
    splits = found["splits"]
    num_classes = len(next(iter(splits.values()))["counts"])
    images = [f"{split['images']} {name}" for name, split in splits.items()]
    image_groups = [f"{split['image_groups']} {name}" for name, split in splits.items() if "image_groups" in split]
    unknown = [f"{sum(split['unknown'].values())} {name}" for name, split in splits.items() if "unknown" in split]
    frequencies = [f"{len(members)} {group}" for group, members in found["groups"].items()]
    lines = [f"Layout: {found['layout']}, {task_name(found['task'])}, {num_classes} classes"]
    lines.append(f"Images: {', '.join(images)}")
    if image_groups:
        lines.append(f"Groups of images: {', '.join(image_groups)}")
    if unknown:
        lines.append(f"Unknown cells: {', '.join(unknown)}")
    lines.append(f"Imbalance ratio: {found['imbalance_ratio']:.1f}")
    lines.append(f"Classes per group: {', '.join(frequencies)}")
    lines += found["notes"]
    lines += [f"Warning: {message}" for message in found["warnings"]]
    lines += ["", _class_table(splits), ""]
    lines.append(f"Bad files: {len(found['bad_files']) or 'none found'}")
    lines += [f"  {line}" for line in found["bad_files"]]
    return "\n".join(lines)


def _class_table(splits: dict[str, Any]) -> str:
    columns = {}
    for name, split in splits.items():
        columns[name] = split["counts"]
        if "unknown" in split:
            columns[f"{name} unknown"] = split["unknown"]
    first = next(iter(columns.values()))
    rows = []
    for name in sorted(first, key=lambda name: -first[name]):
        rows.append([name, *(str(counts[name]) for counts in columns.values())])
    if len(rows) > _MOST_CLASSES_SHOWN:
        half = _MOST_CLASSES_SHOWN // 2
        gap = [f"({len(rows) - 2 * half} more; --json has all)"] + [""] * len(columns)
        rows[half:-half] = [gap]
    return aligned([["class", *columns], *rows])
