import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from lpl_lightning import LPLError, theory


@pytest.mark.parametrize(
    ("result", "errors"),
    [
        (theory.theorem1(imbalance=2, bound=0.2, ratio_positive=4), (0.09687, 0.06315)),
        (theory.theorem2(imbalance=2, bound=0.2, ratio_negative=4), (0.06001, 0.10137)),
        (theory.theorem3(imbalance=3.5, std_ratio=3, bound=0.1, ratio_positive=8), (0.19348, 0.25642)),
        (theory.theorem3(imbalance=1.1, std_ratio=2.5, bound=0.2, ratio_negative=4), (0.07184, 0.29237)),
    ],
)
def test_check_values(result, errors):
    assert (result.error_positive, result.error_negative) == pytest.approx(errors, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_equals_numerical_minimisation_and_simulation(seed):
    random = np.random.RandomState(seed)
    plus, minus = random.uniform(-0.5, 0.5, 2)
    imbalance, ratio, d = random.uniform(1, 3), random.uniform(1, 2) if seed % 2 else 1, random.randint(2, 5)

    def perturbed_error(bias):
        return norm.cdf(0, d + bias - plus, d**0.5) + imbalance * norm.sf(0, -d + bias + minus, ratio * d**0.5)

    result = theory.optimum(plus, minus, imbalance=imbalance, std_ratio=ratio, dimensions=d)
    assert result.bias == pytest.approx(minimize_scalar(perturbed_error, bounds=(-4, 3)).x, abs=1e-4)
    positives, negatives = (random.normal(m, s, (100_000, d)).sum(1) + result.bias for m, s in ((1, 1), (-1, ratio)))
    assert result.error_positive == pytest.approx((positives < 0).mean(), abs=0.006)
    assert result.error_negative == pytest.approx((negatives > 0).mean(), abs=0.006)


def test_an_impossible_setting_is_refused():
    with pytest.raises(LPLError, match="No finite bias"):
        theory.theorem1(imbalance=2, bound=2, ratio_positive=4)


def errors(theorem, varied, **setting):
    results = [theorem(**setting, **{varied: ratio}) for ratio in np.linspace(1, 5, 9)]
    return np.array([(result.error_positive, result.error_negative) for result in results]).T


@pytest.mark.parametrize("seed", range(10))
def test_corollaries_1_and_2_favour_the_rare_class(seed):
    random = np.random.RandomState(seed)
    setting = {"imbalance": random.uniform(1.01, 4), "bound": random.uniform(0.05, 0.2)}
    for theorem, varied in ((theory.theorem1, "ratio_positive"), (theory.theorem2, "ratio_negative")):
        positive, negative = errors(theorem, varied, **setting)
        assert (np.diff(positive) < 0).all() and (np.diff(negative) > 0).all()


@pytest.mark.parametrize("imbalance", [3.5, 4.0, 4.5])
def test_corollary_3_holds_below_its_stated_range(imbalance):
    positive, negative = errors(theory.theorem3, "ratio_positive", imbalance=imbalance, std_ratio=3, bound=0.01)
    assert positive[0] > negative[0] and (np.diff(positive) < 0).all() and (np.diff(negative) > 0).all()


@pytest.mark.parametrize("imbalance", [4.68, 4.72, 4.76])
def test_corollary_3_reverses_inside_its_stated_range(imbalance):
    assert 3 * np.exp((4 - 0.01) ** 2 / 36) < imbalance < 3 * np.exp(4 / 8)
    positive, negative = errors(theory.theorem3, "ratio_positive", imbalance=imbalance, std_ratio=3, bound=0.01)
    assert positive[0] > 0.5 > negative[0] and (np.diff(positive) > 0).all() and (np.diff(negative) < 0).all()

    def perturbed_error(bias):
        return norm.cdf(0, 2 + bias - 0.05, 2**0.5) + imbalance * norm.sf(0, -2 + bias + 0.01, 3 * 2**0.5)

    bias = minimize_scalar(perturbed_error, bounds=(-2.3, 0), options={"xatol": 1e-8}).x
    assert positive[-1] == pytest.approx(norm.cdf(0, 2 + bias, 2**0.5), abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_corollary_3_where_variance_imbalance_dominates(seed):
    random = np.random.RandomState(seed)
    setting = {"imbalance": random.uniform(1, 1.9), "std_ratio": random.uniform(2, 3), "bound": 0.1}
    positive, negative = errors(theory.theorem3, "ratio_negative", **setting)
    assert positive[0] < negative[0] and (np.diff(positive) > 0).all() and (np.diff(negative) < 0).all()
