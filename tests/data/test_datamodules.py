import shutil

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset
from torchvision.datasets import ImageFolder

from lpl_lightning import BalancedDataModule, LongTailDataModule, LPLError, MultiLabelLongTailDataModule
from lpl_lightning.data import CroppedPhotos, DataInfo, Sampling, SmallImages, Source, open_image
from lpl_lightning.data.catalog import Catalog, Labels, Split, with_final_classes
from tests.support import layouts
from tests.support.training import COUNTS, vectors


def ready(data):
    data.setup("fit")
    return data


def test_the_tail_has_a_seed_of_its_own_and_spares_the_test_split():
    layouts.cifar("d")
    kept = []
    for seed, subset_seed in ((0, 0), (1, 0), (0, 1)):
        torch.manual_seed(seed)
        data = ready(LongTailDataModule("d", imbalance_ratio=10, subset_seed=subset_seed))
        kept.append(data.splits["train"].index.tolist())
    assert kept[0] == kept[1] != kept[2]
    assert (data.class_counts[0], data.class_counts[-1], len(data.splits["test"])) == (20, 2, 10)


def test_counts_are_of_what_is_trained_on():
    data = ready(BalancedDataModule(layouts.folders("d"), val_fraction=0.25))
    assert (data.class_counts, data.splits["val"].labels.counts.tolist()) == ([6, 3, 1], [2, 1, 1])


def test_small_images_are_uint8_until_they_reach_the_device():
    data = ready(BalancedDataModule(layouts.folders("d")))
    batch = next(iter(data.test_dataloader()))
    assert isinstance(data.transform, SmallImages) and batch[0].dtype == torch.uint8
    images, target = data.on_after_batch_transfer(batch, 0)
    torch.testing.assert_close(images[2], data.transform(open_image("d/test/dog/0.png")))
    assert target.tolist() == [0, 0, 1, 1, 2, 2]


def test_augmented_photographs_do_not_depend_on_the_workers():
    layouts.folders("d", size=(90, 70))
    assert isinstance(ready(BalancedDataModule("d")).transform, CroppedPhotos)
    modules = [ready(BalancedDataModule("d", transform=CroppedPhotos(16), batch_size=5, num_workers=n)) for n in (0, 2)]
    torch.testing.assert_close(*(list(data.train_dataloader()) for data in modules))


def test_any_dataset_is_accepted():
    assert ready(LongTailDataModule(train_dataset=vectors())).class_counts == COUNTS
    data = ready(LongTailDataModule(train_dataset=ImageFolder(layouts.folders("d") / "train"), batch_size=4))
    assert (data.class_names, data.class_counts) == (["cat", "dog", "owl"], [8, 4, 2])
    assert next(iter(data.train_dataloader()))[0].shape == (4, 3, 12, 12)


def test_multi_label_batches_are_class_aware():
    table = layouts.table("d", ["a"] * 30 + ["a;b", "c", ""])
    data = ready(MultiLabelLongTailDataModule(table, drop_last=False))
    target = torch.cat([target for _, target in data.train_dataloader()])
    assert target.dtype == torch.float32 and len(target) == 31 * 3 // 4 and target.sum(0).min() >= 6
    assert (target.sum(1) == 0).sum() == 1


def test_multi_label_data_in_a_single_label_module_is_explained():
    with pytest.raises(LPLError, match="(?s)row 3.*2 labels.*--config multilabel"):
        ready(LongTailDataModule(layouts.table("d", ["a", "a;b"])))


def test_one_class_is_refused_for_training_but_not_as_one_label_or_for_testing():
    layouts.folders("one", {"": {"cat": 3}})
    with pytest.raises(LPLError, match="one class, 'cat'"):
        ready(LongTailDataModule("one"))
    assert ready(MultiLabelLongTailDataModule(layouts.table("t", ["a", "a", ""]))).class_counts == [2]
    owls = layouts.folders("owls", {"": {"owl": 2}})
    data = ready(LongTailDataModule(layouts.folders("d"), test_root=owls))
    assert data.splits["test"].labels.counts.tolist() == [0, 0, 2]


def test_a_multi_label_test_root_is_not_answered_with_a_recipe():
    with pytest.raises(LPLError, match="give each image of test_root one label"):
        ready(LongTailDataModule(layouts.folders("d"), test_root=layouts.table("t", ["cat", "cat;dog"])))


def test_a_copy_in_another_split_gets_one_warning(recwarn):
    layouts.folders("d", {"train": {"cat": 2, "dog": 2}})
    shutil.copy("d/train/dog/1.png", layouts.image("d/val/dog/copy.png"))
    data = ready(LongTailDataModule("d"))
    data.setup("test")
    (warning,) = recwarn
    assert str(warning.message).startswith("1 of 1 val images are identical to files of the train split")


class Matrices(Source):
    def __init__(self, names, **targets):
        self.names = names
        self.targets = targets

    def load(self):
        splits = {}
        for name, rows in self.targets.items():
            splits[name] = Split.whole(np.zeros((len(rows), 8, 8, 3), np.uint8), Labels.multi_hot(np.array(rows)))
        return Catalog("matrices", "multi_label", self.names, splits)


@pytest.mark.parametrize(("in_train", "in_val", "counts"), [(0, 0, None), (-1, 0, [0, 1]), (0, -1, [0, 0])])
def test_unknown_labels_of_any_split_are_declared(in_train, in_val, counts):
    source = Matrices(["a", "b"], train=[[1, in_train], [1, 1]], val=[[in_val, 1]])
    data = ready(MultiLabelLongTailDataModule(source=source, sampling=Sampling()))
    assert (data.data_info.class_counts, data.data_info.unknown_counts) == ([2, 1], counts)
    assert sorted(next(iter(data.train_dataloader()))[1].tolist()) == [[1, in_train], [1, 1]]
    assert next(iter(data.val_dataloader()))[1].tolist() == [[in_val, 1]]


def test_classes_take_the_spelling_and_order_of_a_trained_model():
    trained = DataInfo("multi_label", ["Red owl", "Red\u00a0fox"], [1, 1], 2)
    source = Matrices(["Red fox", "Red owl"], train=[[1, 0], [1, -1]])
    catalog = with_final_classes(source.load(), {}, trained.class_names)
    assert catalog.class_names == trained.class_names
    assert catalog.splits["train"].labels.target(True).tolist() == [[0, 1], [-1, 1]]


@pytest.mark.parametrize("classes", [[0, 1, 1], [0, 2, 1, 2]])
def test_a_column_of_class_indices_is_accepted(classes):
    dataset = TensorDataset(torch.zeros(len(classes), 6), torch.tensor(classes)[:, None])
    data = ready(LongTailDataModule(train_dataset=dataset, test_dataset=dataset))
    assert data.class_counts == np.bincount(classes).tolist()
    assert next(iter(data.test_dataloader()))[1].tolist() == classes
