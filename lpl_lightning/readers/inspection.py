"""What ``lpl inspect`` shows and draws. Nothing here imports Lightning, torchvision or pandas, which take seconds."""

import json
import os
import warnings
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain, compress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw

from lpl_lightning.data.catalog import Catalog, Split
from lpl_lightning.data.checking import check_files, overlap_messages
from lpl_lightning.data.images import UnreadableImageError
from lpl_lightning.data.images.crops import BOX_COLUMNS
from lpl_lightning.data.images.fitting import spread
from lpl_lightning.data.intensity_choice import IntensityChoice, blank_messages
from lpl_lightning.functional import frequency_groups
from lpl_lightning.functional.targets import Task, task_name
from lpl_lightning.readers import Reader, read_data
from lpl_lightning.readers.class_tables import read_renames
from lpl_lightning.readers.tables.grid import as_label_cell, as_path_cell
from lpl_lightning.readers.tables.label_table import UNKNOWN_LABELS
from lpl_lightning.utilities.files import as_text_cell, atomic_write, csv_text, write_text
from lpl_lightning.utilities.messages import LPLError, aligned

_MOST_CLASSES_SHOWN = 40
_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}
_SIDE = 160
_GAP = 4
_CAPTION = 26
_COLUMNS = 8
_MOST_ROWS = 24


