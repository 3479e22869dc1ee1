from lpl_lightning.modules import Classifier
from tests.distributed.sharded import NAMES, fit
from tests.support.processes import finish, start, torchrun
from tests.support.training import assert_same_state


def test_fsdp_saves_the_weights_of_one_process():
    finish(start(*torchrun(), "-m", "tests.distributed.sharded"))
    for name in NAMES:
        fit(name, "alone.ckpt")
        assert_same_state(*map(Classifier.load_from_checkpoint, (f"{name}.ckpt", "alone.ckpt")), 1e-5)
