from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lpl_lightning import SingleLabelClassifier
from lpl_lightning.modules import Muon
from tests.support.training import Features, assert_same_state, loader, trainer


def by_singular_values(direction):
    left, values, right = torch.linalg.svd(direction.flatten(1), full_matrices=False)
    values = values / values.norm()
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    assert ((values > 0.6) & (values < 1.25)).all()
    return (left * values @ right).view_as(direction)


@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_steps_against_a_singular_value_decomposition(memory_format):
    torch.manual_seed(0)
    filters = [(4, 2, 3, 3), (9, 3, 1, 1), (4, 2, 3, 3)]
    ours = [torch.randn(shape).double().contiguous(memory_format=memory_format) for shape in filters]
    ours += [torch.randn(3, 4).double(), torch.randn(3).double()]
    naive, velocities = [each.clone() for each in ours], [0] * 5
    unused = torch.ones(2)
    optimizer = Muon([*ours, unused], lr=0.1, weight_decay=0.5, momentum=0.8, plain_lr_factor=2)
    for _ in range(3):
        for index, parameter in enumerate(ours):
            parameter.grad = torch.randn(parameter.shape).double()
            velocities[index] = 0.8 * velocities[index] + parameter.grad
            direction = parameter.grad + 0.8 * velocities[index]
            step = by_singular_values(direction) if index < 3 else 2 * direction
            naive[index] = 0.95 * naive[index] - 0.1 * step
        optimizer.step()
    torch.testing.assert_close(ours, naive, atol=1e-6, rtol=0)
    assert unused.tolist() == [1, 1]


def test_a_checkpoint_alone_resumes_it(tmp_path):
    model = SingleLabelClassifier(Features(), optimizer=partial(Muon, lr=0.02, plain_lr_factor=2))
    trainer(callbacks=[ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)], enable_checkpointing=True).fit(
        model, loader()
    )
    resumed = SingleLabelClassifier.load_from_checkpoint(tmp_path / "epoch=0.ckpt")
    trainer().fit(resumed, loader(), ckpt_path=tmp_path / "epoch=0.ckpt")
    assert_same_state(resumed, model)
