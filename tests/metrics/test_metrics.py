import pytest
import torch
from sklearn import metrics as sklearn
from torchmetrics.functional.classification import multiclass_calibration_error

from lpl_lightning import LPLError
from lpl_lightning.metrics import CalibrationError, ClassAccuracy, MeanAveragePrecision


def in_batches(metric, logits, target, size):
    for pair in zip(logits.split(size), target.split(size), strict=True):
        metric.update(*pair)
    return metric.compute()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1, 60])
def test_map_equals_scikit_learn_with_ties_and_large_logits(seed, dtype, size):
    torch.manual_seed(seed)
    logits, target = (torch.randint(12, (60, 4)) / 4 + 14 * seed).to(dtype), torch.randint(2, (60, 4))
    reference = sklearn.average_precision_score(target, logits.double())
    assert in_batches(MeanAveragePrecision(num_labels=4), logits, target, size).item() == pytest.approx(reference)


def test_map_does_not_guess_whether_a_batch_holds_probabilities():
    logits, target = torch.tensor([[0.9], [2.0], [-1.0]]), torch.tensor([[0], [1], [0]])
    assert in_batches(MeanAveragePrecision(1), logits, target, 1) == 1


def test_map_leaves_out_and_counts_labels_without_positives():
    with pytest.warns(UserWarning, match="1 of 2 labels"):
        assert MeanAveragePrecision(2)(torch.tensor([[1.0, 1], [0, 0]]), torch.tensor([[1, 0], [0, 0]])) == 1


def test_nan_and_labels_out_of_range_are_errors():
    nan = torch.tensor([[torch.nan, 0]])
    for metric, target in ((MeanAveragePrecision(2), [[1, 0]]), (ClassAccuracy(2), [0]), (CalibrationError(), [0])):
        with pytest.raises(LPLError, match="NaN"):
            metric.update(nan, torch.tensor(target))
    with pytest.raises(LPLError, match="Label 7"):
        ClassAccuracy(2).update(torch.zeros(1, 2), torch.tensor([7]))


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
@pytest.mark.parametrize("seed", range(5))
def test_accuracies_equal_scikit_learn_and_leave_out_absent_classes(seed):
    torch.manual_seed(seed)
    logits, target = torch.randn(200, 9), (torch.rand(200) ** 2 * 7).long()
    scores = in_batches(ClassAccuracy(9), logits, target, 33)
    assert scores["top1"].item() == pytest.approx(sklearn.accuracy_score(target, logits.argmax(1)))
    assert scores["top5"].item() == pytest.approx(sklearn.top_k_accuracy_score(target, logits, k=5, labels=range(9)))
    assert scores["balanced_top1"].item() == pytest.approx(sklearn.balanced_accuracy_score(target, logits.argmax(1)))
    assert scores["per_class"][7:].isnan().all()


def test_accuracy_state_is_linear_in_the_classes():
    assert sum(state.numel() for state in ClassAccuracy(8142).metric_state.values()) == 3 * 8142


def test_calibration_error_equals_torchmetrics():
    logits, target = 3 * torch.randn(500, 5), torch.randint(5, (500,))
    reference = multiclass_calibration_error(logits.softmax(1), target, 5).item()
    assert in_batches(CalibrationError(), logits, target, 7).item() == pytest.approx(reference, abs=1e-6)
