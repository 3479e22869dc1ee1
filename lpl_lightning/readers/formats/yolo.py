"""YOLO labels."""

import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from lpl_lightning.data.catalog import SPLITS, plain_name, split_named
from lpl_lightning.readers.drawings import Drawing, Shape, around_points, from_centre_and_size
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.finishing import LabelFileReader
from lpl_lightning.readers.formats.sidecars import (
    Sidecar,
    add_sidecars,
    first_splits,
    sidecar_images,
    split_of_image,
    splits_from_lists,
)
from lpl_lightning.readers.locate import sample_of
from lpl_lightning.readers.survey import Survey
from lpl_lightning.readers.text import filled_lines, peek_text, read_label_text, read_text
from lpl_lightning.utilities.messages import LPLError, explaining

# A class number, then a box, a polygon or a box with key points.
_OBJECT = re.compile(r"([0-9]{1,9})(?:\.0*)?(?:\s+[-+]?[0-9.][0-9.,eE+-]*){4,}")
_NAME_LISTS = ("classes.txt", "_darknet.labels", "labels.txt")


class YOLO(LabelFileReader):
    """A text file for each image, with a line for each object that begins with the number of its class.

    The names come from ``data.yaml``, ``classes.txt`` or ``obj.names``. Splits come from ``data.yaml``, from lists such
    as ``train.txt``, or from the folders' names. An image without a file, among images that have one, shows no object.
    """

    layout = "YOLO"

    def label_files(self, survey: Survey) -> list[Path]:
        if survey.is_file:
            return [survey.root] if _configs(survey) else []
        paths = _object_files(survey)
        return [*_configs(survey)[:1], *map(Path, paths)] if paths else []

    def list_examples(self, found: Examples) -> None:
        survey = found.survey
        config_path, config = _read_config(survey, found.notes)
        if survey.is_file:
            survey = found.survey = Survey(survey.folder, survey.task, crops=survey.crops, labelled=survey.labelled)
        paths = _object_files(survey)
        names = _names_in_config(config_path, config) if config else _names_in_list(survey, found.notes)
        listed = _splits_in_config(survey, config_path, config) or splits_from_lists(survey)
        found.task = "multi_label"
        add_sidecars(found, list(map(Path, paths)), partial(_read, names, "kpt_shape" in config), listed)
        _add_backgrounds(found, paths, listed)
        if names is None:
            found.notes.append("Found no data.yaml or classes.txt, so the classes are known by their numbers.")
        else:
            found.class_names = list(dict.fromkeys(names.values()))


def _object_files(survey: Survey) -> list[str]:
    """Return the text files that are named after images, and any others in folders that hold nothing else."""
    texts = [path for path in survey.other_files if path.lower().endswith(".txt")]
    texts = [path for path in texts if os.path.basename(path).lower() not in _NAME_LISTS]
    if not texts:
        return []
    pairing = sidecar_images(survey)
    paired = list(filter(pairing.images_of, texts))
    filled = [path for path in paired if os.path.isfile(path) and os.path.getsize(path)]
    sample = sample_of(filled)
    if 2 * sum(map(_begins_with_object, sample)) < max(1, len(sample)):
        return []
    orphans = set(texts).difference(paired)
    return [path for path in texts if path not in orphans or _begins_with_object(path)]


def _begins_with_object(path: str) -> bool:
    first = peek_text(Path(path)).strip().partition("\n")[0]
    return _OBJECT.fullmatch(first.strip()) is not None


def _read(names: dict[int, str] | None, has_key_points: bool, path: Path) -> Sidecar:
    classes = [name for name, _ in _objects_in(path, names)]
    return Sidecar(classes, partial(_drawing_in, path, names, has_key_points))


def _objects_in(path: Path, names: dict[int, str] | None) -> Iterator[tuple[str, list[str]]]:
    """Yield the class and the coordinates of each object."""
    for row, line in filled_lines(read_text(path)):
        match = _OBJECT.fullmatch(line)
        if match is None:
            raise LPLError(f"{path} row {row}: {line[:40]!r} (not a class number and coordinates)")
        number = int(match.group(1))
        if names is not None and number not in names:
            raise LPLError(f"{path} row {row}: class {number} (the names are those of 0 to {max(names)})")
        yield str(number) if names is None else names[number], line.split()[1:]


def _drawing_in(path: Path, names: dict[int, str] | None, has_key_points: bool) -> Drawing:
    """A box may be followed by a confidence or by key points. Other lines are polygons."""
    shapes = []
    for name, values in _objects_in(path, names):
        is_box = len(values) <= 5 or has_key_points
        shapes.append(Shape([name], from_centre_and_size(values[:4]) if is_box else around_points(values)))
    return Drawing(shapes, is_relative=True)


def _add_backgrounds(found: Examples, paths: list[str], listed: dict[str, str]) -> None:
    """An image without a label file, among images that have one, shows no object. All are sorted by name."""
    survey = found.survey
    with_a_file = {image for path in paths for image in sidecar_images(survey).images_of(path)}
    folders = set(map(os.path.dirname, with_a_file))
    others = [image for image in survey.images if image not in with_a_file and os.path.dirname(image) in folders]
    for image in found.each(others):
        found.rows.append(Example(image, (), split_of_image(survey, listed, image) or "train", survey.root))
    if others:
        found.notes.append(f"Took the {len(others)} image(s) without a label file to have an empty one.")
    places = {image: place for place, image in enumerate(survey.images)}
    found.rows.sort(key=lambda row: places[row.image])


def _configs(survey: Survey) -> list[Path]:
    paths = [path for path in survey.label_files(".yaml", ".yml") if re.search(r"(?m)^names\s*:", peek_text(path))]
    return sorted(paths, key=lambda path: (len(path.parts), path.stem != "data"))


def _read_config(survey: Survey, notes: list[str]) -> tuple[Path, dict[str, Any]]:
    """Every value is read as text, so that a class may be called ``no`` or ``007``."""
    paths = _configs(survey)
    if not paths:
        return survey.root, {}
    with explaining((yaml.YAMLError, RecursionError), f"{paths[0]} is not valid YAML"):
        config = yaml.load(read_label_text(paths[0], notes), yaml.BaseLoader)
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
    """Each split is a folder, a text file of paths, or a list of those."""
    given = {split_named(key): value for key, value in reversed(config.items())}
    sources = []
    for split in SPLITS:
        entries = given.get(split) or []
        paths = [entry for entry in (entries if isinstance(entries, list) else [entries]) if isinstance(entry, str)]
        sources += [(split, source) for path in paths if (source := _source(survey, config_path.parent, path))]
    return first_splits(survey, sources)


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
