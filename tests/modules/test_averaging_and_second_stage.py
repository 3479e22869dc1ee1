import copy
import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging

from lpl_lightning import LongTailDataModule, LPLError, MultiLabelClassifier, SingleLabelClassifier
from lpl_lightning.data import ClassBalancedSampling
from lpl_lightning.decisions.priors import stated_prior
from lpl_lightning.losses import CenterLoss, MetaWeight
from lpl_lightning.modules import Cosine, Mixup, MovingAverage, SecondStage
from lpl_lightning.networks import OLTRHead
from lpl_lightning.perturbations import LPL
from lpl_lightning.tuning import HeadTuning
from tests.support.training import COUNTS, SGD, Features, Net, assert_same_state, loader, trainer, vectors


class Steps(Callback):
    """Keeps the parameters after each step, and the rate that each has used."""

    def __init__(self):
        self.parameters, self.rates = [], []

    def on_train_start(self, trainer, model):
        self.hook = trainer.optimizers[0].register_step_post_hook(
            lambda optimizer, *_: self.rates.append(optimizer.param_groups[0]["lr"])
        )

    def on_train_batch_end(self, trainer, model, *_):
        self.parameters.append({name: value.detach().clone() for name, value in model.named_parameters()})


def test_the_model_and_its_checkpoint_end_with_the_moving_average(tmp_path):
    model = SingleLabelClassifier(Features(), perturbation=LPL(), optimizer=SGD, averaging=MovingAverage(decay=0.4))
    saving = ModelCheckpoint(tmp_path)
    run = trainer(callbacks=[steps := Steps(), saving], enable_checkpointing=True)
    run.fit(model, loader(), loader())
    average = steps.parameters[0]
    for count, current in enumerate(steps.parameters[1:], 1):
        decay = min(0.4, (1 + count) / (10 + count))
        average = {name: decay * value + (1 - decay) * current[name] for name, value in average.items()}
    assert_same_state(dict(model.named_parameters()), average)
    assert_same_state(SingleLabelClassifier.load_from_checkpoint(saving.best_model_path), model)
    run.test(model, loader(), ckpt_path=saving.best_model_path, verbose=False)
    assert_same_state(dict(model.named_parameters()), average)


def test_the_second_stage_trains_the_head_as_a_loop_with_adjusted_logits_does():
    make_optimizer = partial(torch.optim.SGD, lr=0.1, weight_decay=0.1)
    parts = {"perturbation": LPL(), "mixing": Mixup(), "scheduler": Cosine(), "optimizer": make_optimizer}
    model = SingleLabelClassifier(Features(), second_stage=SecondStage(epochs=2, lr_factor=0.5), **parts)
    trainer(max_epochs=3, callbacks=[steps := Steps()]).fit(model, loader())

    first_rates = [0.1 * (1 + math.cos(math.pi * step / 5)) / 2 for step in range(5)]
    second_rates = [0.05 * (1 + math.cos(math.pi * step / 10)) / 2 for step in range(10)]
    assert steps.rates == pytest.approx(first_rates + second_rates)
    naive = copy.deepcopy(model)
    naive.load_state_dict(steps.parameters[4], strict=False)
    for rate, (inputs, target) in zip(second_rates, [*loader(), *loader()], strict=True):
        naive.zero_grad()
        F.cross_entropy(naive(inputs) + torch.tensor(COUNTS).log(), target).backward()
        make_optimizer(naive.head.parameters(), lr=rate).step()
    assert_same_state(model, naive)
    assert stated_prior(model.decision_rule.method, COUNTS).shares.tolist() == pytest.approx([0.25] * 4)


def test_the_second_stage_does_not_adjust_draws_that_are_balanced_already():
    model = SingleLabelClassifier(Features(), second_stage=SecondStage())
    trainer().fit(model, LongTailDataModule(train_dataset=vectors(), sampling=ClassBalancedSampling(), batch_size=8))
    inputs, target = vectors().tensors
    torch.testing.assert_close(model.second_stage.loss(model, inputs, target), F.cross_entropy(model(inputs), target))


@pytest.mark.parametrize(
    "make_parts",
    [
        lambda: {"perturbation": LPL(), "second_stage": SecondStage(epochs=2), "scheduler": Cosine()},
        lambda: {"second_stage": SecondStage(epochs=2), "averaging": MovingAverage(), "loss": CenterLoss()},
        lambda: {"loss": MetaWeight()},
        lambda: {"head": OLTRHead()},
    ],
)
def test_a_resumed_run_ends_like_an_uninterrupted_one(make_parts, tmp_path):
    torch.manual_seed(0)
    splits = {"train_dataset": vectors(), "val_dataset": vectors(seed=1), "test_dataset": vectors(seed=2)}
    model = SingleLabelClassifier(Features(), optimizer=SGD, **make_parts())
    saving = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    run = trainer(max_epochs=3, callbacks=[saving], enable_checkpointing=True)
    run.fit(model, LongTailDataModule(**splits, batch_size=8))
    resumed = SingleLabelClassifier.load_from_checkpoint(tmp_path / "epoch=1.ckpt")
    trainer(max_epochs=3).fit(resumed, LongTailDataModule(**splits, batch_size=8), ckpt_path=tmp_path / "epoch=1.ckpt")
    assert_same_state(resumed, model)


def test_what_cannot_work_is_refused():
    with pytest.raises(LPLError, match="single-label data"):
        MultiLabelClassifier(Features(), second_stage=SecondStage())
    with pytest.raises(LPLError, match="add a head="):
        SingleLabelClassifier(Net(), second_stage=SecondStage())
    with pytest.raises(LPLError, match="Tuning already"):
        SingleLabelClassifier(Features(), second_stage=SecondStage(), tuning=HeadTuning())
    with pytest.raises(LPLError, match="2 of the 2 epoch"):
        trainer().fit(SingleLabelClassifier(Features(), second_stage=SecondStage(epochs=2)), loader())
    averaged = trainer(callbacks=[WeightAveraging()])
    with pytest.raises(LPLError, match="Keep one"):
        averaged.fit(SingleLabelClassifier(Features(), averaging=MovingAverage()), loader())
    with pytest.raises(LPLError, match="Leave the averaging out"):
        averaged.fit(SingleLabelClassifier(Features(), tuning=HeadTuning()), loader())
