"""From a catalog's splits to those that a run uses."""

from collections.abc import Callable, Mapping

import numpy as np

from lpl_lightning.data.catalog import Catalog, Indices, Labels, Split, respelled
from lpl_lightning.data.checking import identical_files
from lpl_lightning.data.subsets import hold_out, hold_out_groups
from lpl_lightning.functional.folds import join_copies
from lpl_lightning.utilities.messages import LPLError, inform, warn

_IGNORE_GROUPS = "--data.reader LabelTable --data.reader.group_column none"


def divide(
    given: Mapping[str, Split],
    select_training_images: Callable[[Labels], Indices],
    *,
    val_fraction: float = 0.0,
    test_fraction: float = 0.0,
    seed: int = 0,
    tested_elsewhere: bool = False,
    spare_classes_under: int = 0,
) -> tuple[dict[str, Split], bool]:
    """Select the training images, and hold out of them the splits that were not given.

    Returns:
        The splits, and whether the validation split stands in for the test split. With ``tested_elsewhere`` there is
        no test split among them.
    """
    splits = dict(given)
    fractions = {"test": test_fraction, "val": val_fraction}
    if tested_elsewhere:
        splits.pop("test", None)
        del fractions["test"]
    if "train" in splits:
        selected = select_training_images(splits["train"].labels)
        splits["train"] = splits["train"].take(selected)
        for name, fraction in fractions.items():
            if not fraction or name in splits:
                continue
            gives_the_scores = name == "test" or not ("test" in splits or tested_elsewhere)
            splits |= _hold_out(splits["train"], name, fraction, seed, 0 if gives_the_scores else spare_classes_under)
    tests_on_val = "val" in splits and "test" not in splits and not tested_elsewhere
    if tests_on_val:
        splits["test"] = splits["val"]
        inform("There is no test split, so the validation split stands in for it.")
    return splits, tests_on_val


def _hold_out(train: Split, name: str, fraction: float, seed: int, spare_classes_under: int) -> dict[str, Split]:
    """Return the new split and what is left of ``train``, or nothing if no image can be spared."""
    inseparable = join_copies(train.groups, identical_files(train))
    offered = _outside_rare_classes(train.labels, inseparable, spare_classes_under)
    if not len(offered):  # to spare them all would leave no split
        offered = np.arange(len(train))
    held = offered[_choose_held(train.take(offered), inseparable[offered], name, fraction, seed)]
    if not len(held):
        return {}
    if len(offered) < len(train):
        inform(f"Classes under {spare_classes_under} images keep all of theirs, so the {name} split has none.")
    kept = np.setdiff1d(np.arange(len(train)), held)
    return {"train": train.take(kept), name: train.take(held)}


def _outside_rare_classes(labels: Labels, groups: Indices, least: int) -> Indices:
    """Return the images that have no class of under ``least`` images, and share no group with one that has."""
    spared = labels.owners[labels.counts[labels.classes] < least]
    return np.flatnonzero(~np.isin(groups, groups[spared]))


def _choose_held(train: Split, inseparable: Indices, name: str, fraction: float, seed: int) -> Indices:
    """A draw that parts identical files is mended and not drawn anew, so a few copies change only a few images."""
    groups = train.groups
    if groups is not None and len(np.unique(groups)) == len(train):
        groups = None
    if groups is None:
        _, held = hold_out(train.labels, fraction, seed)
    else:
        _, held = hold_out_groups(train.labels, groups, fraction, seed)
    if np.isin(inseparable[held], np.delete(inseparable, held)).any():
        _, held = hold_out_groups(train.labels, inseparable, fraction, seed, start=held)
        if not len(held):
            warn(f"No {name} split was held out: too many images are copies of each other. Add other images.")
            return held
        inform(f"Some files are identical. All copies of an image are in the {name} split, or none is.")
    if groups is not None:
        _report_groups(train.labels, groups, held, name)
    elif len(held):
        inform(f"Held out {len(held)} training images as the {name} split.")
    return held


def _report_groups(labels: Labels, groups: Indices, held: Indices, name: str) -> None:
    if not len(held):
        warn(
            f"No {name} split was held out: every group has all the training images of some class. "
            f"If the groups need not stay whole: {_IGNORE_GROUPS}"
        )
        return
    message = f"Held out {len(held)} training images, in {len(np.unique(groups[held]))} whole group(s), "
    message += f"as the {name} split."
    absent = np.count_nonzero(labels.counts) - np.count_nonzero(labels.take(held).counts)
    if absent:
        message += f" It lacks {absent} class(es) whose groups cannot be spared."
    inform(message)


def split_to_test_on(catalog: Catalog, class_names: list[str]) -> Split:
    """Return the catalog's test split, or its only one, numbered by ``class_names``."""
    if "test" in catalog.splits:
        split = catalog.splits["test"]
    elif len(catalog.splits) == 1:
        (split,) = catalog.splits.values()
    else:
        raise LPLError("test_root has several splits, but no test split. Give one of them.")
    try:
        return split.renamed(catalog.class_names, class_names)
    except LPLError as error:
        if catalog.task != "single_label":
            raise
        raise LPLError(f"{error} lpl test accepts it with --unseen_classes true.") from None


def with_unseen_classes(catalog: Catalog, class_names: list[str]) -> tuple[Split, Split, list[str]]:
    """Return the split to test on with other classes numbered last, its part without them, and their names."""
    known = set(class_names)
    unseen = [name for name in respelled(catalog.class_names, class_names) if name not in known]
    whole = split_to_test_on(catalog, class_names + unseen)
    seen = whole.take(np.flatnonzero(whole.labels.classes < len(class_names)))
    if not len(seen):
        raise LPLError(f"{whole.origin} has none of the model's classes. lpl predict shows how many are refused.")
    return whole, seen.renamed(class_names + unseen, class_names), unseen


def check_several_classes(train: Split, class_names: list[str]) -> None:
    """Refuse single-label training data of one class, on which any model would score 100%."""
    present = np.flatnonzero(train.labels.counts)
    if len(present) == 1:
        raise LPLError(
            f"All training images of {train.origin or 'the data'} have one class, {class_names[present[0]]!r}, "
            "so there is nothing to learn.\n"
            "Give at least two classes: a folder for each, or a table with an image and a label column."
        )


def missing_split(name: str, splits: Mapping[str, Split], fraction: float) -> LPLError:
    """Return the error for a split that is not among ``splits``, though ``fraction`` of the images was asked for."""
    if not splits:
        return LPLError("Call setup() first.")
    if name == "predict":
        return LPLError('Call setup("predict") first.')
    if name == "train" or fraction:
        cure = f"Give it a {name} folder or rows"
    else:  # holding out after training would score the model on images that it has learnt
        cure = f"Train with one held out: --data.{name}_fraction 0.1 (in Python: {name}_fraction=0.1)"
    if name == "test":
        cure += ", or name other labelled images: --data.test_root PATH"
    return LPLError(f"The data has no {name} split. {cure}.")


def check_single_label(catalog: Catalog, cure: str) -> None:
    for split in catalog.splits.values():
        sizes = split.labels.sizes
        odd = np.flatnonzero(sizes != 1)
        if len(odd):
            raise LPLError(f"The data is multi-label: {split.place(odd[0])} has {sizes[odd[0]]} labels.\n{cure}")
