"""Drawing rare classes more often, and making their images as hard as new ones, while adapters train."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback

from lpl_lightning import LongTailDataModule, SingleLabelClassifier
from lpl_lightning.data import Sampling
from lpl_lightning.networks import Adapters, CosineHead, SmallConvNet
from lpl_lightning.perturbations import LogitAdjustment
from lpl_lightning.tuning import HeadTuning
from lpl_lightning.tuning.frozen import emphasised, memory_margins
from lpl_lightning.tuning.search import OutOfFold
from tests.support import photos
from tests.support.training import trainer

SPLITS = {"train": {"cat": 16, "dog": 4, "owl": 1}}


class Watch(Callback):
    """Counts the classes that are drawn, and keeps the first batch's loss beside its plain logits."""

    def __init__(self):
        self.drawn = torch.zeros(3)

    def on_train_batch_start(self, trainer, module, batch, index):
        images, target = batch
        self.drawn += target.bincount(minlength=3)
        if index == 0:
            self.logits, self.target, self.loss = module(images), target, module.compute_loss(images, target)


class OwnLoader(LongTailDataModule):
    def train_dataloader(self):
        return super().train_dataloader()


def fit(data, *, emphasise_rare=True, **method):
    tuning = HeadTuning(folds=2, steps=3, emphasise_rare=emphasise_rare)
    model = SingleLabelClassifier(SmallConvNet([4, 4]), tuning=tuning, adapters=Adapters(width=2), **method)
    watch = Watch()
    trainer(max_epochs=1, callbacks=[watch]).fit(model, data)
    return model, watch


def loss_of(model, logits, target):
    if model.perturbation is not None:
        logits = model.perturbation.train()(logits, target)
    return F.cross_entropy(logits, target)


def test_margins_are_the_mean_gap_to_the_out_of_fold_logits():
    torch.manual_seed(0)
    head = CosineHead(scale=16)
    head.build(5, 4)
    head.class_scales = torch.tensor([1.0, 2.0, 1.5, 3.0])
    features = torch.randn(7, 5)
    images, target = torch.tensor([0, 1, 2, 4, 5, 6]), torch.tensor([0, 0, 1, 1, 2, 2])
    gaps = torch.tensor([0.5, 1.5, 4.0, 8.0, -3.0, 1.0])
    logits = head.eval()(features)[0][images].detach() - gaps[:, None] * F.one_hot(target, 4)
    margins = memory_margins(head, features, OutOfFold(logits, target, images, images))
    assert margins.tolist() == pytest.approx([1, 3, 0, 3], abs=1e-5)
    assert memory_margins(head, features, None).tolist() == [0, 0, 0, 0]


def test_ignored_rows_get_no_margin_and_mixed_ones_their_share():
    emphasis = partial(emphasised, offsets=torch.tensor([0.0, 1.0]), margins=torch.tensor([2.0, 4.0]))
    assert emphasis(torch.zeros(2, 2), torch.tensor([1, -100])).tolist() == [[0, -3], [0, 1]]
    assert emphasis(torch.zeros(1, 2), torch.tensor([[0.5, 0.5]])).tolist() == [[-1, -1]]


def test_rare_classes_are_drawn_more_often_and_the_logits_make_up_for_it():
    data = LongTailDataModule(photos.folders(splits=SPLITS), batch_size=21)
    model, watch = fit(data)
    assert watch.drawn.tolist() == pytest.approx([12, 6, 3], abs=2) and watch.drawn[2] == 3
    margins = torch.tensor(model.tuning_record["margins"])
    assert margins[2] == margins.max() > 0
    offsets = (torch.tensor([12, 6, 3]) / torch.tensor([16, 4, 1])).log()
    expected = watch.logits + offsets - F.one_hot(watch.target, 3) * margins
    torch.testing.assert_close(watch.loss, loss_of(model, expected, watch.target))
    assert sorted(next(iter(data.train_dataloader()))[1].bincount().tolist()) == [1, 4, 16]


@pytest.mark.parametrize(("kind", "sampling"), [(LongTailDataModule, Sampling()), (OwnLoader, None)])
def test_the_users_own_draws_stay_and_get_the_margins_alone(kind, sampling):
    model, watch = fit(kind(photos.folders(splits=SPLITS), batch_size=21, sampling=sampling))
    assert watch.drawn.tolist() == [16, 4, 1]
    expected = watch.logits - F.one_hot(watch.target, 3) * torch.tensor(model.tuning_record["margins"])
    torch.testing.assert_close(watch.loss, loss_of(model, expected, watch.target))


@pytest.mark.parametrize("settings", [{"emphasise_rare": False}, {"perturbation": LogitAdjustment()}])
def test_nothing_changes_unasked_or_under_a_given_method(settings):
    model, watch = fit(LongTailDataModule(photos.folders(splits=SPLITS), batch_size=21), **settings)
    assert watch.drawn.tolist() == [16, 4, 1]
    torch.testing.assert_close(watch.loss, loss_of(model, watch.logits, watch.target))
