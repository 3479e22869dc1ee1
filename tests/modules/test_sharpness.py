import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from lpl_lightning import LogitPerturbationCallback, LongTailDataModule, LPLError, SingleLabelClassifier
from lpl_lightning.modules import SharpnessAware
from lpl_lightning.perturbations import CloudedLogits
from lpl_lightning.tuning import HeadTuning
from tests.support.methods import METHODS, bound
from tests.support.training import SGD, Features, Net, assert_same_state, loader, trainer, vectors


def new_network():
    torch.manual_seed(1)
    network = Net()
    network.body = nn.Sequential(network.body, nn.BatchNorm1d(5))
    return network


def by_hand(name, batches, rho, clip, accumulate):
    """The second gradient comes from copies of the network and the method, as they were before the step."""

    def gradients(network, method, inputs, target):
        features = network.body(inputs).tanh()
        logits = method(network.fc(features), target, features=features, weight=network.fc.weight)
        return torch.autograd.grad(F.cross_entropy(logits, target), list(network.parameters()))

    network, method = new_network(), bound(name, vectors())
    optimizer = SGD(network.parameters())
    for epoch in range(2):
        method.set_progress(epoch / 2)
        for step, batch in enumerate(batches, 1):
            twin, twin_method = copy.deepcopy((network, method))
            first = gradients(network, method, *batch)
            length = sum(each.square().sum() for each in first).sqrt()
            for weight, gradient in zip(twin.parameters(), first, strict=True):
                weight.data += rho * gradient / length
            for weight, gradient in zip(network.parameters(), gradients(twin, twin_method, *batch), strict=True):
                weight.grad = gradient / accumulate + (0 if weight.grad is None else weight.grad)
            if step % accumulate == 0 or step == len(batches):
                nn.utils.clip_grad_norm_(network.parameters(), clip or torch.inf)
                optimizer.step()
                optimizer.zero_grad()
    return network, method


@pytest.mark.parametrize(
    ("name", "clip", "accumulate"), [("la", None, 1), ("lpl_performance", 0.3, 1), ("la_isda_lpl", 0.3, 2)]
)
def test_it_trains_as_a_loop_by_hand_and_statistics_advance_once(name, clip, accumulate):
    parts = {"perturbation": METHODS[name][0](), "optimizer": SGD, "sharpness": SharpnessAware(rho=0.5)}
    model = SingleLabelClassifier(new_network(), **parts)
    trainer(gradient_clip_val=clip, accumulate_grad_batches=accumulate).fit(model, loader())
    network, method = by_hand(name, list(loader()), 0.5, clip, accumulate)
    assert_same_state(model.network, network, 1e-4)
    assert_same_state(model.perturbation, method, 1e-4)
    assert model.network.body[1].num_batches_tracked == 10


def test_the_statistics_of_a_callback_advance_once_too():
    method = METHODS["lpl_performance"][0]()
    model = SingleLabelClassifier(new_network(), optimizer=SGD, sharpness=SharpnessAware(rho=0.5))
    trainer(callbacks=[LogitPerturbationCallback(method, "network.fc")]).fit(model, loader())
    _, expected = by_hand("lpl_performance", list(loader()), 0.5, None, 1)
    torch.testing.assert_close((method.confidence, method.batches), (expected.confidence, expected.batches))


def fitted(sharpness, *, epochs=2, checkpoint=None):
    torch.manual_seed(0)
    model = SingleLabelClassifier(
        Features(0.3), perturbation=CloudedLogits(scale=1), optimizer=SGD, sharpness=sharpness
    )
    run = trainer(max_epochs=epochs)
    run.fit(model, LongTailDataModule(train_dataset=vectors(), batch_size=8), ckpt_path=checkpoint)
    run.save_checkpoint("last.ckpt")
    return model


def test_both_passes_have_the_draws_of_a_plain_step():
    assert_same_state(fitted(SharpnessAware(rho=0)), fitted(None))


def test_resuming_is_exact():
    whole = fitted(SharpnessAware())
    fitted(SharpnessAware(), epochs=1)
    assert SingleLabelClassifier.load_from_checkpoint("last.ckpt").sharpness.rho == 0.2
    assert_same_state(fitted(SharpnessAware(), checkpoint="last.ckpt"), whole)


def test_a_frozen_network_refuses_it():
    model = SingleLabelClassifier(Features(), tuning=HeadTuning(), sharpness=SharpnessAware())
    with pytest.raises(LPLError, match="photos_adapt"):
        trainer().fit(model, LongTailDataModule(train_dataset=vectors()))
