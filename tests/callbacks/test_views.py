"""The callback in steps with several views of a batch, or with a pass over unlabelled images."""

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset

from lpl_lightning import LogitPerturbationCallback, LPLError
from lpl_lightning.perturbations import LPL
from tests.support.training import COUNTS, Foreign, loader, trainer, vectors


def fit(step, data, **options):
    callback = LogitPerturbationCallback(LPL(bound=1), "net.fc", **options)
    module = type("Own", (Foreign,), {"training_step": lambda self, batch, _: step(self.net, callback, *batch)})()
    trainer(callbacks=[callback], max_epochs=1).fit(module, data)
    return callback


def clean(net, inputs):
    return F.linear(net.body(inputs).tanh(), net.fc.weight, net.fc.bias)


@pytest.mark.parametrize("counts", [None, COUNTS])
def test_a_target_in_third_place_asks_for_target_key(counts):
    def step(net, callback, first, second, target):
        return F.cross_entropy(net(first), target) + F.cross_entropy(net(second), target)

    inputs, target = vectors().tensors
    data = DataLoader(TensorDataset(inputs, inputs.flip(1), target), 8)
    with pytest.raises(LPLError, match="target_key="):
        fit(step, data, class_counts=counts)
    assert fit(step, data, class_counts=counts, target_key=2).perturbation.class_counts.tolist() == COUNTS


def test_joined_views_ask_for_use_target():
    def step(net, callback, inputs, target):
        return F.cross_entropy(net(inputs.repeat(2, 1)), target.repeat(2))

    def mended(net, callback, inputs, target):
        callback.use_target(target.repeat(2))
        return step(net, callback, inputs, target)

    with pytest.raises(LPLError, match=r"use_target\(\)"):
        fit(step, loader())
    fit(mended, loader())


def test_an_unlabelled_pass_can_be_exempted():
    def step(net, callback, inputs, target):
        with callback.unperturbed():
            unlabelled = net(inputs.flip(0))
        logits = net(inputs)
        assert torch.equal(unlabelled, clean(net, inputs.flip(0))) and unlabelled.requires_grad
        assert not torch.equal(logits, clean(net, inputs))
        return F.cross_entropy(logits, target) + unlabelled.square().mean()

    fit(step, loader())


def test_the_loggers_get_its_settings():
    logger = CSVLogger("logs")
    trainer(callbacks=[LogitPerturbationCallback(LPL(bound=0.7), "net.fc")], logger=logger).fit(Foreign(), loader())
    with open(f"{logger.log_dir}/hparams.yaml") as file:
        logged = file.read().splitlines()
    assert {"perturbation: LPL", "perturbation.bound: 0.7", "perturbation.layer: net.fc"} <= set(logged)
