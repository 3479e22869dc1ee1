import math

import pytest
import torch

from lpl_lightning.perturbations import LargeMargin, MultiLabelLDAM
from tests.support.training import mixed


def margin_by_angles(features, weight, target, multiple, strength):
    logits = features @ weight.T
    for row, own in enumerate(target):
        length = features[row].norm() * weight[own].norm()
        angle = torch.acos(features[row] @ weight[own] / length)
        k = math.floor(angle.item() * multiple / math.pi)
        psi = (-1) ** k * torch.cos(multiple * angle) - 2 * k
        blend = 1 / strength - 1  # the paper's λ
        logits[row, own] = (blend * length * angle.cos() + length * psi) / (1 + blend)
    return logits


@pytest.mark.parametrize("multiple", [1, 2, 3, 4])
def test_large_margin_and_its_gradient_follow_the_angles(multiple):
    torch.manual_seed(multiple)
    features, weight = (torch.randn(rows, 2, dtype=torch.float64, requires_grad=True) for rows in (40, 5))
    target = torch.randint(5, (40,))
    method = LargeMargin(multiple=multiple, strength=0.6)
    method.set_progress(0.5)
    ours = method(features @ weight.T, target, features=features, weight=weight)
    naive = margin_by_angles(features, weight, target, multiple, 0.3)
    torch.testing.assert_close(ours, naive)
    assert (ours <= features @ weight.T + 1e-12).all()
    gradients = [torch.autograd.grad(logits.logsumexp(1).sum(), (features, weight)) for logits in (ours, naive)]
    torch.testing.assert_close(*gradients)


def test_large_margin_has_a_gradient_along_the_weight_against_it_and_at_zero():
    features, weight = torch.tensor([[2.0, 0], [-2, 0], [0, 0]], requires_grad=True), torch.eye(2)
    logits = LargeMargin(strength=1)(features @ weight, torch.zeros(3).long(), features=features, weight=weight)
    assert logits[:, 0].tolist() == [2, -6, 0]
    assert torch.autograd.grad(logits.sum(), features)[0].isfinite().all()


def test_large_margin_mixes_the_terms_of_a_soft_target():
    features, weight, target = torch.randn(8, 3), torch.randn(4, 3), torch.arange(8) % 4

    def perturbed(target):
        return LargeMargin()(features @ weight.T, target, features=features, weight=weight)

    torch.testing.assert_close(perturbed(mixed(target)), 0.7 * perturbed(target) + 0.3 * perturbed(target.roll(1)))


def test_multilabel_ldam_against_a_loop():
    counts, unknown, images = [3, 50, 98], [0, 10, 0], 100
    logits, target = torch.randn(9, 3), torch.tensor([[1.0, 0, 1], [0, 1, 0], [0, -1, 1]]).repeat(3, 1)
    method = MultiLabelLDAM(counts, num_samples=images, max_margin=1.5)
    method.declare_unknown(unknown)
    naive = logits.clone()
    for row in range(9):
        for label, positives in enumerate(counts):
            if target[row, label] == 1:
                naive[row, label] -= 1.5 * (2 / positives) ** 0.25
            elif target[row, label] == 0:
                naive[row, label] += 1.5 * (2 / (images - positives - unknown[label])) ** 0.25
    torch.testing.assert_close(method(logits, target), naive)
