"""From a catalog's splits to those that a run uses."""

from collections.abc import Mapping

import numpy as np
from lightning.pytorch.utilities import rank_zero_info

from lpl_lightning.data.catalog import Catalog, Split
from lpl_lightning.data.subsets import hold_out
from lpl_lightning.errors import LPLError


def check_single_label(catalog: Catalog) -> None:
    for split in catalog.splits.values():
        if len(odd := np.flatnonzero(split.labels.sizes != 1)):
            raise LPLError(
                f"The data is multi-label: {split.place(odd[0])} has {split.labels.sizes[odd[0]]} labels.\n"
                "Use --config multilabel (in Python: MultiLabelLongTailDataModule), or give each image one label."
            )


def with_held_out(splits: Mapping[str, Split], fractions: Mapping[str, float], seed: int) -> dict[str, Split]:
    """Take each split that is missing from the training split, in the order of ``fractions``."""
    splits = dict(splits)
    for name, fraction in fractions.items():
        if fraction and name not in splits:
            kept, held = hold_out(splits["train"].labels, fraction, seed)
            if len(held):
                splits["train"], splits[name] = splits["train"].take(kept), splits["train"].take(held)
                rank_zero_info(f"Held out {len(held)} training images as the {name} split.")
    return splits


def split_to_test_on(catalog: Catalog, class_names: list[str], origin: object) -> Split:
    """Return the catalog's test split, or its only one, numbered by ``class_names``."""
    if "test" not in catalog.splits and len(catalog.splits) > 1:
        raise LPLError(f"test_root {origin} has several splits, but no test split. Give one of them.")
    split = catalog.splits.get("test") or next(iter(catalog.splits.values()))
    return split.renamed(catalog.class_names, class_names)
