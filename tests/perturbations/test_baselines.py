import pytest
import torch
import torch.nn.functional as F

from lpl_lightning import LPLError
from lpl_lightning.losses import CrossEntropy, RebalancedBCE
from lpl_lightning.perturbations import ISDA, LDAM, NTR, LogitCompensation
from tests.support.training import expected


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_matches(loss, variable, case, gradient="grad_logits"):
    assert loss.item() == pytest.approx(case["loss"], abs=1e-6)
    torch.testing.assert_close(torch.autograd.grad(loss, variable)[0], double(case[gradient]), atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["plain", "reweighted"])
def test_ldam_matches_its_authors(name):
    data = expected("ldam")
    logits, target, counts = double(data["logits"]).requires_grad_(), torch.tensor(data["target"]), data["class_counts"]
    perturbed = LDAM(class_counts=counts, max_margin=data["max_margin"], scale=data["scale"])(logits, target)
    loss = CrossEntropy(counts, beta=data["beta"] if name == "reweighted" else None)
    assert_matches(loss(perturbed, target), logits, data[name])


def test_isda_matches_its_authors():
    data = expected("isda")
    weight, isda = double(data["weight"]).requires_grad_(), ISDA(strength=data["strength"], ramp=False)
    for case in data["batches"]:
        features, target = double(case["features"]), torch.tensor(case["target"])
        logits = isda(features @ weight.T + double(data["bias"]), target, features=features, weight=weight)
        assert_matches(F.cross_entropy(logits, target), weight, case, "grad_weight")


@pytest.mark.parametrize("name", ["r_bce", "r_bce_focal", "r_bce_ntr", "r_bce_focal_ntr"])
def test_rebalanced_bce_and_ntr_match_their_authors(name):
    data = expected("rebalanced_bce")
    logits, target, counts = double(data["logits"]).requires_grad_(), torch.tensor(data["target"]), data["class_counts"]
    perturbed = NTR(counts, num_samples=data["num_samples"])(logits, target) if "ntr" in name else logits
    loss = RebalancedBCE(class_counts=counts, focal="focal" in name, negative_scale=5 if "ntr" in name else 1)
    assert_matches(loss(perturbed, target), logits, data[name])


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_isda_equals_a_naive_loop_and_ramps(covariance):
    features, target = torch.randn(300, 5, dtype=torch.float64) + 3, torch.randint(3, (300,))
    weight, isda = torch.randn(4, 5, dtype=torch.float64), ISDA(strength=2, covariance=covariance)
    isda.set_progress(0.25)
    for rows in torch.arange(300).split([1, 290, 9]):
        result = isda(torch.zeros(len(rows), 4).double(), target[rows], features=features[rows], weight=weight)
    for shift, label in zip(result, target[rows], strict=True):
        sigma = features[target == label].T.cov(correction=0)
        sigma = sigma.diag().diag() if covariance == "diagonal" else sigma
        torch.testing.assert_close(shift, torch.stack([0.25 * row @ sigma @ row for row in weight - weight[label]]))


def test_isda_refuses_a_huge_covariance_and_the_diagonal_one_fits():
    logits, target = torch.zeros(2, 8142), torch.tensor([0, 1])
    extras = {"features": torch.randn(2, 2048), "weight": torch.zeros(8142, 2048)}
    with pytest.raises(LPLError, match="136.6 GB.*diagonal"):
        ISDA()(logits, target, **extras)
    assert ISDA(covariance="diagonal")(logits, target, **extras).shape == logits.shape


def test_logit_compensation_starts_as_the_identity_and_cannot_run_away():
    method, logits, target = LogitCompensation([5, 5]), torch.tensor([[1.0, 1.0]]), torch.tensor([[1.0, 0.0]])
    torch.testing.assert_close(method(logits, target), logits)
    optimizer = torch.optim.Adam(method.parameters(), lr=1)
    for _ in range(100):
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(method(logits, target), target).backward()
        optimizer.step()
    assert method(logits, target)[0].tolist() == pytest.approx([2 + 1, 0.5 - 1], abs=0.01)


def test_ldam_warns_once_of_logits_that_are_not_cosines(recwarn):
    ldam, target = LDAM([4, 1]), torch.tensor([0])
    ldam(torch.tensor([[1.0, -1.0]]), target)
    LDAM([4, 1], scale=1)(torch.tensor([[9.0, 0.0]]), target)
    assert not recwarn
    for _ in range(2):
        ldam(torch.tensor([[2.0, 0.0]]), target)
    assert ["CosineHead" in str(warning.message) for warning in recwarn] == [True]
