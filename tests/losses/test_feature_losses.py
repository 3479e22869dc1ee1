"""The losses that see the last layer's input."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from lpl_lightning import LongTailDataModule, LPLError, SingleLabelClassifier
from lpl_lightning.data.catalog import Labels
from lpl_lightning.losses import CenterLoss, MetaWeight
from lpl_lightning.training.evaluation import balanced_draw
from lpl_lightning.tuning import HeadTuning
from tests.support.training import SGD, Features, loader, mixed, trainer, vectors


def test_center_loss_its_gradient_and_its_centres_against_a_loop():
    loss, centres = CenterLoss(strength=0.3, centre_rate=0.4), torch.zeros(4, 3)
    for _ in range(3):
        logits, features, target = torch.randn(9, 4), torch.randn(9, 3, requires_grad=True), torch.randint(3, (9,))
        ours = loss(logits, target, features=features)
        pulls = [(row - centres[own]).square().sum() / 2 for row, own in zip(features, target, strict=True)]
        naive = F.cross_entropy(logits, target) + 0.3 * sum(pulls) / 9
        torch.testing.assert_close(ours, naive)
        torch.testing.assert_close(torch.autograd.grad(ours, features), torch.autograd.grad(naive, features))
        for own in range(4):
            members = features.detach()[target == own]
            centres[own] -= 0.4 * (centres[own] - members).sum(0) / (1 + len(members))
        torch.testing.assert_close(loss.centres, centres)


def test_center_loss_mixes_soft_targets_and_keeps_its_centres_in_eval_mode():
    logits, features, target = torch.randn(8, 4), torch.randn(8, 3), torch.arange(8) % 4
    loss = CenterLoss(strength=1)
    loss(logits, target, features=features)
    loss.eval()
    own, other, soft = (loss(logits, each, features=features) for each in (target, target.roll(1), mixed(target)))
    torch.testing.assert_close(soft, 0.7 * own + 0.3 * other)


@pytest.mark.parametrize("soft", [False, True])
def test_meta_weight_has_the_gradients_of_a_real_trial_step(soft):
    layer, loss = torch.nn.Linear(3, 4).double(), MetaWeight(width=7, trial_rate=0.5).double()
    features, clean_features = torch.randn(10, 3).double(), torch.randn(8, 3).double()
    target, clean_target = torch.randint(4, (10,)), torch.arange(8) % 4
    target = mixed(target).double() if soft else target
    own, learnt = list(layer.parameters()), list(loss.parameters())

    terms = F.cross_entropy(layer(features), target, reduction="none")
    weights = loss.weighting(terms.detach()[:, None])[:, 0]
    weighted = (weights * terms).sum() / weights.sum()
    steps = torch.autograd.grad(weighted, own, create_graph=True)
    tried = [parameter - 0.5 * step for parameter, step in zip(own, steps, strict=True)]
    meta_steps = torch.autograd.grad(F.cross_entropy(F.linear(clean_features, *tried), clean_target), learnt)

    ours = loss(layer(features), target, features=features, clean=(layer(clean_features), clean_features, clean_target))
    torch.testing.assert_close(ours, weighted)
    torch.testing.assert_close(torch.autograd.grad(ours, own + learnt), steps + meta_steps)
    assert meta_steps[0].abs().max() > 1e-5


@pytest.mark.parametrize("kind", [CenterLoss, MetaWeight])
def test_ignored_rows_change_nothing(kind):
    logits, features, target = torch.randn(6, 4), torch.randn(6, 3), torch.tensor([0, 1, 1, 3, -100, -100])
    logits[4:] = torch.inf
    extras = {"clean": (logits[:4], features[:4], target[:4])} if kind is MetaWeight else {}
    results = []
    for rows in (4, 6):
        torch.manual_seed(0)
        loss = kind()
        results.append((loss(logits[:rows], target[:rows], features=features[:rows], **extras), loss.state_dict()))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("kind", [CenterLoss, MetaWeight])
def test_missing_features_are_named(kind):
    with pytest.raises(LPLError, match=f"{kind.__name__} needs features="):
        kind()(torch.zeros(1, 2), torch.tensor([0]))


def test_clean_draws_are_balanced_over_the_classes_that_have_images():
    classes = np.repeat([0, 1, 3], [50, 1, 4])
    drawn = balanced_draw(Labels.single(classes, 4), 30, np.random.default_rng(0))
    assert np.bincount(classes[drawn]).tolist() == [10, 10, 0, 10]


def test_a_classifier_gives_meta_weight_validation_images_and_trains_its_network():
    val = vectors([1, 1, 1, 1], seed=1)
    model = SingleLabelClassifier(Features(dropout=0.5), loss=MetaWeight(trial_rate=1), optimizer=SGD)
    start = model.loss.weighting[0].weight.detach().clone()

    def check(loss, args, kwargs):
        _, features, classes = kwargs["clean"]
        by_class = model.network.layers[:2](val.tensors[0][val.tensors[1].argsort()])
        torch.testing.assert_close(features, by_class[classes])
        assert model.network.training

    model.loss.register_forward_pre_hook(check, with_kwargs=True)
    with pytest.warns(UserWarning, match="scores on it are optimistic"):
        trainer().fit(model, LongTailDataModule(train_dataset=vectors(), val_dataset=val, batch_size=8))
    assert not torch.equal(model.loss.weighting[0].weight, start)


def test_meta_weight_says_what_it_lacks():
    with pytest.raises(LPLError, match=r"--data.val_fraction 0.1"):
        trainer().fit(SingleLabelClassifier(Features(), loss=MetaWeight()), LongTailDataModule(train_dataset=vectors()))
    with pytest.raises(LPLError, match="one of our DataModules"):
        trainer().fit(SingleLabelClassifier(Features(), loss=MetaWeight()), loader(), loader())
    with pytest.raises(LPLError, match="trains the whole network"):
        SingleLabelClassifier(Features(), loss=MetaWeight(), tuning=HeadTuning())
