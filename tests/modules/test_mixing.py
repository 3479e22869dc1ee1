import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.losses import Loss
from lpl_lightning.modules import CutMix, Mixup
from lpl_lightning.networks import Adapters
from lpl_lightning.perturbations import LPL
from lpl_lightning.tuning import HeadTuning
from tests.support import layouts
from tests.support.methods import METHODS
from tests.support.training import Features, Net, assert_same_state, loader, trainer, vectors


class Watching(SingleLabelClassifier):
    was_soft = ()

    def compute_loss(self, inputs, target):
        self.was_soft += (target.ndim == 2,)
        return super().compute_loss(inputs, target)


@pytest.mark.parametrize("kind", [Mixup, CutMix])
@pytest.mark.parametrize("rare_partners", [False, True])
def test_the_target_is_each_classs_share_of_the_pixels(kind, rare_partners):
    target = torch.tensor([0, 1, -100, 2, 0, 0, 1])
    colours = (target[:, None] == torch.arange(3)).float()
    images = colours[:, :, None, None].repeat(1, 1, 9, 6)
    mixed_rows = 0
    for seed in range(10):
        mixed, soft = kind(rare_partners=rare_partners).mix(images, target, [9, 3, 1], np.random.default_rng(seed))
        torch.testing.assert_close(mixed.mean((2, 3)), soft)
        torch.testing.assert_close(soft.sum(1), (target >= 0).float())
        mixed_rows += ((soft > 0).sum(1) == 2).sum()
    assert mixed_rows > 10
    assert torch.equal(images.mean((2, 3)), colours)


@pytest.mark.parametrize(("rare_partners", "shares"), [(False, [0.9, 0.09, 0.01]), (True, [1 / 3] * 3)])
def test_partners_follow_the_data_or_favour_rare_classes(rare_partners, shares):
    class PartnerAlone(Mixup):
        def blend(self, inputs, others, share, random):
            return others, 0.0

    target = torch.arange(3).repeat_interleave(torch.tensor([9000, 900, 100]))
    mixing = PartnerAlone(rare_partners=rare_partners)
    _, soft = mixing.mix(torch.zeros(10_000, 1), target, [90, 9, 1], np.random.default_rng(0))
    assert soft.mean(0).tolist() == pytest.approx(shares, abs=0.02)


def test_batches_are_mixed_by_chance_and_not_in_the_last_epochs():
    model = Watching(Features(), mixing=Mixup(chance=0.3, off_epochs=1))
    trainer(max_epochs=3).fit(model, loader(2))
    first, second, last = np.reshape(model.was_soft, (3, -1)).tolist()
    assert 4 < sum(first + second) < 19 and first != second and not any(last)


def test_resuming_is_exact():
    def fit(**options):
        mixing = Mixup(chance=0.7, rare_partners=True, off_epochs=1)
        model = SingleLabelClassifier(Features(), perturbation=METHODS["la_isda_lpl"][0](), mixing=mixing)
        keep = ModelCheckpoint("resumed" if options else "whole", "{epoch}", save_top_k=-1)
        data = LongTailDataModule(train_dataset=vectors(), batch_size=8)
        trainer(max_epochs=3, callbacks=[keep], enable_checkpointing=True).fit(model, data, **options)
        return model

    whole = fit()
    torch.manual_seed(99)
    assert_same_state(fit(ckpt_path="whole/epoch=0.ckpt"), whole, 0)
    assert SingleLabelClassifier.load_from_checkpoint("whole/epoch=0.ckpt").mixing.rare_partners


def test_the_network_may_have_classes_that_the_data_lacks():
    model = SingleLabelClassifier(Net(6), perturbation=LPL(), mixing=Mixup(rare_partners=True))
    trainer(max_epochs=1).fit(model, loader())
    assert model.data_info.class_counts[4:] == [0, 0]


def test_a_tuned_classifier_mixes_while_it_trains_adapters():
    tuning = HeadTuning(folds=2, steps=2)
    model = Watching(Features(), perturbation=LPL(), tuning=tuning, adapters=Adapters(width=2), mixing=Mixup())
    trainer(max_epochs=1).fit(model, LongTailDataModule(train_dataset=vectors(), batch_size=16))
    assert model.was_soft == (True, True)


def test_the_photos_recipe_refuses_it(lpl):
    message = lpl("fit", "-c", "photos", "-c", "method/cutmix", "--data.root", layouts.folders("d"), fails=True)
    assert "--config photos_adapt" in message


def test_what_cannot_be_mixed_is_refused():
    inputs, target = vectors().tensors
    random = np.random.default_rng(0)
    for attempt, message in [
        (lambda: MultiLabelClassifier(Features(), mixing=Mixup()), "for single-label data"),
        (lambda: SingleLabelClassifier(Features(), loss=Loss(), mixing=Mixup()), "takes_soft_targets"),
        (lambda: Mixup(alpha=0), "alpha"),
        (lambda: Mixup(off_epochs=1).is_on(0, -1), "max_epochs"),
        (lambda: CutMix().mix(inputs, target, [1] * 4, random), "Use Mixup"),
        (lambda: Mixup().mix(inputs.byte(), target, [1] * 4, random), "float tensor"),
        (lambda: Mixup().mix(inputs, inputs.softmax(1), [1] * 6, random), "mixed already"),
        (lambda: Mixup().mix(inputs, target, [1] * 3, random), "Label 3"),
    ]:
        with pytest.raises(LPLError, match=message):
            attempt()
