"""Layouts with a label file for each image: which belongs to which, and to what split."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from lpl_lightning.data import limits
from lpl_lightning.data.catalog import SPLITS
from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.drawings import Drawing
from lpl_lightning.readers.examples import Example, Examples
from lpl_lightning.readers.locate import locator_for, sample_of
from lpl_lightning.readers.survey import (
    Survey,
    folded,
    holds_derived_images,
    split_in,
    split_of_folders,
    stem_of,
    without_file_type,
)
from lpl_lightning.readers.text import filled_lines, read_label_text
from lpl_lightning.utilities.messages import LPLError, first_line, listing


class SidecarImages:
    """Finds a label file's image: its namesake in the matching folder, or else the only one of that name."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._by_place: dict[tuple[str, ...], list[str]] = {}
        self._by_name: dict[str, list[str]] = {}
        for image in survey.images:
            place = self._place(image)
            self._by_place.setdefault(place, []).append(image)
            self._by_name.setdefault(place[-1], []).append(image)

    def images_of(self, label_file: str) -> list[str]:
        """Return the images that fit equally well. There should be one."""
        place = self._place(label_file)
        images = self._by_place.get(place) or self._by_name.get(place[-1], [])[:20]
        split = split_of_folders(self.survey.folders_of(label_file))
        if split is not None:
            images = [image for image in images if self.split_of(image) in (split, None)]
        if len(images) > 1:
            photos = [image for image in images if not any(map(holds_derived_images, self.survey.folders_of(image)))]
            images = photos or images
        return images

    def split_of(self, path: str) -> str | None:
        return split_of_folders(self.survey.folders_of(path))

    def _place(self, path: str) -> tuple[str, ...]:
        """``train/images/1.jpg`` and ``train/labels/1.txt`` have one place, and so has ``train/1.jpg.txt``."""
        name = stem_of(os.path.basename(path))
        if is_image_name(name) and not is_image_name(path):
            name = stem_of(name)
        folders = filter(None, map(without_file_type, self.survey.folders_of(path)))
        return (*folders, folded(name))


def sidecar_images(survey: Survey) -> SidecarImages:
    return survey.remember(SidecarImages, survey)


def splits_from_lists(survey: Survey) -> dict[str, str]:
    """Return each image's split according to lists named ``train.txt``, ``val.txt`` and ``test.txt``."""
    lists = [path for path in survey.label_files(".txt") if path.stem.isalpha()]
    return first_splits(survey, [(split, path) for split in SPLITS for path in lists if split_in(path.stem) == split])


def first_splits(survey: Survey, sources: Iterable[tuple[str, Path]]) -> dict[str, str]:
    """Each source is a folder, or a list of paths or ids. An image that is in two stays in the first."""
    splits: dict[str, str] = {}
    for split, source in sources:
        images: Iterable[str] = survey.walk(source)
        if not source.is_dir():
            lines = [line for _, line in filled_lines(read_label_text(source, []))]
            images = locator_for(survey, source, lines, split).files_named(lines)
        for image in images:
            splits.setdefault(os.path.normpath(image), split)
    return splits


class Sidecar(NamedTuple):
    """What one image's label file says.

    Attributes:
        names: The image's classes.
        drawing: Reads its boxes.
        named_images: Those that the file's content names. They count if its own name fits no one image.
        split: Counts if neither a list nor the image's folder gives one.
    """

    names: Iterable[str]
    drawing: Callable[[], Drawing]
    named_images: Sequence[str] = ()
    split: str | None = None


def add_sidecars(
    found: Examples, paths: Sequence[Path], read: Callable[[Path], Sidecar | None], listed: Mapping[str, str] = {}
) -> None:
    """Add the image of each label file. ``read`` gives None for a file of another kind, and ``listed`` the splits."""
    survey = found.survey
    if not paths:
        raise LPLError(f"{survey.root} has no {found.layout} label files. Give the folder with the images and labels.")
    limits.check(survey.root, rows=len(paths))
    found.accounts[-1].unit = "Label files"
    split_of = partial(split_of_image, survey, listed or splits_from_lists(survey))
    taken = set()
    for path in found.each(paths):
        try:
            sidecar = read(path)
        except LPLError as error:
            found.reject(first_line(error).removesuffix("."))
            continue
        if sidecar is None:
            found.leave_out("of another kind", path)
            continue
        images = sidecar_images(survey).images_of(str(path))
        if len(images) != 1 and len(sidecar.named_images) == 1:  # renamed files keep their old content
            images = list(sidecar.named_images)
        if len(images) != 1:
            found.reject(f"{path} (fits {listing(images, 3, ' and ') or 'no image'})")
        elif images[0] in taken:
            found.reject(f"{path} (a second label file of {images[0]})")
        else:
            taken.add(images[0])
            split = split_of(images[0]) or sidecar.split or "train"
            names = tuple(dict.fromkeys(sidecar.names))
            found.rows.append(Example(images[0], names, split, survey.root, drawing=sidecar.drawing))
    found.declare_all_classes()


def split_of_image(survey: Survey, listed: Mapping[str, str], image: str) -> str | None:
    return listed.get(os.path.normpath(image)) or sidecar_images(survey).split_of(image)


def files_like(survey: Survey, suffix: str, begins_like: Callable[[Path], object]) -> list[Path]:
    """Return all files with this suffix, if any in a sample of them is of the format."""
    paths = [] if survey.is_file else [Path(path) for path in survey.other_files if path.lower().endswith(suffix)]
    return paths if any(map(begins_like, sample_of(paths))) else []
