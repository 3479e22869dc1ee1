import pytest
import torch
import torch.nn.functional as F

from lpl_lightning import LogitPerturbationCallback
from lpl_lightning.callbacks import LossVariation
from tests.support.methods import METHODS, bound
from tests.support.training import Foreign, loader, trainer


class Frozen(Foreign):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


def record(name, data):
    module, recorder = Frozen(), LossVariation()
    trainer(callbacks=[LogitPerturbationCallback(METHODS[name][0](), "net.fc"), recorder]).fit(module, data)
    inputs, target = data.dataset.tensors
    logits = module.net(inputs).detach()
    return recorder.history, logits, bound(name, data.dataset)(logits, target), target


@pytest.mark.filterwarnings("ignore:No training image")
def test_single_label_equals_a_loop_over_classes():
    history, logits, perturbed, target = record("la", loader(counts=[4, 20, 0, 11]))
    assert len(history) == 2 and history[1]["all"][2].isnan()
    for label in (0, 1, 3):
        clean, changed = (
            F.cross_entropy(each[target == label], target[target == label]) for each in (logits, perturbed)
        )
        assert history[1]["all"][label].item() == pytest.approx((changed / clean - 1).item(), abs=1e-5)


def test_multi_label_keeps_positives_and_negatives_apart():
    history, logits, perturbed, target = record("ntr", loader(multilabel=True))
    for kind, mask in (("positive", target), ("negative", 1 - target)):
        clean, changed = (
            F.binary_cross_entropy_with_logits(each, target, mask, reduction="none").sum(0)
            for each in (logits, perturbed)
        )
        torch.testing.assert_close(history[0][kind], changed / clean - 1)
