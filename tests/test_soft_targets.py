"""Soft targets in every single-label loss and perturbation, against loops over rows and classes."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

from lpl_lightning import LogitPerturbationCallback, LPLError, SingleLabelClassifier, losses
from lpl_lightning.callbacks import LossVariation
from lpl_lightning.functional import class_perturbation, targets
from lpl_lightning.perturbations import ISDA, LDAM, LPL, Compose, LogitAdjustment, Perturbation
from tests.support.training import Features, ForeignSoft, assert_same_state, hand_written_loop, mixed, trainer, vectors
from tests.test_targets import COUNTS, LOSSES, SINGLE, bound, call, gradient, random_logits

pytestmark = pytest.mark.filterwarnings("ignore:LDAM")
PERTURBATIONS = [name for name in SINGLE if name not in LOSSES]


def random_shares(rows, classes, labels=2):
    drawn = torch.randint(classes, (rows, labels))
    shares = torch.rand(rows, labels, dtype=torch.float64).mul(4).softmax(1)
    return shares.new_zeros(rows, classes).scatter_add_(1, drawn, shares)


def naive_shift(logits, shares, label, radius, solver, step_size=0.1):
    def slope(delta):
        delta = delta.clone().requires_grad_()
        loss = sum(-share * (row + delta).log_softmax(0)[label] for row, share in zip(logits, shares, strict=True))
        return torch.autograd.grad(loss / shares.sum(), delta)[0]

    delta = torch.zeros_like(logits[0])
    if solver == "sphere":
        first = radius * F.normalize(slope(delta), dim=0)
        second = radius * F.normalize(slope(first), dim=0)
        return second if radius > 0 else -radius * F.normalize(first + second, dim=0)
    for _ in range(round(abs(radius) / step_size)):
        move = slope(delta) if solver == "paper" else F.normalize(slope(delta), dim=0)
        delta = delta + step_size * move * (1 if radius > 0 else -1)
    return delta


@pytest.mark.parametrize("solver", ["sphere", "unit_steps", "paper"])
@pytest.mark.parametrize(("rows", "classes", "labels"), [(2, 9, 2), (9, 4, 2), (5, 2, 2), (4, 6, 4)])
def test_the_solvers_equal_a_loop(solver, rows, classes, labels):
    logits, target = random_logits(rows, classes).detach(), random_shares(rows, classes, labels)
    bounds = [0.3, -0.5, 0.2, -0.1, 0.4, 0.0, -0.3, 0.5, 0.1][:classes]
    reference = torch.zeros_like(logits)
    for label, shares in enumerate(target.T):
        if shares.any():
            reference += shares[:, None] * naive_shift(logits, shares, label, bounds[label], solver)
    result = class_perturbation(logits, target, logits.new_tensor(bounds), solver=solver)
    torch.testing.assert_close(result, reference)


@pytest.mark.parametrize("name", SINGLE)
@pytest.mark.parametrize("indices", [[3, 0], [0, -100, 0, 1, 3, 2, 2], [-100], []])
def test_one_hot_rows_give_the_results_of_indices(name, indices):
    target, logits = torch.tensor(indices, dtype=torch.long), random_logits(len(indices), 4)
    soft, hard = bound(name), bound(name)
    for _ in range(2):
        result = call(soft, logits, (target[:, None] == torch.arange(4)).long())
        reference = call(hard, logits, target)
    torch.testing.assert_close(result, reference, equal_nan=True)
    torch.testing.assert_close(gradient(result, logits), gradient(reference, logits))
    torch.testing.assert_close(soft.state_dict(), hard.state_dict())


@pytest.mark.parametrize("name", PERTURBATIONS)
def test_neither_smoothing_nor_an_accelerators_static_shapes_change_a_perturbation(name, monkeypatch):
    logits, target = random_logits(7, 4), random_shares(7, 4, 3)
    reference = call(bound(name), logits, target)
    torch.testing.assert_close(call(bound(name), logits, 0.8 * target + 0.05), reference)
    monkeypatch.setattr(targets, "is_free_to_read", lambda tensor: False)
    torch.testing.assert_close(call(bound(name), logits, target), reference)


@pytest.mark.parametrize("name", ["ce", "focal", "lq", "disturb", "ldam", "la"])
def test_is_the_mix_of_each_classs_result(name):
    part, logits, target = bound(name), random_logits(1, 4), random_shares(1, 4, 3)
    result = part(logits, target)
    reference = sum(target[0, label] * part(logits, torch.tensor([label])) for label in range(4))
    torch.testing.assert_close(result, reference)
    torch.testing.assert_close(gradient(result, logits), gradient(reference, logits))


def test_class_balanced_weights_follow_the_shares():
    logits, target = random_logits(6, 4), random_shares(6, 4)
    weights = 1 / (1 - 0.99 ** torch.tensor(COUNTS, dtype=torch.float64))
    reference = F.cross_entropy(logits, target, weights, reduction="sum") / (target * weights).sum()
    torch.testing.assert_close(bound("cb")(logits, target), reference)


def test_disturbing_replaces_whole_rows_as_it_does_indices():
    logits, target, results = torch.randn(20, 4), torch.randint(4, (20,)), []
    for given in (target, F.one_hot(target, 4)):
        torch.manual_seed(1)
        results.append(losses.DisturbLabel(rate=0.5)(logits, given))
    torch.testing.assert_close(*results)


def test_confidence_is_the_mean_by_shares():
    lpl, logits, target = LPL(split="performance"), random_logits(1, 4), torch.tensor([[0.75, 0, 0.25, 0]])
    lpl(logits, target)
    torch.testing.assert_close(lpl.confidence, logits.softmax(1)[0] * (target[0] > 0))
    assert lpl.seen.tolist() == [True, False, True, False]


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_isda_equals_a_loop_over_weighted_covariances(covariance):
    features, weight, target = random_logits(9, 3).detach(), random_logits(4, 3), random_shares(9, 4)
    isda = ISDA(strength=2, covariance=covariance)
    for rows in (slice(0, 1), slice(1, 5), slice(5, 9)):
        result = isda(features[rows] @ weight.T, target[rows], features=features[rows], weight=weight)
    reference = features[5:] @ weight.T
    for label, shares in enumerate(target.T):
        sigma = features.T.cov(correction=0, aweights=shares)
        sigma = sigma if covariance == "full" else sigma.diag().diag()
        term = torch.stack([(other - weight[label]) @ sigma @ (other - weight[label]) for other in weight])
        reference = reference + shares[5:, None] * term
    torch.testing.assert_close(result, reference)
    torch.testing.assert_close(gradient(result, weight), gradient(reference, weight))


def test_isda_loads_a_state_with_whole_rows_only():
    used, fresh, logits, target = ISDA(), ISDA(), torch.randn(6, 4), torch.arange(6) % 3
    call(used, logits, target)
    fresh.load_state_dict({name: value for name, value in used.state_dict().items() if name != "part_rows"})
    assert_same_state(fresh, used)


def test_a_checkpoint_with_whole_rows_only_keeps_isdas_statistics():
    model, run = SingleLabelClassifier(Features(), perturbation=ISDA()), trainer(max_epochs=1)
    run.fit(model, DataLoader(vectors(), 37))
    run.save_checkpoint("model.ckpt")
    checkpoint = torch.load("model.ckpt")
    del checkpoint["state_dict"]["perturbation.part_rows"]
    torch.save(checkpoint, "model.ckpt")
    assert_same_state(SingleLabelClassifier.load_from_checkpoint("model.ckpt"), model)


def test_mixup_of_many_classes_stays_small_and_dense_targets_are_refused_before_they_fill_the_memory():
    target = mixed(torch.arange(8), 20_000, smoothing=0.1)
    assert targets.most_labels(target) == 2
    assert class_perturbation(torch.zeros_like(target), target, torch.ones(20_000)).norm(dim=1).max() <= 1
    with pytest.raises(LPLError, match="largest few"):
        class_perturbation(target, torch.rand_like(target).softmax(1), torch.ones(20_000))


@pytest.mark.parametrize(("row", "found"), [([1, 1, 0, 0], "sums to 2"), ([2, -1, 0, 0], "has -1")])
def test_rows_that_are_not_shares_are_refused(row, found):
    for part in (LDAM(COUNTS), losses.CrossEntropy()):
        with pytest.raises(LPLError, match=f"{found}.*MultiLabelLPL"):
            part(torch.zeros(1, 4), torch.tensor([row]))


def test_a_users_part_has_to_declare_that_it_takes_them():
    class Margin(LogitAdjustment):
        def perturb(self, logits, target):
            return logits - target

    class Declared(Margin):
        takes_soft_targets = True

    class Hinge(losses.Loss):
        task = "single_label"

    logits, target = torch.zeros(3, 4), mixed(torch.arange(3))
    for part in (Margin(COUNTS), Compose([Margin(COUNTS)]), Hinge()):
        with pytest.raises(LPLError, match="(Margin|Hinge) .* takes_soft_targets = True"):
            part(logits, target)
    assert torch.equal(Declared(COUNTS)(logits, target), -target)


def soft_loader():
    inputs, target = vectors().tensors
    return DataLoader(TensorDataset(inputs, mixed(target, smoothing=0.1)), 37)


def test_a_part_that_names_no_task_does_not_take_them_for_multi_label():
    class Any(Perturbation):
        pass

    class AnyLoss(losses.Loss):
        pass

    for part in ({"perturbation": Any()}, {"loss": AnyLoss()}):
        with pytest.raises(LPLError, match="takes_soft_targets"):
            trainer().fit(SingleLabelClassifier(Features(), **part), soft_loader())


def test_the_callback_equals_a_hand_written_loop():
    module, method = ForeignSoft(), Compose([ISDA(), LPL()])
    trainer(callbacks=[LogitPerturbationCallback(method, "net.fc")]).fit(module, soft_loader())
    reference = Compose([ISDA(), LPL()], class_counts=vectors().tensors[1].bincount())
    assert_same_state(module.net, hand_written_loop(reference, soft_loader(), loss=F.cross_entropy))


def test_a_classifier_logs_the_mean_over_rows_and_the_variation_by_class():
    model, variation = SingleLabelClassifier(Features(), perturbation=LPL(), lr=0), LossVariation()
    run = trainer(max_epochs=1, callbacks=[variation])
    run.fit(model, soft_loader())
    inputs, target = soft_loader().dataset.tensors
    clean, shares = model(inputs), mixed(vectors().tensors[1])
    perturbed = model.perturbation.train()(clean, target)
    torch.testing.assert_close(run.callback_metrics["train/loss"], F.cross_entropy(perturbed, target))
    before, after = ((shares * logits.log_softmax(1)).sum(0) for logits in (clean, perturbed))
    torch.testing.assert_close(variation.history[0], {"all": after / before - 1})
