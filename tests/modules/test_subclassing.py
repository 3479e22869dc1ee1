"""Whatever a subclass overrides, each argument of the constructor takes effect or is an error."""

import inspect
from functools import cache, partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import LightningModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.losses import CrossEntropy
from lpl_lightning.modules import Classifier, Mixup, MovingAverage, MultiStep, SecondStage, SharpnessAware
from lpl_lightning.modules.base import ClassifierBase
from lpl_lightning.networks import Adapters, CosineHead
from lpl_lightning.perturbations import ISDA, LPL
from lpl_lightning.tuning import Decisions, HeadTuning
from tests.support.training import SGD, Features, assert_same_state, loader, trainer, vectors

pytestmark = pytest.mark.filterwarnings("ignore")

ARGUMENTS = {
    "head": lambda: CosineHead(scale=8),
    "perturbation": lambda: LPL(bound=1),
    "loss": lambda: CrossEntropy(beta=0.9999, start=0.5),
    "optimizer": lambda: SGD,
    "scheduler": lambda: MultiStep([1]),
    "lr": lambda: 0.03,
    "decay_norms_and_biases": lambda: False,
    "tuning": lambda: HeadTuning(folds=2, steps=1),
    "adapters": lambda: Adapters(width=2),
    "decisions": Decisions,
    "mixing": Mixup,
    "averaging": MovingAverage,
    "second_stage": lambda: SecondStage(epochs=1),
    "sharpness": SharpnessAware,
}
HOOKS = [
    name
    for name in dir(Classifier)
    if name.startswith(("on_", "setup", "prepare_data", "teardown"))
    and getattr(Classifier, name) is not getattr(LightningModule, name)
]
# These do the usual work in their own way, and do not call super().
FAITHFUL = {
    **{name: lambda self, *args, **kwargs: None for name in HOOKS},
    "configure_callbacks": lambda self: [],
    "unpack": lambda self, batch: batch,
    "parameter_groups": lambda self: [weight for weight in self.parameters() if weight.requires_grad],
    "training_step": lambda self, batch, batch_idx: self.compute_loss(*batch),
    "compute_loss": lambda self, inputs, target: self.loss_from_logits(self(inputs), target),
    "validation_step": lambda self, batch, batch_idx: None,
    "test_step": lambda self, batch, batch_idx: None,
    "predict_step": lambda self, batch, batch_idx: None,
    "summarise": lambda self, results: {},
    "probabilities": lambda self, logits: logits.softmax(1),
    "forward": lambda self, inputs: self.head(self.network(inputs))[0],
}
# These leave some arguments out.
CARELESS = {
    "training_step": lambda self, batch, batch_idx: F.cross_entropy(self(batch[0]), batch[1]),
    "compute_loss": lambda self, inputs, target: F.cross_entropy(self(inputs), target),
    "loss_from_logits": lambda self, logits, target, features=None: F.cross_entropy(logits, target),
    "configure_optimizers": lambda self: torch.optim.AdamW(self.parameters()),
    "forward": lambda self, inputs: self.network(inputs)[:, :4],
}


def fitted(overrides, *arguments):
    torch.manual_seed(0)
    given = {name: ARGUMENTS[name]() for name in arguments}
    model = type("Own", (SingleLabelClassifier,), overrides)(Features(), **given)
    trainer().fit(model, LongTailDataModule(train_dataset=vectors(), val_dataset=vectors(seed=1), batch_size=16))
    return model


def outcome(model):
    with torch.no_grad():
        return model.eval().decided_logits(model(vectors().tensors[0]))


@cache
def usual_outcome(*arguments):
    return outcome(fitted({}, *arguments))


