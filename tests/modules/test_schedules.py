import pytest
import torch
from lightning.pytorch import Callback
from torch.optim import lr_scheduler

from lpl_lightning import SingleLabelClassifier
from lpl_lightning.modules import Cosine, MultiStep, OneCycle, TorchScheduler
from tests.support.training import SGD, Features, loader, trainer


def rates(scheduler, **options):
    """The rate of each step, in epochs of five batches."""
    seen = []

    class Watch(Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            seen.append(optimizer.param_groups[0]["lr"])

    model = SingleLabelClassifier(Features(), optimizer=SGD, scheduler=scheduler)
    trainer(callbacks=[Watch()], max_epochs=4, **options).fit(model, loader(), loader())
    return seen


def test_cosine_equals_pytorch():
    reference = TorchScheduler(lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 20), interval="step")
    assert rates(Cosine()) == pytest.approx(rates(reference))


@pytest.mark.parametrize(("accumulate", "steps"), [(1, 5), (2, 3)])
def test_multistep_with_a_warm_up_by_epoch(accumulate, steps):
    seen = rates(MultiStep([3], warmup_epochs=2, interval="epoch"), accumulate_grad_batches=accumulate)
    assert seen == pytest.approx([rate for rate in (0.05, 0.1, 0.1, 0.01) for _ in range(steps)])


def test_a_warm_up_by_step():
    seen = rates(MultiStep([2], warmup_steps=4, warmup_factor=0.2))
    assert seen == pytest.approx([0.02, 0.04, 0.06, 0.08] + [0.1] * 6 + [0.01] * 10)


def test_one_cycle_follows_pytorch():
    optimizer = SGD([torch.nn.Parameter(torch.zeros(1))])
    reference = lr_scheduler.OneCycleLR(optimizer, 1, 3000, pct_start=0.1, cycle_momentum=False)
    for step in range(2999):
        assert OneCycle().factor(step, 100, 3000) == pytest.approx(reference.get_last_lr()[0], abs=0.005)
        optimizer.step()
        reference.step()


def test_a_function_is_stepped_by_epoch_and_a_plateau_scheduler_gets_its_value():
    assert rates(lambda optimizer: lr_scheduler.StepLR(optimizer, 1, 0.5))[::5] == [0.1, 0.05, 0.025, 0.0125]
    plateau = TorchScheduler(lambda o: lr_scheduler.ReduceLROnPlateau(o, "max", 0.5, 0), monitor="val/loss")
    assert rates(plateau)[-1] < 0.1
