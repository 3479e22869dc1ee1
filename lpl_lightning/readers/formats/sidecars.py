"""Layouts with a label file for each image: which belongs to which, and to what split."""

import os
from collections.abc import Iterable
from pathlib import Path

from lpl_lightning.data.images import is_image_name
from lpl_lightning.readers.folder_names import holds_derived_images, split_in, split_of_folders, without_file_type
from lpl_lightning.readers.locate import AmbiguousNameError, locator_for
from lpl_lightning.readers.survey import Survey, folded, stem_of
from lpl_lightning.readers.text import filled_lines, read_label_text


class Pairing:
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


def pairing_of(survey: Survey) -> Pairing:
    return survey.remember(Pairing, survey)


def listed_images(survey: Survey, path: Path, split: str) -> list[str]:
    """Return the images in a list of paths or ids. Lines that name no file are passed over."""
    lines = [line for _, line in filled_lines(read_label_text(path, []))]
    locator = locator_for(survey, path, lines, split)
    images = []
    for line in lines:
        try:
            image, exists = locator.find(line)
        except AmbiguousNameError:
            continue
        if exists:
            images.append(os.path.normpath(image))
    return images


def splits_from_lists(survey: Survey, lists: Iterable[Path]) -> dict[str, str]:
    """Return each image's split according to lists named ``train.txt``, ``val.txt`` and ``test.txt``."""
    splits: dict[str, str] = {}
    named = [path for path in lists if path.stem.isalpha() and split_in(path.stem)]
    for split in ("train", "val", "test"):
        for path in named:
            if split_in(path.stem) != split:
                continue
            for image in listed_images(survey, path, split):
                splits.setdefault(image, split)
    return splits
