import os
import pickle
from pathlib import Path

import numpy as np
import pytest

from lpl_lightning import LPLError
from lpl_lightning.data import COCO, VOC, FashionExcerpt, FashionMosaics
from lpl_lightning.readers import read_data
from tests.support import layouts


def summary(catalog):
    assert not catalog.problems
    for split in catalog.splits.values():
        assert not split.has_files or all(os.path.isfile(split.name(n)) for n in range(len(split)))
    return catalog.class_names, {name: (len(s), s.labels.counts.tolist()) for name, s in catalog.splits.items()}


def test_path_lists():
    splits = {"train": (4, [1, 2, 1]), "val": (2, [1, 1, 0]), "test": (1, [0, 0, 1])}
    assert summary(read_data(layouts.path_lists("d"))) == (["0", "2", "10"], splits)


def test_inaturalist():
    splits = {"train": (6, [3, 2, 1]), "val": (3, [1, 1, 1])}
    assert summary(read_data(layouts.inaturalist("d"))) == (["bird 0", "bird 1", "bird 2"], splits)


def test_voc_counts_difficult_objects_but_not_their_parts():
    splits = {"train": (6, [1, 3, 5]), "test": (6, [1, 3, 5])}
    assert summary(read_data(layouts.voc("d"))) == (["bus", "cat", "person"], splits)
    assert summary(read_data("d", VOC(train_ids="d/ids")))[1]["train"] == (5, [1, 2, 4])


def test_coco_counts_crowds_and_keeps_unlabelled_images():
    splits = {"train": (6, [4, 1, 1]), "val": (6, [4, 1, 1])}
    assert summary(read_data(layouts.coco("d"))) == (["person", "sign", "toothbrush"], splits)
    assert summary(read_data("d", COCO(train_ids="d/ids")))[1] == splits | {"train": (4, [3, 1, 1])}
    assert len(read_data("d", COCO(drop_unlabelled=True)).splits["val"]) == 5


@pytest.mark.parametrize("classes", [10, 100])
def test_cifar_pixels_and_labels(classes):
    split = read_data(layouts.cifar("d", classes)).splits["test"]
    stored = pickle.loads(next(Path("d").glob("*/test*")).read_bytes())["data"]
    assert np.array_equal(split.store.transpose(0, 3, 1, 2).reshape(stored.shape), stored)
    assert split.labels.classes.tolist() == list(range(classes))


def test_a_cifar_pickle_runs_no_code():
    class Call:
        def __reduce__(self):
            return os.mkdir, ("made",)

    (layouts.cifar("d", 100) / "cifar-100-python" / "train").write_bytes(pickle.dumps(Call()))
    with pytest.raises(LPLError, match="asks to run"):
        read_data("d")
    assert not Path("made").exists()


def test_a_label_out_of_range_is_named_when_read():
    with pytest.raises(LPLError, match="label 10 at position 1"):
        read_data(layouts.cifar("d", test=[0, 10]))


def test_idx():
    names, splits = summary(read_data(layouts.idx("fashion")))
    assert names[9] == "Ankle boot" and splits == {"train": (30, [3] * 10), "test": (10, [1] * 10)}


def test_the_bundled_data_is_small_long_tailed_and_tested_evenly():
    train, test = (counts for _, counts in summary(FashionExcerpt().load())[1].values())
    assert (train[0], train[-1], test) == (1200, 12, [200] * 10)
    folder = Path(__file__).parents[2] / "lpl_lightning" / "data" / "fashion_excerpt"
    assert sum(path.stat().st_size for path in folder.iterdir()) < 3e6
    labels = FashionMosaics().load().splits["train"].labels
    assert labels.counts.max() > 30 * labels.counts.min() > 0 and labels.sizes.mean() > 1.5
