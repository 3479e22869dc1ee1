"""Telling segmentation masks from the images that they belong to."""

import os
import re
from collections.abc import Sequence

from lpl_lightning.data.readers.folder_names import words_in
from lpl_lightning.data.readers.survey import Survey, folded, stem_of

_WHOLE_NAMES = (["masks"], ["ground", "truth"], ["groundtruth"], ["gt"])
_LAST_WORDS = ("mask", "masks", "truth", "groundtruth", "segmentation", "segmentations")
_MASK_ENDING = re.compile(r"[ _.-](mask|gt|seg|segmentation)([ _-]?\d+)?$")


def masks_in(survey: Survey, class_names: Sequence[str]) -> set[str]:
    """Return the files that are named as the mask of an image: ``1_mask.png`` beside ``1.png``, or ``masks/1.png``.

    ``class_names`` are the seeming classes. Few names make one of them a folder of masks: ``mask`` may mean a face's.
    """
    paths = "\n".join(survey.images).lower()
    if not any(part in paths for part in ("mask", "gt", "seg", "truth")):  # most data is spared the rest
        return set()
    are_about_masks = sum("mask" in name.casefold() for name in class_names) > 1
    classes = {name for name in class_names if are_about_masks or words_in(name) not in _WHOLE_NAMES}
    holds_masks: dict[str, bool] = {}
    files = []
    for image in survey.images:
        folder, _, name = image.rpartition(os.sep)
        if folder not in holds_masks:
            names = [name for name in survey.folders_of(image) if name not in classes]
            holds_masks[folder] = any(map(_is_named_for_masks, names))
        files.append((image, folder, folded(stem_of(name))))
    places = {(folder, stem) for _, folder, stem in files if not holds_masks[folder]}
    stems = {stem for _, stem in places}
    masks = set()
    for image, folder, stem in files:
        original = _MASK_ENDING.sub("", stem)
        is_beside_its_image = original != stem and (folder, original) in places
        if is_beside_its_image or (holds_masks[folder] and (original in stems or stem in stems)):
            masks.add(image)
    return masks


def _is_named_for_masks(folder: str) -> bool:
    words = words_in(folder)
    return words in _WHOLE_NAMES or any(word in _LAST_WORDS for word in words[-1:])
