import pytest
import torch
from torchvision.datasets import ImageFolder

from lpl_lightning import BalancedDataModule, LongTailDataModule, LPLError, MultiLabelLongTailDataModule
from lpl_lightning.data import CroppedPhotos, SmallImages, open_image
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
