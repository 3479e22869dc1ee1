import math

import pytest
import torch
import torch.nn.functional as F

from lpl_lightning import LPLError
from lpl_lightning.functional import class_perturbation

SOLVERS = ["sphere", "unit_steps", "paper"]


def problem(seed, scale=2.0):
    torch.manual_seed(seed)
    rows, classes = int(torch.randint(1, 30, ())), int(torch.randint(2, 20, ()))
    target = torch.randint(classes, (rows,))
    logits = scale * torch.randn(rows, classes, dtype=torch.float64) + F.one_hot(target, classes)
    return logits, target, 3 * (2 * torch.rand(classes, dtype=torch.float64) - 1)


def naive(logits, target, bounds, solver, step_size=0.1):
    """One class at a time, with autograd."""
    result = torch.zeros_like(logits)
    for label in target.unique().tolist():
        rows, radius, sign = target == label, abs(bounds[label].item()), bounds[label].sign()

        def gradient(delta, rows=rows):
            delta = delta.clone().requires_grad_()
            return torch.autograd.grad(F.cross_entropy(logits[rows] + delta, target[rows]), delta)[0]

        def unit(vector):
            return vector / vector.norm()

        delta = torch.zeros_like(logits[0])
        if solver == "sphere":
            first = sign * radius * unit(gradient(delta))
            second = sign * radius * unit(gradient(first))
            delta = second if sign > 0 else radius * unit(first + second)
        for _ in range(0 if solver == "sphere" else math.floor(radius / step_size + 1e-9)):
            delta = delta + sign * step_size * (unit(gradient(delta)) if solver == "unit_steps" else gradient(delta))
        result[rows] = delta
    return result


def class_losses(logits, target):
    losses = F.cross_entropy(logits, target, reduction="none")
    return torch.zeros_like(logits[0]).index_add(0, target, losses)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(6))
def test_equals_a_naive_loop(solver, seed):
    arguments = problem(seed)
    torch.testing.assert_close(class_perturbation(*arguments, solver=solver), naive(*arguments, solver))


@pytest.mark.parametrize("seed", range(25))
def test_stays_on_its_bound_and_moves_each_loss_as_asked(seed):
    logits, target, bounds = problem(seed)
    delta = class_perturbation(logits, target, bounds)
    torch.testing.assert_close(delta.norm(dim=1), bounds[target].abs())
    change = class_losses(logits + delta, target) - class_losses(logits, target)
    assert torch.equal(change[target].sign(), bounds[target].sign())


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(5))
def test_follows_a_relabelling_and_a_reordering(solver, seed):
    logits, target, bounds = problem(seed)
    old, rows = torch.randperm(len(bounds)), torch.randperm(len(target))
    moved = class_perturbation(logits[rows][:, old], old.argsort()[target[rows]], bounds[old], solver=solver)
    torch.testing.assert_close(moved, class_perturbation(logits, target, bounds, solver=solver)[rows][:, old])


@pytest.mark.parametrize("radius", [-10, -3, -1, -0.3, 0.3, 1, 3, 10])
@pytest.mark.parametrize("classes", [10, 100])
def test_reaches_the_loss_change_of_fifty_unit_steps(radius, classes):
    target = torch.randint(classes, (128,))
    logits = 2 * torch.randn(128, classes, dtype=torch.float64) + 4 * F.one_hot(target, classes)
    bounds = torch.full((classes,), float(radius), dtype=torch.float64)
    fast, slow = (
        F.cross_entropy(logits + class_perturbation(logits, target, bounds, **options), target)
        - F.cross_entropy(logits, target)
        for options in ({}, {"solver": "unit_steps", "step_size": abs(radius) / 50})
    )
    assert fast / slow >= 0.995


@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_bound_and_zero_gradient_give_zero(solver):
    logits, target, bounds = problem(0)
    assert not class_perturbation(logits, target, 0 * bounds, solver=solver).any()
    assert not class_perturbation(1e4 * F.one_hot(target, len(bounds)).float(), target, bounds, solver=solver).any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_three_tenths_are_three_steps(dtype):
    arguments = torch.zeros(1, 2, dtype=dtype), torch.tensor([0]), torch.tensor([0.3, 0], dtype=dtype)
    assert class_perturbation(*arguments, solver="unit_steps").norm().item() == pytest.approx(0.3)


def test_a_confident_sample_keeps_its_own_class_entry():
    delta = class_perturbation(torch.tensor([[60.0, 0.0]]), torch.tensor([0]), torch.ones(2))
    torch.testing.assert_close(delta, torch.tensor([[-1.0, 1.0]]) / math.sqrt(2))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1, 1e4])
def test_is_finite_and_at_least_float32(solver, dtype, scale):
    logits, target, bounds = problem(3)
    logits = (scale * logits.sign()).to(dtype).requires_grad_()
    delta = class_perturbation(logits, target, bounds, solver=solver)
    assert delta.isfinite().all() and not delta.requires_grad
    assert delta.dtype == torch.promote_types(dtype, torch.float32)
    assert (delta.norm(dim=1) <= bounds[target].abs() * (math.sqrt(2) if solver == "paper" else 1) + 1e-4).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rows", [0, 1, 9])
def test_a_batch_of_one_class(solver, rows):
    arguments = torch.randn(rows, 5, dtype=torch.float64), torch.full((rows,), 3), -torch.ones(5, dtype=torch.float64)
    result = class_perturbation(*arguments, solver=solver)
    torch.testing.assert_close(result, naive(*arguments, solver))


def test_needs_no_classes_by_classes_tensor():
    classes = 500_000  # squared, this would be a terabyte
    delta = class_perturbation(torch.randn(4, classes), torch.tensor([7, 7, 0, classes - 1]), torch.ones(classes))
    torch.testing.assert_close(delta.norm(dim=1), torch.ones(4))


def test_compiles_as_one_graph():
    compiled = torch.compile(class_perturbation, fullgraph=True, backend="aot_eager")
    for seed in range(3):
        torch.testing.assert_close(compiled(*problem(seed)), class_perturbation(*problem(seed)))


def test_bad_input_is_named():
    logits, target, bounds = problem(0)
    with pytest.raises(LPLError, match="shapes"):
        class_perturbation(logits, target, bounds[1:])
    with pytest.raises(LPLError, match="integer"):
        class_perturbation(logits, target.float(), bounds)
    with pytest.raises(LPLError, match="solver"):
        class_perturbation(logits, target, bounds, solver="pgd")
