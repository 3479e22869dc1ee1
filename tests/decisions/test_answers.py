"""The promises on made-up logits, against what fresh rows of the same kind show."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import precision_score, recall_score

from lpl_lightning import LPLError
from lpl_lightning.decisions import held_out as storing
from lpl_lightning.decisions.answers import Answers
from lpl_lightning.decisions.counts import NO_BOUND
from lpl_lightning.decisions.held_out import HeldOut, pack, pooled, pooled_target, unpack
from lpl_lightning.decisions.rule import DecisionRule
from lpl_lightning.readers.class_tables import read_taxonomy

COUNTS = [1500, 800, 400, 300] + [15] * 26


def rows(counts, seed, *, copies=1):
    """Logits that are weaker for the rare classes. Copies are the frames of a group."""
    chance = torch.Generator().manual_seed(seed)
    target = torch.arange(len(counts)).repeat_interleave(torch.as_tensor(counts))
    logits = torch.randn(len(target), len(counts), generator=chance, dtype=torch.float64)
    logits[torch.arange(len(target)), target] += torch.where(target < 4, 3.6, 3.0)
    groups = torch.arange(len(target))
    return HeldOut(*(part.repeat_interleave(copies, 0) for part in (3 * logits, target, groups)))


def answers(held_out, **options):
    record = {"temperature": 1.0, "learnt_prior": [1 / len(COUNTS)] * len(COUNTS)}
    return Answers(DecisionRule(record, held_out=pack(held_out)), COUNTS, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mix", [[200] * 30, COUNTS])
def test_the_answers_reach_the_level_under_an_even_mix_and_under_that_of_training(mix, seed):
    new = rows(mix, 9)
    ranks, classes, _ = answers(rows(COUNTS, seed), min_accuracy=0.9).sure(new.logits)
    assert (classes == new.target)[ranks == 0].double().mean() >= 0.9
    assert (ranks == 0).double().mean() > 0.6


def test_copies_in_a_group_are_no_further_evidence():
    few = [3] * 30
    alone, copied = (answers(rows(few, 0, copies=copies), min_accuracy=0.999).cutoffs[0] for copies in (1, 20))
    assert copied.best == pytest.approx(alone.best, abs=0.02) and copied.confidence == torch.inf


def test_rows_that_are_like_no_class_are_refused_however_sure_their_softmax_is():
    new = rows([20] * 30, 1)
    sure = answers(rows(COUNTS, 0), min_accuracy=0.8).sure
    assert sure(new.logits)[2].double().mean() == pytest.approx(0.95, abs=0.03)
    assert (sure(new.logits - 30)[0] < 0).all()


def test_higher_ranks_add_answers_and_change_none():
    held_out, new = rows(COUNTS, 0), rows([200] * 30, 1)
    families = torch.arange(30) // 10
    families[-1] = -1
    plain = answers(held_out, min_accuracy=0.93).sure(new.logits)
    ranks, taxa, _ = answers(held_out, min_accuracy=0.93, ranks=[families]).sure(new.logits)
    assert torch.equal(ranks == 0, plain[0] == 0) and (ranks == 1).any()
    right = taxa == torch.where(ranks == 0, new.target, families[new.target])
    assert right[ranks >= 0].double().mean() >= 0.92


def test_candidates_cover_rare_classes_as_often_as_frequent_ones():
    new = rows([300] * 30, 9)
    covered = [answers(rows(COUNTS, seed), coverage=0.95).candidates(new.logits) for seed in range(4)]
    covered = torch.stack(covered).double().mean(0).gather(1, new.target[:, None])
    assert covered[new.target >= 4].mean() == pytest.approx(0.95, abs=0.015)
    assert covered[new.target < 4].mean() == pytest.approx(0.95, abs=0.025)


def test_too_few_rows_rule_no_class_out():
    assert answers(rows([1] * 30, 0), coverage=0.99).candidates(rows([1] * 30, 1).logits).all()


def test_counts_beat_the_top_classes_and_their_intervals_hold():
    chance = np.random.default_rng(0)
    errors, inside = np.zeros(2), []
    for seed in range(12):
        truth = torch.from_numpy(chance.multinomial(2000, chance.dirichlet([0.3] * 30)))
        new, model = rows(truth, 100 + seed), answers(rows(COUNTS, seed))
        count, low, high = model.counts(model.likelihoods(new.logits).float())
        assert count.sum() == 2000 and (low <= count).all() and (count <= high).all()
        errors += [(each - truth).abs().sum() for each in (count, new.logits.argmax(1).bincount(minlength=30))]
        inside.append((low <= truth) & (truth <= high))
    assert errors[0] < 0.6 * errors[1]
    assert torch.cat(inside).double().mean() >= 0.92


def test_one_row_can_be_counted_and_a_class_may_lack_held_out_rows():
    model = answers(rows([20] * 29 + [0], 0))
    logits = torch.zeros(1, 30, dtype=torch.float64).index_fill(1, torch.tensor([29]), 200)
    assert model.counts(model.likelihoods(logits).float()).count.tolist() == [0] * 29 + [1]


def test_sure_labels_have_the_precision():
    target = (torch.rand(4000, 6) < 0.2).long()
    logits = torch.randn(4000, 6, dtype=torch.float64) + 2 * target - 1
    held_out = HeldOut(logits[:2000], target[:2000].masked_fill(torch.rand(2000, 6) < 0.1, -1), None)
    given = Answers(DecisionRule(held_out=pack(held_out)), [400] * 6, min_accuracy=0.9).sure_labels(logits[2000:])
    assert 0.9 <= precision_score(target[2000:], given, average="micro") < 0.96
    assert recall_score(target[2000:], given, average="micro") > 0.15


def test_pooling():
    assert pooled_target(torch.tensor([2, 1, 1, 0]), torch.tensor([0, 0, 0, 1])).tolist() == [1, 0]
    labels = torch.tensor([[1, -1, 0], [-1, 0, 0]])
    assert pooled_target(labels, torch.tensor([0, 0])).tolist() == [[1, -1, 0]]
    frames = rows([2] * 30, 0, copies=3)
    torch.testing.assert_close(pooled(frames).logits, frames.logits[::3])
    assert pooled(HeldOut(frames.logits, frames.target, torch.arange(180) % 4)) is None


def test_what_is_stored_is_bounded_and_keeps_rare_classes_and_whole_groups(monkeypatch):
    monkeypatch.setattr(storing, "_MOST_ROWS", 2000)
    stored = unpack(pack(rows(COUNTS, 0, copies=2)))
    assert len(stored.target) == 2000 and set(stored.groups.unique(return_counts=True)[1].tolist()) == {2}
    assert (stored.class_sizes()[4:] == 30).all()


@pytest.mark.parametrize("mark", ",;\t")
def test_a_taxonomy_is_read_in_any_order_of_its_columns(mark, tmp_path):
    table = pd.DataFrame({"family": list("FfFG"), "name": list("wxyz"), "species": list("abcd")})
    table["genus"] = ["g", "g", "NA", "h"]
    table.to_csv(tmp_path / "ranks.csv", sep=mark, index=False, encoding="utf-8-sig")
    for source in (tmp_path / "ranks.csv", table):
        found = read_taxonomy(source, ["d", "c", "b", "a", "blank"])
        assert list(found.items()) == [("genus", ["h", None, "g", "g", None]), ("family", [*"GFFF", None])]
    with pytest.raises(LPLError, match="no column with the model's classes"):
        read_taxonomy(table, ["cat", "dog"])


def counted(model, new, known=None):
    return model.counts(model.likelihoods(new.logits).float(), known)


def test_reviewed_rows_narrow_the_intervals_down_to_the_truth():
    model, new = answers(rows(COUNTS, 0)), rows([30] * 30, 1)
    doubtful_first = model.likelihoods(new.logits).amax(1).argsort()
    widths = []
    for number in (0, 200, 600, 900):
        known = torch.full((900,), -1)
        known[doubtful_first[:number]] = new.target[doubtful_first[:number]]
        count, low, high = counted(model, new, known)
        assert count.sum() == 900 and ((low <= 30) & (high >= 30)).double().mean() >= 0.9
        assert (low >= known[known >= 0].bincount(minlength=30)).all()
        widths.append(int((high - low).sum()))
    assert widths[0] > widths[1] > widths[2] > widths[3] == 0


def test_two_classes_without_a_held_out_mistake_still_get_intervals_that_hold():
    inside = []
    for seed in range(40):
        held_out, new = rows([25, 25], seed), rows([1500, 100], 100 + seed)
        model = Answers(DecisionRule(held_out=pack(held_out)), [25, 25])
        _, low, high = counted(model, new)
        inside.append(low[1] <= 100 <= high[1])
    assert np.mean(inside) >= 0.9


def test_no_interval_is_given_for_a_class_that_was_not_held_out_or_for_groups_that_training_lacked():
    held_out, new = rows([20] * 29 + [0], 0), rows([10] * 30, 1)
    assert (counted(answers(held_out), new).high == NO_BOUND).nonzero().flatten().tolist() == [29]
    assert (counted(answers(held_out, for_groups=True), new).high == NO_BOUND).all()


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_an_unseen_class_are_found_together_though_each_looks_like_a_known_one(seed):
    model, new = answers(rows([20] * 30, seed)), rows([15] * 30, 10 + seed)
    unseen = 3 * torch.randn(30, dtype=torch.float64).clamp_max(1).index_fill(0, torch.tensor([7]), 2.5)
    unseen = unseen + 1.2 * torch.randn(12, 30)
    assert model.familiarity.admits(unseen).double().mean() > 0.5
    assert model.new_clusters(new.logits) == []
    assert min(model.new_clusters(torch.cat([new.logits, unseen]))[0]) >= 450
