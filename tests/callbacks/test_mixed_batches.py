"""Other libraries' mixup and CutMix, in ``collate_fn`` and in ``training_step``."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset, default_collate
from torchvision.transforms import v2

from lpl_lightning import LogitPerturbationCallback, LPLError, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.perturbations import LPL, MultiLabelLPL
from tests.support.training import COUNTS, SGD, ForeignSoft, Net, assert_same_state, trainer, vectors


class Images(Dataset):
    def __init__(self, stores_targets=True):
        self.inputs, self.classes = vectors().tensors
        self.loaded = 0
        if stores_targets:
            self.targets = self.classes.tolist()

    def __len__(self):
        return len(self.inputs)

    def __getitem__(self, position):
        self.loaded += 1
        return self.inputs[position].view(1, 2, 3), int(self.classes[position])


class OnImages(ForeignSoft):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Flatten(), self.net)


def mixing_loader(mix, data=None):
    return DataLoader(data or Images(), 8, collate_fn=lambda samples: mix(*default_collate(samples)))


def by_hand(batches):
    net, lpl = OnImages().net, LPL(COUNTS)
    optimizer = SGD(net.parameters())
    for images, target in batches:
        optimizer.zero_grad()
        F.cross_entropy(lpl(net(images), target), target).backward()
        optimizer.step()
    return net


@pytest.mark.parametrize("stores_targets", [True, False])
@pytest.mark.parametrize("kind", [v2.MixUp, v2.CutMix])
def test_torchvision_in_collate_fn(kind, stores_targets):
    batches = mixing_loader(kind(num_classes=4), Images(stores_targets))
    reference = by_hand(batches)
    module, lpl = OnImages(), LPL()
    trainer(max_epochs=1, callbacks=[LogitPerturbationCallback(lpl, "net.1.fc")]).fit(module, batches)
    assert lpl.class_counts.tolist() == COUNTS
    assert_same_state(module.net, reference)

    model = SingleLabelClassifier(OnImages().net, perturbation=LPL(), optimizer=SGD)
    trainer(max_epochs=1).fit(model, batches)
    assert model.data_info.class_counts == COUNTS
    assert_same_state(model.network, reference)


def test_counting_does_not_load_every_image():
    data = Images()
    trainer(max_epochs=0).fit(SingleLabelClassifier(Net()), mixing_loader(v2.MixUp(num_classes=4), data))
    assert 0 < data.loaded < len(data) / 2


def test_mixed_classes_are_not_multi_label_data_but_one_hot_rows_still_can_be():
    batches = mixing_loader(v2.MixUp(num_classes=4))
    with pytest.raises(LPLError, match="the data is single-label"):
        trainer(callbacks=[LogitPerturbationCallback(MultiLabelLPL(), "net.1.fc")]).fit(OnImages(), batches)
    model = MultiLabelClassifier(OnImages().net)
    with pytest.raises(LPLError, match="this is single-label"):
        trainer().fit(model, batches)
    trainer(max_epochs=0).fit(model, mixing_loader(lambda images, target: (images, F.one_hot(target, 4).float())))
    assert model.data_info.class_counts == COUNTS


def test_timm_in_training_step():
    mixup = pytest.importorskip("timm.data").Mixup(mixup_alpha=1, cutmix_alpha=1, num_classes=4)

    class Mixed(OnImages):
        def training_step(self, batch, batch_idx):
            images, target = mixup(*batch)
            callback.use_target(target)
            return F.cross_entropy(self.net(images), target)

    class MixedClassifier(SingleLabelClassifier):
        def training_step(self, batch, batch_idx):
            return super().training_step(mixup(*batch), batch_idx)

    batches, callback = DataLoader(Images(), 8, drop_last=True), LogitPerturbationCallback(LPL(), "net.1.fc")
    np.random.seed(0)
    reference = by_hand(mixup(*batch) for batch in batches)
    np.random.seed(0)
    trainer(max_epochs=1, callbacks=[callback]).fit(module := Mixed(), batches)
    assert_same_state(module.net, reference)
    np.random.seed(0)
    trainer(max_epochs=1).fit(model := MixedClassifier(OnImages().net, perturbation=LPL(), optimizer=SGD), batches)
    assert_same_state(model.network, reference)
    with pytest.raises(LPLError, match="one tensor"):
        callback.use_target((torch.zeros(2), torch.ones(2), 0.5))
