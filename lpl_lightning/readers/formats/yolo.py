"""YOLO labels."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS, Catalog, SplitBuilder, build_catalog, natural_order, split_named
from lpl_lightning.data.class_names import plain_name
from lpl_lightning.data.drawings import Drawing, Shape, around_points, from_centre_and_size
from lpl_lightning.functional.targets import Task
from lpl_lightning.readers.formats.sidecars import listed_images, pairing_of, splits_from_lists
from lpl_lightning.readers.survey import LabelFileReader, Survey
from lpl_lightning.readers.text import filled_lines, peek_text, read_label_text, read_text
from lpl_lightning.utilities.errors import LPLError, first_line, listing

# A class number, then a box, a polygon or a box with key points.
_OBJECT = re.compile(r"([0-9]{1,9})(?:\.0*)?(?:\s+[-+]?[0-9.][0-9.,eE+-]*){4,}")
_NAME_LISTS = ("classes.txt", "_darknet.labels", "labels.txt")
_FILES_PEEKED = 50


class YOLO(LabelFileReader):
    """A text file for each image, with a line for each object that begins with the number of its class.

    The names come from ``data.yaml``, ``classes.txt`` or ``obj.names``. Splits come from ``data.yaml``, from lists such
    as ``train.txt``, or from the folders' names. An image without a file, among images that have one, shows no object.
    """

    def label_files(self, survey: Survey) -> list[Path]:
        if survey.is_file:
            return [survey.root] if _configs(survey) else []
        paths = _object_files(survey)
        return [*_configs(survey)[:1], *map(Path, paths)] if paths else []

    def read_surveyed(self, survey: Survey, task: Task | None) -> Catalog:
        notes: list[str] = []
        problems: list[str] = []
        config_path, config = _read_config(survey, notes)
        survey = Survey(survey.folder) if survey.is_file else survey
        paths = _object_files(survey)
        if not paths:
            raise LPLError(f"{survey.root} has no YOLO label files. Give the folder that holds the images and labels.")
        limits.check_rows(len(paths), survey.root)
        names = _names_in_config(config_path, config) if config else _names_in_list(survey, notes)
        labels = _read_labels(survey, paths, names, problems)
        listed = _splits_in_config(survey, config_path, config) or splits_from_lists(survey, survey.label_files(".txt"))
        pairing = pairing_of(survey)
        labelled_folders = set(map(os.path.dirname, labels))
        builders = {split: SplitBuilder(survey.root) for split in SPLITS}
        background = 0
        for image in survey.images:
            path, classes = labels.get(image, (None, []))
            if classes is None or os.path.dirname(image) not in labelled_folders:
                continue
            background += image not in labels
            split = listed.get(os.path.normpath(image)) or pairing.split_of(image) or "train"
            drawing = None if path is None else partial(_drawing_in, path, names, "kpt_shape" in config)
            builders[split].add(image, classes, drawing=drawing)
        if background:
            notes.append(f"Took the {background} image(s) without a label file to show none of the classes.")
        if names is None:
            notes.append("Found no data.yaml or classes.txt, so the classes are known by their numbers.")
            class_names = sorted({name for builder in builders.values() for name in builder.names}, key=natural_order)
        else:
            class_names = list(dict.fromkeys(names.values()))
        return build_catalog(
            "YOLO", "multi_label", builders, origin=survey.root, class_names=class_names, problems=problems, notes=notes
        )


def _object_files(survey: Survey) -> list[str]:
    """Return the text files that are named after images, and any others in folders that hold nothing else."""
    texts = [path for path in survey.other_files if path.lower().endswith(".txt")]
    texts = [path for path in texts if os.path.basename(path).lower() not in _NAME_LISTS]
    if not texts:
        return []
    pairing = pairing_of(survey)
    paired = list(filter(pairing.images_of, texts))
    filled = [path for path in paired if os.path.isfile(path) and os.path.getsize(path)]
    sample = filled[:: max(1, len(filled) // _FILES_PEEKED)]
    if 2 * sum(map(_begins_with_object, sample)) < max(1, len(sample)):
        return []
    orphans = set(texts).difference(paired)
    return [path for path in texts if path not in orphans or _begins_with_object(path)]


def _begins_with_object(path: str) -> bool:
    first = peek_text(Path(path)).strip().partition("\n")[0]
    return _OBJECT.fullmatch(first.strip()) is not None


def _read_labels(
    survey: Survey, paths: list[str], names: dict[int, str] | None, problems: list[str]
) -> dict[str, tuple[str, list[str] | None]]:
    """Return each image's label file and its classes, which are None if the file is one of the ``problems``."""
    labels: dict[str, tuple[str, list[str] | None]] = {}
    for path in paths:
        images = pairing_of(survey).images_of(path)
        try:
            if len(images) != 1:
                raise LPLError(f"{path} (fits {listing(images, 3, ' and ') or 'no image'})")
            if images[0] in labels:
                raise LPLError(f"{path} (a second label file of {images[0]})")
            labels[images[0]] = (path, list(dict.fromkeys(name for name, _ in _objects_in(path, names))))
        except LPLError as error:
            problems.append(first_line(error))
            labels.update(dict.fromkeys(images, (path, None)))
    return labels


