import pytest
import torch

from lpl_lightning.decisions.priors import stated_prior
from lpl_lightning.losses import CenterLoss, CrossEntropy, Focal
from lpl_lightning.perturbations import LPL, Compose, LogitAdjustment, Perturbation
from lpl_lightning.utilities.parts import describe

COUNTS = [9, 1]


class DoubleAdjustment(LogitAdjustment):
    def perturb(self, logits, target):
        return super().perturb(super().perturb(logits, target), target)


class Offset(Perturbation):
    def __init__(self, odds):
        super().__init__()

    @staticmethod
    def prior_factor(counts, *, odds):
        return torch.tensor([1.0, odds])


@pytest.mark.parametrize(
    ("part", "first_share", "left_out"),
    [
        (LogitAdjustment(), 0.5, []),
        (LogitAdjustment(strength=0.5), 0.75, []),
        (CrossEntropy(), 0.9, []),
        (CrossEntropy(beta=1 - 1e-9), 0.5, []),
        (CrossEntropy(beta=0.9, start=1), 0.9, []),
        (Focal(beta=1 - 1e-9), 0.5, []),
        (CenterLoss(), 0.9, ["CenterLoss"]),
        (Compose([Compose([LogitAdjustment()]), LPL()]), 0.5, ["LPL"]),
        (DoubleAdjustment(), 0.9, ["DoubleAdjustment"]),
        (Offset(3), 0.75, []),
    ],
)
def test_each_part_states_its_own_factor(part, first_share, left_out):
    stated = stated_prior({"part": describe(part)}, COUNTS)
    assert stated.shares.tolist() == pytest.approx([first_share, 1 - first_share])
    assert stated.left_out == left_out


def test_a_member_that_is_not_imported_leaves_the_others_their_factor():
    composed = describe(Compose([LogitAdjustment()]))
    composed["init_args"]["perturbations"].append({"class_path": "their_package.Margin"})
    stated = stated_prior({"perturbation": composed}, COUNTS)
    assert stated.shares.tolist() == pytest.approx([0.5, 0.5])
    assert stated.left_out == ["Margin"]
