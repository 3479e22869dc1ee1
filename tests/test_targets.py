"""Ignored rows, unknown cells and unusual shapes, in every loss, perturbation and metric."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from lpl_lightning import losses, metrics
from lpl_lightning.functional import targets
from lpl_lightning.perturbations import ISDA, LPL, NTR, Compose, LogitCompensation, MultiLabelLPL, Perturbation
from lpl_lightning.utilities.messages import LPLError
from tests.support.methods import METHODS

COUNTS = [50, 3, 200, 9]
LOSSES = {
    "ce": lambda: losses.CrossEntropy(label_smoothing=0.1),
    "cb": lambda: losses.CrossEntropy(beta=0.99),
    "focal": lambda: losses.Focal(beta=0.99),
    "lq": losses.Lq,
    "disturb": lambda: losses.DisturbLabel(rate=0),
    "bce": losses.BCE,
    "weighted_bce": lambda: losses.BCE(positive_power=0.5),
    "reweighted": losses.ReweightedBCE,
    "focal_bce": lambda: losses.FocalBCE(beta=0.99),
    "asymmetric": losses.AsymmetricLoss,
    "rebalanced": lambda: losses.RebalancedBCE(focal=True, negative_scale=5),
}
PARTS = LOSSES | {name: make for name, (make, _) in METHODS.items()} | {"lpl_paper": lambda: LPL(solver="paper")}
SINGLE = [name for name, make in PARTS.items() if make().task == "single_label"]
MULTI = [name for name in PARTS if name not in SINGLE]
METRICS = {
    "accuracy": lambda: metrics.ClassAccuracy(4),
    "class_f1": lambda: metrics.ClassF1(4),
    "calibration": metrics.CalibrationError,
}
LABEL_METRICS = {
    "precision": lambda labels=4, **options: metrics.LabelAveragePrecision(labels, **options),
    "label_f1": lambda labels=4, **options: metrics.LabelF1(labels, **options),
    "label_calibration": lambda labels=4, **options: metrics.CalibrationError(multilabel=True, **options),
}


def bound(name, counts=COUNTS):
    part = PARTS[name]()
    part.bind(counts, 300)
    return part


def call(part, logits, target):
    if not getattr(part, "needs_features", False):
        return part(logits, target)
    return part(logits, target, features=logits.detach(), weight=torch.eye(4, device=logits.device))


def random_logits(*shape):
    return torch.randn(shape, dtype=torch.float64, requires_grad=True)


def gradient(result, variable):
    return torch.autograd.grad(result.square().sum(), variable)[0]


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(targets, "is_free_to_read", lambda tensor: False)


@pytest.mark.parametrize("name", SINGLE)
@pytest.mark.parametrize("indices", [[-100, 0, 3], [-100, 2, 2], [0, -100, 0, 1, 3, -100, 2, 0]])
@pytest.mark.filterwarnings("ignore:LDAM")
def test_ignored_rows_are_as_if_absent(name, indices):
    target = torch.tensor(indices)
    logits, kept = random_logits(len(target), 4), target >= 0
    masked, dropped = bound(name), bound(name)
    result, reference = call(masked, logits, target.unsqueeze(1)), call(dropped, logits[kept], target[kept])
    if name not in LOSSES:
        assert torch.equal(result[~kept], logits[~kept])
        result = result[kept]
    torch.testing.assert_close(result, reference)
    torch.testing.assert_close(gradient(result, logits), gradient(reference, logits))
    torch.testing.assert_close(masked.state_dict(), dropped.state_dict())


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.filterwarnings("ignore:LDAM")
def test_a_batch_with_nothing_to_learn_from_changes_nothing(name):
    part, logits = bound(name), random_logits(3, 4)
    part.declare_unknown()
    result = call(part, logits, torch.full((3,), -100) if name in SINGLE else torch.full((3, 4), -1))
    if name in LOSSES:
        assert result == 0 and not torch.autograd.grad(result, logits)[0].any()
    else:
        assert torch.equal(result, logits)


@pytest.mark.parametrize("name", [name for name in MULTI if name in LOSSES])
@pytest.mark.parametrize("mark", [-1, math.nan])
def test_a_loss_is_the_mean_over_the_known_cells(name, mark):
    loss, logits, labels = bound(name), random_logits(9, 4), torch.randint(2, (9, 4)).double()
    unknown = torch.rand(9, 4) < 0.3
    cells = []
    for row, column in (~unknown).nonzero():
        positives = labels[row] * ~unknown[row]
        cells.append(loss.terms(logits[row][None], positives[None])[0, column])
    reference = torch.stack(cells).mean()
    loss.declare_unknown()
    result = loss(logits + torch.where(unknown, torch.inf, 0), labels.masked_fill(unknown, mark))
    torch.testing.assert_close(result, reference)
    torch.testing.assert_close(gradient(result, logits), gradient(reference, logits))


def test_negatives_are_counted_among_the_known_cells():
    unknown_counts, logits, target = [0, 100, 90, 5], random_logits(6, 4), torch.randint(2, (6, 4)).double()
    odds = torch.tensor([250 / 50, 197 / 3, 10 / 200, 286 / 9], dtype=torch.float64)
    shift, loss = Compose([NTR(strength=1)]), losses.BCE(positive_power=0.5)
    for part in (shift, loss):
        with pytest.raises(LPLError, match="num_samples="):
            part(logits, target)
        part.declare_unknown(unknown_counts)
        part.bind(COUNTS, 300)
    torch.testing.assert_close(shift(logits, target), logits - odds.log())
    reference = F.binary_cross_entropy_with_logits(logits, target, pos_weight=odds.sqrt())
    torch.testing.assert_close(loss(logits, target), reference)


def test_unknown_cells_reach_neither_the_confidence_nor_the_compensation():
    lpl, compensation = MultiLabelLPL(split="performance", bound=1), LogitCompensation([5, 5])
    logits, target = random_logits(3, 2), torch.tensor([[1, -1], [-1, -1], [1, -1]])
    for part in (lpl, compensation):
        part.declare_unknown()
        assert torch.equal(part(logits, target)[target < 0], logits[target < 0])
    assert lpl.confidence.tolist() == pytest.approx([logits[[0, 2], 0].sigmoid().mean().item(), 0])
    assert lpl.seen.tolist() == [True, False]
    moved = gradient(compensation(logits, target), compensation.raw).ne(0).any(0)
    assert moved.tolist() == [[False, False], [True, False]]


@pytest.mark.parametrize("name", MULTI)
def test_undeclared_or_impossible_cells_are_refused_with_a_cure(name):
    part, logits = bound(name), torch.zeros(1, 4)
    for value in (-1, math.nan):
        with pytest.raises(LPLError, match="declare_unknown"):
            part(logits, torch.tensor([[0, 1, value, 0]]))
    part.declare_unknown()
    for value in (2, -0.5, math.inf):
        with pytest.raises(LPLError, match=f"got {value}. Use 1"):
            part(logits, torch.tensor([[0, 1, value, -1]]))


@pytest.mark.parametrize("name", SINGLE)
def test_impossible_indices_and_one_logit_are_refused_with_a_cure(name):
    for index in (-1, 4):
        with pytest.raises(LPLError, match=f"Label {index} .* -100"):
            call(bound(name), torch.zeros(1, 4), torch.tensor([index]))
    for shape in ((2,), (2, 1)):
        with pytest.raises(LPLError, match="MultiLabelLPL"):
            call(bound(name, [5, 5]), torch.zeros(shape), torch.tensor([0, 1]))


@pytest.mark.parametrize("name", MULTI)
@pytest.mark.parametrize("shape", [(5,), (5, 1)])
def test_one_logit_is_one_label(name, shape):
    logits, target = torch.randn(shape), torch.tensor([0, 1, 0, 0, 1])
    result, reference = bound(name, [30])(logits, target), bound(name, [30])(logits.view(5, 1), target.view(5, 1))
    assert result.shape == (() if name in LOSSES else shape)
    torch.testing.assert_close(result.flatten(), reference.flatten())
    with pytest.raises(LPLError, match="positives alone"):
        bound(name, [270, 30])(logits, target)


def test_a_users_perturbation_need_not_know_of_ignored_rows():
    class Margin(Perturbation):
        needs_counts = False

        def perturb(self, logits, target):
            return logits - F.one_hot(target, 2)

    assert Margin()(torch.zeros(2, 2), torch.tensor([-100, 1])).tolist() == [[0, 0], [0, -1]]


def test_sizing_early_allocates_what_the_first_batch_would_and_keeps_it():
    early, late = (Compose([ISDA(), LPL(split="performance", bound=1)]) for _ in range(2))
    logits, target = torch.randn(6, 4), torch.arange(6) % 3
    early.size_for(4, 4, torch.zeros(1, dtype=torch.bfloat16))
    layout = [(state.shape, state.dtype) for state in early.buffers()]
    torch.testing.assert_close(call(early, logits, target), call(late, logits, target))
    assert layout == [(state.shape, state.dtype) for state in late.buffers()]
    early.size_for(4, 4, logits)
    torch.testing.assert_close(early.state_dict(), late.state_dict())


@pytest.mark.parametrize("name", METRICS)
def test_metrics_leave_out_ignored_rows(name):
    logits, target = torch.randn(40, 4), torch.randint(4, (40,))
    target[::3] = -100
    reference = METRICS[name]()(logits[target >= 0], target[target >= 0])
    torch.testing.assert_close(METRICS[name]()(logits, target.unsqueeze(1)), reference, equal_nan=True)


@pytest.mark.parametrize("name", LABEL_METRICS)
def test_metrics_leave_out_unknown_cells_once_told(name):
    make, logits, target = LABEL_METRICS[name], torch.randn(40), torch.randint(-1, 2, (40,))
    reference = make(1)(logits[target >= 0, None], target[target >= 0, None])
    torch.testing.assert_close(make(1, unknown=True)(logits, target), reference)
    with pytest.raises(LPLError, match="unknown=True"):
        make(1).update(logits, target)


def test_calibration_counts_a_huge_batch_exactly():
    metric, logits = metrics.CalibrationError(multilabel=True), 9 + torch.randn(100, 1000).abs()
    metric.update(logits, torch.ones(100, 1000))
    assert metric.tally[-1].tolist() == [100_000, 100_000, (logits.sigmoid() * 2**30).long().sum()]


class Operators(TorchDispatchMode):
    """Collects what waits for a device or uploads to it, and what Apple GPUs lack in torch 2.6."""

    WAITING = ("_local_scalar_dense", "nonzero", "_unique2", "masked_select", "bincount", "lift_fresh", "equal")

    def __init__(self):
        super().__init__()
        self.waiting, self.lacking = set(), set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, result = operator.overloadpacket.__name__.rstrip("_"), operator(*args, **kwargs or {})
        dtype = getattr(result, "dtype", None)
        by_mask = name in ("index", "index_put") and any(getattr(i, "dtype", None) == torch.bool for i in args[1])
        if name in self.WAITING or by_mask:
            self.waiting.add(name)
        if name in ("take", "scatter_reduce") or dtype == torch.float64 or (name, dtype) == ("index_add", torch.long):
            self.lacking.add(name)
        return result


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.parametrize("rows", [3, 8])
@pytest.mark.filterwarnings("ignore:LDAM")
def test_a_training_step_suits_an_accelerator(name, rows, as_on_an_accelerator):
    part, logits = bound(name), torch.randn(rows, 4, requires_grad=True)
    target = torch.randint(4, (rows,)) if name in SINGLE else torch.randint(-1, 2, (rows, 4))
    part.declare_unknown()
    for _ in range(10):
        call(part, logits * 9, target)
    with Operators() as operators:
        call(part, logits, target).sum().backward()
    assert not operators.lacking
    if name not in ("lpl_unit_steps", "lpl_paper"):  # they read their number of steps from the bounds
        assert not operators.waiting


@pytest.mark.parametrize("name", ["isda", "isda_diagonal", "lpl_performance"])
def test_an_accelerators_static_shapes_give_the_same_result(name, request):
    indices = ([2, 2, -100], [0, 2, 0], [1, 0, -100, 2, 2, 0], [3, 3])
    batches = [(random_logits(len(target), 4), torch.tensor(target)) for target in indices]

    def run():
        part = bound(name)
        return [call(part, *batch) for batch in batches], part.state_dict()

    reference = run()
    request.getfixturevalue("as_on_an_accelerator")
    torch.testing.assert_close(run(), reference)


def test_an_accelerators_first_steps_are_checked(as_on_an_accelerator):
    with pytest.raises(LPLError, match="declare_unknown"):
        losses.BCE()(torch.zeros(1, 2), torch.tensor([[1, -1]]))


@pytest.mark.parametrize("name", [*METRICS, *LABEL_METRICS])
@pytest.mark.parametrize("fault", ["NaN", "label"])
def test_on_an_accelerator_metrics_never_wait_and_raise_in_compute(name, fault, as_on_an_accelerator):
    metric, logits = (METRICS | LABEL_METRICS)[name](), torch.randn(5, 4)
    target = torch.ones((5,) if name in METRICS else (5, 4), dtype=torch.long)
    bad = (logits * torch.nan, target) if fault == "NaN" else (logits, target * 7)
    with Operators() as operators:
        for batch in ((logits, target), bad, (logits, target)):
            metric.update(*batch)
    assert not operators.waiting and not operators.lacking
    with pytest.raises(LPLError, match="logits hold NaN" if fault == "NaN" else "outside the classes|only 0 and 1"):
        metric.compute()
    metric.reset()
    torch.testing.assert_close(metric(logits, target), metric.compute(), equal_nan=True)
