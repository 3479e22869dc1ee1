"""What a file's name and text, or a reading's result, show about the labels of a folder."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from lpl_lightning.data.catalog import Catalog
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.formats.folders import class_folder_names
from lpl_lightning.readers.survey import Survey, folded, split_of_folders, stem_of, words_in
from lpl_lightning.readers.text import filled_lines, peek_text

_OTHER_PURPOSES = {
    *("readme", "license", "licenses", "licence", "attribution", "attributions", "credits", "copyright"),
    *("md", "sha", "sums", "checksum", "checksums", "submission"),
}
_OTHER_SUFFIXES = (
    *(".md", ".html", ".log", ".bak"),
    ".py",
    ".ipynb",
    ".sh",
    ".md5",
    ".sha256",
    ".zip",
    ".tar",
    ".gz",
    ".tgz",
)
_IMAGES_SOUGHT = 200
_MOST_FILES_PEEKED = 100
UNREADABLE_TABLES = (".xls", ".ods", ".numbers", ".parquet", ".feather", ".mat")

Labelling = dict[str, tuple[str, frozenset[str]]]
"""Each image's split and classes."""


def could_hold_labels(path: Path) -> bool:
    """Licences, checksums, Kaggle's sample submissions and our own predictions name images too."""
    if not _OTHER_PURPOSES.isdisjoint(words_in(path.stem)) or path.suffix.lower() in _OTHER_SUFFIXES:
        return False
    if not path.is_file():
        return False
    return path.suffix.lower() != ".csv" or ",class_1,probability_1" not in peek_text(path).partition("\n")[0]


def names_images(survey: Survey, path: Path, at_least: int = 1) -> bool:
    """Tell whether a text file names that many of the images, and says something about them."""
    if not could_hold_labels(path):
        return False
    try:
        text = peek_text(path)
    except OSError:
        return False
    names = survey.remember(_image_names, survey)
    if _is_database(path):  # nothing stands between its cells
        content = " ".join(_words_in_bytes(path))
        found_inside = sum(folded(os.path.basename(image)) in content for image in survey.images[:_IMAGES_SOUGHT])
        return found_inside >= min(at_least, 2)
    if "\0" in text:
        return path.suffix.lower() in UNREADABLE_TABLES and len(names.intersection(_words_in_bytes(path))) >= at_least
    named = set()
    bare_lines = 0
    for _, line in filled_lines(text):
        words = re.split(r"""[\s,;|"'<>:=\[\]{}]+""", line)
        found = names.intersection(folded(re.split(r"[/\\]", word)[-1]) for word in words)
        found |= names.intersection(map(_last_two_parts, words))
        named |= found
        is_bare_path = len(words) == 1 or (is_image_name(line) and not re.search(r"[,;|\t]|^\d+ ", line))
        bare_lines += bool(found) and is_bare_path
    return len(named) >= at_least and bare_lines < len(named)


def _words_in_bytes(path: Path) -> list[str]:
    """Binary tables often store their cells as they are, in one or two bytes to a character."""
    with path.open("rb") as file:
        data = file.read(2**22)
    text = data.replace(b"\0", b"").decode("latin-1").lower()
    return re.findall(r"[a-z0-9_.-]+", text)


def _image_names(survey: Survey) -> set[str]:
    """The images' names, with and without extension, and their inner folders. Bare numbers prove nothing."""
    names = {folded(Path(image).name) for image in survey.images}
    folders = {folded(folder) for image in survey.images for folder in survey.folders_of(image)}
    stems = {stem for stem in map(stem_of, names) if not stem.isdigit() and not stem.isalpha()}
    return names | (stems - folders) | _inner_folders(survey)


def _inner_folders(survey: Survey) -> set[str]:
    """Labels may be given to folders of images below the seeming classes, such as ``patient1/study1``."""
    classes = set(class_folder_names(survey))
    below = (folders for folders in _distinct_folders(survey, survey.images) if not classes.isdisjoint(folders[:-1]))
    return {folded("/".join(folders[-2:])) for folders in below if folders[-1] not in classes}


def _last_two_parts(path: str) -> str:
    parts = path.replace("\\", "/").rstrip("/").split("/")
    return folded("/".join(parts[-2:]))


def _distinct_folders(survey: Survey, images: Iterable[str]) -> list[list[str]]:
    parents = {image.rpartition(os.sep)[0] for image in images}
    return [survey.folders_of(parent + os.sep) for parent in parents]


def splits_by_folder(survey: Survey, images: Iterable[str]) -> set[str | None]:
    """Return the splits that the images' folders mention, and None if some mention none."""
    return set(map(split_of_folders, _distinct_folders(survey, images)))


def images_labelled(survey: Survey, catalog: Catalog) -> int:
    """Count the surveyed images that the catalog holds."""
    images = set(survey.images)
    paths = (path for split in catalog.splits.values() for path in split.store)
    return len(images.intersection(path.removeprefix("./") for path in paths))


def labelling_of(catalog: Catalog) -> Labelling:
    labelling = {}
    for name, split in catalog.splits.items():
        for image in range(len(split)):
            classes = frozenset(catalog.class_names[index] for index in split.labels.of(image))
            labelling[split.name(image).removeprefix("./")] = (name, classes)
    return labelling


def same_classes(first: Labelling, second: Labelling) -> bool:
    """Tell whether both sort the images that they share alike, whatever they call the classes."""
    pairs = {(classes, second[image][1]) for image, (_, classes) in first.items() if image in second}
    return 0 < len(pairs) == len({one for one, _ in pairs}) == len({other for _, other in pairs})


def unread_label_files(survey: Survey, read: Iterable[Path], at_least: int = 1) -> list[Path]:
    """Return the other files that say something about that many of the images."""
    taken = set(read)
    others = [path for path in survey.label_files() if path not in taken][:_MOST_FILES_PEEKED]
    return [path for path in others if names_images(survey, path, at_least)]


def how_to_make_readable(path: Path) -> str:
    text = peek_text(path)
    if "classification_id" in text and "subject_data" in text:
        return (
            "It is Zooniverse's export, with a row for each volunteer's vote. Aggregate the votes first, as "
            "panoptes_aggregation does, into a CSV with a column of images and a column of labels."
        )
    if _is_database(path):
        return (
            "It is a database. Export its labels as CSV: in Timelapse, File > Export or import data to/from a csv file."
        )
    return "Save it as CSV, with a column of images and a column of labels."


def _is_database(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"
