"""``lpl inspect``."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser

from lpl_lightning.class_aware import Task, task_name
from lpl_lightning.data.checking import check_files
from lpl_lightning.data.readers import Reader, read_data
from lpl_lightning.functional import frequency_groups
from lpl_lightning.report.tables import aligned

_MOST_CLASSES_SHOWN = 40


def run(args: Sequence[str]) -> None:
    parser = ArgumentParser(prog="lpl inspect", description="Show what is read from PATH.", exit_on_error=False)
    parser.add_argument("path", metavar="PATH", help="A folder or label table.")
    parser.add_argument("--json", action="store_true", help="Print JSON, with every class.")
    parser.add_argument("--reader", type=Reader | None, help="As --data.reader of lpl fit, which works here too.")
    parser.add_argument("--task", type=Task | None, help="Settles what the labels leave open.")
    parser.add_argument("--unchecked", action="store_true", help="Do not open the image files.")
    options = parser.instantiate_classes(parser.parse_args([arg.replace("--data.reader", "--reader") for arg in args]))
    found = survey(Path(options.path), options.reader, options.task, check=not options.unchecked)
    print(json.dumps(found, indent=2) if options.json else _as_text(found))


def survey(path: Path, reader: Reader | None, task: Task | None, *, check: bool) -> dict[str, Any]:
    """Describe the data. Counts are of the images listed, unreadable ones included."""
    catalog = read_data(path, reader, task)
    names, counts = catalog.class_names, torch.from_numpy(next(iter(catalog.splits.values())).labels.counts)
    groups = frequency_groups(counts, multilabel=catalog.task == "multi_label")
    unreadable = [line for split in catalog.splits.values() if check for line in check_files(split).problems]
    return {
        "task": catalog.task,
        "layout": catalog.layout,
        "splits": {
            name: {"images": len(split), "counts": dict(zip(names, split.labels.counts.tolist(), strict=True))}
            for name, split in catalog.splits.items()
        },
        "imbalance_ratio": int(counts.max()) / int(counts[counts > 0].min()) if counts.any() else 1.0,
        "groups": {group: [names[at] for at in mask.nonzero().flatten().tolist()] for group, mask in groups.items()},
        "bad_files": catalog.problems + unreadable,
        "notes": catalog.notes,
    }


def _as_text(found: dict[str, Any]) -> str:
    splits = found["splits"]
    first = next(iter(splits.values()))["counts"]
    names = sorted(first, key=lambda name: -first[name])
    rows = [[name, *(str(split["counts"][name]) for split in splits.values())] for name in names]
    if len(rows) > _MOST_CLASSES_SHOWN:
        half = _MOST_CLASSES_SHOWN // 2
        rows[half:-half] = [[f"({len(rows) - 2 * half} more; --json has all)", *[""] * len(splits)]]
    lines = [
        f"Layout: {found['layout']}, {task_name(found['task'])}, {len(names)} classes",
        "Images: " + ", ".join(f"{split['images']} {name}" for name, split in splits.items()),
        f"Imbalance ratio: {found['imbalance_ratio']:.1f}",
        "Classes per group: " + ", ".join(f"{len(members)} {group}" for group, members in found["groups"].items()),
        *found["notes"],
        "",
        aligned([["class", *splits], *rows]),
        "",
        f"Bad files: {len(found['bad_files']) or 'none found'}",
        *(f"  {line}" for line in found["bad_files"]),
    ]
    return "\n".join(lines)
