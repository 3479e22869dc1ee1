import math

import pytest
import torch
from scipy import integrate, stats

from lpl_lightning.perturbations import LPL, CloudedLogits, Compose, LogitAdjustment, VectorScaling
from tests.support.training import mixed

COUNTS = [10, 100, 1, 40]


def test_vector_scaling_follows_its_formula_and_is_logit_adjustment_without_gamma():
    logits, target = torch.randn(5, 4), torch.arange(5) % 4
    expected = [
        [(count / 100) ** 0.3 * logit + 1.2 * math.log(count / 151) for logit, count in zip(row, COUNTS, strict=True)]
        for row in logits.tolist()
    ]
    torch.testing.assert_close(VectorScaling(COUNTS, gamma=0.3, strength=1.2)(logits, target), torch.tensor(expected))
    adjusted = LogitAdjustment(COUNTS)(logits, target)
    torch.testing.assert_close(VectorScaling(COUNTS, gamma=0, strength=1)(logits, target), adjusted)


def test_clouds_have_the_size_of_a_clipped_half_normal_times_rarity():
    logits, target = torch.zeros(40_000, 4), torch.zeros(40_000, dtype=torch.long)
    lowered = -CloudedLogits(COUNTS, scale=30, noise=0.5)(logits, target)
    mean, _ = integrate.quad(lambda value: min(value, 1) * stats.halfnorm.pdf(value, scale=1 / 3), 0, 5)
    sizes = 15 * torch.tensor([math.log(100 / count, 100) for count in COUNTS])
    torch.testing.assert_close(lowered.mean(0), mean * sizes, rtol=0.02, atol=0)
    torch.testing.assert_close(lowered.amax(0), sizes)
    assert lowered.min() == 0 and abs(torch.corrcoef(lowered[:, [0, 2]].T)[0, 1]) < 0.03


def test_on_balanced_data_only_the_margin_is_left_and_a_soft_target_shares_it():
    logits, target = torch.randn(6, 4), torch.arange(6) % 4
    clouded = CloudedLogits([7] * 4, scale=20, margin=0.1)
    torch.testing.assert_close(clouded(logits, target), logits - 2 * torch.eye(4)[target])
    torch.testing.assert_close(clouded(logits, mixed(target)), logits - 2 * mixed(target))
    assert clouded.eval()(logits, target) is logits


@pytest.mark.parametrize("method", [VectorScaling, CloudedLogits])
def test_lpl_solves_on_their_logits(method):
    logits, target = torch.randn(9, 4), torch.arange(9) % 4
    with torch.random.fork_rng():
        composed = Compose([method(), LPL()], class_counts=COUNTS)(logits, target)
    torch.testing.assert_close(composed, LPL(COUNTS)(method(COUNTS)(logits, target), target))
