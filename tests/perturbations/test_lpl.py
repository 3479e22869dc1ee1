import pytest
import torch
import torch.nn.functional as F

from lpl_lightning.perturbations import LPL, MultiLabelLPL


def assert_bounds(method, values):
    assert method.current_bounds().tolist() == pytest.approx(values, abs=1e-6)


def test_frequency_bounds_rank_by_count():
    counts = [10, 100, 5, 50, 20]
    assert_bounds(LPL(counts, bound=1, bound_spread=2), [2, -3, 3, -2, 1.5])
    assert_bounds(LPL(counts, bound=1, bound_spread=2, head_scale=0.5), [2, -1.5, 3, -1, 1.5])
    assert_bounds(LPL(counts, bound=1, bound_spread=0), [1, -1, 1, -1, 1])


@pytest.mark.parametrize("seed", range(10))
def test_equal_counts_stay_on_one_side(seed):
    torch.manual_seed(seed)
    counts = torch.randint(1, 5, (12,))
    bounds = LPL(counts).current_bounds()
    assert all(len(bounds[counts == count].unique()) == 1 for count in counts)
    assert not ((bounds < 0)[:, None] & (bounds > 0)[None] & (counts[:, None] <= counts[None])).any()


def test_performance_bounds_use_a_running_mean_over_the_classes_seen():
    method = LPL(split="performance", bound=0.1, bound_spread=1, momentum=0.5)
    method(torch.tensor([[0.8, 0.1, 0.1], [0.7, 0.2, 0.1]]).log(), torch.tensor([0, 1]))
    assert_bounds(method, [-0.4, 0.4, 0])
    method(torch.tensor([[0.4, 0.3, 0.3]]).log(), torch.tensor([0]))  # the absent class 1 keeps its 0.2
    assert_bounds(method, [-0.3, 0.3, 0])


def test_a_fixed_threshold():
    method = LPL(split="performance", threshold=0.9, bound_spread=1)
    method(torch.tensor([[0.8, 0.2], [0.7, 0.3]]).log(), torch.tensor([0, 1]))
    assert_bounds(method, [0.1, 0.6])


def test_bounds_varied_by_confidence():
    method = LPL([40, 30, 20, 10], vary_by="confidence", head_fraction=0.5, bound_spread=1)
    true = torch.tensor([0.8, 0.4, 0.5, 0.1])
    method(torch.where(torch.eye(4).bool(), true[:, None], (1 - true[:, None]) / 3).log(), torch.arange(4))
    assert_bounds(method, [-1, -0.5, 0.2, 1])


def test_the_shift_is_a_constant_in_the_backward_pass():
    logits, target = torch.randn(6, 3, requires_grad=True), torch.arange(6) % 3
    perturbed = LPL([50, 5, 20])(logits, target)
    F.cross_entropy(perturbed, target, reduction="sum").backward()
    torch.testing.assert_close(logits.grad, perturbed.detach().softmax(1) - F.one_hot(target))


def test_bound_zero_is_the_identity():
    logits = torch.randn(6, 3)
    assert torch.equal(LPL([50, 5, 20], bound_spread=0)(logits, torch.arange(6) % 3), logits)


@pytest.mark.parametrize("options", [{}, {"split": "performance"}])
def test_compiles_as_one_graph(options):
    logits, target = torch.randn(6, 3), torch.arange(6) % 3
    compiled = torch.compile(LPL([50, 5, 20], **options), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(logits, target), LPL([50, 5, 20], **options)(logits, target))


@pytest.mark.parametrize(("fraction", "shift"), [(0, [-1, -1, -1]), (0.4, [-1, 1, -1]), (1, [1, 1, 1])])
def test_multilabel_shifts_positives_and_negatives_alike(fraction, shift):
    logits, target = torch.randn(2, 3), torch.tensor([[1, 1, 1], [0, 0, 0]])
    method = MultiLabelLPL([5, 50, 20], bound=1, bound_spread=0, head_fraction=fraction)
    torch.testing.assert_close(method(logits, target), logits + torch.tensor(shift))


def test_multilabel_confidence_is_the_mean_over_positives():
    method = MultiLabelLPL(split="performance", threshold=0.5, bound_spread=1)
    method(torch.tensor([[0.9, 0.2], [0.7, 0.9], [0.1, 0.9]]).logit(), torch.tensor([[1, 1], [1, 0], [0, 0]]))
    assert_bounds(method, [-0.3, 0.3])