def test_every_argument_and_hook_is_tried():
    arguments = inspect.signature(ClassifierBase.__init__).parameters.keys()
    assert arguments - ARGUMENTS.keys() == {"self", "network", "unknown_targets"}
    assert {"setup", "on_train_batch_start", "on_after_backward", "on_train_end"} <= set(HOOKS)


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_an_override_that_does_the_usual_work_changes_no_arguments_effect(argument):
    assert not torch.equal(usual_outcome(argument), usual_outcome())
    for overrides in [FAITHFUL, *({name: method} for name, method in FAITHFUL.items())]:
        try:
            found = outcome(fitted(overrides, argument))
        except LPLError as error:  # only compute_loss mixes
            assert "mixing= has had no effect" in str(error) and {"training_step", "compute_loss"} <= overrides.keys()
        else:
            torch.testing.assert_close(found, usual_outcome(argument), msg=f"{argument} with {list(overrides)}")


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_an_override_that_leaves_an_argument_out_is_an_error_that_names_it(argument):
    for name, method in CARELESS.items():
        try:
            found = outcome(fitted({name: method}, argument))
        except LPLError as error:
            assert argument in str(error) or "LPL was never applied" in str(error), name
        else:
            assert not torch.equal(found, outcome(fitted({name: method}))), name


@pytest.mark.parametrize("name", ["training_step", "compute_loss", "setup", "on_train_start", "unpack"])
def test_unknown_targets_are_left_out_whatever_is_overridden(name):
    inputs, target = vectors(multilabel=True).tensors
    data = DataLoader(TensorDataset(inputs, target.where(inputs[:, :4] < 1.5, -1)), 8)
    models = []
    for overrides in ({}, {name: FAITHFUL[name]}):
        torch.manual_seed(0)
        models.append(type("Own", (MultiLabelClassifier,), overrides)(Features(), unknown_targets=True))
        trainer().fit(models[-1], data)
    assert_same_state(*models)


@pytest.mark.parametrize("name", ["training_step", "on_after_backward", "on_before_backward"])
def test_a_loss_that_is_not_finite_stops_the_run(name):
    class Spoilt(nn.Module):
        def forward(self, logits, target):
            return logits.sum() * torch.nan

    model = type("Own", (SingleLabelClassifier,), {name: FAITHFUL[name]})(Features(), loss=Spoilt())
    with pytest.raises(LPLError, match="The loss became nan in epoch 0, step 0"):
        trainer().fit(model, loader())


def test_two_views_cost_two_forward_passes():
    class TwoViews(SingleLabelClassifier):
        def training_step(self, batch, batch_idx):
            first, second = self(batch[0]), self(batch[0].flip(1))
            supervised = self.loss_from_logits(first, batch[1]) + self.loss_from_logits(second, batch[1])
            by_hand = [F.cross_entropy(self.perturbation(logits, batch[1]), batch[1]) for logits in (first, second)]
            torch.testing.assert_close(supervised, sum(by_hand))
            return supervised + F.mse_loss(first, second)

    model, passes = TwoViews(Features(), perturbation=LPL(bound=1)), []
    model.network.register_forward_hook(lambda *_: passes.append(1))
    trainer(max_steps=3).fit(model, loader())
    assert len(passes) == 6


@pytest.mark.parametrize("make", [partial(LPL, bound=1), ISDA])
def test_calling_the_perturbation_by_hand_or_through_loss_from_logits_trains_as_usual(make):
    def by_hand(self, batch, batch_idx):
        logits, features, weight = self.forward_with_features(batch[0])
        return F.cross_entropy(self.perturbation(logits, batch[1], features=features, weight=weight), batch[1])

    def from_logits(self, batch, batch_idx):
        logits, features, _ = self.forward_with_features(batch[0])
        return self.loss_from_logits(logits, batch[1], features=features)

    models = []
    for overrides in ({}, {"training_step": by_hand}, {"training_step": from_logits}):
        torch.manual_seed(0)
        models.append(type("Own", (SingleLabelClassifier,), overrides)(Features(), perturbation=make(), optimizer=SGD))
        trainer().fit(models[-1], loader())
        assert_same_state(models[0], models[-1])
