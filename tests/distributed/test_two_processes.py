import pytest
import torch

from tests.distributed.scenarios import SCENARIOS
from tests.support.processes import finish, start, torchrun
from tests.support.training import trainer

pytestmark = pytest.mark.xdist_group("two_processes")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    finish(start(*torchrun(), "-m", "tests.distributed.scenarios", folder, cwd=folder))
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_of_two_processes_ends_like_one(ranks, name):
    alone = SCENARIOS[name](trainer)
    for results in ranks:
        torch.testing.assert_close(results[name], alone, atol=1e-5, rtol=1e-5, equal_nan=True)


def test_collectives_do_not_depend_on_solver_steps(ranks):
    assert ranks[0]["collectives"] == [2, 2]