def describe_data(
    path: Path,
    reader: Reader | None,
    task: Task | None,
    *,
    check: bool,
    crops: bool = False,
    pixels: IntensityChoice | None = None,
    contact_sheet: Path | None = None,
    table: Path | None = None,
    rename: str | None = None,
) -> dict[str, Any]:
    """Counts are of the images listed, unreadable ones included. Without ``check``, no image file is decoded."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        catalog = read_data(path, reader, task, crops=crops, renames=read_renames(rename) if rename else None)
    if table:
        write_examples(catalog, table)
    cautions = [str(warning.message) for warning in caught if warning.category is UserWarning]
    cautions += overlap_messages(catalog.splits, compare_files=check)
    bad_files = list(catalog.problems)
    fitted = None
    if check or contact_sheet:
        fitted = (pixels or IntensityChoice()).fit(next(iter(catalog.splits.values())))
        catalog.splits = {name: replace(split, intensity=fitted.intensity) for name, split in catalog.splits.items()}
    if check:
        for name, split in catalog.splits.items():
            bad_files += check_files(split).problems
            cautions += blank_messages(split, name)
    if contact_sheet:
        write_contact_sheet(next(iter(catalog.splits.values())), catalog.class_names, contact_sheet)
    names = catalog.class_names
    counts = next(iter(catalog.splits.values())).labels.counts
    masks = frequency_groups(torch.from_numpy(counts), multilabel=catalog.task == "multi_label")
    return {
        "task": catalog.task,
        "layout": catalog.layout,
        "crops": crops,
        "splits": {name: _describe_split(split, names) for name, split in catalog.splits.items()},
        "imbalance_ratio": int(counts.max()) / int(counts[counts > 0].min()) if counts.any() else 1.0,
        "groups": {group: list(compress(names, mask.tolist())) for group, mask in masks.items()},
        "pixels": fitted and asdict(fitted) | {"summary": str(fitted)},
        "taxonomy": catalog.taxonomy,
        "bad_files": bad_files,
        "notes": catalog.notes,
        "accounts": [
            {"unit": each.unit, "total": each.total, "used": each.used, "left_out": each.left_out, "summary": str(each)}
            for each in catalog.accounts
        ],
        "warnings": cautions,
    }


def _describe_split(split: Split, names: list[str]) -> dict[str, Any]:
    found = {"images": len(split), "counts": dict(zip(names, split.labels.counts.tolist(), strict=True))}
    if split.groups is not None:
        found["image_groups"] = len(np.unique(split.groups))
    if split.labels.unknown is not None:
        found["unknown"] = dict(zip(names, split.labels.unknown.counts.tolist(), strict=True))
    return found


def as_text(found: dict[str, Any]) -> str:
    """Lay out what :func:`describe_data` found."""
    splits = found["splits"]
    num_classes = len(next(iter(splits.values()))["counts"])
    images = [f"{split['images']} {name}" for name, split in splits.items()]
    image_groups = [f"{split['image_groups']} {name}" for name, split in splits.items() if "image_groups" in split]
    unknown = [f"{sum(split['unknown'].values())} {name}" for name, split in splits.items() if "unknown" in split]
    *_, rare = found["groups"].values()
    lines = [
        f"Layout: {found['layout']}, {task_name(found['task'])}, {num_classes} classes",
        f"{'Boxes' if found['crops'] else 'Images'}: {', '.join(images)}",
    ]
    if image_groups:
        lines.append(f"Groups of images: {', '.join(image_groups)}")
    if unknown:
        lines.append(f"Unknown cells: {', '.join(unknown)}")
    if found["taxonomy"]:
        lines.append(f"Ranks above the classes: {', '.join(found['taxonomy'])}")
    lines += [
        f"Imbalance ratio: {found['imbalance_ratio']:.1f} (the largest class over the smallest)",
        f"Rare classes (under 20 images): {len(rare)} of {num_classes}",
    ]
    if found["pixels"]:
        lines.append(found["pixels"]["summary"])
    lines += found["notes"] + [account["summary"] for account in found["accounts"]]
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
    by_size = sorted(first, key=lambda name: -first[name])
    rows = [[name, *(str(counts[name]) for counts in columns.values())] for name in by_size]
    if len(rows) > _MOST_CLASSES_SHOWN:
        half = _MOST_CLASSES_SHOWN // 2
        gap = [f"({len(rows) - 2 * half} more; --json has all)"] + [""] * len(columns)
        rows[half:-half] = [gap]
    return aligned([["class", *columns], *rows])


def write_contact_sheet(split: Split, class_names: list[str], output: Path) -> None:
    """The rows go from the most frequent class to the rarest. Of many classes, evenly spaced ones are shown."""
    from lpl_lightning.data.datasets import raw_image

    if output.suffix.lower() not in _FORMATS:
        raise LPLError(f"The contact sheet must end in .png or .jpg, unlike {output}.")
    counts = split.labels.counts
    by_size = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    shown = by_size[spread(len(by_size), _MOST_ROWS)]
    row_height = _CAPTION + _SIDE + _GAP
    sheet = Image.new("RGB", (_GAP + _COLUMNS * (_SIDE + _GAP), max(1, len(shown)) * row_height), "#dfe6ee")
    for row, label in enumerate(shown):
        top = row * row_height
        caption = f"{' '.join(class_names[label].split())[:100]} ({counts[label]} images)"
        ImageDraw.Draw(sheet).text((_GAP, top + _GAP), caption, fill="black", font_size=16)
        members = split.labels.members[label]
        for column, image in enumerate(members[spread(len(members), _COLUMNS)]):
            with suppress(UnreadableImageError):  # it is listed among the bad files
                square = raw_image(split, image, _SIDE).resize((_SIDE, _SIDE), Image.Resampling.BICUBIC)
                sheet.paste(square, (_GAP + column * (_SIDE + _GAP), top + _CAPTION))
    with atomic_write(output) as file:
        sheet.save(file, _FORMATS[output.suffix.lower()])


def write_examples(catalog: Catalog, output: Path) -> None:
    """Write a table that is read as the same examples. Its paths start from its own folder."""
    splits = catalog.splits.values()
    if not all(split.has_files for split in splits):
        raise LPLError(f"--table lists image files, but {catalog.layout} data is arrays. Leave it out.")
    if output.suffix.lower() != ".csv" or output.exists():
        raise LPLError(f"--table must name a new file that ends in .csv, unlike {output}.")
    rows = []
    for name, split in catalog.splits.items():
        for image in range(len(split)):
            path = Path(os.path.relpath(os.path.abspath(split.name(image)), os.path.realpath(output.parent)))
            row: dict[str, object] = {"image": as_path_cell(path.as_posix())}
            row["label"] = as_label_cell([catalog.class_names[label] for label in split.labels.of(image)])
            if list(catalog.splits) != ["train"]:
                row["split"] = name
            if split.groups is not None and catalog.group_names.keys() - {-1}:
                row["group"] = as_text_cell(catalog.group_names.get(split.groups[image]) or "")
            if split.labels.unknown is not None:
                row[UNKNOWN_LABELS] = json.dumps(
                    [catalog.class_names[label] for label in split.labels.unknown.of(image)]
                )
            rows.append(row | dict(zip(BOX_COLUMNS, split.box(image) or (), strict=False)))
    header = list(dict.fromkeys(chain.from_iterable(rows)))
    write_text(output, csv_text([header, *(map(row.get, header) for row in rows)]))
