import pytest
import torch

from lpl_lightning.selection.review import review_labels


def long_tail(seed):
    """Logits that know rare classes less well, with a twentieth of the labels flipped."""
    torch.manual_seed(seed)
    counts = torch.tensor([600] * 10 + [60] * 20 + [12] * 70)
    truth = torch.arange(100).repeat_interleave(counts)
    logits = torch.randn(len(truth), 100)
    logits[torch.arange(len(truth)), truth] += 3.5 + 0.6 * counts[truth].log()
    flipped = torch.rand(len(truth)) < 0.05
    given = torch.where(flipped, (truth + torch.randint(1, 100, truth.shape)) % 100, truth)
    return logits, given, truth, counts[truth]


@pytest.mark.parametrize("seed", range(3))
def test_flips_come_first_and_rare_classes_are_not_flagged_for_being_rare(seed):
    logits, given, truth, counts = long_tail(seed)
    flipped = given != truth

    def shares(ranking):
        listed = torch.zeros(len(truth)).index_fill(0, ranking[: len(truth) // 10], 1)
        return listed[flipped].mean(), listed[~flipped & (counts < 20)].mean(), listed[~flipped & (counts > 100)].mean()

    _, few, many = shares(logits.softmax(1)[torch.arange(len(given)), given].argsort())
    assert few > 5 * many
    review = review_labels(logits, given)
    found, few, many = shares(review.rows)
    assert found > 0.97 and 1 / 1.5 < few / many < 1.5
    assert sorted(review.rows.tolist()) == list(range(len(truth)))
    assert torch.equal(review.suggested[:100], truth[review.rows[:100]])


def test_renumbering_the_classes_changes_nothing_else():
    logits, given, _, _ = long_tail(0)
    order = torch.randperm(100)
    renumbered = review_labels(logits[:, order], order.argsort()[given])
    torch.testing.assert_close(renumbered.doubt, review_labels(logits, given).doubt)


def test_a_missing_and_a_surplus_label_are_found_and_unknown_ones_never():
    target = (torch.rand(2000, 6) < torch.tensor([0.5, 0.4, 0.3, 0.01, 0.01, 0])).float()
    logits = torch.randn(2000, 6) / 2 - 7 + target * torch.tensor([11, 11, 11, 5, 5, 0])
    target[0, 1], logits[0, 1] = 0, 8
    target[1, 3], logits[1, 3] = 1, -8
    target[2], logits[2] = -1, 20
    review = review_labels(logits, target)
    first = zip(review.rows[:2].tolist(), review.given.tolist(), review.suggested.tolist(), strict=False)
    assert set(first) == {(0, -1, 1), (1, 3, -1)}
    assert 2 not in review.rows and len(review.rows) == 1999
    assert len(review_labels(torch.randn(3, 2), torch.zeros(3, 2)).rows) == 3
