import pytest
import torch
from sklearn.metrics import f1_score

from lpl_lightning.decisions.priors import estimate_prior, fit_temperature
from lpl_lightning.decisions.thresholds import fit_thresholds, frequency_bands

LONG_TAIL = torch.tensor([0.7, 0.2, 0.07, 0.03], dtype=torch.float64)
BALANCED = torch.full((4,), 0.25, dtype=torch.float64)


def likelihoods(size=6000):
    """Long-tailed rows with their exact logits for balanced classes."""
    target = torch.multinomial(LONG_TAIL, size, replacement=True)
    return 1.5 * (torch.randn(size, 4) + 1.5 * torch.eye(4)[target]), target


@pytest.mark.parametrize(("temperature", "prior"), [(0.4, BALANCED), (3.0, BALANCED), (2.0, LONG_TAIL)])
def test_the_true_temperature_is_found_from_long_tailed_rows(temperature, prior):
    logits, target = likelihoods()
    given = temperature * (logits + prior.log().float())
    assert fit_temperature(given, target, prior) == pytest.approx(temperature, rel=0.08)


@pytest.mark.parametrize("exponent", [-0.3, 0.4, 1.0])
def test_the_learnt_prior_is_found(exponent):
    logits, target = likelihoods()
    learnt = (exponent * LONG_TAIL.log()).softmax(0)
    found = estimate_prior(2 * (logits + learnt.log().float()), target, LONG_TAIL, LONG_TAIL)
    torch.testing.assert_close(found, learnt, atol=0.04, rtol=0)


@pytest.mark.parametrize("size", [1, 4, 400])
@pytest.mark.parametrize("margin", [0.0, 3.0, 50.0])
def test_separable_or_few_rows_give_a_moderate_temperature(size, margin):
    target = torch.arange(size) % 4
    assert 0.25 < fit_temperature(margin * torch.eye(4)[target], target, BALANCED) < 1.01


def labelled(size=3000):
    rates = torch.tensor([0.3, 0.1, 0.01, 0.008, 0.005, 0.0])
    target = (torch.rand(size, 6) < rates).float()
    return torch.randn(size, 6) + 2.5 * target + torch.tensor([-1.0, -4, -5, -5, -5, -5]), target


def merit(logits, target, thresholds):
    predicted = logits.sigmoid() >= thresholds
    return sum(f1_score(target, predicted, average=average, zero_division=0) for average in ("macro", "micro"))


def test_thresholds_beat_every_common_one_on_new_rows_and_rare_labels_share():
    logits, target = labelled()
    thresholds = fit_thresholds(logits, target, target.sum(0), min_positives=50)
    assert thresholds[0] > thresholds[1] and len(thresholds[2:].unique()) == 1
    new = labelled()
    assert merit(*new, thresholds) > max(merit(*new, common) for common in torch.linspace(0.02, 0.7, 12))


def test_unknown_cells_play_no_part():
    logits, target = labelled(500)
    padded_logits = torch.cat([logits, 9 * torch.randn(200, 6)])
    padded_target = torch.cat([target, -torch.ones(200, 6)])
    expected = fit_thresholds(logits, target, target.sum(0), min_positives=20)
    assert torch.equal(fit_thresholds(padded_logits, padded_target, target.sum(0), min_positives=20), expected)


def test_a_gap_is_cut_in_its_middle_and_no_positives_leave_one_half():
    target = torch.eye(3).repeat(2, 1)
    thresholds = fit_thresholds(8 * target - 6, target, torch.ones(3), min_positives=1)
    assert thresholds.logit().tolist() == pytest.approx([-2] * 3, abs=0.2)
    assert fit_thresholds(target, 0 * target, torch.ones(3), min_positives=1).tolist() == [0.5] * 3


def test_every_band_has_positives_and_frequent_labels_stand_alone():
    for _ in range(50):
        positives = (torch.rand(8) ** 4 * 40).long()
        positives[0] += 1
        bands = frequency_bands(torch.randint(100, (8,)), positives, 10)
        assert (bands.bincount(positives) > 0).all()
        assert len(bands[positives >= 10].unique()) == (positives >= 10).sum()
