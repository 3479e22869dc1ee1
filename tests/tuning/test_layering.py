import pytest

from lpl_lightning.data import ClassAwareSampling, ClassBalancedSampling, Sampling, SquareRootSampling
from lpl_lightning.decisions.priors import stated_prior
from lpl_lightning.parts import describe
from tests.support.training import ROOT


def test_tuning_imports_neither_lightning_nor_the_data_package():
    for path in (ROOT / "lpl_lightning" / "tuning").glob("*.py"):
        imports = [line for line in path.read_text("utf-8").splitlines() if line.startswith(("from ", "import "))]
        assert not [line for line in imports if line.split()[1].startswith(("lightning", "lpl_lightning.data"))], path


@pytest.mark.parametrize(
    ("sampling", "shares"),
    [
        (Sampling, [0.9, 0.1]),
        (SquareRootSampling, [0.75, 0.25]),
        (ClassBalancedSampling, [0.5, 0.5]),
        (ClassAwareSampling, [0.5, 0.5]),
    ],
)
def test_samplings_are_known_by_their_stored_names(sampling, shares):
    stated = stated_prior({"sampling": describe(sampling())}, [9, 1])
    assert stated.shares.tolist() == pytest.approx(shares)
    assert not stated.left_out