def _objects_in(path: str, names: dict[int, str] | None) -> list[tuple[str, str]]:
    """Return the class and the line of each object."""
    objects = []
    for row, line in filled_lines(read_text(Path(path))):
        match = _OBJECT.fullmatch(line)
        if match is None:
            raise LPLError(f"{path} row {row}: {line[:40]!r} (not a class number and coordinates)")
        number = int(match.group(1))
        if names is not None and number not in names:
            raise LPLError(f"{path} row {row}: class {number} (the names are those of 0 to {max(names)})")
        objects.append((str(number) if names is None else names[number], line))
    return objects


def _drawing_in(path: str, names: dict[int, str] | None, has_key_points: bool) -> Drawing:
    """A box may be followed by a confidence or by key points. Other lines are polygons."""
    shapes = []
    for name, line in _objects_in(path, names):
        values = line.split()[1:]
        is_box = len(values) <= 5 or has_key_points
        shapes.append(Shape([name], from_centre_and_size(values[:4]) if is_box else around_points(values)))
    return Drawing(shapes, is_relative=True)


def _configs(survey: Survey) -> list[Path]:
    paths = [path for path in survey.label_files(".yaml", ".yml") if re.search(r"(?m)^names\s*:", peek_text(path))]
    return sorted(paths, key=lambda path: (len(path.parts), path.stem != "data"))


def _read_config(survey: Survey, notes: list[str]) -> tuple[Path, dict[str, Any]]:
    """Every value is read as text, so that a class may be called ``no`` or ``007``."""
    paths = _configs(survey)
    if not paths:
        return survey.root, {}
    try:
        config = yaml.load(read_label_text(paths[0], notes), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise LPLError(f"{paths[0]} is not valid YAML: {first_line(error)}.") from error
    return paths[0], config if isinstance(config, dict) else {"names": None}


def _names_in_config(path: Path, config: dict[str, Any]) -> dict[int, str]:
    names = config.get("names")
    if isinstance(names, list):
        names = {str(number): name for number, name in enumerate(names)}
    is_sound = isinstance(names, dict) and all(re.fullmatch(r"[0-9]{1,9}", key) for key in names)
    if not names or not is_sound or not all(isinstance(name, str) and name for name in names.values()):
        raise LPLError(f"{path} must list the classes under names, as in: names: [cat, owl].")
    numbered = {int(key): plain_name(name) for key, name in names.items()}
    return dict(sorted(numbered.items()))


def _names_in_list(survey: Survey, notes: list[str]) -> dict[int, str] | None:
    """A name's number is that of its line. Where each split has its own list, they must be the same."""
    paths = [Path(path) for path in survey.other_files if path.lower().endswith((*_NAME_LISTS, ".names"))]
    paths = [path for path in paths if path.name.lower() in _NAME_LISTS or path.suffix == ".names"]
    found: dict[int, str] | None = None
    for path in paths:
        text = read_label_text(path, notes).strip()
        names = {row - 1: plain_name(line) for row, line in filled_lines(text)}
        if found is not None and names != found:
            raise LPLError(f"{paths[0]} and {path} list different classes. Keep one list.")
        found = names
    return found or None


def _splits_in_config(survey: Survey, config_path: Path, config: dict[str, Any]) -> dict[str, str]:
    """Each split is a folder, a text file of paths, or a list of those. An image that is in two stays in the first."""
    sources = {split_named(key): value for key, value in config.items()}
    splits: dict[str, str] = {}
    for split in SPLITS:
        entries = sources.get(split) or []
        for entry in entries if isinstance(entries, list) else [entries]:
            source = _source(survey, config_path.parent, entry) if isinstance(entry, str) else None
            if source is None:
                continue
            images = survey.walk(source) if source.is_dir() else listed_images(survey, source, split)
            for image in images:
                splits.setdefault(os.path.normpath(image), split)
    return splits


def _source(survey: Survey, folder: Path, entry: str) -> Path | None:
    """The paths are often those of another machine, so take the longest end that exists here."""
    parts = [part for part in entry.replace("\\", "/").split("/") if part not in ("", ".", "..")]
    for start in range(len(parts)):
        for base in (folder, survey.folder):
            source = base.joinpath(*parts[start:])
            is_all_images = start > 0 and source.name == "images" and start == len(parts) - 1
            if os.path.exists(source) and not is_all_images:
                return source
    return None
