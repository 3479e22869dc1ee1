import pytest
import torch

from lpl_lightning import LPLError
from lpl_lightning.perturbations import LPL, NTR, Compose, LogitAdjustment, MultiLabelLPL
from tests.support.methods import METHODS, bound
from tests.support.training import assert_same_state, plain_loss, vectors

each_method = pytest.mark.parametrize("name", METHODS)


def batch(name, dtype=torch.float32):
    data = vectors(multilabel=METHODS[name][1])
    features, weight = data.tensors[0].to(dtype), torch.randn(4, 6).to(dtype)
    return data, features @ weight.T, data.tensors[1], {"features": features, "weight": weight}


@each_method
def test_is_the_identity_in_eval_mode(name):
    data, logits, target, extras = batch(name)
    assert bound(name, data).eval()(logits, target, **extras) is logits


@each_method
def test_follows_a_relabelling(name):
    data, logits, target, extras = batch(name, torch.float64)
    result, old = bound(name, data)(logits, target, **extras), torch.tensor([2, 0, 3, 1])
    data.tensors = (data.tensors[0], target[:, old] if target.ndim == 2 else old.argsort()[target])
    moved = bound(name, data)(logits[:, old], data.tensors[1], **extras | {"weight": extras["weight"][old]})
    torch.testing.assert_close(moved, result[:, old])


@each_method
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_extreme_logits_give_a_finite_loss_and_gradient(name, dtype):
    data, logits, target, extras = batch(name, dtype)
    logits = (1e4 * logits.sign()).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        perturbed = bound(name, data)(logits, target, **extras)
    assert perturbed.dtype == torch.promote_types(dtype, torch.float32)
    loss = plain_loss(perturbed, target.to(perturbed) if target.ndim == 2 else target)
    assert loss.isfinite() and torch.autograd.grad(loss, logits)[0].isfinite().all()


@each_method
def test_classes_in_no_image_or_in_all_stay_finite(name):
    _, logits, target, extras = batch(name)
    perturbation = METHODS[name][0]()
    perturbation.bind([37, 0, 5, 1], 37)
    assert perturbation(logits, target, **extras).isfinite().all()


@each_method
def test_a_fresh_instance_continues_from_a_state_dict(name):
    data, logits, target, extras = batch(name)
    used, fresh = bound(name, data), METHODS[name][0]()
    used(logits, target, **extras)
    fresh.load_state_dict(used.state_dict())
    torch.testing.assert_close(fresh(-logits, target, **extras), used(-logits, target, **extras))
    assert_same_state(fresh, used)


@each_method
def test_refuses_the_other_task(name):
    data, logits, target, extras = batch(name)
    with pytest.raises(LPLError, match="-label method"):
        bound(name, data)(logits, target.argmax(1) if target.ndim == 2 else (logits > 0).float(), **extras)


def test_degenerate_classes_get_one_warning_that_names_them():
    with pytest.warns(UserWarning, match="No training image has class 1. Every training image has class 0") as caught:
        NTR([9, 0, 3], num_samples=9)
    assert len(caught) == 1


@pytest.mark.parametrize("counts", [[], [0, 0], [1, -1], [1.5, 2], [[1, 2]], "abc"])
def test_bad_counts_are_refused(counts):
    with pytest.raises(LPLError, match="class_counts"):
        LPL(counts)


def test_missing_or_unfit_counts_are_named():
    with pytest.raises(LPLError, match="class_counts="):
        LPL()(torch.zeros(1, 3), torch.tensor([0]))
    with pytest.raises(LPLError, match="2 classes, not for 3"):
        LPL([5, 1])(torch.zeros(1, 3), torch.tensor([0]))


def test_compose_solves_on_the_adjusted_logits():
    counts, logits, target = [50, 5, 20], torch.randn(9, 3), torch.arange(9) % 3
    adjusted = logits + (torch.tensor(counts) / 75).log()
    composed = Compose([LogitAdjustment(), LPL()], class_counts=counts)
    torch.testing.assert_close(composed(logits, target), LPL(counts)(adjusted, target))
    with pytest.raises(LPLError, match="LPL is single-label and MultiLabelLPL is multi-label"):
        Compose([LPL(), MultiLabelLPL()])
