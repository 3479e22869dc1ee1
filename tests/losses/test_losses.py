import pytest
import torch
import torch.nn.functional as F

from lpl_lightning import losses

COUNTS = torch.tensor([50, 3, 200, 9])
WEIGHTS = (1 - 0.99) / (1 - 0.99 ** COUNTS.double())
WEIGHTS = WEIGHTS * 4 / WEIGHTS.sum()


def true_probability(logits, target):
    return logits.softmax(1)[torch.arange(len(target)), target]


def focal(logits, target):
    p = true_probability(logits, target)
    return -((1 - p) ** 2) * p.log()


def bce(logits, target):
    return F.binary_cross_entropy_with_logits(logits, target, reduction="none")


def focal_bce(logits, target):
    return 2 * (target - logits.sigmoid()) ** 2 * bce(logits, target)


def asymmetric(logits, target):
    p = logits.sigmoid()
    shifted = (p - 0.05).clamp_min(0)
    return -target * (1 - p) * p.log() - (1 - target) * shifted**4 * (1 - shifted).log()


CASES = {
    "ce": (losses.CrossEntropy, F.cross_entropy),
    "cb": (lambda: losses.CrossEntropy(COUNTS, beta=0.99), lambda u, y: F.cross_entropy(u, y, WEIGHTS)),
    "focal": (losses.Focal, focal),
    "cb_focal": (lambda: losses.Focal(COUNTS, beta=0.99), lambda u, y: WEIGHTS[y] * focal(u, y)),
    "lq": (losses.Lq, lambda u, y: (1 - true_probability(u, y) ** 0.7) / 0.7),
    "bce": (losses.BCE, bce),
    "reweighted": (
        lambda: losses.ReweightedBCE(COUNTS, power=1),
        lambda u, y: bce(u, y) / COUNTS / (1 / COUNTS.double()).mean(),
    ),
    "focal_bce": (losses.FocalBCE, focal_bce),
    "cb_focal_bce": (lambda: losses.FocalBCE(COUNTS, beta=0.99), lambda u, y: WEIGHTS * focal_bce(u, y)),
    "asymmetric": (lambda: losses.AsymmetricLoss(gamma_positive=1), asymmetric),
}
MORE = {
    "disturb": losses.DisturbLabel,
    "soft_focal": lambda: losses.Focal(gamma=0.5),
    "rebalanced": lambda: losses.RebalancedBCE(COUNTS, focal=True, negative_scale=5),
}


def batch(loss):
    target = torch.randint(4, (16,)) if loss.task == "single_label" else torch.randint(2, (16, 4)).double()
    return (3 * torch.randn(16, 4, dtype=torch.float64)).requires_grad_(), target


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_equal_the_formula(name):
    loss, formula = CASES[name][0](), CASES[name][1]
    logits, target = batch(loss)
    ours, reference = loss(logits, target), formula(logits, target).mean()
    torch.testing.assert_close(ours, reference)
    torch.testing.assert_close(torch.autograd.grad(ours, logits), torch.autograd.grad(reference, logits))


@pytest.mark.parametrize("name", [*CASES, *MORE])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_is_finite_for_extreme_logits_empty_classes_and_unlabelled_images(name, dtype):
    loss = MORE[name]() if name in MORE else CASES[name][0]()
    loss.counts_given = False
    loss.bind([16, 0, 3, 1], 16)
    logits, target = batch(loss)
    logits, target[0] = (1e4 * logits.detach().sign()).to(dtype).requires_grad_(), 0
    value = loss(logits, target)
    assert value.dtype == torch.float32 and value.isfinite()
    assert torch.autograd.grad(value, logits)[0].isfinite().all()


def test_deferred_weights_wait_for_their_start():
    loss = losses.CrossEntropy(COUNTS, beta=0.99, start=0.8)
    logits, target = batch(loss)
    for epoch, weights in ((159, None), (160, WEIGHTS)):
        loss.set_progress(epoch / 200)
        torch.testing.assert_close(loss(logits, target), F.cross_entropy(logits, target, weights))


def test_disturb_label_redraws_its_share_in_training_only():
    logits, target = torch.tensor([[100.0, 0, 0, 0]]).expand(20_000, 4), torch.zeros(20_000).long()
    loss = losses.DisturbLabel(rate=0.2)
    assert loss(logits, target).item() / 100 == pytest.approx(0.2 * 3 / 4, abs=0.01)
    assert loss.eval()(logits, target) == 0
