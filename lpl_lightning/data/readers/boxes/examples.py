"""From placed boxes to a catalog with an example for each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lpl_lightning.class_aware import Task
from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, Catalog, FilePaths, Split, SplitBuilder, build_catalog
from lpl_lightning.data.groups import group_ids
from lpl_lightning.data.images.crops import Box, Crops
from lpl_lightning.data.labels import Indices, Labels
from lpl_lightning.data.readers.boxes.listing import BoxListing
from lpl_lightning.data.readers.boxes.placing import PlacedBox, place_boxes
from lpl_lightning.errors import LPLError, listing


def labelled_catalog(found: BoxListing, task: Task | None, origin: object) -> Catalog:
    """Make each box an example. Those of one image share a group."""
    placed = _placed(found, origin)
    if task is None:
        task = "multi_label" if any(len(each.shape.names) > 1 for each in placed) else "single_label"
    placed = _without_repeats(placed, task, found.notes)
    by_split = {name: [each for each in placed if each.image.split == name] for name in SPLITS}
    builders = {}
    for name, boxes in by_split.items():
        builders[name] = SplitBuilder(boxes[0].image.origin if boxes else origin)
        for image, shape, _ in boxes:
            builders[name].add(image.path, shape.names, shape.row)
    used = {name for each in placed for name in each.shape.names}
    catalog = build_catalog(
        f"{found.layout} boxes",
        task,
        builders,
        origin=origin,
        class_names=[name for name in found.class_names or () if name in used],
        problems=found.problems,
        notes=found.notes,
    )
    boxes_before = 0
    for name, split in catalog.splits.items():
        boxes = by_split[name]
        crops = Crops(split.store, [each.box for each in boxes])
        catalog.splits[name] = replace(split, crops=crops, groups=_groups(boxes, boxes_before))
        boxes_before += len(boxes)
    catalog.notes.append(f"{_count(placed, found, origin)} Each is an example, and those of one image stay together.")
    return catalog


def unlabelled_catalog(found: BoxListing, origin: object) -> Catalog:
    """Make the boxes the split ``predict``, in the order of their rows, with their cells as its columns."""
    from pandas import DataFrame

    placed = sorted(_placed(found, origin), key=lambda each: (each.image.origin, each.shape.row))
    paths = FilePaths(each.image.path for each in placed)
    labels = Labels(np.zeros(0, dtype=np.int64), np.zeros(len(paths) + 1, dtype=np.int64), 0)
    split = Split.whole(paths, labels, str(origin), [each.shape.row for each in placed])
    columns = DataFrame([each.shape.cells for each in placed], columns=found.cell_names) if found.cell_names else None
    split = replace(split, crops=Crops(paths, [each.box for each in placed]), columns=columns)
    notes = [*found.notes, _count(placed, found, origin)]
    return Catalog(f"{found.layout} boxes", "multi_label", [], {"predict": split}, found.problems, notes)


def _placed(found: BoxListing, origin: object) -> list[PlacedBox]:
    limits.check_rows(sum(len(image.drawing.shapes) for image in found.images), origin)
    placed = place_boxes(found)
    if placed:
        return placed
    if found.problems:
        raise LPLError(
            f"No box of {origin} can be used: {listing(found.problems, 3, '; ')}.\n"
            "If the images are missing, move the label file to the folder that its paths start from."
        )
    raise LPLError(
        f"No box of {origin} can be used. {' '.join(found.notes[-2:])}\n"
        "Check the coordinates or, for whole images: --data.crops false."
    )


def _count(placed: Sequence[PlacedBox], found: BoxListing, origin: object) -> str:
    images = len({each.image.path for each in placed})
    return f"Read {origin} as: {found.layout}, with {len(placed):,} boxes in {images:,} images."


def _without_repeats(placed: list[PlacedBox], task: Task, notes: list[str]) -> list[PlacedBox]:
    """Count a box once that is listed twice. In multi-label data it gets the labels of both."""
    kept: dict[tuple[str, str, Box, tuple[str, ...]], PlacedBox] = {}
    repeated = []
    for each in placed:
        names = () if task == "multi_label" else tuple(each.shape.names)
        key = (each.image.split, each.image.path, each.box, names)
        first = kept.setdefault(key, each)
        if first is each:
            continue
        joined = tuple(dict.fromkeys([*first.shape.names, *each.shape.names]))
        if len(joined) == len(first.shape.names):
            repeated.append(each.image.path)
        kept[key] = first._replace(shape=first.shape._replace(names=joined))
    if repeated:
        notes.append(f"Counted once the {len(repeated)} box(es) that repeat another, the first in {repeated[0]}.")
    return list(kept.values())


def _groups(boxes: Sequence[PlacedBox], boxes_before: int) -> Indices:
    """Give one id to all boxes that an image, an image's group or a box's own group ties together.

    It is the largest among theirs. So a named group keeps an id that other splits know, and the rest get negative ones.
    """
    leaders: dict[int, int] = {}

    def leader_of(group: int) -> int:
        while (above := leaders.setdefault(group, group)) != group:
            leaders[group] = leaders[above]
            group = leaders[group]
        return group

    named = group_ids([each.shape.group for each in boxes])
    id_of_image: dict[str, int] = {}
    for place, (image, _, _) in enumerate(boxes):
        own = id_of_image.setdefault(image.path, -1 - boxes_before - place)
        for group in (image.group, None if named is None else int(named[place])):
            if group is not None and group >= 0:
                first, second = leader_of(own), leader_of(group)
                leaders[min(first, second)] = max(first, second)
    return np.array([leader_of(id_of_image[each.image.path]) for each in boxes], dtype=np.int64)
